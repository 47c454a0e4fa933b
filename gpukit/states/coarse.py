"""Coarse amplitudes: log band amplitudes at a slow rate, from which states are found."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.threads import in_order, slices
from gpukit.errors import InputError

Rows = NDArray[np.float32]
Times = NDArray[np.float64]
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

SHORTEST_CELL_S = 0.2
_LEAST_BYTES, _SHARE = 100e6, 0.05
_PIECE_VALUES = 1 << 21
# Each thread holds some pieces, which come to 60 MB.
_MOST_THREADS = 8


class Sliceable(Protocol):
    """An array in memory or on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> NDArray[np.floating]: ...


@dataclass(frozen=True, eq=False)
class Coarse:
    """The coarse amplitudes of a recording. The large arrays may stay on disk.

    Attributes
    ----------
    levels : (n_cells, n_channels, n_bands)
        Natural logarithms of microvolts, or a table's columns as channels of one band. NaN where
        a channel is missing, and throughout an invalid cell.
    time : (n_cells,)
        The middle of each cell in seconds, ascending. A gap shows as a jump.
    cell_s : float
        The length of a cell in seconds.
    hum : (n_cells, n_channels), optional
        The logarithm of the amplitude at the mains frequency over that beside it.
    threads : int
        For passes over the levels. No result depends on it.

    Examples
    --------
    >>> Coarse(np.zeros((600, 4, 25), "f2"), np.arange(600) + 0.5, 1.0).n_features
    100
    """

    levels: Sliceable
    time: Times
    cell_s: float
    hum: Sliceable | None = None
    threads: int = 1

    def __post_init__(self) -> None:
        if len(self.levels.shape) != 3 or self.levels.shape[0] != len(self.time):
            raise InputError(
                f"Need levels (cells, channels, bands) for {len(self.time)} times; "
                f"got {self.levels.shape}."
            )
        if not (0 < self.cell_s < math.inf and (np.diff(self.time) >= 0).all()):
            raise InputError("Cells must have a positive length, and times that ascend.")

    def __len__(self) -> int:
        return len(self.time)

    @property
    def n_features(self) -> int:
        return self.levels.shape[1] * self.levels.shape[2]

    def read(self, cells: slice) -> Rows:
        """A copy of the levels of `cells`, (n, n_channels, n_bands)."""
        return np.array(self.levels[cells], np.float32)

    def pieces(self, first: int, stop: int) -> Iterator[slice]:
        """Cells `first` to `stop`, a few megabytes at a time."""
        for part in slices(stop - first, max(_PIECE_VALUES // self.n_features, 1)):
            yield slice(first + part.start, first + part.stop)

    def each(self, work: Callable[[Item], Outcome], parts: Iterable[Item]) -> Iterator[Outcome]:
        """`work` on each of the `parts` of a pass, in order."""
        return in_order(work, parts, min(self.threads, _MOST_THREADS))

    def between(self, start: float, stop: float) -> slice:
        """The cells whose middles lie from `start` up to `stop` seconds."""
        return slice(*np.searchsorted(self.time, [start, stop]).tolist())

    def nearest(self, times: NDArray[np.floating]) -> NDArray[np.intp]:
        """The cell nearest to each of `times` (n,) in seconds."""
        after = np.searchsorted(self.time, times).clip(max=len(self) - 1)
        before = (after - 1).clip(0)
        return np.where(times - self.time[before] < self.time[after] - times, before, after)

    def whole_cells(self, seconds: float) -> int:
        """The number of cells, one at least, that comes nearest to `seconds`."""
        return max(round(seconds / self.cell_s), 1)

    def bins(self, seconds: float) -> NDArray[np.int64]:
        """Edges (n + 1,), in cells, of consecutive bins of about `seconds`.

        A bin may hold a short gap. After one of a bin's length or more, the bins begin anew.
        """
        width = self.whole_cells(seconds) * self.cell_s
        fresh = np.diff(self.time, prepend=-np.inf) > width + self.cell_s / 2
        origin = np.maximum.accumulate(np.where(fresh, self.time, -np.inf))
        number = (self.time - origin + self.cell_s / 2) // width
        return np.append(np.flatnonzero(fresh | (np.diff(number, prepend=-1) != 0)), len(self))

    def limits(self, edges: NDArray[np.int64]) -> Times:
        """Start and stop in seconds, (n, 2), of the bins between `edges` (n + 1,)."""
        middles = self.time[np.column_stack([edges[:-1], edges[1:] - 1])]
        return middles + np.array([-0.5, 0.5]) * self.cell_s

    def means(self, edges: NDArray[np.int64]) -> Rows:
        """Mean levels (n, n_channels, n_bands) between `edges` (n + 1,); NaN where none is seen."""
        shape = (len(edges) - 1, *self.levels.shape[1:])
        sums, counts = np.zeros((2, *shape), np.float32)
        for cells in self.pieces(int(edges[0]), int(edges[-1])):
            owner = np.searchsorted(edges, np.arange(cells.start, cells.stop), "right") - 1
            total, seen = sums_by(self.read(cells), owner - owner[0])
            sums[owner[0] : owner[-1] + 1] += total
            counts[owner[0] : owner[-1] + 1] += seen
        with np.errstate(invalid="ignore"):
            return np.divide(sums, counts, out=sums)


def sums_by(rows: Rows, group: NDArray[np.integer], n_groups: int = 0) -> tuple[Rows, Rows]:
    """Sums and counts (n_groups, ...) of the `rows` (n, ...) in each `group` (n,), less NaN."""
    from scipy.sparse import csr_array

    n, shape = len(rows), (n_groups or int(group.max()) + 1, *rows.shape[1:])
    member = csr_array((np.ones(n, np.float32), (group, np.arange(n))), shape=(shape[0], n))
    flat = rows.reshape(n, -1)
    missing = np.isnan(flat)
    if missing.any():
        flat, counts = np.where(missing, np.float32(0), flat), member @ (~missing).astype("f4")
    else:
        counts = np.repeat(member.sum(axis=1)[:, None], flat.shape[1], axis=1)
    return (member @ flat).reshape(shape), counts.reshape(shape)


def means_by(rows: Rows, group: NDArray[np.integer]) -> Rows:
    """The means that `sums_by` leads to; NaN where a group has no value."""
    sums, counts = sums_by(rows, group)
    sums /= np.where(counts > 0, counts, np.nan)
    return sums


def least_merged(n_rows: float, cell_bytes: int, input_bytes: float) -> int:
    """The fewest rows in a cell, if all cells are to fit 100 MB or 5 % of the input."""
    return max(math.ceil(n_rows * cell_bytes / max(_LEAST_BYTES, _SHARE * input_bytes)), 1)
