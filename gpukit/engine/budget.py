"""What a run needs of memory and disk, and how many workers fit in what there is."""

import ctypes
import gc
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from gpukit.backends.threads import cores, process_wide
from gpukit.engine.common import Resources
from gpukit.errors import InputError
from gpukit.progress import say, size, warn
from gpukit.store.folder import Folder

# Python with its libraries and compiled kernels.
_BASE_BYTES = 350e6
_LESS = "fewer channels or bands, or a smaller --train-size"


@dataclass(frozen=True)
class Needs:
    """In bytes: memory that all workers share, memory for each, and disk at the end and at most."""

    shared: int
    each: int
    disk: int = 0
    peak_disk: int = 0
    #: What would lower them, to follow "ask for less:".
    advice: str = ""

    def memory(self, threads: int) -> int:
        return int(_BASE_BYTES + self.shared + threads * self.each)


def memory_allowed(
    root: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")
) -> int:
    """Bytes that the machine has free, or that this process's cgroup and its parents allow."""
    limits = [psutil.virtual_memory().available + psutil.Process().memory_info().rss]
    groups = [Path()]
    with suppress(OSError, ValueError):
        for _, controllers, path in (line.split(":", 2) for line in own.read_text().splitlines()):
            if controllers in ("", "memory"):
                groups += [Path(path.lstrip("/")), *Path(path.lstrip("/")).parents]
    for group in groups:
        for file in (
            root / group / "memory.max",
            root / "memory" / group / "memory.limit_in_bytes",
        ):
            # Version 2 writes "max" for no limit.
            with suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return min(limits)


def threads_within(resources: Resources, shared: int, each: int, advice: str = "") -> int:
    """The workers asked for, or fewer if they would not fit in memory."""
    wanted = resources.workers or cores()
    allowed = resources.memory or memory_allowed()
    fitting = int((allowed - _BASE_BYTES - shared) // each)
    if fitting < 1:
        message = (
            f"This run needs about {size(_BASE_BYTES + shared + each)} of memory with one worker, "
            f"and {'--memory is' if resources.memory else 'there is'} {size(allowed)}. "
            f"Allow more, or ask for less: {advice or _LESS}."
        )
        # An estimate may be high, and a cluster's workers may have more than this machine.
        impossible = shared + each * (not resources.scheduler) > 2 * psutil.virtual_memory().total
        if resources.memory or impossible:
            raise InputError(message)
        warn(message)
    elif fitting < wanted:
        say(f"Using {fitting} of {wanted} workers, to stay within {size(allowed)} of memory.")
    return max(min(wanted, fitting), 1)


def release_memory() -> None:
    """Hand freed memory back. glibc keeps each thread's, where the next stage cannot use it."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@process_wide
def collecting_seldom(restore: ExitStack) -> None:
    """For work that makes many small objects: each full search for garbage takes 0.1 s or more."""
    usual = gc.get_threshold()
    restore.callback(gc.set_threshold, *usual)
    gc.set_threshold(usual[0] and max(usual[0], 100_000), *usual[1:])


def require_room(folder: Folder, needed: int, advice: str = "") -> None:
    """Raise InputError if the disk of `folder` has fewer than `needed` bytes free."""
    free, less = folder.free_bytes(), f"ask for less: {advice}" if advice else "lower --rate"
    if free is not None and free < needed:
        raise InputError(
            f"{folder} needs about {size(needed)} of disk space, and only {size(free)} is free. "
            f"Make room, choose another --out, or {less}."
        )
