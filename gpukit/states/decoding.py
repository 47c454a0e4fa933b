"""The state of every cell under a model: afterwards, or as the cells arrive.

The model's step slides along a cell at a time. Each cell then counts for its part of a step, so
changes of state are placed more finely than the step, whatever the length of a cell.
"""

from collections.abc import Callable, Iterable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.threads import one_blas_thread
from gpukit.dynamics.sequences import visits
from gpukit.errors import InputError
from gpukit.states.chain import Flags, Floats, follow, smooth
from gpukit.states.coarse import Coarse, Rows, Times
from gpukit.states.hmm import Hmm

#: States from 1, with 0 for an invalid cell; and the probability of each, NaN for an invalid one.
Decoded = tuple[NDArray[np.uint16], NDArray[np.float32]]
#: One visit to a state. Times are in seconds.
BOUT = np.dtype([("state", "i4"), ("start", "f8"), ("duration", "f8")])

#: Cells that are decoded together. Pieces begin at multiples of this.
PIECE = 1 << 14
# Steps on each side of a piece that are decoded with it. The chain forgets within a few.
_MARGIN_STEPS = 30
# A gap of more steps than this leaves nothing known of the state.
_GAP_STEPS = 4.5


class Decoder(Protocol):
    """What decoding needs of a model. `spread` has the shape of one cell's levels."""

    @property
    def projection(self) -> Callable[[Rows], Floats]: ...
    @property
    def hmm(self) -> Hmm: ...
    @property
    def timescale_s(self) -> float: ...
    @property
    def spread(self) -> Rows: ...


def breaks(time: Times, step_s: float) -> Flags:
    """Which of the steps or cells at `time` (n,) come first after a long gap."""
    return np.diff(time, prepend=-np.inf) > _GAP_STEPS * step_s


def decode(model: Decoder, coarse: Coarse, first: int = 0, stop: int | None = None) -> Decoded:
    """The likeliest state of cells `first` to `stop`, and its probability.

    Memory does not grow with the recording, and a cell's result does not depend on the range that
    is asked for. Ranges that begin at multiples of `PIECE` waste no work.

    Returns
    -------
    state : uint16 (n,)
        From 1; 0 where the cell is invalid.
    probability : float32 (n,)

    Examples
    --------
    >>> state, probability = decode(model, coarse)  # doctest: +SKIP
    >>> state_of_frames = state[coarse.nearest(frame_times)]  # doctest: +SKIP
    """
    _check(model, coarse.levels.shape)
    stop = len(coarse) if stop is None else stop
    state, probability = np.zeros(stop - first, np.uint16), np.full(stop - first, np.nan, "f4")
    step_s, hmm = max(model.timescale_s, coarse.cell_s), model.hmm
    width = coarse.whole_cells(step_s)
    for piece in range(first - first % PIECE, stop, PIECE):
        begin = max(piece - _MARGIN_STEPS * width, 0)
        end = min(piece + PIECE + _MARGIN_STEPS * width, len(coarse))
        with one_blas_thread():
            parts = coarse.pieces(begin, end)
            points = np.vstack(list(coarse.each(lambda p: model.projection(coarse.read(p)), parts)))
            valid = np.flatnonzero(~np.isnan(points[:, 0]))
            if not len(valid):
                continue
            time = coarse.time[begin + valid]
            means = _sliding(points[valid], time, width * coarse.cell_s, coarse.cell_s)
            log_density = hmm.distances(means)[1] / width
        found = smooth(log_density, breaks(time, step_s), hmm.shares, _moves(model, coarse.cell_s))
        cells = begin + valid
        own = (cells >= max(piece, first)) & (cells < min(piece + PIECE, stop))
        at = cells[own] - first
        state[at], probability[at] = _likeliest(found.probabilities[own])
    return state, probability


def _check(model: Decoder, shape: tuple[int, ...]) -> None:
    if tuple(shape[1:]) != model.spread.shape:
        raise InputError(
            f"The states were found in {model.spread.shape} channels and bands; got {shape[1:]}."
        )


def _sliding(points: Floats, time: Times, step_s: float, cell_s: float) -> Floats:
    """Means over `step_s` about each point. A cell that is half inside counts half."""
    sums = np.vstack([np.zeros_like(points[:1]), np.cumsum(points, axis=0)])
    total, count = np.zeros_like(points), np.zeros(len(points))
    for reach in (step_s / 2 - cell_s / 4, step_s / 2 + cell_s / 4):
        low, high = np.searchsorted(time, time - reach), np.searchsorted(time, time + reach)
        total += sums[high] - sums[low]
        count += high - low
    return total / count[:, None]


