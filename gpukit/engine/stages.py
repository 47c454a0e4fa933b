"""Work under way: what its tasks share, and how a stage finds what is done and does the rest."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Generic, TypeVar, cast

from gpukit.backends import Backend
from gpukit.backends.choice import share_out
from gpukit.backends.threads import meanwhile
from gpukit.engine.budget import release_memory
from gpukit.engine.workers import Task, Workers, worker_number
from gpukit.errors import Interruption
from gpukit.progress import stage
from gpukit.store.folder import Folder
from gpukit.store.journal import RUN, Journal
from gpukit.store.lock import Lock
from gpukit.store.records import Files, Ledger, Record

Kept = TypeVar("Kept")


@dataclass(eq=False)
class Job:
    """What all the tasks of a run share. A cluster sends it to each worker once."""

    folder: Folder
    backend_name: str
    device: int | None
    _kept: dict[str, object] = field(default_factory=dict, init=False)
    _lock: threading.Lock = field(default_factory=threading.Lock, init=False)
    _thread: threading.local = field(default_factory=threading.local, init=False)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), tuple(getattr(self, one.name) for one in fields(self) if one.init)

    @property
    def backend(self) -> Backend:
        if not hasattr(self._thread, "backend"):
            self._thread.backend = share_out(self.backend_name, self.device, worker_number)
        return self._thread.backend

    def once(self, name: str, make: Callable[[], Kept]) -> Kept:
        """``make()``, which runs once in this process however many threads ask."""
        with self._lock:
            if name not in self._kept:
                self._kept[name] = make()
            return cast(Kept, self._kept[name])

    def forget(self) -> None:
        self._kept.clear()

    def require_folder(self) -> None:
        if not self.folder.exists(RUN):
            raise Interruption(
                f"A worker cannot see {self.folder}. It must not be removed during the run, and "
                "all workers need the inputs and the folder under the same path or URL."
            )

    def commit(self, name: str, key: str, files: Files = (), **facts: object) -> Record:
        """Write a task's `files`, and then the record that makes them count."""
        self.require_folder()
        return Ledger(self.folder).commit(name, key, files, {}, **facts)


JobType = TypeVar("JobType", bound=Job)


@dataclass(frozen=True)
class Stages(Generic[JobType]):
    job: JobType
    ledger: Ledger
    workers: Workers
    threads: int
    journal: Journal
    lock: Lock
    titles: Mapping[str, str]

    @contextmanager
    def doing(
        self, name: str, total: int | None = None, unit: str = "frames", done: int = 0
    ) -> Iterator[Callable[[int], None]]:
        """Time the stage `name`, and show it. Yields ``advance(n)``."""
        self.lock.check()
        release_memory()
        title = self.titles.get(name, name.capitalize())
        with self.journal.stage(name), stage(title, total, unit=unit, done=done) as advance:

            def checked(n: int) -> None:
                self.lock.check()
                advance(n)

            yield checked
        self.lock.check()

    @contextmanager
    def forgetting(self, *names: str) -> Iterator[None]:
        """Delete the records of the stages `names` beside the block: that waits on storage."""
        with meanwhile(lambda: list(map(self.ledger.forget, names)), self.threads) as forgotten:
            yield
            forgotten()

    def run_tasks(
        self,
        name: str,
        task: Task,
        keys: Sequence[str],
        sizes: Sequence[int],
        details: Sequence[object] | None = None,
        unit: str = "frames",
        finished: Callable[[int], None] = lambda index: None,
    ) -> list[Record]:
        """The records of all a stage's tasks, after running those that have none.

        Task i is ``task(job, i, keys[i])``, with ``details[i]`` too if they are given. It covers
        ``sizes[i]`` of the `unit`, and ends by committing the record ``name/i``. This thread then
        calls ``finished(i)``, as it does first for the tasks that were done before.
        """
        records = {i: found for i, found in enumerate(self.ledger.find_all(name, keys)) if found}
        for index in records:
            finished(index)
        if todo := [i for i in range(len(keys)) if i not in records]:
            with self.doing(name, sum(sizes), unit, sum(sizes[i] for i in records)) as advance:

                def receive(item: tuple[int], record: Record) -> None:
                    records[item[0]] = record
                    advance(sizes[item[0]])
                    finished(item[0])

                items = [(i, keys[i], *([details[i]] if details else [])) for i in todo]
                self.workers.each(task, items, receive)
        return [records[i] for i in range(len(keys))]
