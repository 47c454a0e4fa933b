"""Hierarchical clustering, and the choice of its cut by G3."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.cluster.hierarchy import linkage

from gpukit.backends.jit import kernel
from gpukit.errors import InputError

#: The most clusters that G3 may choose.
MOST_CLUSTERS = 10
_TIE = 1e-12

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Tree:
    """The clustering of n items.

    Attributes
    ----------
    merges : (n - 1, 4)
        SciPy's linkage matrix.
    cuts : int32 (most, n)
        Row k - 1 holds the cut into k clusters, numbered by first appearance.
    g3 : (most,)
        G3 of each cut, NaN where it is undefined: lower is better.
    """

    merges: Floats
    cuts: NDArray[np.int32]
    g3: Floats

    @classmethod
    def of(cls, distances: ArrayLike, method: str = "ward", most: int = MOST_CLUSTERS) -> "Tree":
        """From condensed, unsquared `distances`, with cuts into up to `most` clusters."""
        condensed = np.ascontiguousarray(distances, np.float64)
        if not len(condensed) or not np.isfinite(condensed).all():
            raise InputError("Clustering needs two items or more, at finite distances.")
        merges = linkage(condensed, method)
        cuts = cut(merges, most)
        return cls(merges, cuts, c_index(condensed, cuts))

    @property
    def best(self) -> int:
        """The number of clusters with the lowest G3: the largest among ties, 1 if none has one."""
        if np.isnan(self.g3).all():
            return 1
        return int(np.flatnonzero(self.g3 <= np.nanmin(self.g3) + _TIE)[-1]) + 1


def cut(merges: Floats, most: int) -> NDArray[np.int32]:
    """Labels (min(most, n), n) for 1, 2, … clusters. SciPy's `cut_tree` takes quadratic time."""
    return _cut(merges[:, :2].astype(np.int64), min(most, len(merges) + 1))


def c_index(distances: Floats, labels: ArrayLike) -> Floats:
    """G3, the C-index of Hubert & Levin (1976), for each row of `labels` (n_cuts, n).

    It is 0 if the pairs within clusters are the closest of all, and 1 if they are the farthest.
    """
    rows = np.ascontiguousarray(np.atleast_2d(labels), np.int32)
    if len(distances) != rows.shape[1] * (rows.shape[1] - 1) // 2:
        raise InputError(f"{len(distances):,} distances are not those of {rows.shape[1]} items.")
    # G3 ignores an offset, and without one equal distances cancel exactly.
    ordered = np.sort(distances)
    within, counts = _within(distances - ordered[0], rows)
    sums = np.concatenate([[0], np.cumsum(ordered - ordered[0])])
    least, greatest = sums[counts], sums[-1] - sums[len(ordered) - counts]
    defined = greatest - least > _TIE * ordered[-1] * counts
    return np.clip((within - least) / np.where(defined, greatest - least, np.nan), 0, 1)


@kernel
def _cut(children: NDArray[np.int64], most: int) -> NDArray[np.int32]:
    n = len(children) + 1
    cuts, top = np.empty((most, n), np.int32), np.empty(2 * n - 1, np.int64)
    for k in range(1, most + 1):
        for node in range(2 * n - 1):
            top[node] = node
        for merge in range(n - k - 1, -1, -1):
            top[children[merge, 0]] = top[children[merge, 1]] = top[n + merge]
        numbers, count = np.zeros(2 * n - 1, np.int32), 0
        for item in range(n):
            if not numbers[top[item]]:
                count += 1
                numbers[top[item]] = count
            cuts[k - 1, item] = numbers[top[item]]
    return cuts


@kernel
def _within(distances: Floats, cuts: NDArray[np.int32]) -> tuple[Floats, NDArray[np.int64]]:
    sums, counts = np.zeros(len(cuts)), np.zeros(len(cuts), np.int64)
    for row in range(len(cuts)):
        labels, start = cuts[row], 0
        for i in range(len(labels) - 1):
            others = labels[i + 1 :]
            theirs, total, count = distances[start : start + len(others)], 0.0, 0
            for j in range(len(others)):
                total += theirs[j] * (others[j] == labels[i])
                count += others[j] == labels[i]
            sums[row] += total
            counts[row] += count
            start += len(others)
    return sums, counts