def _moves(model: Decoder, cell_s: float) -> Floats:
    """The transitions from one cell to the next, at the model's rates of change."""
    part, identity = cell_s / model.timescale_s, np.eye(len(model.hmm.means))
    if part > 1:
        return np.linalg.matrix_power(model.hmm.transitions, round(part))
    return identity + part * (model.hmm.transitions - identity)


def _likeliest(probabilities: Floats) -> Decoded:
    state = probabilities.argmax(axis=1) + 1
    return state.astype(np.uint16), probabilities.max(axis=1).clip(max=1).astype(np.float32)


class StateFilter:
    """The state of each cell as it arrives, from that cell and earlier ones alone.

    A change of state shows about one step of the model late. The result does not depend on how the
    cells are grouped in calls.

    Parameters
    ----------
    model : StateModel
    cell_s : float
        Seconds from one row of levels to the next.

    Examples
    --------
    >>> live = StateFilter(model, cell_s=0.1)  # doctest: +SKIP
    >>> state, probability = live.push(levels, times)  # doctest: +SKIP
    """

    def __init__(self, model: Decoder, cell_s: float) -> None:
        self._model, self._moves = model, _moves(model, cell_s)
        self._width = max(round(model.timescale_s / cell_s), 1)
        self._cell_s, self._step_s = cell_s, self._width * cell_s
        self._recent, self._times = np.empty((0, model.hmm.means.shape[1])), np.empty(0)
        self._expected = model.hmm.shares

    def push(self, levels: Rows, time: Times) -> Decoded:
        """The state and its probability for `levels` (n, n_channels, n_bands) at `time` (n,) in s.

        A row of NaN is invalid, and gets state 0.
        """
        _check(self._model, levels.shape)
        state, probability = np.zeros(len(time), np.uint16), np.full(len(time), np.nan, "f4")
        for row, now in enumerate(time):
            point = self._model.projection(levels[row : row + 1].astype(np.float32))
            if not np.isnan(point[0, 0]):
                state[row : row + 1], probability[row : row + 1] = _likeliest(
                    self._take(point, now)
                )
        return state, probability

    def _take(self, point: Floats, now: float) -> Floats:
        hmm, times = self._model.hmm, np.append(self._times, now)
        if breaks(times[-2:], self._step_s)[-1]:
            self._expected = hmm.shares
        kept = times > now - self._step_s + self._cell_s / 2
        self._recent, self._times = np.vstack([self._recent, point])[kept], times[kept]
        log_density = hmm.distances(self._recent.mean(axis=0, keepdims=True))[1] / self._width
        found = follow(log_density, np.ones(1, bool), self._expected, self._moves)
        self._expected = found[0] @ self._moves
        return found


def bouts(pieces: Iterable[tuple[NDArray[np.integer], Times]], interval_s: float) -> np.ndarray:
    """The visits to states, as an array of `BOUT`. A gap or an invalid stretch ends a visit.

    Parameters
    ----------
    pieces : iterable of (state, time)
        Consecutive states (n,), from 1 with 0 invalid, and the time at which each begins.
    interval_s : float
        Seconds from one to the next where there is no gap.

    Examples
    --------
    >>> bouts([(np.array([1, 1, 2, 0, 2]), np.arange(5.0))], 1.0).tolist()
    [(1, 0.0, 2.0), (2, 2.0, 1.0), (2, 4.0, 1.0)]
    """
    rows: list[tuple[int, float, float]] = []
    for state, time in pieces:
        segment = np.cumsum(np.diff(time, prepend=time[:1]) > 1.5 * interval_s).astype(np.int64)
        for runs in visits([(state, segment)]):
            stops = time[runs["first"] + runs["length"] - 1] + interval_s
            for number, start, stop in zip(runs["state"], time[runs["first"]], stops, strict=True):
                if rows and rows[-1][0] == number and start - rows[-1][2] <= interval_s / 2:
                    start = rows.pop()[1]
                rows.append((number, start, stop))
    return np.array([(number, start, stop - start) for number, start, stop in rows if number], BOUT)
