"""Distances between all pairs of frames."""

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.centring import Centre, Rows
from gpukit.backends.protocol import Index, OnProgress
from gpukit.backends.threads import in_parallel, slices

# Fixed tiles, each in one thread, so that no sum depends on the number of threads.
_TILE = 512


def divergence(frames: Rows, references: Rows) -> Rows:
    centre = Centre.of(references, "kl")
    (centred, constants), (weights, biases) = centre.frames(frames), centre.references(references)
    distances = centred @ weights.T
    distances += biases
    np.subtract(constants[:, None], distances, out=distances)
    return np.maximum(distances, 0, out=distances)


def graph(
    index: Index, frames: Rows, k: int, threads: int, progress: OnProgress
) -> tuple[NDArray[np.int32], Rows]:
    """Each frame's `k` nearest among the others, given the `index` of them all."""
    n = len(frames)
    neighbors, distances = np.empty((n, k), np.int32), np.empty((n, k), np.float32)
    done = []

    def search(piece: slice) -> None:
        found, measured = index.search(frames[piece], k + 1)
        # Among many copies of itself a frame may not be found; then the furthest goes.
        drop = found == np.arange(piece.start, piece.stop)[:, None]
        drop[:, -1] |= ~drop.any(axis=1)
        neighbors[piece], distances[piece] = (
            own[~drop].reshape(-1, k) for own in (found, measured)
        )
        done.append(len(found))
        if progress:
            progress(sum(done) / n)

    in_parallel(search, slices(n, _TILE), threads)
    return neighbors, distances
