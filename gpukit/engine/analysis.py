"""A method besides the state map, as work for the driver: it fills one store, `<command>.zarr`.

Its job runs from the top at every attempt. What takes time goes through `Output.tasks` or
`Output.step`, which keep each result among the records until the store is finished.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit import progress
from gpukit.backends import Backend
from gpukit.backends.threads import one_blas_thread
from gpukit.engine.budget import Needs
from gpukit.engine.driver import REPORT, Work
from gpukit.engine.inputs import with_retries
from gpukit.engine.kept import Arrays, Found, Totals, packed, unpacked
from gpukit.engine.options import flag
from gpukit.engine.stages import Job, Stages
from gpukit.errors import InputError, Interruption
from gpukit.recording.names import listing
from gpukit.store.arrays import Variable, consolidate, damaged, group_file
from gpukit.store.folder import Folder
from gpukit.store.journal import RUN
from gpukit.store.records import RECORDS, Record, checksum, digest
from gpukit.store.versions import require_version

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
# Raised when a task's results change, so that no unfinished folder's records are mistaken for them.
_TASKS_VERSION = 2
# Beyond a method's own arrays: its libraries, and the batches inside its mathematics.
_SHARED_BYTES, _EACH_BYTES = 100 << 20, 40 << 20
Own = TypeVar("Own")
Item = TypeVar("Item")


@dataclass(frozen=True)
class Prepared:
    """What a method makes of its input and its settings before anything is written.

    Attributes
    ----------
    job : callable
        Called with an `Output`, it fills the store. It is pickled for a cluster's workers.
    inputs : callable
        Gives a dict for run.json, as `inputs.describe` does: `sources`, `digest` and `warnings` at
        least. It may read all the input, so it is called only once the `needs` can be met.
    settings : dict
        All else that decides the result, by the names of the options, as plain JSON values.
    needs : Needs
        For the job's own arrays and files.
    most_workers : int, optional
        A limit on the default number of threads.
    """

    job: Callable[["Output"], None]
    inputs: Callable[[], Record]
    settings: Record
    needs: Needs
    most_workers: int | None = None


@dataclass(eq=False)
class _MethodJob(Job):
    own: Callable[["Output"], None]


class Output:
    """What a method writes to while it computes.

    Attributes
    ----------
    attrs : dict
        The store's attributes: plain JSON values, such as the channels' names.
    backend : Backend
        For what the job computes outside its tasks.
    """

    def __init__(self, run: Stages[_MethodJob], store: str) -> None:
        self._run, self._folder, self._store = run, run.job.folder, store
        self.backend = run.job.backend
        self._key = digest(run.journal.facts["identity"], _TASKS_VERSION)
        self._findings: dict[str, list[Record]] = {}
        self.growing: list[GrowingArray] = []
        self.attrs: Record = {}
        self.sources: list[str] = run.journal.facts["inputs"]["sources"]

    def tasks(
        self,
        title: str,
        task: Callable[[Own, Item, Backend], Found],
        items: Sequence[Item],
        sizes: Sequence[int] | None = None,
        unit: str = "",
        totals: Mapping[str, NDArray] = {},
    ) -> Iterator[Arrays]:
        """``task(job, item, backend)`` for each of `items`, on the workers, unless it was done.

        `job` is the method's own. The results are arrays by name. They are stored as they come, and
        then read back one at a time, in order. No two calls may share a `title`. A task that
        cannot read its input is tried again.

        A result that is named in `totals` is not kept, but added to that array, in the order of the
        items. The totals are complete when this returns.
        """
        name, sizes, own = title.lower(), sizes or [1] * len(items), cast(Own, self._run.job.own)
        key = digest(self._key, sizes)
        sums = Totals(
            self._run.ledger, name, key, totals, lambda i: task(own, items[i], self.backend)
        )
        stored = partial(_stored, name, task, frozenset(totals))
        keys = [key] * len(items)
        records = self._run.run_tasks(name, stored, keys, sizes, items, unit, sums.add)
        sums.save()
        return map(partial(unpacked, self._folder), records)

    def step(
        self,
        title: str,
        compute: Callable[[Callable[[int], None]], Found],
        total: int | None = None,
        unit: str = "",
    ) -> Arrays:
        """``compute(advance)`` in this process, as the stage `title`, unless it was done."""
        name, ledger = title.lower(), self._run.ledger
        record = ledger.find(name, self._key)
        if record is None:
            with self.stage(title, total, unit) as advance:
                record = ledger.commit(name, self._key, [packed(name, compute(advance))])
        return unpacked(self._folder, record)

    def put(self, name: str, dims: str, values: ArrayLike, meaning: str = "") -> None:
        """Store a whole numeric array, whose dimensions are named by the words of `dims`."""
        array = np.asarray(values)
        variable = Variable.holding(f"{self._store}/{name}", tuple(dims.split()), array)
        for file in replace(variable, meaning=meaning).files(array):
            self._folder.write(*file)

    def rows(
        self, name: str, dims: str, shape: tuple[int, ...], dtype: str, meaning: str = ""
    ) -> "GrowingArray":
        """An array too large to hold, to which rows are appended until it has its `shape`."""
        like = np.broadcast_to(np.zeros((), dtype), shape)
        variable = Variable.holding(f"{self._store}/{name}", tuple(dims.split()), like)
        self.growing.append(GrowingArray(self._folder, replace(variable, meaning=meaning)))
        return self.growing[-1]

    def note(self, **facts: object) -> None:
        """Add to run.json. NumPy values will do; NaN is not JSON, so give None."""
        self._run.journal.update(**facts)

    def claim(self, kind: str, *findings: Mapping[str, object]) -> None:
        """Keep tested findings of one `kind` in run.json, with null for a number that is NaN."""
        self._findings[kind] = [{k: v if v == v else None for k, v in f.items()} for f in findings]
        self.note(findings=self._findings)

    def warn(self, message: str) -> None:
        """Tell the user now, and in run.json."""
        progress.warn(message)
        self.note(warnings=[*self._run.journal.facts["warnings"], message])

    def stage(
        self, title: str, total: int | None = None, unit: str = ""
    ) -> AbstractContextManager[Callable[[int], None]]:
        """Show and time a stage, such as "Clustering windows". Yields ``advance(n)``."""
        return self._run.doing(title.lower(), total, unit)


def _stored(
    stage: str,
    task: Callable[..., Found],
    added: frozenset[str],
    job: _MethodJob,
    index: int,
    key: str,
    item: object,
) -> Record:
    found = dict(with_retries(lambda: task(job.own, item, job.backend), "the input"))
    own, name = f"{stage}/{index}", Totals.terms(stage, index)
    if added:
        terms = {one: found.pop(one) for one in added & set(found)}
        job.commit(name, key, [packed(name, terms)])
    return job.commit(own, key, [packed(own, found)] if found else [])


class GrowingArray:
    """A stored array that is filled from first row to last, by one thread."""

    def __init__(self, folder: Folder, variable: Variable) -> None:
        self._folder, self.variable = folder, variable
        self._held: NDArray = np.empty((variable.rows, *variable.shape[1:]), variable.dtype)
        self._count = 0
        #: Gives a stored chunk by its number. It can be sent to a worker.
        self.read = partial(variable.read, folder)
        folder.write(*variable.metadata())

    @property
    def full(self) -> bool:
        return self._count == self.variable.shape[0]

    def chunks(self) -> Iterator[NDArray]:
        """The rows again, once they are all there, a stored chunk at a time."""
        return map(self.read, range(self.variable.n_chunks))

    def append(self, values: NDArray) -> None:
        while len(values):
            index, at = divmod(self._count, len(self._held))
            taken, values = values[: len(self._held) - at], values[len(self._held) - at :]
            self._held[at : at + len(taken)] = taken
            self._count += len(taken)
            if self.full or at + len(taken) == len(self._held):
                self._folder.write(*self.variable.chunk(index, self._held[: at + len(taken)]))


class AnalysisWork(Work[_MethodJob]):
    format_version = FORMAT_VERSION

    def __init__(
        self, command: str, prepared: Prepared, folder: Folder, backend: str, device: int | None
    ) -> None:
        self.command, self.stores, own = command, (f"{command}.zarr",), prepared.needs
        self.needs = replace(own, shared=own.shared + _SHARED_BYTES, each=own.each + _EACH_BYTES)
        self.job = _MethodJob(folder, backend, device, prepared.job)
        self._describe, self._settings = prepared.inputs, prepared.settings

    @cached_property
    def _inputs(self) -> Record:
        return self._describe()

    def identity(self) -> str:
        return digest(self.command, self._inputs["digest"], self._settings)

    def difference(self, run: Record) -> str | None:
        if run["status"] == "failed":
            return None  # Other settings or inputs may be the remedy.
        theirs, ours = run["settings"], json.loads(json.dumps(self._settings))
        names = [flag(name) for name in ours | theirs if ours.get(name) != theirs.get(name)]
        if not names and run["inputs"]["digest"] == self._inputs["digest"]:
            return None
        cause = f"another {' and '.join(names)}" if names else "other inputs"
        return (
            f"other results, made with {cause}, which are never overwritten. "
            "Choose another --out, or remove them."
        )

    def is_finished(self) -> bool:
        run = self.job.folder.read_json(RUN)
        if run["status"] != "finished" or not _is_whole(self.job.folder, run):
            return False
        return "checksum" not in run or run["checksum"] == self._checksum()

    def _checksum(self) -> str:
        """Of the store's chunks. A file manager's litter is no part of it."""
        folder = self.job.folder
        chunks = (name for name in folder.files(self.stores[0]) if name[-1].isdigit())
        return digest([checksum(folder.read(name)) for name in chunks])

    def opening(self) -> Record:
        inputs = dict(self._inputs)
        return {"warnings": inputs.pop("warnings"), "inputs": inputs, "settings": self._settings}

    def announcement(self, resumed: bool) -> str:
        return (
            f"{'Going on with' if resumed else 'Analysing'} {listing(self._inputs['sources'], 2)}."
        )

    def compute(self, run: Stages[_MethodJob]) -> None:
        folder, (store,) = self.job.folder, self.stores
        for name in (store, REPORT):
            folder.remove(name)
        output = Output(run, store)
        try:
            with one_blas_thread():
                self.job.own(output)
        except InputError as error:
            if not isinstance(error, Interruption):
                run.journal.update(status="failed")
            raise
        if short := [rows.variable.path for rows in output.growing if not rows.full]:
            raise RuntimeError(f"{short} did not get all their rows.")
        root = {"format": f"gpukit-{self.command}", "format_version": FORMAT_VERSION}
        folder.write(*group_file(store, output.attrs | root))
        consolidate(folder, store)
        run.journal.update(n_files=len(folder.files(store)), checksum=self._checksum())
        folder.remove(RECORDS)
        run.journal.update(status="finished", stage=None)


def _is_whole(folder: Folder, run: Record) -> bool:
    """A lost chunk would read as fill values. One that has changed fails its own checksum."""
    return len(folder.files(f"{run['command']}.zarr")) >= run["n_files"]


def command_of(folder: Folder) -> str | None:
    """The method besides the state map that made `folder`, if one did."""
    command = None if folder.exists("zarr.json") else (folder.find_json(RUN) or {}).get("command")
    return command if isinstance(command, str) and command.isalpha() and command != "run" else None


def load(folder: Folder) -> tuple["xarray.Dataset", Record]:
    """The store of a finished folder, opened lazily, and its run.json."""
    import xarray

    if not (command := command_of(folder)):
        raise InputError(f"{folder} holds no result of a method such as `gpukit curves`.")
    run = folder.read_json(RUN)
    require_version(folder, run, FORMAT_VERSION)
    if run["status"] != "finished":
        raise InputError(
            f"The result in {folder} is unfinished. If it is not still running, run the same "
            "command again to go on."
        )
    if not _is_whole(folder, run):
        raise damaged(folder, f"a file of {command}.zarr")
    return xarray.open_zarr(folder.location(f"{command}.zarr"), chunks=None), run
