"""The t-SNE map of a set of frames.

The descent is that of van der Maaten & Hinton (2008), with momentum and a gain for each coordinate,
at the learning rate of Belkina et al. (2019).
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend, Metric
from gpukit.backends.protocol import OnProgress, QuickGraph
from gpukit.backends.threads import in_parallel, one_blas_thread, slices
from gpukit.embedding.neighbors import NEIGHBORS, neighborhood

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


Frames = NDArray[np.float32]

# Each phase's iterations, exaggeration and momentum, and the angle of `Backend.forces`.
# An exaggeration that ends at once tears neighbourhoods apart, so it is let down in steps.
FULL = (
    (50, 12, 0.8, 0.5),
    (100, 4, 0.8, 0.5),
    (50, 2, 0.9, 0.4),
    (300, 1, 0.9, 0.35),
    (50, 1, 0.8, 0.2),
)
_ROUGH = (30, 12, 0.8, 0.8), (50, 1, 0.8, 0.8)
# A rough map sees only so many principal components, found in so many of its frames.
_AXES, _AXES_SAMPLE = 24, 768
_REPORT_EVERY = 5
FEWEST_TO_FIT = 4
_ROWS_A_TASK = 4096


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
    dense: bool = False,
    n_bands: int = 1,
) -> NDArray[np.float32]:
    """Places (n, 2) for `training` (n, n_features). They do not depend on `threads`.

    `progress` is told the share that is done, from 0 to 1, and may raise to stop the fit. A `rough`
    map takes a seventh of the iterations, only as many neighbours as its perplexity needs, and only
    the leading principal components. If the frames are so `dense` that each is like the next, their
    neighbours come from audited shortlists. `n_bands` is for `Backend.index`.
    """
    from gpukit.embedding._descent import advance

    n = len(training)
    if n < FEWEST_TO_FIT:
        return np.array([[0, 0], [10, 5], [5, 10]], np.float32)[:n]
    tell = progress or (lambda share: None)
    k, perplexity = neighborhood(n, perplexity, round(3 * perplexity) if rough else NEIGHBORS)
    phases, done = _ROUGH if rough else FULL, 0
    with one_blas_thread():
        components = _leading_components(training, metric)
        if rough:
            training, metric = components, "euclidean"
        quick = QuickGraph(perplexity, n_bands) if dense else None
        neighbors, distances = backend.graph(
            training, k, metric, threads, lambda share: tell(0.4 * share), quick
        )
        affinities = backend.to_host(backend.affinities(backend.asarray(distances), perplexity))
        joint = _symmetric(neighbors, affinities, threads)
        places = _first_places(components, np.random.default_rng(seed))
        steps, gains = np.zeros_like(places), np.ones_like(places)
        for iterations, exaggeration, momentum, angle in phases:
            forces = backend.forces(joint, threads, angle)
            for _ in range(iterations):
                sums = np.asarray(forces(places), np.float64)
                advance(places, steps, gains, sums, float(exaggeration), momentum)
                if (done := done + 1) % _REPORT_EVERY == 0:
                    tell(0.4 + 0.6 * done / sum(phase[0] for phase in phases))
    return (places - places.mean(axis=0)).astype(np.float32)


def _symmetric(
    neighbors: NDArray[np.int32], affinities: NDArray[np.float32], threads: int
) -> "csr_matrix":
    """The sparse matrix of (p(j|i) + p(i|j)) / 2n."""
    from scipy.sparse import csr_matrix, vstack

    n, k = neighbors.shape
    rows = np.arange(0, n * k + 1, k)
    one_way = csr_matrix((affinities.ravel() / (2 * n), neighbors.ravel(), rows), shape=(n, n))
    back = one_way.T.tocsr()
    parts = in_parallel(lambda own: one_way[own] + back[own], slices(n, _ROWS_A_TASK), threads)
    return vstack(parts, "csr", np.float32)


def _leading_components(frames: Frames, metric: Metric) -> Frames:
    """The first principal components, roughly: by subspace iteration on some of the frames."""
    # Between square roots, Euclidean distance is Hellinger's, which is close to KL.
    root: Callable[[Frames], Frames] = np.sqrt if metric == "kl" else np.asarray
    sample = root(frames[:: -(-len(frames) // _AXES_SAMPLE)])
    centre = sample.mean(axis=0)
    sample = sample - centre
    sample /= np.abs(sample).max() or 1
    axes = sample[:: -(-len(sample) // _AXES)].T
    for _ in range(2):
        axes = np.linalg.qr(sample.T @ (sample @ axes))[0]
    axes = axes @ np.linalg.svd(sample @ axes, full_matrices=False)[2].T
    return np.vstack([(root(frames[piece]) - centre) @ axes for piece in slices(len(frames), 64)])


def _first_places(components: Frames, rng: np.random.Generator) -> NDArray[np.float64]:
    """The two principal components, shrunk: they keep the map's global order."""
    places = np.zeros((len(components), 2))
    places[:, : components.shape[1]] = components[:, :2]
    # The jitter parts frames that are equal.
    return 1e-4 * (places / (places[:, 0].std() or 1) + rng.normal(0, 0.01, places.shape))
