"""A recording in blocks of ten seconds and a few wide bands, on which contacts are judged."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.states.coarse import Coarse, Rows, Sliceable

_BLOCK_S, _WIDE_BANDS = 10.0, 6
# A longer recording gets longer blocks, so that memory stays flat.
_MOST_VALUES = 1 << 22
_AT_ONCE = 256
# Values that a thread sorts at a time.
_SORTED = 1 << 17


@dataclass(frozen=True, eq=False)
class Blocks:
    """The blocks of `coarse` that hold anything, each of about `seconds`.

    Attributes
    ----------
    cells : (n, 2)
        First and stop cell.
    levels : (n, n_channels, n_wide_bands)
    hum : (n, n_channels)
    """

    coarse: Coarse
    seconds: float
    cells: NDArray[np.int64]
    levels: Rows
    hum: Rows

    @classmethod
    def of(cls, coarse: Coarse) -> "Blocks":
        n_channels = coarse.levels.shape[1]
        seconds = len(coarse) * coarse.cell_s * n_channels * _WIDE_BANDS / _MOST_VALUES
        seconds = coarse.whole_cells(max(seconds, _BLOCK_S)) * coarse.cell_s
        edges, hum = coarse.bins(seconds), coarse.hum
        parts = [edges[at : at + _AT_ONCE + 1] for at in range(0, len(edges) - 1, _AT_ONCE)]
        hums = None if hum is None else Coarse(_OneBand(hum), coarse.time, coarse.cell_s)

        def means(part: NDArray[np.int64]) -> tuple[Rows, Rows]:
            own = widened(coarse.means(part))
            return own, np.zeros(own.shape[:2], "f4") if hums is None else hums.means(part)[..., 0]

        levels, heights = map(np.concatenate, zip(*coarse.each(means, parts), strict=True))
        kept = ~np.isnan(levels).all(axis=(1, 2))
        cells = np.column_stack([edges[:-1], edges[1:]])
        return cls(coarse, seconds, cells[kept], levels[kept], heights[kept])

    def __len__(self) -> int:
        return len(self.cells)

    def count(self, seconds: float) -> int:
        """The blocks in `seconds`: three at least, so that a median means something."""
        return max(round(seconds / self.seconds), 3)

    def quantile(self, values: Rows, share: float, axis: int = 0) -> Rows:
        """`quantile` of `values` (n, n_channels, ...), along one of those two axes, in threads."""
        across = 1 - axis
        parts = np.array_split(
            values, min(values.size // _SORTED + 1, values.shape[across]), across
        )
        return np.concatenate(list(self.coarse.each(lambda p: quantile(p, share, axis), parts)))

    def median(self, values: Rows, axis: int = 0) -> Rows:
        return self.quantile(values, 0.5, axis)

    @property
    def after_gap(self) -> NDArray[np.bool_]:
        """Which blocks follow a minute or more of which nothing is known."""
        starts, stops = self.coarse.time[self.cells[:, 0]], self.coarse.time[self.cells[:, 1] - 1]
        return np.append(False, starts[1:] - stops[:-1] > 60 + self.coarse.cell_s)

    def span(self, channel: int, first: int, stop: int) -> tuple[float, float]:
        """Start and stop in seconds of a change in `channel` over blocks `first` to `stop`."""
        time, half = self.coarse.time, self.coarse.cell_s / 2
        begin = self._edge(channel, first) if first else self.cells[0, 0]
        end = self._edge(channel, stop) if stop < len(self) else self.cells[-1, 1]
        return float(time[begin] - half), float(time[max(end - 1, begin)] + half)

    def _edge(self, channel: int, block: int) -> int:
        """The cell near the start of `block` at which `channel` changes most against the others."""
        # Contacts are handled while nothing is recorded, so a change beside a gap lies in it.
        if len(near := np.flatnonzero(self.after_gap[max(block - 2, 0) : block + 2])):
            return int(self.cells[max(block - 2, 0) + near[0], 0])
        around = slice(self.cells[max(block - 2, 0), 0], self.cells[block : block + 2, 1][-1])
        levels = widened(self.coarse.read(around))
        own = (levels - median(levels, 1)[:, None])[:, channel]
        if self.coarse.hum is not None:
            own = np.column_stack([own, self.coarse.hum[around][:, channel]])
        seen = np.flatnonzero(~np.isnan(own).any(axis=1))
        if len(seen) < 2:
            return int(self.cells[block, 0])
        return around.start + int(seen[change_point(own[seen])])


@dataclass(frozen=True)
class _OneBand:
    values: Sliceable

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.values.shape, 1

    def __getitem__(self, rows: slice) -> NDArray[np.floating]:
        return self.values[rows][..., None]


def widened(levels: Rows) -> Rows:
    """Means over neighbouring bands, the last axis, that leave six or fewer."""
    n = levels.shape[-1]
    firsts = np.unique(np.arange(_WIDE_BANDS) * n // _WIDE_BANDS)
    return (np.add.reduceat(levels, firsts, axis=-1) / np.diff(firsts, append=n)).astype(np.float32)


def quantile(values: Rows, share: float, axis: int) -> Rows:
    """The quantile of what is not NaN, or NaN. NumPy's own loops in Python where there is one."""
    ordered, n = np.sort(values, axis=axis), values.shape[axis]
    # NaN is sorted last.
    if not np.isnan(ordered.take(-1, axis)).any():
        at = share * (n - 1)
        low, high = (ordered.take(f(at), axis) for f in (math.floor, math.ceil))
        return low + np.float32(at % 1) * (high - low)
    place = share * (np.count_nonzero(~np.isnan(values), axis=axis, keepdims=True) - 1).clip(0)
    low, high = (
        np.take_along_axis(ordered, f(place).astype(int), axis) for f in (np.floor, np.ceil)
    )
    return (low + (place % 1).astype(np.float32) * (high - low)).squeeze(axis)


def median(values: Rows, axis: int = 0) -> Rows:
    return quantile(values, 0.5, axis)


def change_point(values: Rows) -> int:
    """The first row after the step that fits `values` (n, m) best, by least squares."""
    n, sums = len(values), np.cumsum(values - values.mean(axis=0), axis=0)[:-1]
    before = np.arange(1, n)
    return int((np.square(sums).sum(axis=1) / (before * (n - before))).argmax()) + 1
