"""Whether a series forms one cloud or more: a valley found on half of it, measured on the rest."""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from scipy.spatial.distance import pdist

from gpukit.clustering.hierarchy import Tree

Floats = NDArray[np.floating]

_COMPONENTS, _BLOCKS, _CUTS, _FITTED = 10, 20, 6, 500
# Three adjacent bins of one width, on an axis that has two clusters' centres at 0 and 1.
_EDGES = np.array([
    middle + width * np.array([-1.5, -0.5, 0.5, 1.5])
    for middle, width in product((0.3, 0.4, 0.5, 0.6, 0.7), (0.3, 0.4, 0.5, 0.6))
])  # fmt: skip
# Fewer independent rows often miss a deep valley. Halves of a cloud lie under 3.5 deviations apart.
_MANY, _APART = 400, 4.0


@dataclass(frozen=True)
class Valley:
    """Of three equal bins in a row, the middle one never is the emptiest in a single cloud.

    Attributes
    ----------
    depth, low, high : float
        1 less the middle bin's count over the lesser of its neighbours', and its 95 % interval.
        What lies under 0 is given as 0.
    crossings : int
        How often the series goes from one side to the other within a stretch, and stays.
    ample : bool
        The rows are enough to miss no deep valley.
    separation : float
        Between the two clusters of Ward's first cut, in their standard deviations. It is no test.
    """

    depth: float
    low: float
    high: float
    crossings: int
    ample: bool
    separation: float

    @property
    def parts(self) -> bool:
        return self.low > 0

    @property
    def single(self) -> bool:
        """Whether to count one state: no valley shows, and none seems lost for want of rows."""
        return not self.parts and (self.ample or self.separation < _APART)


def valley_of(
    rows: Floats, overlap: float = 1, stretches: NDArray[np.integer] | None = None
) -> Valley:
    """For `rows` (n, d) in order of time, of which `overlap` in a row share their samples.

    Blocks of time go to two halves in turn. Each half chooses an axis and bins for the other.
    `stretches` (n,) numbers the files or segments.
    """
    from sklearn.utils.extmath import randomized_svd

    n, overlap = len(rows), max(overlap, 1)
    if n < 4:
        return Valley(0, 0, 1, 0, False, np.inf)
    left, sizes, _ = randomized_svd(rows, min(_COMPONENTS, *rows.shape), random_state=0)
    points, block = (left * sizes).astype(float), np.arange(n) * min(_BLOCKS, n) // n
    bins = np.stack([_binned(points, points[block % 2 != half]) for half in (0, 1)])
    counts = np.zeros((block[-1] + 1, 5))
    np.add.at(counts, (block, bins[block % 2, np.arange(n)]), 1)
    side = np.zeros(len(counts))
    for half in (0, 1):
        own = counts[half::2, [1, 3]]
        side[half::2] = own[:, own.sum(axis=0).argmin()]
    middle, both = counts[:, 2], counts[:, 2] + side
    within = np.zeros(n) if stretches is None else stretches
    rest = min(_crossings(one, within) for one in bins), n >= _MANY * overlap, _separation(points)
    if not both.any():
        return Valley(0, 0, 1, *rest)

    # Rows of one block are alike, and so count for less: Kish's design effect.
    share = middle.sum() / both.sum()
    binomial = max(both.sum() * share * (1 - share), 1e-9)
    worth = 1 / max(((middle - share * both) ** 2).sum() / binomial, overlap)
    a, b = worth * middle.sum(), worth * side.sum()
    most = stats.beta.isf(0.025, a + 1, b) if b else 1
    least = stats.beta.ppf(0.025, a, b + 1) if a else 0
    depth, low, high = (float(1 - q / (1 - q)) if q < 0.5 else 0.0 for q in (share, most, least))
    return Valley(depth, low, high, *rest)


def _binned(points: Floats, training: Floats) -> NDArray[np.intp]:
    """Each point's bin, 1 to 3 or else 0 or 4, across the clearest valley of `training`."""
    some = training[:: -(-len(training) // _FITTED)]
    best, bins = -np.inf, np.zeros(len(points), np.intp)
    for k, labels in enumerate(Tree.of(pdist(some), "ward", _CUTS).cuts, 1):
        centres = [some[labels == label].mean(axis=0) for label in range(1, k + 1)]
        for first, second in combinations(centres, 2):
            axis = (second - first) / max(((second - first) ** 2).sum(), 1e-300)
            along = np.sort((training - first) @ axis)
            before, middle, after = np.diff(np.searchsorted(along, _EDGES)).T
            scores = np.sqrt(np.minimum(before, after) + 1) - np.sqrt(middle + 1)
            if scores.max() > best:
                best = scores.max()
                bins = np.searchsorted(_EDGES[scores.argmax()], (points - first) @ axis)
    return bins


def _separation(points: Floats) -> float:
    some = points[:: -(-len(points) // _FITTED)]
    first = Tree.of(pdist(some), "ward", 2).cuts[1] == 1
    along = some @ (some[first].mean(axis=0) - some[~first].mean(axis=0))
    a, b = along[first], along[~first]
    return float((a.mean() - b.mean()) / np.sqrt((a.var() + b.var()) / 2 + 1e-300))


def _crossings(bins: NDArray[np.intp], stretches: NDArray[np.number]) -> int:
    sides, where = np.sign(bins - 2)[bins != 2], stretches[bins != 2]
    stays = np.flatnonzero(sides[1:] == sides[:-1])
    return int(np.count_nonzero((np.diff(sides[stays]) != 0) & (np.diff(where[stays]) == 0)))
