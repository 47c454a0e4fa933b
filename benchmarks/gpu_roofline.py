"""The roofline estimate of docs/gpu.md, for the thesis shape. It needs no GPU, and times nothing.

    python -m benchmarks.gpu_roofline

Registers come from NVRTC, so CuPy must be installed. How many references the exact search measures
depends on the data: that is counted in NumPy, for another recording than the map's.
"""

import math
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpukit.backends import Bank, get_backend
from gpukit.backends.cuda import source
from gpukit.backends.cuda.search import screen_slack
from gpukit.backends.cuda.wavelets import fft_length, octaves
from gpukit.bench.workload import PreparedWorkload, Workload
from gpukit.embedding.tsne import FULL
from gpukit.signal import default_freqs
from tests.emulator.nvrtc import compile_as_cupy_would

CHANNELS, FEATURES, REFERENCES, K = 104, 2600, 36_000, 200
DAY_FRAMES = 500 * 86_400
STRETCH = 30_000
BANK = Bank(500.0, tuple(default_freqs(500.0)), True, 60.0)
WINDOW = fft_length(STRETCH + 2 * BANK.margin)
# Frames in one product: its float32 result fills the scratch.
TILE = 2**29 // (4 * REFERENCES)
# Assumed: the share of the peak that a kernel reaches, the cost evaluations of a placement, and
# the bytes a second from the L2 cache.
EFFICIENCY, EVALUATIONS, L2 = 0.8, 30, 5e12
# Blocks of keep_nearest that run at once: two on each of about 128 multiprocessors.
RESIDENT = 256
# A new map: a second pass of wavelets, and a search among each block's candidates.
BLOCKS, CANDIDATES, ITERATIONS = 240, 1500, sum(phase[0] for phase in FULL)


class Card(NamedTuple):
    """Published peaks. `tensor` is dense float16 with float32 sums."""

    name: str
    arch: int
    tensor: float
    float32: float
    bandwidth: float


CARDS = [
    Card("H100 SXM", 90, 989.4e12, 66.9e12, 3352e9),
    Card("RTX 4090", 89, 165.2e12, 82.6e12, 1008e9),
    Card("RTX 5090", 120, 209.5e12, 104.8e12, 1792e9),
]


