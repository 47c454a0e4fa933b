"""The one driver. The same call starts a method's work, resumes it, mends it or finds it finished.

A method says what it computes and from what. Here it gets workers, the lock, the log, run.json,
and the promise that other results are never overwritten.
"""

import errno
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Generic

from gpukit.backends.threads import meanwhile
from gpukit.engine.budget import Needs, require_room, threads_within
from gpukit.engine.common import Resources
from gpukit.engine.locations import LOCATIONS
from gpukit.engine.stages import JobType, Stages
from gpukit.engine.workers import start_workers
from gpukit.errors import GO_ON, InputError, Interruption, NoResult
from gpukit.importing import import_in_turn
from gpukit.progress import log, say, stage, warn
from gpukit.recording.fingerprint import digesting_in
from gpukit.store.arrays import attributes
from gpukit.store.folder import Folder, StorageOutage
from gpukit.store.journal import LOG, RUN, Journal, logging_to
from gpukit.store.lock import LOCK, Lock
from gpukit.store.records import RECORDS, Ledger, Record
from gpukit.store.versions import require_version

REPORT = "report.html"


class Work(ABC, Generic[JobType]):
    """A method's work on one input, checked and ready. It is written into ``job.folder``.

    Attributes
    ----------
    command : str
    stores : tuple of str
        The zarr stores that it writes, the main one first.
    titles : dict
        What the user is shown for each stage's name, where that differs.
    late_imports : tuple of str
        Slow modules that its stages import, which a new run loads while the input is read.
    """

    command: str
    stores: tuple[str, ...]
    format_version: int
    titles: Mapping[str, str] = {}
    job: JobType
    needs: Needs
    uses_backend = True
    late_imports: tuple[str, ...] = ()

    def earlier_attempt(self) -> Record | None:
        """The run.json of this command in the folder. Anything else in the way is an InputError."""
        folder = self.job.folder
        run, root = folder.find_json(RUN) or {}, attributes(folder, self.stores[0])
        if run.get("command") == self.command and "identity" in run:
            require_version(folder, run, self.format_version)
            return run
        # A store may say whose it is when run.json has been lost.
        if "command" not in run and "identity" in root:
            return root
        # If a power cut emptied run.json before there was a result, the records' keys will do.
        emptied = not root and folder.exists(LOG) and folder.exists(RUN) and not folder.read(RUN)
        if emptied:
            others = (name for name in folder.names() if name.endswith(".zarr"))
            emptied = not any("identity" in attributes(folder, name) for name in others)
        ours = (RUN, LOG, RECORDS, LOCATIONS, *self.stores)
        require_free(folder, self.stores, ours if emptied else ())
        return None

    @abstractmethod
    def identity(self) -> object:
        """All that decides the result, as JSON holds it. It may have to read the whole input."""

    @abstractmethod
    def difference(self, run: Record) -> str | None:
        """How `run`, the run.json of this command, differs from this work; None if it does not."""

    @abstractmethod
    def is_finished(self) -> bool:
        """Whether the folder, which holds this work, holds all of it, undamaged."""

    @abstractmethod
    def opening(self) -> Record:
        """For run.json: `inputs`, `settings` and `warnings`."""

    @abstractmethod
    def announcement(self, resumed: bool) -> str: ...

    @abstractmethod
    def compute(self, run: Stages[JobType]) -> None:
        """Do what the folder lacks, and mark run.json finished."""


