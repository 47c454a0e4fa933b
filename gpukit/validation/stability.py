"""Do the regions come back when the map is fitted again, with other seeds or on half the data?"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from gpukit.backends import Backend, Metric
from gpukit.backends.threads import in_parallel, one_blas_thread
from gpukit.embedding import Placer, fit_layout
from gpukit.embedding.umap_map import require_umap
from gpukit.regions import Grid, cut, histogram
from gpukit.validation.records import Stability
from gpukit.validation.surrogates import randomised

_SEEDS = 3
# Other seeds, the two halves, and two maps of noise.
REFITS = _SEEDS + 4
#: Above this Jaccard index a cluster counts as stable, and below the second as dissolved (Hennig).
STABLE, DISSOLVED = 0.75, 0.5
MOST_FRAMES = 3000
# Another seed draws other training frames too.
_DRAWN = 0.7
_PIXELS = 160


def stability(
    training: NDArray[np.float32],
    own: NDArray[np.int32],
    backend: Backend,
    *,
    n_regions: int,
    perplexity: float,
    metric: Metric,
    umap: bool = False,
    map_seed: int = 0,
    seed: int = 0,
    threads: int = 1,
    advance: Callable[[int], None] = lambda n: None,
) -> Stability:
    """Refit on parts of the training set, place all of it on each new map, and compare regions.

    `training` (n, n_features) is in order of time, and `own` (n,) are its regions on the map. The
    baseline is the agreement between two seeds on its phase-randomised copy.
    """
    from sklearn.metrics import adjusted_mutual_info_score

    if umap:
        require_umap()
    lay_out = partial(fit_layout, umap=umap)
    n, rng = len(own), np.random.default_rng(seed)
    parts = [np.sort(rng.choice(n, round(_DRAWN * n), replace=False)) for _ in range(_SEEDS)]
    parts += [*np.array_split(np.arange(n), 2), np.arange(n), parts[0]]
    noise = _noise(training, metric, rng)

    def refit(number: int) -> NDArray[np.int32]:
        frames = training if number < REFITS - 2 else noise
        part = frames[parts[number]]
        points = lay_out(part, perplexity, map_seed + seed + 1 + number, backend, metric)
        placer = Placer(part, points, perplexity, backend, metric)
        places = placer.place(lambda rows: backend.asarray(frames[rows]), n, rng, exact=True).places
        grid = Grid.around(points, _PIXELS)
        advance(1)
        return cut(histogram(places, grid), grid, regions=n_regions).region_of(places)

    with one_blas_thread():
        *refits, first, second = in_parallel(refit, range(REFITS), 1 if umap else threads)
    agreement = np.array([adjusted_mutual_info_score(own, other) for other in refits])
    return {
        "frames": n,
        "seeds": agreement[:_SEEDS],
        "halves": agreement[_SEEDS:],
        "regions": np.mean([best_overlap(own, other, n_regions) for other in refits], 0),
        "noise": adjusted_mutual_info_score(first, second),
    }


def _noise(
    frames: NDArray[np.float32], metric: Metric, rng: np.random.Generator
) -> NDArray[np.float32]:
    """Gaussian frames that change as slowly as these. Under KL it is their logarithms that are."""
    if metric != "kl":
        return np.ascontiguousarray(randomised(frames.T, rng).T)
    logs = randomised(np.log(frames.clip(1e-12)).T, rng).T
    return np.ascontiguousarray(softmax(logs, axis=1).clip(1e-12))


def best_overlap(
    own: NDArray[np.integer], other: NDArray[np.integer], n_regions: int
) -> NDArray[np.float64]:
    """Each of `own` regions' Jaccard index with its best match in `other`; NaN if it is empty."""
    shared = np.zeros((n_regions, other.max()))
    np.add.at(shared, (own - 1, other - 1), 1)
    sizes = shared.sum(axis=1)
    either = sizes[:, None] + shared.sum(axis=0) - shared
    return np.where(sizes > 0, (shared / either.clip(1)).max(axis=1), np.nan)
