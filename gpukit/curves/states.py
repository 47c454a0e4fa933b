"""Clusters of windows, fitted on a bounded sample and extended to the rest."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend
from gpukit.clustering import Tree, nearest
from gpukit.curves.mantel import window_distances
from gpukit.curves.splines import Floats


class Sample:
    """A uniform sample of up to `size` of the patterns that it is offered."""

    def __init__(self, size: int, n_pairs: int, keys: Floats) -> None:
        """`keys` are random, one for each window. Those with the lowest are kept."""
        self._keys, self._held = keys, np.full(size, np.inf)
        self._numbers, self._rows = np.zeros(size, np.intp), np.empty((size, n_pairs), np.float32)

    def offer(self, numbers: NDArray[np.intp], rows: Floats) -> None:
        """The patterns `rows` of the windows `numbers`."""
        size = len(self._held)
        order = np.argsort(np.concatenate([self._held, self._keys[numbers]]), kind="stable")
        new, slots = order[:size][order[:size] >= size] - size, order[size:][order[size:] < size]
        self._held[slots], self._numbers[slots] = self._keys[numbers[new]], numbers[new]
        self._rows[slots] = rows[new]

    def drawn(self) -> tuple[NDArray[np.intp], NDArray[np.float32]]:
        """The windows' numbers, ascending, and their patterns."""
        slots = np.flatnonzero(self._held < np.inf)
        slots = slots[np.argsort(self._numbers[slots])]
        return self._numbers[slots], self._rows[slots]


@dataclass(frozen=True)
class States:
    """Ward's tree of the sampled windows.

    Attributes
    ----------
    distances
        Between the sampled windows, condensed.
    centres : (n_cuts, n_pairs)
        The mean pattern of each cluster of the finest cut.
    """

    tree: Tree
    distances: Floats
    centres: Floats

    @classmethod
    def of(cls, rows: NDArray[np.float32], most: int, backend: Backend) -> "States":
        """From the sample's patterns, with cuts into up to `most` clusters."""
        distances = window_distances(rows, backend)
        tree = Tree.of(distances, "ward", most)
        members = (tree.cuts[-1] == label for label in range(1, len(tree.cuts) + 1))
        return cls(tree, distances, np.stack([rows[m].mean(axis=0, dtype=float) for m in members]))

    def assign(self, rows: Floats) -> NDArray[np.int32]:
        """The cluster of each of the patterns `rows` in every cut, (n, n_cuts); 0 for NaN.

        A window joins the nearest cluster of the finest cut, so the cuts stay nested.
        """
        parents = np.zeros((len(self.centres) + 1, len(self.centres)), np.int32)
        parents[self.tree.cuts[-1]] = self.tree.cuts.T
        return parents[nearest(rows, self.centres)]

    def typical(self, k: int) -> NDArray[np.intp]:
        """For each cluster of the cut into `k`, the sampled window nearest to its mean."""
        from scipy.spatial.distance import squareform

        squares, labels = squareform(self.distances**2), self.tree.cuts[k - 1]
        members = (np.flatnonzero(labels == label) for label in range(1, k + 1))
        return np.array([m[squares[np.ix_(m, m)].sum(axis=1).argmin()] for m in members])


class MeanDistances:
    """The mean triangle of each of `n` kinds of window. Loud windows count no more than others."""

    def __init__(self, n: int, n_pairs: int) -> None:
        self._sums, self._counts = np.zeros((n, n_pairs)), np.zeros((n, n_pairs), np.int32)

    def add(self, labels: NDArray[np.integer], triangles: Floats) -> None:
        """Windows with the label 0, and pairs that are NaN, are skipped."""
        for label in np.unique(labels[labels > 0]):
            rows = triangles[labels == label]
            self._sums[label - 1] += np.nansum(rows / np.nanmean(rows, axis=1)[:, None], axis=0)
            self._counts[label - 1] += np.isfinite(rows).sum(axis=0)

    def means(self) -> Floats:
        """(n, n_pairs), with each window scaled to a mean distance of 1; NaN with no window."""
        return self._sums / np.where(self._counts, self._counts, np.nan)
