"""How alike two courses are, however fast each runs: dynamic time warping (Sakoe & Chiba 1978)."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.jit import kernel

Floats = NDArray[np.float64]

#: Courses are put in one group while their mean likeness is at least this.
ALIKE = 0.7


def likeness(one: Floats, other: Floats) -> float:
    """Of two departures from the usual, each (n, n_channels, n_bands) with NaN for what is missing.

    It is 2ab / (a² + b²) along the best alignment: 1 for the same course, and 0 for unrelated ones.
    That is taken apart for the mean over channels and for the differences between them, and the
    lower counts. Otherwise any two seizures that spread everywhere would be alike.

    Examples
    --------
    >>> course = np.random.default_rng(0).normal(size=(10, 3, 2))
    >>> round(likeness(course, np.repeat(course, 3, axis=0)), 6)
    1.0
    """
    both = np.isfinite(one).any(axis=(0, 2)) & np.isfinite(other).any(axis=(0, 2))
    if not both.any():
        return np.nan
    a, b = np.nan_to_num(one[:, both]), np.nan_to_num(other[:, both])
    x, y = a.reshape(len(a), -1), b.reshape(len(b), -1)
    path = _best_path(np.square(x).sum(axis=1)[:, None] + np.square(y).sum(axis=1) - 2 * x @ y.T)
    pair = np.stack([a[path[:, 0]], b[path[:, 1]]])
    common = pair.mean(axis=2, keepdims=True)
    parts = [common, pair - common] if both.sum() > 1 else [common]
    return min(float(2 * (own[0] * own[1]).sum() / (np.square(own).sum() or 1)) for own in parts)


@kernel
def _best_path(cost: Floats) -> NDArray[np.int64]:
    """The cells (n, 2) of the cheapest way through `cost`, from its last corner to its first."""
    n, m = cost.shape
    total = np.full((n + 1, m + 1), np.inf)
    total[0, 0] = 0.0
    for i in range(n):
        for j in range(m):
            total[i + 1, j + 1] = cost[i, j] + min(total[i, j], total[i, j + 1], total[i + 1, j])
    path, i, j, length = np.empty((n + m, 2), np.int64), n - 1, m - 1, 0
    while i >= 0 and j >= 0:
        path[length, 0], path[length, 1] = i, j
        length += 1
        both, up, left = total[i, j], total[i, j + 1], total[i + 1, j]
        i, j = (i - 1, j - 1) if both <= min(up, left) else (i - 1, j) if up <= left else (i, j - 1)
    return path[:length]


def alike_courses(courses: Sequence[Floats]) -> tuple[Floats, NDArray[np.int64]]:
    """The `likeness` (n, n) of all `courses`, and each one's group from 1, by average linkage."""
    from scipy.cluster.hierarchy import fcluster, linkage

    matrix = np.eye(len(courses))
    for i, j in combinations(range(len(courses)), 2):
        matrix[i, j] = matrix[j, i] = likeness(courses[i], courses[j])
    if len(courses) < 2:
        return matrix, np.ones(len(courses), np.int64)
    distances = (1 - np.nan_to_num(matrix[np.triu_indices(len(courses), 1)])).clip(0)
    found = fcluster(linkage(distances, "average"), 1 - ALIKE, "distance").tolist()
    order = list(dict.fromkeys(found))
    return matrix, np.array([order.index(group) + 1 for group in found])
