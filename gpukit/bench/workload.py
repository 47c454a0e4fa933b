"""A simulated recording and a map of it, which are the same on every machine."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Layout, get_backend
from gpukit.backends.reference import Reference
from gpukit.backends.threads import cores, in_parallel, slices
from gpukit.embedding.neighbors import neighborhood
from gpukit.errors import InputError
from gpukit.recording import read
from gpukit.regions import Grid, cut, histogram
from gpukit.signal import Features, Stretch, default_freqs
from gpukit.simulate import STATES, Planted

# Raise this with any change to the recording, the map or what is timed.
VERSION = 1
SFREQ = 500.0
STRETCH_FRAMES = 30_000
# The first frames of the recording, of which every eighth is also placed in float64.
CHECKED_FRAMES = 2048
_PERPLEXITY = 32
_TRAINING_PER_S = 60


@dataclass(frozen=True)
class Workload:
    """The thesis shape, by default. The recording lasts a second for each 60 training frames."""

    channels: int = 104
    train_size: int = 36_000
    seed: int = 0
    version: int = VERSION

    def __post_init__(self) -> None:
        for flag, value, least in (
            ("--channels", self.channels, 1),
            ("--train-size", self.train_size, 300),
            ("--seed", self.seed, 0),
        ):
            if value < least:
                raise InputError(f"{flag} must be {least} or more; got {value}.")


class PreparedWorkload:
    """The workload, with its recording written into `folder`.

    The map is not fitted, since t-SNE would give each machine another one. Each planted state is
    an island, and a fixed projection spreads its frames.
    """

    def __init__(self, workload: Workload, folder: Path) -> None:
        seconds, n = workload.train_size / _TRAINING_PER_S, workload.train_size
        planted = Planted(seconds, workload.channels, SFREQ, seed=workload.seed)
        planted.write(folder / "recording.zarr")
        self.recording = read(folder / "recording.zarr")
        self.n_frames = self.recording.n_samples
        self.features = Features(default_freqs(SFREQ), 60.0)
        self.n_bands = len(self.features.freqs)
        self.k, self.perplexity = neighborhood(n, _PERPLEXITY)

        rng = np.random.default_rng(workload.seed)
        samples = np.sort(rng.choice(self.n_frames, n, replace=False))
        self.training = np.empty((n, workload.channels * self.n_bands), np.float32)
        projection = rng.normal(size=(self.training.shape[1], 2)).astype(np.float32)
        offsets = np.empty((n, 2))

        def fill(piece: slice) -> None:
            rows = slice(*np.searchsorted(samples, [piece.start, piece.stop]))
            self.training[rows] = self.stretch(piece).frames(samples[rows], get_backend("cpu"))
            offsets[rows] = np.log(self.training[rows]) @ projection

        in_parallel(fill, slices(self.n_frames, STRETCH_FRAMES), min(cores(), 4))
        starts, states = planted.visits()
        angles = states[np.searchsorted(starts, samples, side="right") - 1] * (2 * np.pi / STATES)
        islands = 40 * np.column_stack([np.cos(angles), np.sin(angles)])
        self.points = (islands + 6 * (offsets - offsets.mean(0)) / offsets.std(0)).astype("f4")
        self.layout = Layout.of(self.points)
        grid = Grid.around(self.points)
        self.watershed = cut(histogram(self.points, grid), grid, sigma=1.0)

    def stretch(self, piece: slice) -> Stretch:
        """Read these frames from the file."""
        segment = self.recording.segments[0]
        return Stretch(self.recording, segment, piece.start, piece.stop, self.features)


@dataclass(frozen=True)
class Float64Answers:
    """What plain float64 NumPy makes of the frames at `rows`."""

    rows: NDArray[np.int64]
    distances: NDArray[np.floating]
    neighbors: NDArray[np.intp]
    affinities: NDArray[np.floating]
    regions: NDArray[np.integer]

    @classmethod
    def of(cls, prepared: PreparedWorkload) -> "Float64Answers":
        cpu, rows = Reference(), np.arange(0, CHECKED_FRAMES, 8)
        frames = prepared.stretch(slice(0, CHECKED_FRAMES)).frames(rows, cpu)
        parts = slices(len(prepared.training), 4096)
        distances = np.hstack([cpu.divergence(frames, prepared.training[part]) for part in parts])
        neighbors = np.argsort(distances, axis=1)[:, : prepared.k]
        affinities = cpu.affinities(
            np.take_along_axis(distances, neighbors, 1), prepared.perplexity
        )
        places = cpu.place(neighbors, affinities, prepared.layout)
        return cls(rows, distances, neighbors, affinities, prepared.watershed.region_of(places))
