"""Coarse amplitudes of the user's own features: any table of (frames, features)."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.threads import slices
from gpukit.states.blocks import median, quantile
from gpukit.states.coarse import SHORTEST_CELL_S, Coarse, Rows, Times, least_merged, means_by

_PIECE_VALUES = 1 << 21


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


def coarse_table(
    read: Callable[[slice], NDArray[np.floating]],
    time: Callable[[NDArray[np.int64]], Times],
    bounds: NDArray[np.int64],
    rate: float,
    scale: TableScale,
) -> Coarse:
    """The scaled rows of a table, averaged over cells, in one pass. Columns become channels.

    Parameters
    ----------
    read : function
        From a slice of rows, all in one segment, to their values (n, n_features); NaN if missing.
    time : function
        From ascending row numbers to their times in seconds.
    bounds : (n_segments + 1,)
        The first row of each segment, and then the number of rows.
    rate : float
        Rows a second. Cells last 0.2 s or more, and fit 100 MB or 5 % of the table as float32.

    Examples
    --------
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> scale, bounds = TableScale.fit(table), np.array([0, 1000])
    >>> coarse_table(table.__getitem__, lambda rows: rows / 50, bounds, 50, scale).levels.shape
    (100, 3, 1)
    """
    n_rows, width = int(bounds[-1]), len(scale.centre)
    rows = max(
        least_merged(n_rows, 2 * width + 8, 4 * n_rows * width), round(SHORTEST_CELL_S * rate)
    )
    levels = np.empty((int((-(-np.diff(bounds) // rows)).sum()), width, 1), np.float16)
    times, done = np.empty(len(levels)), 0
    for first, stop in pairwise(bounds.tolist()):
        for part in slices(stop - first, rows * max(_PIECE_VALUES // (rows * width), 1)):
            values = scale(read(slice(first + part.start, first + part.stop)))
            means = means_by(values, np.arange(len(values)) // rows)
            firsts = first + np.arange(part.start, part.stop, rows)
            cells = slice(done, done := done + len(means))
            levels[cells, :, 0] = means
            times[cells] = time(firsts) + (np.minimum(stop - firsts, rows) - 1) / (2 * rate)
    return Coarse(levels, times, rows / rate)
