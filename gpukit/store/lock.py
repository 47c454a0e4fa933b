"""One run at a time in a folder, on any file system or object store, across hosts.

Each contender writes a claim of its own and then reads the others', so no exclusive create is
needed. The holder rewrites its claim every `BEAT_S`. A claim is dead if its process is gone from
this host, or if it has stopped changing. Whatever else lies beside the claims is the user's.
"""

import os
import random
import re
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path

import psutil

from gpukit.errors import InputError, Interruption
from gpukit.progress import say
from gpukit.store.folder import Folder, Record

LOCK = "lock"
BEAT_S = 2.0
SILENCE_S = 20.0
# Longer than two clocks are likely to differ: such a claim is dead without being watched.
_ANCIENT_S = 600.0
_CLAIM = re.compile(r"[0-9a-f]{32}\.json")
_FIELDS = {"time": float, "pid": int, "started": float, "machine": str}
# Claims that this process has given up, but that storage would not let it delete yet.
_given_up: set[str] = set()


class InUse(InputError):
    """A live run holds the folder."""


class Lock:
    """A context manager that holds `folder`, or raises InputError if a live run does."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._name = f"{LOCK}/{uuid.uuid4().hex}.json"
        self._released = threading.Event()
        self._lost = False
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> "Lock":
        self._keeps_folder = self._folder.exists(LOCK) and not self._claims()
        try:
            while not self._try():
                self._folder.remove(self._name)
                time.sleep(random.uniform(0.05, 0.5))
        except BaseException:
            self._withdraw()
            raise
        self._heart.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._released.set()
        self._heart.join()
        self._withdraw()

    def check(self) -> None:
        """Raise if another run took this one for dead, as it may after a long suspension."""
        if self._lost:
            raise Interruption(f"Another run has taken over {self._folder}, so this one stops.")

    def _claims(self) -> list[str]:
        return [f"{LOCK}/{name}" for name in self._folder.names(LOCK) if _CLAIM.fullmatch(name)]

    def _try(self) -> bool:
        self._claim(held=False)
        for name in self._claims():
            if name == self._name or not _is_claim(found := self._folder.find_json(name) or {}):
                continue
            claim = None if name in _given_up else self._live_claim(name, found)
            if claim is None:
                self._folder.remove(name)
            elif claim.get("held"):
                raise InUse(
                    f"{self._folder} is in use by another run (process {claim.get('pid')} on "
                    f"{claim.get('host')}). Wait for it, stop it, or choose another --out."
                )
            else:
                return False
        # A rival may have watched this claim stand still meanwhile, and removed it.
        if not self._folder.exists(self._name):
            return False
        self._claim(held=True)
        return True

    def _claim(self, *, held: bool) -> None:
        process = {"pid": os.getpid(), "started": _started(psutil.Process())}
        where = {"host": socket.gethostname(), "machine": _machine()}
        self._folder.write_json(self._name, {"held": held, "time": time.time(), **process, **where})

    def _live_claim(self, name: str, claim: Record) -> Record | None:
        if claim["machine"] == _machine() or time.time() - claim["time"] > _ANCIENT_S:
            return claim if _runs_here(claim) else None
        say(f"A run on {claim.get('host')} has locked this folder; waiting to see if it is alive.")
        deadline = time.monotonic() + SILENCE_S
        while time.monotonic() < deadline:
            time.sleep(BEAT_S / 4)
            if (now := self._folder.find_json(name)) != claim:
                return now
        return None

    def _beat(self) -> None:
        while not self._released.wait(BEAT_S):
            # A full disk or an outage is the run's to report.
            with suppress(OSError):
                if not self._folder.exists(self._name):
                    self._lost = True
                    return
                self._claim(held=True)

    def _withdraw(self) -> None:
        try:
            self._folder.remove(self._name)
        except OSError:
            # This process may live on, as a notebook does, and its claim would look alive.
            _given_up.add(self._name)
            later = threading.Timer(SILENCE_S, self._withdraw)
            later.daemon = True
            later.start()
        if self._folder.local and not self._keeps_folder:
            with suppress(OSError):
                Path(self._folder.url(LOCK)).rmdir()


def _is_claim(found: Record) -> bool:
    return all(isinstance(found.get(name), kind) for name, kind in _FIELDS.items())


def _machine() -> str:
    """Where process numbers mean the same: containers may share a host name, and not these."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()


def _started(process: psutil.Process) -> float:
    """Seconds from boot to the start of `process`, which setting the clock does not change."""
    return process.create_time() - psutil.boot_time()


def _runs_here(claim: Record) -> bool:
    if claim.get("machine") != _machine():
        return False
    try:
        process = psutil.Process(claim["pid"])
        same = abs(_started(process) - claim["started"]) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True
