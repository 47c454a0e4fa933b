"""Work whose folder is itself one zarr store, with the lock and the records beside its arrays."""

from abc import abstractmethod
from collections.abc import Sequence

from gpukit.engine.driver import Work
from gpukit.engine.stages import JobType, Stages
from gpukit.engine.workers import Task
from gpukit.errors import InputError
from gpukit.store.arrays import Variable, attributes, consolidate, group_file, name_files
from gpukit.store.folder import Folder
from gpukit.store.journal import RUN
from gpukit.store.lock import LOCK
from gpukit.store.records import RECORDS, Files, Ledger, Record
from gpukit.store.versions import require_version

_TAKEN = "Remove it, or choose another name."


class StoreWork(Work[JobType]):
    """Fills `variables` by tasks. Its `stores` are the names of all its arrays.

    Attributes
    ----------
    format, mark : str
        The store's format, and the attribute that is true once it is finished.
    replaces_unfinished : bool
        Whether an unfinished store of other content is written over.
    task, stage, sizes, unit
        As for `Stages.run_tasks`.
    """

    format: str
    mark: str
    replaces_unfinished = False
    variables: list[Variable]
    channels: Sequence[str]
    task: Task
    stage: str
    sizes: Sequence[int]
    unit: str

    @abstractmethod
    def identity(self) -> str: ...

    @abstractmethod
    def attrs(self) -> Record:
        """The store's own attributes."""

    def coordinates(self) -> Files:
        return name_files("channel", self.channels)

    def earlier_attempt(self) -> Record | None:
        folder = self.job.folder
        root, run = attributes(folder, ""), folder.find_json(RUN) or {}
        if root.get("format") == self.format:
            require_version(folder, root, self.format_version)
            return root
        if run.get("command") == self.command:
            return {"key": run.get("identity"), self.mark: run.get("status") == "finished"}
        is_file = folder.local and folder.exists() and not folder.is_folder()
        # What a killed command, or a power cut, may have left before the store had a root.
        left = {LOCK, RUN} if folder.exists(RUN) and not folder.read(RUN) else {LOCK}
        if is_file or set(folder.names()) - left:
            raise InputError(f"{folder} exists already, and holds something else. {_TAKEN}")
        return None

    def difference(self, run: Record) -> str | None:
        free = self.replaces_unfinished and not run.get(self.mark)
        if free or run.get("key") == self.identity():
            return None
        return f"something else: a store of other inputs or options exists already. {_TAKEN}"

    def is_finished(self) -> bool:
        folder, key = self.job.folder, self.identity()
        root, ledger = attributes(folder, ""), Ledger(folder)
        if not root.get(self.mark) or root.get("sources") != self.attrs().get("sources"):
            return False
        if (folder.find_json(RUN) or {}).get("status", "finished") != "finished":
            return False
        if not folder.exists(RECORDS):
            return is_whole(folder, self.variables)
        tasks = ledger.find_all(self.stage, [key] * len(self.sizes))
        return bool(ledger.find("store", key)) and all(tasks)

    def announcement(self, resumed: bool) -> str:
        return f"Writing {len(self.channels):,} channels."

    def compute(self, run: Stages[JobType]) -> None:
        folder, key = self.job.folder, self.identity()
        earlier = attributes(folder, "").get("key", None if folder.exists("zarr.json") else key)
        if earlier != key:
            for name in (RECORDS, *self.stores):
                folder.remove(name)
        own = {"format": self.format, "format_version": self.format_version, "key": key}
        root = self.attrs() | own
        # A chunk that was never written reads as fill values, so only the mark counts.
        folder.write(*group_file("", root | {self.mark: False}))
        metadata = [variable.metadata() for variable in self.variables]
        run.ledger.commit("store", key, [*metadata, *self.coordinates()])
        run.run_tasks(self.stage, self.task, [key] * len(self.sizes), self.sizes, unit=self.unit)
        folder.write(*group_file("", root | {self.mark: True}))
        consolidate(folder, "")
        run.journal.update(status="finished", stage=None)


def is_whole(store: Folder, variables: Sequence[Variable]) -> bool:
    """Whether no chunk is lost. One that has changed fails its own checksum as it is read."""
    return all(len(store.files(f"{one.path}/c")) >= one.n_chunks for one in variables)
