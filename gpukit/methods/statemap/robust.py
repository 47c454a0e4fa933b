"""The robust preset in a run: its source of frames, its whitening, and its training set."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import cast

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Array, Backend
from gpukit.backends.threads import one_blas_thread
from gpukit.embedding.whitening import STRIDE_S, WIDTH, Whitening
from gpukit.engine.stages import Stages
from gpukit.engine.workers import check_wanted
from gpukit.errors import InputError
from gpukit.methods.statemap import replay
from gpukit.methods.statemap.maps import MAP, read_array
from gpukit.methods.statemap.marks import Runs, complement, union, within
from gpukit.methods.statemap.settings import Settings
from gpukit.methods.statemap.sources import (
    Frames,
    RecordingSource,
    Source,
    Span,
    host_frames,
    on_device,
    pieces,
    segment_of,
)
from gpukit.methods.statemap.tasks import DRAWS, MapJob, TrainingBlock
from gpukit.recording import Recording
from gpukit.signal.smoothing import Smoothed
from gpukit.store.arrays import array_files
from gpukit.store.folder import Folder
from gpukit.store.records import Record

# The default training set: any denser, and smoothed frames only repeat each other.
_MOST_A_SECOND, _FEWEST = 3, 2400
# Training frames this far apart share nothing, so a block need not be read any further.
_APART_S = 3.0
# The whitening is fitted on an hour at most, in windows spread over the recording.
_WINDOW_S, _WINDOWS = 30.0, 120
# 200 MB on disk.
_MOST_STORED = 2_000_000
_LEVELS = "records/levels"
_DIMENSIONS = {
    "centre": ("input",),
    "noise": ("input",),
    "axes": ("input", "component"),
    "mixing": ("component", "coordinate"),
    "outside": ("term",),
}


class RobustSource(RecordingSource):
    """Smoothed and whitened frames. The whitening is read from `store` when it is first needed."""

    store: Folder

    def __init__(self, recording: Recording, settings: Settings) -> None:
        if settings.metric != "euclidean":
            raise InputError("--preset robust compares frames by Euclidean distance, not by KL.")
        super().__init__(recording, settings)
        self.width = WIDTH

    def attach(self, store: Folder) -> None:
        self.store = store

    def rehearse(self, spans: Sequence[tuple[int, int]], backend: Backend) -> None:
        found = [self.levels(np.arange(*span), backend) for span in spans]
        self.whitening = self.fit_whitening(*map(np.concatenate, zip(*found, strict=True)))

    def frame_width(self) -> int:
        return self.whitening.axes.shape[1] + 1

    @cached_property
    def whitening(self) -> Whitening:
        return Whitening(*(read_array(self.store, f.name) for f in fields(Whitening)))

    def span(self, first: int, stop: int) -> Span:
        return _Whitened(self, self.smoothed(first, stop))

    def levels(self, frames: Frames, backend: Backend) -> tuple[Frames, NDArray[np.float32]]:
        """Those of `frames`, all in one span, that a whitening is fitted on; and their levels."""
        chosen = frames[:: max(round(STRIDE_S * self.frame_rate), 1)]
        smoothed = self.smoothed(chosen[0], chosen[-1] + 1)
        levels = partial(smoothed.levels, self.samples(chosen), backend)
        return chosen, on_device(_Whitened(self, smoothed), backend, levels)

    def fit_whitening(
        self, frames: Frames, levels: NDArray[np.float32], *, threads: int = 1
    ) -> Whitening:
        # No pair of frames is to reach from one segment into the next.
        times = frames / self.frame_rate + _WINDOW_S * segment_of(self, frames)
        with one_blas_thread():
            return Whitening.fit(levels, times, threads=threads)


@dataclass(frozen=True)
class _Whitened:
    source: RobustSource
    smoothed: Smoothed

    def valid(self, frames: Frames) -> NDArray[np.bool_]:
        return self.smoothed.stretch.valid(self.source.samples(frames))

    def masked(self, frames: Frames) -> dict[str, int]:
        return self.smoothed.stretch.masked(self.source.samples(frames))

    def amplitudes(self, frames: Frames, backend: Backend) -> Array:
        return self.smoothed.stretch.amplitudes(self.source.samples(frames), backend)

    def frames(self, frames: Frames, backend: Backend, fill: object = None) -> Array:
        samples = self.source.samples(frames)
        return self.smoothed.whitened(samples, backend, self.source.whitening)

    def release(self) -> None:
        self.smoothed.release()


def default_size(seconds: float) -> int:
    """The most training frames that a recording of this length gets unless more are asked for."""
    return max(round(_MOST_A_SECOND * seconds), _FEWEST)


def whiten(run: Stages[MapJob], key: str, shares: list[tuple[Runs, int]]) -> dict[str, str]:
    """Store the whitening, and return its files' checksums. `shares` are from `Marks.shares`."""
    job, size = run.job, sum(quota for _, quota in shares)
    source = cast(RobustSource, job.source)
    record = run.ledger.find("whitening", key)
    if record is None:
        windows = [
            window
            for barred, quota in shares
            for window in _windows(source, barred, math.ceil(_WINDOWS * quota / size))
        ]
        lengths = [int(own[-1] - own[0]) + 1 for own in windows]
        found = run.run_tasks("levels", read_levels, [key] * len(windows), lengths, windows)
        with run.doing("whitening"):
            frames = np.concatenate([record["frames"] for record in found])
            content = b"".join(job.folder.read(*record["files"]) for record in found)
            order = np.argsort(frames)
            levels = np.frombuffer(content, "<f4").reshape(len(frames), -1)[order]
            del content
            fitted = vars(source.fit_whitening(frames[order], levels, threads=run.threads))
            arrays = {name: (dims, fitted[name]) for name, dims in _DIMENSIONS.items()}
            record = run.ledger.commit("whitening", key, array_files(MAP, **arrays))
    run.ledger.forget("levels")
    return record["files"]


