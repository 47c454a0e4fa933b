"""Coarse amplitudes of the user's own features: any table of (frames, features)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.states.blocks import median, quantile
from gpukit.states.coarse import SHORTEST_CELL_S, Rows, least_merged, sums_by

# The plain mean that steadies an amplitude as much as the Hann window of a signal's levels.
_AMPLITUDES_S = 0.8


@dataclass(frozen=True, eq=False)
class TableScale:
    """What makes a table's columns alike: a logarithm for powers and counts, and one spread.

    It is kept with the model, so that another day's table is scaled in the same way.

    Attributes
    ----------
    floor : (n_features,)
        What is added before the logarithm; zero for a column that takes none.
    centre, spread : (n_features,)

    Examples
    --------
    >>> table = np.random.default_rng(0).lognormal(size=(1000, 3))
    >>> TableScale.fit(table)(table).std(axis=0).round(1)
    array([1., 1., 1.], dtype=float32)
    """

    floor: Rows
    centre: Rows
    spread: Rows

    def __call__(self, rows: NDArray[np.floating]) -> Rows:
        """`rows` (n, n_features), scaled. What is not finite becomes NaN."""
        # The limit is far beyond any real value, and within float16.
        return ((_logged(rows, self.floor) - self.centre) / self.spread).clip(-1e3, 1e3)

    @classmethod
    def fit(cls, sample: NDArray[np.floating]) -> "TableScale":
        """From a `sample` (n, n_features) of rows, spread over the table.

        A column takes the logarithm if it is never negative and its upper tail is the longer.
        """
        values = _logged(sample, np.zeros(sample.shape[1], np.float32))
        low, middle, high = (quantile(values, share, 0) for share in (0.01, 0.5, 0.99))
        skewed = ~(values < 0).any(axis=0) & (high - middle > 1.5 * (middle - low))
        small = quantile(np.where(values > 0, values, np.nan), 0.01, 0) / 10
        floor = np.nan_to_num(np.where(skewed, np.where(low > 0, small, 10 * small), 0))
        values = _logged(sample, floor)
        centre = np.nan_to_num(median(values))
        limits = (quantile(values, share, 0) for share in (0.001, 0.999))
        spread = np.ma.masked_invalid(values.clip(*limits)).std(axis=0, dtype=float).filled(0)
        return cls(floor, centre, np.where(spread > 0, spread, 1).astype(np.float32))


def _logged(rows: NDArray[np.floating], floor: Rows) -> Rows:
    values = np.where(np.isfinite(rows), rows, np.nan).astype(np.float32)
    values[:, floor > 0] = np.log(values[:, floor > 0].clip(0) + floor[floor > 0])
    return values


def rows_a_cell(n_rows: int, n_features: int, rate: float) -> int:
    """The rows in a cell of 0.2 s or more, if all are to fit 100 MB or 5 % of a float32 table."""
    fewest = least_merged(n_rows, 2 * n_features + 8, 4 * n_rows * n_features)
    return max(fewest, round(SHORTEST_CELL_S * rate))


def cell_means(
    read: Callable[[slice], Rows], limits: NDArray[np.int64], rate: float, scale: TableScale | None
) -> Rows:
    """The levels (n, n_features) of consecutive cells in one segment.

    Parameters
    ----------
    read : function
        From a slice of the segment's rows, which may end beyond it, to their values.
    limits : (n, 2)
        Each cell's first row, and the one after its last.
    rate : float
        Rows a second.
    scale : TableScale or None
        Without one, the rows are band amplitudes, and their levels are like those of a signal.

    Examples
    --------
    >>> table, scale = np.arange(4.0)[:, None], TableScale(*np.array([[0], [0], [1]]))
    >>> cell_means(table.__getitem__, np.array([[0, 2], [2, 4]]), 10, scale).tolist()
    [[0.5], [2.5]]
    """
    more = 0 if scale else max(round((_AMPLITUDES_S * rate - np.diff(limits).max()) / 2), 0)
    first = max(int(limits[0, 0]) - more, 0)
    values = read(slice(first, int(limits[-1, 1]) + more))
    windows = (limits - first + [-more, more]).clip(0, len(values))
    edges, where = np.unique(windows, return_inverse=True)
    owner = np.searchsorted(edges, np.arange(len(values)), "right")
    parts = sums_by(scale(values) if scale else values, owner)
    low, high = where.reshape(-1, 2).T
    sums, counts = (total[high] - total[low] for total in np.cumsum(parts, axis=1, dtype=float))
    means = (sums / np.where(counts > 0, counts, np.nan)).astype(np.float32)
    return means if scale else np.log(np.maximum(means, np.finfo(np.float32).tiny))
