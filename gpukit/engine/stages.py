"""A run under way: the tools with which a stage finds what is done, and does the rest."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from gpukit.engine.budget import release_memory
from gpukit.engine.workers import Task, Workers
from gpukit.methods.statemap.tasks import Job
from gpukit.progress import stage
from gpukit.store.journal import Journal
from gpukit.store.lock import Lock
from gpukit.store.records import Ledger, Record, digest

_TITLES = {
    "survey": "Finding valid frames",
    "levels": "Sampling for the whitening",
    "whitening": "Fitting the whitening",
    "novelty": "Measuring novelty",
    "draw": "Drawing the training set",
    "training": "Pooling the training set",
    "layout": "Fitting the map",
    "place": "Placing frames",
    "cut": "Cutting regions",
    "label": "Labelling frames",
    "summary": "Profiles and dynamics",
    "report": "Writing the report",
}


@dataclass(frozen=True)
class Stages:
    job: Job
    ledger: Ledger
    workers: Workers
    threads: int
    journal: Journal
    lock: Lock

    def key(self, *upstream: Any, without: Sequence[str] = ()) -> str:
        """A stage's key: what it builds on, and every setting but those known not to matter."""
        return digest(upstream, self.job.settings.given(*without))

    @contextmanager
    def doing(
        self, name: str, total: int | None = None, **options: Any
    ) -> Iterator[Callable[[int], None]]:
        """Time the stage `name`, and show it. Yields ``advance(n)``."""
        self.lock.check()
        release_memory()
        with self.journal.stage(name), stage(_TITLES[name], total, **options) as advance:

            def checked(n: int) -> None:
                self.lock.check()
                advance(n)

            yield checked
        self.lock.check()

    def run_tasks(
        self,
        name: str,
        task: Task,
        keys: Sequence[str],
        frames: Sequence[int] | None = None,
        details: Sequence[Any] | None = None,
    ) -> list[Record]:
        """The records of all a stage's tasks, after running those that have none.

        Task i is ``task(job, i, keys[i])``, with ``details[i]`` too if they are given. It covers
        ``frames[i]`` frames; by default those of chunk i.
        """
        sizes = frames or [self.job.chunks.length(i) for i in range(len(keys))]
        records: list[Any] = self.ledger.find_all(name, keys)
        todo = [i for i, record in enumerate(records) if record is None]
        if todo:
            done = sum(sizes) - sum(sizes[i] for i in todo)
            with self.doing(name, sum(sizes), done=done) as advance:

                def receive(item: tuple[Any, ...], record: Record) -> None:
                    records[item[0]] = record
                    advance(sizes[item[0]])

                items = [(i, keys[i], *([details[i]] if details else [])) for i in todo]
                self.workers.each(task, items, receive)
        return records