def execute(work: Work[JobType], resources: Resources, earlier_runs: Sequence[Folder] = ()) -> None:
    """Bring the folder of `work` to its finished result.

    Tasks that one of `earlier_runs` has done with the same inputs and settings are copied.
    """
    job, folder, needs = work.job, work.job.folder, work.needs
    if new := not work.earlier_attempt():
        require_room(folder, needs.peak_disk, needs.advice)
    threads = threads_within(resources, needs.shared, needs.each, needs.advice)
    with (
        stage("Reading the input", only_if_slow=True),
        digesting_in(threads),
        meanwhile(lambda: new and list(map(import_in_turn, work.late_imports)), threads),
    ):
        identity = work.identity()
    if _holds(work):
        if work.is_finished():
            say(f"The result in {folder} is finished already.")
            return
        require_room(folder, needs.peak_disk - folder.used_bytes(), needs.advice)

    with ExitStack() as stack:
        stack.callback(job.forget)
        if folder.local and not folder.exists():
            stack.callback(_remove_if_empty, folder)
        workers = stack.enter_context(start_workers(job, threads, resources.scheduler))
        try:
            lock = stack.enter_context(Lock(folder))
        except StorageOutage:
            raise
        except OSError as error:
            cause = error.strerror or error
            if folder.local and folder.exists(LOCK) and not (folder / LOCK).is_folder():
                cause = f"its file {LOCK} is in the way"
            raise InputError(f"{folder} cannot be written: {cause}.") from error
        # Another run may have come and gone since the first look.
        resumed = _holds(work)
        try:
            folder.sweep((*work.stores, RECORDS, "figures"))
            journal = _open_journal(work, identity, resources, threads)
            with logging_to(folder):
                _announce(work, journal.facts, resumed)
                ledger = Ledger(folder, tuple(earlier_runs))
                work.compute(Stages(job, ledger, workers, threads, journal, lock, work.titles))
                log.info("Finished.")
        except (InputError, KeyboardInterrupt, MemoryError) as error:
            if isinstance(error, NoResult):
                for name in (*work.stores, RECORDS, LOG, RUN):
                    folder.remove(name)
            else:
                error.add_note(GO_ON)
            raise
        except Exception as error:
            if not folder.local:
                # zarr lets a storage client's own errors through. This names an outage.
                folder.exists(RUN)
            if isinstance(error, OSError):
                raise Interruption(f"{_explained(error, folder)} {GO_ON}") from error
            raise


def require_free(folder: Folder, stores: Sequence[str], but: Sequence[str] = ()) -> None:
    """Raise InputError if a command that writes `stores` would replace anything in `folder`."""
    if folder.local and folder.exists() and not folder.is_folder():
        raise InputError(f"{folder} is a file, and a run needs a folder. Choose another --out.")
    ours = (RUN, *stores, REPORT, RECORDS, "figures", "export", LOG, LOCATIONS, "zarr.json")
    if clashes := [name for name in ours if name not in but and folder.exists(name)]:
        raise InputError(
            f"{folder} holds other results ({', '.join(clashes)}), which are never "
            "overwritten. Choose another --out, or remove them."
        )


def _holds(work: Work[JobType]) -> bool:
    """Whether the folder holds this work. Raises InputError if it holds other results."""
    run = work.earlier_attempt()
    if run and (difference := work.difference(run)):
        raise InputError(f"{work.job.folder} holds {difference}")
    return run is not None


def _open_journal(
    work: Work[JobType], identity: object, resources: Resources, threads: int
) -> Journal:
    backend = work.job.backend if work.uses_backend else None
    cluster = resources.scheduler is not None
    return Journal(
        work.job.folder,
        command=work.command,
        format_version=work.format_version,
        identity=identity,
        **work.opening(),
        backend=backend and {"name": backend.name, "description": backend.describe()},
        resources={"workers": threads, "memory": resources.memory, "cluster": cluster},
    )


def _announce(work: Work[JobType], facts: Record, resumed: bool) -> None:
    say(work.announcement(resumed))
    used, backend = facts["resources"], facts["backend"]
    where = "a dask cluster" if used["cluster"] else f"{used['workers']} worker thread(s)"
    if backend:
        say(f"Back end {backend['name']} ({backend['description']}), on {where}.")
    log.info(f"Settings: {facts['settings']}")
    for warning in facts["warnings"]:
        warn(warning)


def _explained(error: OSError, folder: Folder) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"The disk of {folder} is full ({error.strerror}). Make room on it."
    return f"{error.filename or folder} cannot be used: {error.strerror or error}."


def _remove_if_empty(folder: Folder) -> None:
    with suppress(OSError):
        Path(folder.url()).rmdir()
