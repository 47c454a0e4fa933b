"""The training set, drawn block by block from small maps."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.backends import Backend, Metric
from gpukit.backends.protocol import FLOOR
from gpukit.backends.threads import slices
from gpukit.embedding.tsne import Frames, fit_map

_DEFAULT_SIZE = 36_000
# Denser, the map falls into worms of consecutive frames.
_MOST_A_SECOND = 60
_LONGEST_BLOCK_S = 360
_LARGEST_QUOTA = 300
_CANDIDATES_A_PLACE = 10
_PERPLEXITY = 20
_NEIGHBOR_FOR_SIGMA = 5
_PIXELS = 256


def training_size(n_valid: int, seconds: float, asked: int | None = None) -> int:
    """How many frames to train on, of `n_valid` that last `seconds` in all."""
    default = min(_DEFAULT_SIZE, max(int(_MOST_A_SECOND * seconds), 2))
    return min(default if asked is None else asked, n_valid)


def block_frames(n_valid: int, size: int, frame_rate: float) -> int:
    """The longest block, in frames: six minutes, or less so that no quota exceeds 300."""
    return max(min(int(_LONGEST_BLOCK_S * frame_rate), _LARGEST_QUOTA * n_valid // size), 1)


def quotas(counts: ArrayLike, size: int) -> NDArray[np.int64]:
    """`size` shared out in proportion to `counts`; each share is within 1 of its due."""
    running = np.cumsum(counts, dtype=np.int64)
    # Rounding the running total spreads the remainders evenly, however small the shares.
    return np.diff((running * size + running[-1] // 2) // running[-1], prepend=0)


def candidates(valid: NDArray[np.int64], quota: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """The ascending sample of a block's `valid` frames that goes on its small map."""
    size = min(_CANDIDATES_A_PLACE * quota, len(valid))
    return np.sort(rng.choice(valid, size, replace=False))


def draw(
    frames: Frames, quota: int, rng: np.random.Generator, backend: Backend, metric: Metric = "kl"
) -> NDArray[np.intp]:
    """`quota` rows of `frames`, ascending: from each region of their map by its share of them."""
    if quota >= len(frames) or not quota:
        return np.arange(min(quota, len(frames)))
    if np.isnan(frames.sum()):
        frames = frames.copy()
        complete(frames, metric)
    seed = int(rng.integers(2**31))
    regions = _regions(fit_map(frames, _PERPLEXITY, seed, backend, metric, rough=True))
    # Evenly spaced picks through the regions in turn give every region its share, within 1.
    order = np.lexsort((rng.random(len(frames)), regions))
    picks = (np.arange(quota) * len(frames) + rng.integers(len(frames))) // quota
    return np.sort(order[picks])


def complete(frames: Frames, metric: Metric = "kl") -> NDArray[np.float32]:
    """Give NaN features the mean of the other frames, in place, and return that mean.

    Under KL a frame with gaps sums to 1 without them, so its features are too large by a factor
    that depends on the mean. A few rounds settle both.
    """
    pieces = slices(len(frames), 1024)
    gappy = np.flatnonzero(np.concatenate([np.isnan(frames[p].sum(axis=1)) for p in pieces]))
    if not len(gappy):
        return frames.mean(axis=0, dtype=np.float64).astype(np.float32)

    seen = sum(np.count_nonzero(~np.isnan(frames[piece]), axis=0) for piece in pieces)
    room = np.ones(len(frames))
    for _ in range(6 if metric == "kl" else 1):
        total = sum(room[piece] @ np.nan_to_num(frames[piece]) for piece in pieces)
        mean = total / np.maximum(seen, 1)
        if metric == "kl":
            mean = np.maximum(mean / (mean.sum() or 1), FLOOR)
            room = 1 - np.concatenate([np.isnan(frames[piece]) @ mean for piece in pieces])
    for row in gappy:
        frames[row] = np.where(np.isnan(frames[row]), mean, frames[row] * room[row])
        if metric == "kl":
            np.maximum(frames[row], FLOOR, out=frames[row])
    return mean.astype(np.float32)


def _regions(places: NDArray[np.float32]) -> NDArray[np.int32]:
    """The watershed region of each place on a small map."""
    from scipy.spatial import KDTree

    from gpukit.regions import Grid, cut, histogram

    fifth = KDTree(places).query(places, [min(_NEIGHBOR_FOR_SIGMA + 1, len(places))])[0]
    grid = Grid.around(places, _PIXELS)
    sigma = max(float(np.median(fifth)), grid.step)
    return cut(histogram(places, grid), grid, sigma=sigma).region_of(places)
