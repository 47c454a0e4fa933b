"""What is made of many steps' networks: rankings, means and hubs."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpukit.networks.centralities import centrality
from gpukit.networks.checks import Floats
from gpukit.networks.contrasts import ALPHA
from gpukit.networks.dbn import graph_of
from gpukit.networks.online import ranks_of


@dataclass(frozen=True)
class Ranking:
    """Which centrality, and which entropy of it."""

    centrality: str
    direction: str
    entropy: str

    @property
    def role(self) -> str:
        return "driver" if self.direction == "out" else "receiver"

    def of_steps(self, matrices: Floats, features: Floats) -> Floats:
        measure = partial(centrality, measure=self.centrality)
        return ranks_of(matrices, features, self.direction, measure)

    def of(self, matrices: Floats) -> Floats:
        return centrality(graph_of(matrices), self.centrality, self.direction)

    def of_blocks(self, matrices: Floats, length: int) -> Floats:
        """Cube roots of the centralities of the fewest blocks of `length` steps that cover them.

        Noise averages out of signed coefficients, but not out of their magnitudes. So a driver
        shows far more clearly in a block's network than in the mean of its steps' centralities.
        The root evens out the long tail of a driver's values, which would weaken a t-test.
        """
        n = len(matrices)
        starts = np.linspace(0, n - length, math.ceil(n / length)).astype(int)
        return np.cbrt(
            self.of(np.stack([matrices[at : at + length].mean(axis=0) for at in starts]))
        )


def hubs(by_half: Floats) -> NDArray[np.bool_]:
    """The channels that stand out in both rows of the centralities `by_half` (2, n)."""
    # By chance, a PageRank among n strays from the even share by about 0.6 / √n of it.
    least = (1 + max(0.25, 1.2 / np.sqrt(by_half.shape[1]))) * by_half.mean(axis=1, keepdims=True)
    return np.asarray((by_half > least).all(axis=0))


class NetworkSums:
    """Signed matrices added up in `k` groups. A missing channel's zeros are not counted.

    Attributes
    ----------
    sums : (k, 2, n, n)
        Each group's total, and the number of steps at which each pair was present.
    steps : (k,)
    """

    def __init__(self, k: int, n: int) -> None:
        self.sums, self.steps = np.zeros((k, 2, n, n)), np.zeros(k, np.int64)

    def add(self, groups: NDArray[np.integer], matrices: Floats, features: Floats) -> None:
        """Steps in the group −1 are skipped."""
        groups = np.where(np.isnan(matrices[:, 0, 0]), -1, groups)
        for group in np.unique(groups[groups >= 0]):
            rows = slice(None) if (groups == group).all() else groups == group
            present = np.isfinite(features[rows]).astype(np.float64)
            self.sums[group, 0] += matrices[rows].sum(axis=0)
            self.sums[group, 1] += present.T @ present
            self.steps[group] += len(present)

    def means(self) -> Floats:
        """(k, n, n); NaN for a group with no step."""
        means = self.sums[:, 0] / self.sums[:, 1].clip(1)
        return np.where(self.steps[:, None, None] > 0, means, np.nan)

    def pooled(self) -> Floats:
        """The mean (n, n) over all groups."""
        total, pairs = self.sums.sum(axis=0)
        return total / pairs.clip(1)


def run_means(chunks: Iterable[Floats], shape: tuple[int, ...], size: int) -> Floats:
    """Means that skip NaN, over runs of `size` rows of an array that comes in `chunks`."""
    sums, counts = np.zeros((2, -(-shape[0] // size), *shape[1:]))
    first = 0
    for chunk in chunks:
        used, starts = np.unique((first + np.arange(len(chunk))) // size, return_index=True)
        sums[used] += np.add.reduceat(np.nan_to_num(chunk), starts, dtype=np.float64)
        counts[used] += np.add.reduceat(np.isfinite(chunk), starts, dtype=np.int64)
        first += len(chunk)
    return sums / np.where(counts > 0, counts, np.nan)


def most_changed(rises: Floats, power: Floats) -> NDArray[np.intp]:
    """The channels in order: the drivers, and then those whose power changes most.

    `rises` (conditions, n) are p-values, and `power` (conditions, steps, n) is z-scored.
    """
    return np.lexsort([-np.abs(power).mean(axis=1).max(axis=0), rises.min(axis=0).clip(0, ALPHA)])
