"""Clusters of windows, fitted on a bounded sample and extended to the rest."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import squareform

from gpukit.backends import Backend
from gpukit.clustering import Tree, mds, nearest
from gpukit.curves.mantel import window_distances
from gpukit.curves.splines import Floats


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

    def typical(self, k: int) -> NDArray[np.intp]:
        """For each cluster of the cut into `k`, the sampled window nearest to its mean."""
        squares, labels = squareform(self.distances**2), self.tree.cuts[k - 1]
        members = (np.flatnonzero(labels == label) for label in range(1, k + 1))
        return np.array([m[squares[np.ix_(m, m)].sum(axis=1).argmin()] for m in members])

    def map(self, most: int, tolerance: float) -> tuple[NDArray[np.intp], Floats, list[float]]:
        """Up to `most` sampled windows, their places in a plane, and the stress in 1 to 4 axes."""
        rows = np.unique(np.linspace(0, self.tree.cuts.shape[1] - 1, most).round().astype(int))
        among = squareform(squareform(self.distances)[np.ix_(rows, rows)])
        maps = [mds(among, dimensions, tolerance=tolerance) for dimensions in (1, 2, 3, 4)]
        return rows, maps[1][0], [stress for _, stress in maps]

    def control(
        self, rows: NDArray[np.float32], backend: Backend
    ) -> tuple[NDArray[np.int32], list[float]]:
        """The cuts of other patterns of the same windows, and each one's adjusted Rand index."""
        from sklearn.metrics import adjusted_rand_score

        cuts = Tree.of(window_distances(rows, backend), "ward", len(self.tree.cuts)).cuts
        return cuts, [adjusted_rand_score(*pair) for pair in zip(self.tree.cuts, cuts, strict=True)]


def assign(rows: Floats, centres: Floats, cuts: NDArray[np.int32]) -> NDArray[np.int32]:
    """The cluster of each of the patterns `rows` in all of `cuts`, (n, n_cuts); 0 for NaN.

    A window joins the nearest of the finest cut's `centres`, so the cuts stay nested.
    """
    parents = np.zeros((len(centres) + 1, len(centres)), np.int32)
    parents[cuts[-1]] = cuts.T
    return parents[nearest(rows, centres)]


def scaled_sums(triangles: Floats) -> Floats:
    """(2, n_pairs): the sum of `triangles`, each scaled to a mean of 1, and how many are not NaN.

    So loud windows count no more than others.
    """
    scaled = triangles / np.nanmean(triangles, axis=1)[:, None]
    return np.stack([np.nansum(scaled, axis=0), np.isfinite(triangles).sum(axis=0)])


def channel_map(
    triangle: Floats, present: NDArray[np.bool_], tolerance: float
) -> tuple[Floats, float]:
    """Places (n_channels, 2) by non-metric scaling, NaN where not `present`; and the stress."""
    places = np.full((len(present), 2), np.nan)
    among = squareform(squareform(triangle)[np.ix_(present, present)], checks=False)
    places[present], stress = mds(among, tolerance=tolerance)
    return places, stress
