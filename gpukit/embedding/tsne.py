"""The t-SNE map of a set of frames, by openTSNE."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend, Metric
from gpukit.backends.protocol import Forces, OnProgress
from gpukit.backends.threads import one_blas_thread, slices
from gpukit.embedding.neighbors import NEIGHBORS, neighborhood

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


Frames = NDArray[np.float32]

# Iterations with exaggeration, and without. The first pair is openTSNE's default.
_FULL, _ROUGH = (250, 500), (40, 80)
_EXAGGERATION = 12
_REPORT_EVERY = 5
_FEWEST_FOR_TSNE = 4
_AXES_SAMPLE = 2048


def fit_map(
    training: Frames,
    perplexity: float,
    seed: int,
    backend: Backend,
    metric: Metric = "kl",
    *,
    threads: int = 1,
    progress: OnProgress = None,
    rough: bool = False,
) -> NDArray[np.float32]:
    """Places (n, 2) for `training` (n, n_features). They do not depend on `threads`.

    `progress` is told the share that is done, from 0 to 1, and may raise to stop the fit. A `rough`
    map takes a sixth of the iterations, and only as many neighbours as its perplexity needs.
    """
    from openTSNE import TSNEEmbedding
    from openTSNE.affinity import PrecomputedAffinities

    n = len(training)
    if n < _FEWEST_FOR_TSNE:
        return np.array([[0, 0], [10, 5], [5, 10]], np.float32)[:n]
    tell = progress or (lambda share: None)
    k, perplexity = neighborhood(n, perplexity, round(3 * perplexity) if rough else NEIGHBORS)
    early, late = _ROUGH if rough else _FULL
    done = 0

    def count(*_: object) -> bool:
        nonlocal done
        done += _REPORT_EVERY
        tell(0.4 + 0.6 * done / (early + late))
        return False

    with one_blas_thread():
        neighbors, distances = backend.graph(
            training, k, metric, threads, lambda share: tell(0.4 * share)
        )
        affinities = backend.to_host(backend.affinities(backend.asarray(distances), perplexity))
        joint = _symmetric(neighbors, affinities)
        forces = backend.forces(joint, threads) if n <= backend.most_points else None
        embedding = TSNEEmbedding(
            _first_places(training, metric, np.random.default_rng(seed)),
            PrecomputedAffinities(joint, normalize=False),
            n_jobs=threads,
            callbacks=count if progress else None,
            callbacks_every_iters=_REPORT_EVERY,
        )
        for iterations, exaggeration in (early, _EXAGGERATION), (late, 1):
            method = partial(exact_gradient, forces, exaggeration) if forces else "fft"
            embedding.optimize(
                iterations,
                exaggeration=exaggeration,
                momentum=0.8,
                negative_gradient_method=method,
                inplace=True,
            )
    return np.array(embedding, np.float32)


def exact_gradient(
    forces: Forces, exaggeration: float, places: NDArray[np.float64], *_: object, **__: object
) -> tuple[float, NDArray[np.float64]]:
    """A quarter of the gradient, as openTSNE has it. The cost, which it only prints, is NaN."""
    sums = forces(np.asarray(places)).astype(np.float64, copy=False)
    return np.nan, exaggeration * sums[:, :2] - sums[:, 2:4] / sums[:, 4].sum()


def _symmetric(neighbors: NDArray[np.int32], affinities: NDArray[np.float32]) -> "csr_matrix":
    """The sparse matrix of (p(j|i) + p(i|j)) / 2n."""
    from scipy.sparse import csr_matrix

    n, k = neighbors.shape
    rows = np.arange(0, n * k + 1, k)
    one_way = csr_matrix((affinities.ravel() / (2 * n), neighbors.ravel(), rows), shape=(n, n))
    return (one_way + one_way.T).astype(np.float64)


def _first_places(frames: Frames, metric: Metric, rng: np.random.Generator) -> NDArray[np.float64]:
    """The two principal components, shrunk: they keep the map's global order."""
    from sklearn.utils.extmath import randomized_svd

    # Between square roots, Euclidean distance is Hellinger's, which is close to KL.
    root: Callable[[Frames], Frames] = np.sqrt if metric == "kl" else np.asarray
    sample = root(frames[:: -(-len(frames) // _AXES_SAMPLE)])
    centre = sample.mean(axis=0)
    axes = randomized_svd(sample - centre, 2, n_iter=2, random_state=int(rng.integers(2**31)))[2]
    places = np.zeros((len(frames), 2))
    for piece in slices(len(frames), _AXES_SAMPLE):
        places[piece, : len(axes)] = (root(frames[piece]) - centre) @ axes.T
    # The jitter parts frames that are equal.
    return 1e-4 * (places / (places[:, 0].std() or 1) + rng.normal(0, 0.01, places.shape))
