"""Frames that are made once, and kept on disk from the training set until they are placed.

It pays where frames are short, and the training set would read most of the recording anyway.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Array, Backend
from gpukit.methods.statemap import tasks
from gpukit.methods.statemap.sources import Frames, Span, on_device
from gpukit.methods.statemap.tasks import MapJob, Measuring
from gpukit.store.records import Ledger, Record, digest

#: The stage's name.
MADE = "frames"


def key_of(job: MapJob, training_key: str) -> str:
    return digest(training_key, job.chunks.frames)


def _file(index: int, part: str) -> str:
    return f"records/{MADE}/{index}-{part}.f32"


def make(job: MapJob, index: int, key: str, todo: Measuring | None) -> Record:
    """Store all that a chunk's signal gives: frames, sampled amplitudes and coarse amplitudes."""
    (first, stop), sampled, backend = job.chunks.span(index), job.sampled(index), job.backend
    made = np.full((stop - first, job.source.frame_width()), np.nan, "<f4")
    amplitudes = np.full((len(sampled), *job.chunks.shape), np.nan, "<f4")
    masked, cells = Counter[str](), {}

    def take(span: Span, frames: Frames) -> None:
        if todo:
            limits = int(frames[0]), int(frames[-1]) + 1
            cells[limits] = tasks.meter_for(job, todo).measure(*limits, span, backend)
        if len(valid := frames[span.valid(frames)]):
            made[valid - first] = backend.to_host(span.frames(valid, backend))
        if (kept := np.isin(sampled, valid)).any():
            amplitudes[kept] = backend.to_host(span.amplitudes(sampled[kept], backend))

    for frames, span in job.spans(first, stop):
        masked.update(span.masked(frames))
        on_device(span, backend, partial(take, span, frames))
    if todo:
        tasks.keep_cells(job, index, todo.key, list(cells.values()))
    files = [
        (_file(index, "frames"), made.tobytes()),
        (_file(index, "sample"), amplitudes.tobytes()),
    ]
    return job.commit(f"{MADE}/{index}", key, files, masked=masked)


def frames_of(job: MapJob, index: int) -> NDArray[np.float32]:
    """The frames that `make` stored for a chunk: (n, width), NaN where one is invalid."""
    content = job.folder.read(_file(index, "frames"))
    return np.frombuffer(content, "<f4").reshape(job.chunks.length(index), -1)


def place(job: MapJob, index: int, key: str, todo: Measuring | None, made: str) -> Record:
    """`tasks.place`, without the recording if the chunk's frames were stored under `made`."""
    record = Ledger(job.folder).find(f"{MADE}/{index}", made)
    if record is None:
        return tasks.place(job, index, key, todo)
    sample = np.frombuffer(job.folder.read(_file(index, "sample")), "<f4")
    chunk = _Stored(
        job.chunks.span(index)[0],
        frames_of(job, index),
        job.sampled(index),
        sample.reshape(-1, *job.chunks.shape),
        record["masked"],
    )
    return tasks.place(job, index, key, spans=chunk.spans(job))


@dataclass(frozen=True)
class _Stored:
    """A `Span` of a whole chunk, which begins at frame `first`."""

    first: int
    made: NDArray[np.float32]
    sampled: Frames
    sample: NDArray[np.float32]
    counts: dict[str, int]
    smoothed = None

    def spans(self, job: MapJob) -> Iterator[tuple[Frames, Span]]:
        """Cut as the recording is, so that the audit picks the same frames."""
        for frames in job.pieces(self.first, self.first + len(self.made)):
            yield frames, self

    def valid(self, frames: Frames) -> NDArray[np.bool_]:
        return ~np.isnan(self.made[frames - self.first, 0])

    def masked(self, frames: Frames) -> dict[str, int]:
        return self.counts if frames[0] == self.first else {}

    def amplitudes(self, frames: Frames, backend: Backend) -> Array:
        return backend.asarray(self.sample[np.searchsorted(self.sampled, frames)])

    def frames(self, frames: Frames, backend: Backend, fill: object = None) -> Array:
        return backend.asarray(self.made[frames - self.first])

    def release(self) -> None:
        return None
