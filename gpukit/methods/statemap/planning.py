"""A run's time, memory and disk, from a few seconds of its real work on its real input."""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Array
from gpukit.backends.threads import in_parallel, one_blas_thread
from gpukit.embedding import Placer, complete, draw
from gpukit.embedding.neighbors import NEIGHBORS
from gpukit.embedding.tsne import FULL
from gpukit.engine.budget import threads_within
from gpukit.errors import InputError
from gpukit.methods.statemap import fitting
from gpukit.methods.statemap.needs import REPORT_BYTES, needs_of
from gpukit.methods.statemap.presets import PRESETS
from gpukit.methods.statemap.request import Request
from gpukit.methods.statemap.sources import Frames, Span, pieces
from gpukit.methods.statemap.tasks import MapJob
from gpukit.progress import duration, size, stage
from gpukit.store.folder import Folder

T = TypeVar("T")
Item = TypeVar("Item")
Floats = NDArray[np.float32]

_PROBES = 8
_PLACING_S = 1.5
_GRAPH_FRAMES = 6000
_ITERATIONS = sum(phase[0] for phase in FULL)
_MOST_TIMED = 60_000
_LINKS_A_POINT = 280
# Too small to measure, and taken from runs on a desktop processor: Python's start, the cut, the
# report, and the passes over the stored frames.
_FINISH_S = 9.0
_FINISH_A_FRAME_S = 1e-6


@dataclass(frozen=True)
class Plan:
    """What a run will need. `stages` gives the `seconds` by stage."""

    seconds: float
    memory_bytes: int
    disk_bytes: int
    peak_disk_bytes: int
    free_disk_bytes: int | None
    frames: int
    features: int
    train_size: int
    workers: int
    backend: str
    stages: dict[str, float]

    def __str__(self) -> str:
        disk, free = size(self.disk_bytes), self.free_disk_bytes
        if self.peak_disk_bytes > 1.05 * self.disk_bytes:
            disk += f" ({size(self.peak_disk_bytes)} for a while)"
        if free is not None:
            disk += f"; {size(free)} is free" + ", too little" * (free < self.peak_disk_bytes)
        return "\n".join(
            [
                f"Frames:  {self.frames:,} of {self.features:,} features, "
                f"on a map of {self.train_size:,}",
                f"Workers: {self.workers}, on back end {self.backend}",
                f"Time:    {duration(self.seconds)}",
                *(f"  {name:<24}{duration(value):>12}" for name, value in self.stages.items()),
                f"Memory:  {size(self.memory_bytes)}",
                f"Disk:    {disk}",
            ]
        )


def make_plan(request: Request, folder: Folder) -> Plan:
    """Measure `request` on this machine, writing nothing."""
    source, resources, needs = request.source, request.resources, needs_of(request)
    threads = threads_within(resources, needs.shared, needs.each)
    job = request.job(folder)
    with stage("Measuring"), one_blas_thread():
        probe = _Probe(job, request, threads)
        seconds = probe.stages()
    return Plan(
        seconds=round(sum(seconds.values()), 1),
        memory_bytes=max(needs.memory(threads), REPORT_BYTES),
        disk_bytes=needs.disk,
        peak_disk_bytes=needs.peak_disk,
        free_disk_bytes=folder.free_bytes(),
        frames=request.chunks.n_frames,
        features=source.space.n_features,
        train_size=probe.size,
        workers=threads,
        backend=job.backend.name,
        stages={name: round(value, 1) for name, value in seconds.items()},
    )


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


class _EnoughError(Exception):
    pass