def _windows(source: Source, barred: Runs, most: int) -> Iterator[Frames]:
    """The usable frames of up to `most` windows, evenly spread among those that have any."""
    n_frames, longest = int(source.bounds[-1]), math.ceil(_WINDOW_S * source.frame_rate)
    windows = np.array(list(pieces(source.bounds, 0, n_frames, longest)))
    usable = complement(barred, n_frames)
    begun = np.searchsorted(usable[:, 0], windows[:, 1])
    windows = windows[begun > np.searchsorted(usable[:, 1], windows[:, 0], side="right")]
    count = min(most, len(windows))
    for first, stop in windows[(2 * np.arange(count) + 1) * len(windows) // (2 * count)]:
        frames = np.arange(first, stop)
        yield frames[~within(barred, frames)]


def read_levels(job: MapJob, index: int, key: str, frames: Frames) -> Record:
    check_wanted()
    source = cast(RobustSource, job.source)
    chosen, levels = source.levels(frames, job.backend)
    files = [(f"{_LEVELS}/{index}.f32", levels.astype("<f4").tobytes())]
    return job.commit(f"levels/{index}", key, files, frames=chosen)


def draw_evenly(
    job: MapJob, index: int, key: str, block: TrainingBlock, stored: bool = False
) -> Record:
    """Draw a block's training frames at even steps, from as short a part of it as will do.

    They are made from the signal, unless `replay` has `stored` them.
    """
    rng = job.rng("draw", index)
    valid = np.arange(block.first, block.stop)
    valid = valid[~within(union(block.invalid), valid)]
    length = int(np.clip(block.quota * _APART_S * job.source.frame_rate, block.quota, len(valid)))
    steps = (np.arange(block.quota) * length + rng.integers(length)) // block.quota
    # The part wraps round, so that every frame has the same chance.
    chosen = np.sort(valid[(rng.integers(len(valid)) + steps) % len(valid)])
    found = (_from_store if stored else _from_signal)(job, chosen)
    files = [(f"{DRAWS}/{index}.f32", np.concatenate(list(found)).astype("<f4").tobytes())]
    return job.commit(f"draw/{index}", key, files, frames=chosen)


def _from_store(job: MapJob, chosen: Frames) -> Iterator[NDArray[np.float32]]:
    chunks, rows = np.divmod(chosen, job.chunks.frames)
    for index in np.unique(chunks).tolist():
        yield replay.frames_of(job, index)[rows[chunks == index]]


def _from_signal(job: MapJob, chosen: Frames) -> Iterator[NDArray[np.float32]]:
    longest = job.source.longest
    for own in np.split(chosen, np.flatnonzero(np.diff(chosen) > longest // 2) + 1):
        for part in np.split(own, np.flatnonzero(np.diff((own - own[0]) // longest)) + 1):
            check_wanted()
            yield host_frames(job.source.span(part[0], part[-1] + 1), part, job.backend)


def stored_bytes(source: Source, size: int) -> int:
    """What `replay` stores, if that pays with a training set of `size`; otherwise 0."""
    n_frames = int(source.bounds[-1])
    pays = size * _APART_S * source.frame_rate > n_frames / 4
    return 4 * WIDTH * n_frames if pays and n_frames <= _MOST_STORED else 0


def frames_read(source: Source, size: int) -> float:
    """How many frames are passed over, to fit the whitening and draw a training set of `size`.

    Those that need not be read again for placing do not count.
    """
    seconds = _WINDOWS * _WINDOW_S, 0 if stored_bytes(source, size) else size * _APART_S
    return sum(min(part * source.frame_rate, int(source.bounds[-1])) for part in seconds)
