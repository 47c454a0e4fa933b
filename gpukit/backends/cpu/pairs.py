"""Distances between all pairs of frames."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.centring import Centre, Rows
from gpukit.backends.protocol import Index, OnProgress
from gpukit.backends.threads import in_parallel, slices

# Fixed tiles, each in one thread, so that no sum depends on the number of threads.
_TILE = 512
# The share of the affinity that the shortlists must put where the exact search does.
_LEAST_SHARED, _AUDITED_EVERY = 0.99, 33

Neighbors = tuple[NDArray[np.int32], Rows]


def divergence(frames: Rows, references: Rows) -> Rows:
    centre = Centre.of(references, "kl")
    (centred, constants), (weights, biases) = centre.frames(frames), centre.references(references)
    distances = centred @ weights.T
    distances += biases
    np.subtract(constants[:, None], distances, out=distances)
    return np.maximum(distances, 0, out=distances)


def graph(
    index: Index,
    frames: Rows,
    k: int,
    threads: int,
    progress: OnProgress,
    weigh: Callable[[Rows], Rows] | None = None,
) -> Neighbors:
    """Each frame's `k` nearest among the others, given the `index` of them all.

    If distances are only to be given to `weigh`, which makes affinities of them, a tile of frames
    is searched on shortlists. It is searched again, exactly, unless a sample of it agrees.
    """
    n = len(frames)
    neighbors, distances = np.empty((n, k), np.int32), np.empty((n, k), np.float32)
    done = []

    def others(rows: NDArray[np.intp], effort: int | None) -> Neighbors:
        found, measured = index.search(frames[rows], k + 1, effort)
        # Among many copies of itself a frame may not be found; then the furthest goes.
        drop = found == rows[:, None]
        drop[:, -1] |= ~drop.any(axis=1)
        return found[~drop].reshape(-1, k), measured[~drop].reshape(-1, k)

    def quickly(rows: NDArray[np.intp]) -> Neighbors | None:
        if weigh is None or not index.efforts:
            return None
        found, measured = others(rows, 0)
        sample = slice(None, None, _AUDITED_EVERY)
        true, exact = others(rows[sample], None)
        both = np.minimum(weigh(exact)[:, :, None], weigh(measured[sample])[:, None, :])
        shared = both[true[:, :, None] == found[sample, None, :]].sum() / len(true)
        return (found, measured) if shared >= _LEAST_SHARED else None

    def search(piece: slice) -> None:
        rows = np.arange(piece.start, piece.stop)
        neighbors[piece], distances[piece] = quickly(rows) or others(rows, None)
        done.append(len(rows))
        if progress:
            progress(sum(done) / n)

    in_parallel(search, slices(n, _TILE), threads)
    return neighbors, distances