class _Probe:
    """Times are one worker's, taken while all the workers are busy, unless they are a stage's."""

    def __init__(self, job: MapJob, request: Request, threads: int) -> None:
        self.job, self.given, self.threads = job, request.map, threads
        source, n = job.source, job.chunks.n_frames
        self.size = fitting.expected_size(source, n, job.settings.train_size)
        if self.given:
            self.size = self.given.attrs["used"]["train_size"]
        self.width = source.width
        self.count = min(math.ceil(_PROBES / threads) * threads, len(job.chunks))
        chosen = (np.arange(self.count) + 0.5) * len(job.chunks) // self.count
        self.spans = [
            max(pieces(source.bounds, *job.chunks.span(int(i)), source.longest), key=np.diff)
            for i in chosen
        ]

    def _each(self, work: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
        return in_parallel(work, items, self.threads)

    def _in_waves(self, tasks: int, seconds_each: float) -> float:
        return math.ceil(tasks / self.threads) * seconds_each

    def _open(self, bounds: tuple[int, int]) -> tuple[Span, Frames]:
        span, frames = self.job.source.span(*bounds), np.arange(*bounds)
        return span, frames[span.valid(frames)]

    def _look(self, bounds: tuple[int, int], wanted: int) -> tuple[Floats, int, list[float]]:
        """Some frames of a span, its number of valid ones, and the time to read and transform."""
        backend = self.job.backend
        (span, valid), reading = _timed(lambda: self._open(bounds))
        if not len(valid):
            return np.empty((0, self.width), "f4"), 0, [reading, 0, 0]
        transforming = _timed(lambda: backend.to_host(span.frames(valid[:1], backend)))[1]
        rng = self.job.rng("sample", bounds[0])
        rows = np.sort(rng.choice(valid, min(wanted, len(valid)), replace=False))
        frames, sampling = _timed(lambda: backend.to_host(span.frames(rows, backend)))
        return frames, len(valid), [reading, transforming, sampling / len(rows)]

    def _learn(self) -> None:
        source = self.job.source
        if self.given:
            source.attach(self.given.store)
        else:
            source.rehearse(self.spans, self.job.backend)
        self.width = source.frame_width()

    def stages(self) -> dict[str, float]:
        job, chunks = self.job, self.job.chunks
        # Kernels are loaded or compiled on first use, which is not to be multiplied.
        starting = _timed(self._learn)[1] + _timed(lambda: self._look(self.spans[0], 1))[1]
        wanted = math.ceil((_GRAPH_FRAMES // 2 if self.given else self.size) / self.count)
        sample, valid, times = self._gather(wanted)
        reading, transforming, a_frame = times
        length = np.mean(np.diff(self.spans))
        spans = max(chunks.frames / length, 1)
        n_valid = chunks.n_frames * valid / length
        fill = complete(sample, job.metric)

        seconds = {"reading": starting + self._in_waves(len(chunks), spans * reading) / 2}
        if self.given:
            self.given.verify()
            training, points = self.given.array("training"), self.given.array("points")
        else:
            self.size = fitting.expected_size(
                job.source, max(round(n_valid), 1), job.settings.train_size
            )
            seconds["training set"] = self._in_waves(len(chunks), spans * reading)
            seconds["training set"] += self._drawing(
                sample, (reading + transforming) / length, a_frame, round(n_valid)
            )
            seconds["map"] = self._mapping(sample)
            training, points = sample, _stand_in(sample)
        how = job.backend, job.metric, job.source.space.shape[1]
        placer, building = _timed(partial(Placer, training, points, job.settings.perplexity, *how))
        del sample, training
        a_span, building = self._placing(placer, fill, building)
        a_chunk = spans * (reading + transforming + a_span) + a_frame * chunks.sample[0].rows
        seconds["placing"] = building + self._in_waves(len(chunks), a_chunk)
        seconds["regions and report"] = _FINISH_S + _FINISH_A_FRAME_S * chunks.n_frames
        return seconds

    def _gather(self, wanted: int) -> tuple[Floats, float, NDArray[np.float64]]:
        """Frames from all the probes in one array, with the means of what `_look` finds."""
        sample = np.empty((wanted * self.count, self.width), np.float32)

        def look(at: int) -> tuple[int, list[float]]:
            frames, valid, times = self._look(self.spans[at], wanted)
            if valid:
                sample[at * wanted : (at + 1) * wanted] = frames[np.arange(wanted) % len(frames)]
            return valid, times

        valid, times = map(np.array, zip(*self._each(look, range(self.count)), strict=True))
        if not valid.any():
            raise InputError("No frame is valid in the stretches that were tried.")
        self.spans = [span for span, n in zip(self.spans, valid, strict=True) if n]
        rows = np.flatnonzero(np.repeat(valid, wanted))
        sample = sample if valid.all() else sample[np.resize(rows, len(sample))]
        return sample, valid.mean(), np.median(times[valid > 0], axis=0)

    def _mapping(self, sample: Floats) -> float:
        """The map's time: the graph grows with the pairs of frames; iterations are all alike."""
        from scipy.sparse import csr_matrix

        job, threads = self.job, fitting.layout_threads(self.size, self.threads)
        frames = sample[:: -(-len(sample) // _GRAPH_FRAMES)].copy()
        k = min(NEIGHBORS, len(frames) - 1)
        graph = _timed(lambda: job.backend.graph(frames, k, job.metric, threads))[1]
        # An iteration's cost follows the number of points.
        n, rng = min(self.size, _MOST_TIMED), job.rng("draw", 0)
        links = min(_LINKS_A_POINT, n)
        ends = rng.integers(n, size=n * links, dtype=np.int32)
        pulls = csr_matrix((np.ones(n * links), ends, np.arange(n + 1) * links), shape=(n, n))
        step = partial(job.backend.forces(pulls, threads, max(FULL)[-1]), rng.normal(0, 20, (n, 2)))
        iteration = float(np.median([_timed(step)[1] for _ in range(5)]))
        return graph * (self.size / len(frames)) ** 2 + _ITERATIONS * iteration * self.size / n

    def _drawing(self, sample: Floats, a_passed: float, a_taken: float, n_valid: int) -> float:
        """The training set's time, given the time to pass over a frame and to take one."""
        job, n_frames = self.job, self.job.chunks.n_frames
        if frames_read := PRESETS[job.settings.preset].frames_read:
            return frames_read(job.source, self.size) * a_passed / self.threads
        longest = fitting.longest_block(job.source, max(n_valid, 1), self.size)
        blocks = len(list(pieces(job.source.bounds, 0, n_frames, longest)))
        quota, length = math.ceil(self.size / blocks), math.ceil(n_frames / blocks)
        taken = min(10 * quota, length)
        draw(sample[:100], 10, job.rng("draw", 0), job.backend, job.metric)

        def one(bounds: tuple[int, int]) -> float:
            span = (bounds[0], min(bounds[0] + length, bounds[1]))
            frames, _, (reading, transforming, _) = self._look(span, taken)
            frames = np.concatenate([frames, sample[: taken - len(frames)]])
            rng = job.rng("draw", 0)
            drawing = _timed(lambda: draw(frames, quota, rng, job.backend, job.metric))[1]
            rest = length - (span[1] - span[0])
            return reading + transforming + rest * a_passed + taken * a_taken + drawing

        return self._in_waves(blocks, float(np.mean(self._each(one, self.spans[: self.threads]))))

    def _placing(self, placer: Placer, fill: Floats, building: float) -> tuple[float, float]:
        """The time to place a span, and `building` with what the first search adds to it."""
        job, exact = self.job, self.job.settings.exact

        def one(bounds: tuple[int, int], most: int | None = None) -> float:
            span, valid = self._open(bounds)
            valid, asked = valid[:most], []
            job.backend.to_host(span.frames(valid[:1], job.backend))
            began = time.perf_counter()

            def frames_at(rows: Frames) -> Array:
                asked.append((time.perf_counter(), len(rows)))
                if len(asked) > 3 and asked[-1][0] - began > _PLACING_S:
                    raise _EnoughError
                return span.frames(valid[rows], job.backend, fill)

            with suppress(_EnoughError):
                placer.place(frames_at, len(valid), job.rng("audit", 0), exact)
                return time.perf_counter() - began
            # The first call may be the audit's, which is made once. Batches follow.
            rates = [(end - start) / n for (start, n), (end, _) in pairwise(asked[1:])]
            return asked[1][0] - began + len(valid) * float(np.mean(rates))

        building += one(self.spans[0], 128)
        return float(np.mean(self._each(one, self.spans[: max(self.threads, 2)]))), building


def _stand_in(training: Floats) -> Floats:
    """Places for a map that is not fitted yet: two random projections, as wide as t-SNE's."""
    places = training @ np.random.default_rng(0).standard_normal((training.shape[1], 2), "f4")
    places -= places.mean(axis=0)
    return places * np.float32(20 / (places.std() or 1))
