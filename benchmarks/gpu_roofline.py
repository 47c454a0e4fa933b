"""The roofline estimate of docs/gpu.md, for the thesis shape. It needs no GPU, and times nothing.

    python -m benchmarks.gpu_roofline

Registers come from NVRTC, so CuPy must be installed. How many references `keep_nearest` measures
depends on the data: that is counted in NumPy, on the workload of `gpukit bench`.
"""

import math
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpukit.backends import get_backend
from gpukit.backends.cuda import source
from gpukit.backends.cuda.search import screen_slack
from gpukit.bench.workload import Scene, Workload
from tests.emulator.nvrtc import Usage, compile_as_cupy_would

CHANNELS, FEATURES, REFERENCES, K = 104, 2600, 36_000, 200
DAY_FRAMES = 500 * 86_400
# A minute's frames, and its FFT's length with the margins.
STRETCH, WINDOW = 30_000, 43_200
# Assumed: the share of the peak that a kernel reaches, and the cost evaluations of a placement.
EFFICIENCY, EVALUATIONS = 0.8, 30
# Blocks of keep_nearest that an RTX 4090 runs at once: two on each of 128 multiprocessors.
RESIDENT = 256


class Card(NamedTuple):
    """Published peaks. `tensor` is dense float16 with float32 sums."""

    name: str
    arch: int
    tensor: float
    float32: float
    bandwidth: float


CARDS = [
    Card("RTX 3090 Ti", 86, 80.0e12, 40.0e12, 1008e9),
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
    screened = terms - reach * (left @ right.T).astype("f2").astype("f4") / 128**2
    slack = reach * screen_slack(frames.shape[1])

    padded = np.pad(screened, [(0, 0), (0, -len(b) % source.THREADS)], constant_values=np.inf)
    offered = np.partition(padded.reshape(len(a), -1, source.THREADS), 1, axis=1)[:, :2]
    cutoff = np.partition(offered.reshape(len(a), -1), K - 1, axis=1)[:, K - 1 : K]
    seeds = (screened <= cutoff) & (
        screened <= np.tile(offered[:, 1], padded.shape[1] // source.THREADS)[:, : len(b)]
    )
    limit = np.where(seeds, exact, 0).max(axis=1, keepdims=True)
    return seeds | (screened - slack <= limit), float((np.abs(screened - exact) / slack).max())


def work(references_read: float) -> dict[str, tuple[float, float]]:
    """Each step's bytes of device memory and FLOP, for one frame."""
    row, padding = 4 * FEATURES, WINDOW / STRETCH
    bins, butterflies = padding * FEATURES, 5 * math.log2(WINDOW)
    # A run transforms each stretch twice: once more for the sample of amplitudes that it keeps.
    # A transform this long takes cuFFT two passes, each reading and writing.
    return {
        "cut_window": (8 * padding * CHANNELS, 3 * padding * CHANNELS),
        "cuFFT, forward": (16 * padding * CHANNELS, butterflies / 2 * padding * CHANNELS),
        "apply_bank": (2 * (8 + 4 + 2) * bins, 2 * bins),
        "cuFFT, inverse": (2 * 32 * bins, 2 * butterflies * bins),
        "take_moduli": (3 * row, 4 * FEATURES),
        "normalise": (2 * row, 4 * FEATURES),
        "encode": (3.5 * row, 14 * FEATURES),
        # The result, and the references once for each tile of about 4,096 frames.
        "cuBLAS": (2 * REFERENCES * (1 + FEATURES / 4096), 2 * REFERENCES * FEATURES),
        "keep_nearest": (
            (references_read + 2) * row + 4 * REFERENCES,
            3 * FEATURES * references_read + 12 * REFERENCES,
        ),
        "find_affinities": (8 * K, 26 * 6 * K),
        "place_frames": (8 * K, EVALUATIONS * 25 * K),
        "count_places": (16, 6),
    }


def microseconds(step: str, n_bytes: float, flop: float, card: Card) -> float:
    peak = card.tensor if step == "cuBLAS" else card.float32
    return 1e6 * max(n_bytes / card.bandwidth, flop / peak) / EFFICIENCY


def occupancy(used: Usage) -> float:
    """On all three cards a multiprocessor has 65,536 registers, 100 KiB and 1,536 threads."""
    registers = 65_536 // (source.THREADS * 8 * math.ceil(used.registers / 8))
    blocks = min(registers, 102_400 // (used.shared_bytes + 1024), 1536 // source.THREADS)
    return blocks * source.THREADS / 1536


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        scene = Scene(Workload(), Path(folder))
        rows = [np.arange(first, first + RESIDENT) for first in range(20_000, 300_000, 50_000)]
        frames = [scene.stretch(slice(r[0], r[-1] + 1)).frames(r, get_backend("cpu")) for r in rows]
    chosen, error = measured(np.concatenate(frames), scene.training)
    each = chosen.sum(axis=1).mean()
    distinct = chosen.reshape(len(rows), RESIDENT, -1).any(axis=1).sum(axis=1).mean()
    print(f"References measured for a frame: {each:.0f}. Largest error over slack: {error:.2f}.")
    print(
        f"Distinct among {RESIDENT} frames: {distinct:.0f}, {distinct * 4e-6 * FEATURES:.0f} MB.\n"
    )

    usage = [compile_as_cupy_would(source.program(), card.arch)[1] for card in CARDS]
    print("| step | kB | kFLOP | registers | occupancy, % |", *(f"{c.name} |" for c in CARDS))
    print("| --- " * (5 + len(CARDS)) + "|")
    steps = work(each)
    for step in [*steps, *sorted(set(usage[0]) - set(steps))]:
        used = [kernels[step] for kernels in usage if step in kernels]
        cells = [f"`{step}`" if used else step]
        cells += [f"{n / 1e3:,.1f}" for n in steps[step]] if step in steps else ["", ""]
        cells.append(", ".join(str(one.registers) for one in used))
        cells.append(", ".join(f"{100 * occupancy(one):.0f}" for one in used))
        cells += [
            f"{microseconds(step, *steps[step], c):.3f}" if step in steps else "" for c in CARDS
        ]
        print("|", " | ".join(cells), "|")
    for title, read in (("every reference from memory", each), ("each once", distinct / RESIDENT)):
        totals = [sum(microseconds(s, *w, card) for s, w in work(read).items()) for card in CARDS]
        print(
            title,
            *(f"{t:.2f} us a frame, {t * DAY_FRAMES / 1e6:.0f} s a day" for t in totals),
            sep="; ",
        )


if __name__ == "__main__":
    main()