def measured(frames: np.ndarray, references: np.ndarray) -> tuple[np.ndarray, float]:
    """Which references the kernel would measure for each frame, and its worst error over its slack.

    This leaves out the kernel's tightening of its limit as it goes, so it counts no fewer.
    """
    codes, mean = np.log2(references), references.mean(axis=0)
    centre = codes.mean(axis=0)
    a, b = frames - mean, codes - centre
    lengths = [np.linalg.norm(x, axis=1, keepdims=True) for x in (a, b)]
    left, right = (
        (128 * x / n).astype("f2").astype("f4") for x, n in zip((a, b), lengths, strict=True)
    )
    reach = lengths[0] * lengths[1].T
    terms = (frames * (np.log2(frames) - centre)).sum(axis=1, keepdims=True) - b @ mean
    exact = terms - a @ b.T
    screened = terms - reach * (left @ right.T) / 128**2
    slack = reach * screen_slack(frames.shape[1])

    padded = np.pad(screened, [(0, 0), (0, -len(b) % source.THREADS)], constant_values=np.inf)
    offered = np.partition(padded.reshape(len(a), -1, source.THREADS), 1, axis=1)[:, :2]
    cutoff = np.partition(offered.reshape(len(a), -1), K - 1, axis=1)[:, K - 1 : K]
    seeds = (screened <= cutoff) & (
        screened <= np.tile(offered[:, 1], padded.shape[1] // source.THREADS)[:, : len(b)]
    )
    limit = np.where(seeds, exact, 0).max(axis=1, keepdims=True)
    return seeds | (screened - slack <= limit), float((np.abs(screened - exact) / slack).max())


def work() -> dict[str, tuple[float, float]]:
    """Each step's bytes of device memory and FLOP, for one frame of the default search."""
    row, padding = 4 * FEATURES, WINDOW / STRETCH
    bank = octaves(BANK, WINDOW)
    nodes = sum(CHANNELS * len(one.bands) / 2**one.number for one in bank)
    bins, butterflies = padding * nodes, 5 * math.log2(WINDOW)
    # A transform this long takes cuFFT two passes, each reading and writing.
    return {
        "cut_window": (8 * padding * CHANNELS, 3 * padding * CHANNELS),
        "cuFFT, forward": (16 * padding * CHANNELS, butterflies / 2 * padding * CHANNELS),
        "apply_bank": (16 * bins, 2 * bins),
        "cuFFT, inverse": (32 * bins, butterflies * bins),
        "keep_nodes": (16 * nodes, 0),
        # Every node is taken to be read from memory for each frame that needs it.
        "take_frames": (4 * 8 * FEATURES + 1.5 * row, 60 * FEATURES),
        # The coarse amplitudes: a reading every tenth frame is written, and read by 11 cells.
        "take_amplitudes": ((4 * 8 * FEATURES + row) / 10, 50 * FEATURES / 10),
        "mean_rows": (11 * row / 10, 11 * 3 * FEATURES / 10),
        # The result, and the references once a tile.
        "cuBLAS": (REFERENCES * (4 + 2 * FEATURES / TILE), 2 * REFERENCES * FEATURES),
        "select_nearest": (4 * (REFERENCES + source.SAMPLED_COLUMNS) + 2 * row, 4 * REFERENCES),
        "find_affinities": (8 * K, 26 * 6 * K),
        "place_frames": (8 * K, EVALUATIONS * 25 * K),
    }


def microseconds(step: str, n_bytes: float, flop: float, card: Card) -> float:
    peak = card.tensor if step == "cuBLAS" else card.float32
    return 1e6 * max(n_bytes / card.bandwidth, flop / peak) / EFFICIENCY


def exact_search(read: float, distinct: float, card: Card) -> float:
    """Microseconds of `encode` and `keep_nearest`: `read` references, `distinct` from memory."""
    row = 4 * FEATURES
    from_memory = (distinct + 5.5) * row + 8 * REFERENCES
    return 1e6 * max(from_memory / card.bandwidth, read * row / L2) / EFFICIENCY


def held_out_frames(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Runs of consecutive frames of one recording, and the training frames of another."""
    training = PreparedWorkload(Workload(), folder / "map").training
    other = PreparedWorkload(Workload(train_size=3600, seed=1), folder / "other")
    runs = [np.arange(first, first + RESIDENT) for first in range(2000, 30_000, 5000)]
    cpu = get_backend("cpu")
    frames = [other.stretch(slice(run[0], run[-1] + 1)).frames(run, cpu) for run in runs]
    return np.concatenate(frames), training


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        chosen, error = measured(*held_out_frames(Path(folder)))
    read = chosen.sum(axis=1).mean()
    distinct = chosen.reshape(-1, RESIDENT, REFERENCES).any(axis=1).sum(axis=1).mean()
    print(f"The exact search measures {read:.0f} references, and errs by {error:.2f} of its slack.")
    print(f"{RESIDENT} frames share {distinct:.0f} of them, {distinct * 4e-6 * FEATURES:.0f} MB.\n")

    usage = [compile_as_cupy_would(source.program(), card.arch)[1] for card in CARDS]
    print("| step | kB | kFLOP | registers |", *(f"{card.name} |" for card in CARDS))
    print("| --- " * (4 + len(CARDS)) + "|")
    times = {s: np.array([microseconds(s, *w, card) for card in CARDS]) for s, w in work().items()}
    for step, amounts in work().items():
        used = ", ".join(str(kernels[step].registers) for kernels in usage if step in kernels)
        cells = [f"`{step}`" if used else step, *(f"{n / 1e3:,.1f}" for n in amounts), used]
        print("|", " | ".join([*cells, *(f"{time:.3f}" for time in times[step])]), "|")

    def exact(distinct: float) -> np.ndarray:
        return np.array([exact_search(read, distinct, card) for card in CARDS])

    default, day = sum(times.values()), DAY_FRAMES / 1e6
    rest, wavelets = default - times["select_nearest"], sum(list(times.values())[:5])
    # A pair of points costs 13 operations, one of them a reciprocal at a quarter of the rate.
    sums = np.array([ITERATIONS * REFERENCES**2 * 24 / c.float32 / EFFICIENCY for c in CARDS])
    graphs = (BLOCKS * CANDIDATES + REFERENCES) * (times["cuBLAS"] + exact(read)) / 1e6
    for title, seconds in {
        "a day on a saved map": day * default,
        "more for a new map": day * wavelets + graphs + sums,
        "`--exact`, if L2 holds what frames share": day * (rest + exact(distinct / RESIDENT)),
        "`--exact`, if it holds nothing": day * (rest + exact(read)),
    }.items():
        print(f"| {title} | | | |", *(f"{s:.0f} s |" for s in seconds))


if __name__ == "__main__":
    main()
