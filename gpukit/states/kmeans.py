"""The k-means partition that states start from."""

import numpy as np
from numpy.typing import NDArray

from gpukit.states.chain import Floats

_ROUNDS, _SETTLED = 30, 1e-4


def clusters(points: Floats, count: int, seed: int) -> NDArray[np.intp]:
    """The cluster, from 0, of each of `points` (n, d). Some are empty if few points are distinct.

    This is scikit-learn's `KMeans`, which takes longer to import than the states take to find.
    """
    points = points - points.mean(axis=0)
    centres, settled = _seeds(points, count, seed), _SETTLED * points.var(axis=0).mean()
    for _ in range(_ROUNDS):
        own = _nearest(points, centres)
        sums = np.column_stack([np.bincount(own, column, count) for column in points.T])
        sizes, before = np.bincount(own, minlength=count)[:, None], centres
        centres = np.where(sizes > 0, sums / sizes.clip(1), before)
        if np.square(centres - before).sum() <= settled:
            break
    return _nearest(points, centres)


def _nearest(points: Floats, centres: Floats) -> NDArray[np.intp]:
    return (np.square(centres).sum(axis=1) - points @ (2 * centres.T)).argmin(axis=1)


def _seeds(points: Floats, count: int, seed: int) -> Floats:
    """Greedy k-means++ (Arthur & Vassilvitskii 2007): each centre is the best of a few draws."""
    rng, n, lengths = np.random.RandomState(seed), len(points), np.square(points).sum(axis=1)
    drawn, nearest, chosen = rng.choice(n, 1, p=np.full(n, 1 / n)), np.full(n, np.inf), []
    for _ in range(count):
        squares = lengths[drawn, None] - 2 * points[drawn] @ points.T + lengths
        squares = np.minimum(squares.clip(0), nearest)
        best = squares.sum(axis=1).argmin()
        chosen.append(drawn[best])
        nearest = squares[best]
        marks = rng.uniform(size=2 + int(np.log(count))) * nearest.sum()
        drawn = np.searchsorted(nearest.cumsum(), marks).clip(max=n - 1)
    return points[chosen]
