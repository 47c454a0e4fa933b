"""Distances between all pairs of frames, through BLAS and faiss."""

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.centring import Centre, Rows
from gpukit.backends.cpu.simd import F
from gpukit.backends.jit import kernel
from gpukit.backends.protocol import Metric, OnProgress
from gpukit.backends.threads import in_parallel, slices

# Fixed tiles, each in one thread, so that no sum depends on the number of threads.
_TILE = 1024


def divergence(frames: Rows, references: Rows) -> Rows:
    centre = Centre.of(references, "kl")
    (centred, constants), (weights, biases) = centre.frames(frames), centre.references(references)
    distances = centred @ weights.T
    distances += biases
    np.subtract(constants[:, None], distances, out=distances)
    return np.maximum(distances, 0, out=distances)


def graph(
    frames: Rows, k: int, metric: Metric, threads: int, progress: OnProgress
) -> tuple[NDArray[np.int32], Rows]:
    """Each frame's `k` nearest among the others, which have the largest inner products."""
    import faiss

    n, n_features = frames.shape
    centre = Centre.of(frames, metric)
    # The bias is one more feature, against a 1.
    weights = np.empty((n, n_features + 1), np.float32)
    weights[:, -1] = centre.references(frames, weights)[1]
    neighbors, distances = np.empty((n, k), np.int32), np.empty((n, k), np.float32)
    done = []

    def search(piece: slice) -> None:
        own = np.arange(piece.start, piece.stop)
        queries, constants = centre.frames(frames[piece], np.ones((len(own), n_features + 1), "f4"))
        before = faiss.omp_get_max_threads()
        faiss.omp_set_num_threads(1)
        try:
            scores, found = faiss.knn(queries, weights, k + 1, faiss.METRIC_INNER_PRODUCT)
        finally:
            faiss.omp_set_num_threads(before)
        # Among many copies of itself a frame may not be found; then the furthest goes.
        drop = found == own[:, None]
        drop[:, -1] |= ~drop.any(axis=1)
        found, scores = found[~drop].reshape(-1, k), scores[~drop].reshape(-1, k)
        measured = np.maximum(constants[:, None] - scores, 0)
        if not centre.kl:
            # A square root would magnify the inner product's rounding, most among near frames.
            _euclidean(frames, piece.start, found, measured)
        order = np.argsort(measured, axis=1, kind="stable")
        neighbors[piece] = np.take_along_axis(found, order, axis=1)
        distances[piece] = np.take_along_axis(measured, order, axis=1)
        done.append(len(own))
        if progress:
            progress(sum(done) / n)

    in_parallel(search, slices(n, _TILE), threads)
    return neighbors, distances


@kernel
def _euclidean(frames: Rows, first: int, neighbors: NDArray[np.int64], out: Rows) -> None:
    for i in range(len(neighbors)):
        for j in range(neighbors.shape[1]):
            frame, other, total = frames[first + i], frames[neighbors[i, j]], F(0)
            for f in range(len(frame)):
                total += (frame[f] - other[f]) * (frame[f] - other[f])
            out[i, j] = np.sqrt(total)
