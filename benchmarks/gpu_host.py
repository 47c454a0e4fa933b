"""The host's share of a day on a GPU, at the thesis shape: docs/gpu.md. It needs no GPU.

    python benchmarks/gpu_host.py prepare FOLDER     recordings and neighbours; nothing is timed
    python benchmarks/gpu_host.py stream FOLDER      what grows with the recording
    python benchmarks/gpu_host.py fit FOLDER         the small maps and t-SNE

A stand-in answers for the device at once, so only the host's time is left.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import gpukit
from gpukit.backends import choice
from gpukit.backends.cpu import Cpu
from gpukit.backends.threads import cores, in_parallel
from gpukit.bench.workload import PreparedWorkload, Workload
from gpukit.embedding import draw, fit_map
from gpukit.signal import Features, Stretch, default_freqs
from gpukit.simulate import Planted

MINUTES = 10, 40
# A day has 240 blocks of six minutes, each with a quota of 150 from 1,500 candidates.
BLOCKS, QUOTA, CANDIDATES, TIMED_BLOCKS = 240, 150, 1500, 8


class Idle(Cpu):
    """Copies the samples once, as into pinned memory, and computes nothing."""

    batch_frames = 32_768
    efforts = 0

    def transform(self, samples, bank, start, stop):
        window = bank.window(samples.shape[1], start, stop)
        self.shape = len(samples[:, window.min() : window.max() + 1].copy()), len(bank.freqs)
        return self

    def at(self, positions, missing=None, out=None):
        return np.broadcast_to(np.float32(1), (len(positions), *self.shape))

    def frames(self, features, fill=None):
        return features

    def wavelet_frames(self, transform, positions, missing=None, fill=None):
        return np.broadcast_to(np.float32(1), (len(positions), self.shape[0] * self.shape[1]))

    def levels(self, transform, readings, missing, cells, weights):
        return np.broadcast_to(np.float32(1), (len(cells), self.shape[0] * self.shape[1]))

    def means(self, values, rows, weights):
        return np.broadcast_to(np.float32(1), (len(rows), values.shape[1]))

    def to_host(self, values, rows=None):
        return np.array(values if rows is None else values[rows])

    def index(self, references, metric, n_bands=1, threads=1):
        return self

    def search(self, frames, k, effort=None):
        return (np.broadcast_to(np.float32(1), (len(frames), k)),) * 2

    def affinities(self, distances, perplexity):
        return distances

    def place(self, neighbors, affinities, layout):
        """Stays of 50 frames near random training frames."""
        rng, n = np.random.default_rng(), len(neighbors)
        stays = layout.points[rng.integers(len(layout.points), size=n // 50 + 1)]
        return np.repeat(stays, 50, axis=0)[:n] + rng.random((n, 2), np.float32)


class Recalling(Cpu):
    """Gives neighbours and affinities that were found beforehand."""

    def __init__(self, neighbors, affinities):
        self._answers = neighbors, affinities

    def graph(self, *_):
        return self._answers

    def affinities(self, distances, perplexity):
        return distances


class Unforced(Recalling):
    """Also leaves t-SNE's sums to the device, so that only the optimiser is timed."""

    def forces(self, affinities, threads=1, angle=0.0):
        sums = np.random.default_rng(0).random((affinities.shape[0], 5), np.float32) * 1e-6
        return lambda places: sums


def prepare(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for minutes in MINUTES:
        if not (folder / f"{minutes}.zarr").exists():
            Planted(60 * minutes).write(folder / f"{minutes}.zarr")
    gpukit.fit(gpukit.read(folder / "10.zarr", stop=10), folder / "map", backend="cpu")
    training, cpu = PreparedWorkload(Workload(), folder).training, Cpu()
    neighbors, distances = cpu.graph(training, 200, "kl", cores())
    np.savez(folder / "graph", training, neighbors, cpu.affinities(distances, 32))


def stream(folder: Path) -> None:
    """Each stage's line through two lengths of recording, read off at a day."""
    choice._opened["cpu", None] = Idle()
    seconds = []
    for minutes in (MINUTES[0], *MINUTES):  # The first run warms up.
        with tempfile.TemporaryDirectory() as out:
            began, path = time.perf_counter(), folder / f"{minutes}.zarr"
            result = gpukit.run(path, out, map=folder / "map", backend="cpu", progress=False)
            timings = result.info["timings"]
            timings["start and digest"] = time.perf_counter() - began - sum(timings.values())
            recording, began = gpukit.read(path), time.perf_counter()
            in_parallel(lambda first, r=recording: _survey(r, first), range(minutes), cores())
            seconds.append(timings | {"one pass of reading": time.perf_counter() - began})
    _, short, long = seconds
    for name in long:
        slope = max(long[name] - short[name], 0) / (MINUTES[1] - MINUTES[0])
        day = long[name] + slope * (1440 - MINUTES[1])
        print(f"{name}: {short[name]:.2f} s and {long[name]:.2f} s, so {day:.0f} s a day")


def _survey(recording, minute: int) -> None:
    samples = np.arange(30_000) + 30_000 * minute
    features = Features(default_freqs(500.0), 60.0)
    Stretch(recording, recording.segments[0], samples[0], samples[-1] + 1, features).valid(samples)


def fit(folder: Path) -> None:
    training, *graph = np.load(folder / "graph.npz").values()
    cpu, blocks = Cpu(), []
    for first in range(TIMED_BLOCKS):
        frames = training[first :: len(training) // CANDIDATES].copy()
        neighbors, distances = cpu.graph(frames, 60, "kl")
        blocks.append((frames, Recalling(neighbors, cpu.affinities(distances, 20))))

    def small_map(block):
        draw(block[0], QUOTA, np.random.default_rng(0), block[1])

    small_map(blocks[0])
    began = time.perf_counter()
    in_parallel(small_map, blocks, cores())
    print(f"small maps: {(time.perf_counter() - began) * BLOCKS / TIMED_BLOCKS:.0f} s a day")
    began = time.process_time()  # What is left runs in one thread.
    fit_map(training, 32, 0, Unforced(*graph), threads=cores())
    print(f"t-SNE, less its sums: {time.process_time() - began:.1f} s")


if __name__ == "__main__":
    {"prepare": prepare, "stream": stream, "fit": fit}[sys.argv[1]](Path(sys.argv[2]))
