"""UMAP (McInnes, Healy & Melville 2018) in place of t-SNE. It is an optional extra."""

import warnings
from importlib.util import find_spec

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend, Metric
from gpukit.backends.protocol import OnProgress
from gpukit.backends.threads import one_blas_thread
from gpukit.embedding.neighbors import neighborhood
from gpukit.errors import missing_extra

# On a t-SNE map a frame's neighbours lie within about this many units, as re-embedding expects.
_NEIGHBORHOOD_RADIUS = 2.5


def require_umap() -> None:
    if find_spec("umap") is None:
        raise missing_extra("--embedding umap needs umap-learn", "umap")


def fit_umap(
    training: NDArray[np.float32],
    perplexity: float,
    seed: int,
    backend: Backend,
    metric: Metric = "kl",
    *,
    threads: int = 1,
    progress: OnProgress = None,
) -> NDArray[np.float32]:
    """Places (n, 2) for `training`, as from `fit_map`. `perplexity` is UMAP's `n_neighbors`."""
    from scipy.spatial import KDTree

    n = len(training)
    k = max(round(neighborhood(n, perplexity)[1]), 2)
    with one_blas_thread(), warnings.catch_warnings():
        # It warns of optional packages, and of abilities that a given graph and seed rule out.
        warnings.simplefilter("ignore")
        from umap import UMAP

        neighbors, distances = backend.graph(training, k, metric, threads, progress)
        # UMAP counts a frame as its own first neighbour.
        graph = np.column_stack([np.arange(n), neighbors]), np.pad(distances, ((0, 0), (1, 0)))
        model = UMAP(k + 1, precomputed_knn=graph, init="pca", random_state=seed % 2**32)
        points = model.fit_transform(training)
    radius = np.median(KDTree(points).query(points, [k + 1])[0])
    return ((points - points.mean(axis=0)) * _NEIGHBORHOOD_RADIUS / radius).astype(np.float32)
