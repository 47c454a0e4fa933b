"""From coarse amplitudes to a model of their states."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.backends.threads import one_blas_thread, slices
from gpukit.errors import InputError
from gpukit.states.chain import Flags, Floats
from gpukit.states.coarse import Coarse, Outcome, Rows, Times, sums_by
from gpukit.states.coordinates import Projection, autocorrelation, step_for
from gpukit.states.counting import count_states
from gpukit.states.decoding import breaks
from gpukit.states.hmm import improve
from gpukit.states.model import StateModel

Numbers = NDArray[np.intp]

_SHORTEST_S, _LONGEST_S, _FEWEST_STEPS = 1.0, 30.0, 300
# The most steps that are read, and how many lie in a row: for the whitening, for the
# autocorrelation, and for the model. These bound the memory and the time of a fit.
_WHITENED, _CORRELATED, _MODELLED = (3000, 20), (24_000, 3000), (12_000, 100)
_PIECE_VALUES = 1 << 21
# The share of the whitening's steps that each reserved label gets, so that an axis points its way.
_RESERVED_SHARE = 0.05
MOST_STATES = 200
_FREE, _WITHHELD = -1, -2


class TooFewSteps(InputError):
    """The valid part of a recording is too short for the states that were asked for."""


def fit_states(
    coarse: Coarse,
    n_states: int | None = None,
    timescale_s: float | None = None,
    *,
    reserved: Sequence[ArrayLike] = (),
    withheld: ArrayLike = (),
    seed: int = 0,
) -> StateModel:
    """Find a few lasting states. No sum depends on the number of threads.

    Parameters
    ----------
    coarse : Coarse
        With the faults of its contacts mended: see `Contacts.mend`.
    n_states : int, optional
        With those of the reserved labels. By default, as many as last and stand apart.
    timescale_s : float, optional
        The seconds over which levels are averaged, rounded to whole cells. Visits last three times
        that or more, on average. By default it follows from how slowly the levels change.
    reserved : sequence of (n, 2)
        Start and stop in seconds of the events of each label that is to have a state of its own.
    withheld : (n, 2)
        Start and stop in seconds of what the fit must not see.

    Examples
    --------
    >>> levels = np.random.default_rng(0).normal(0, 0.2, (600, 4, 5))
    >>> levels[200:400, 0] += 1
    >>> fit_states(Coarse(levels, np.arange(600) + 0.5, 1.0)).n_states
    2
    """
    if n_states is not None and not len(reserved) < n_states <= MOST_STATES:
        raise InputError(
            f"The number of states must be {len(reserved) + 1} to {MOST_STATES}"
            f"{', with one for each reserved label' * bool(reserved)}; got {n_states}."
        )
    if timescale_s is not None and not 0 < timescale_s < math.inf:
        raise InputError(f"The time scale must be a positive number of seconds; got {timescale_s}.")
    spans = [np.reshape(events, (-1, 2)).astype(float) for events in (*reserved, withheld)]
    with one_blas_thread():
        steps = _ModelSteps.of(coarse, _SHORTEST_S, spans)
        projection = steps.projection()
        points, numbers = steps.projected(projection, _CORRELATED)
        memory = np.array(autocorrelation(points, steps.time[numbers], steps.seconds))
        seconds = timescale_s or _timescale(step_for(*memory), coarse, spans[:-1])
        if (chosen := _ModelSteps.of(coarse, seconds, spans)).seconds != steps.seconds:
            steps, projection = chosen, chosen.projection()
        return _model(steps, projection, n_states, len(reserved), seed, memory)


def _timescale(suited: float, coarse: Coarse, reserved: list[Times]) -> float:
    """`suited`, unless that leaves too few steps in the recording or in a reserved event."""
    events = [float(np.median(np.diff(spans))) / 3 for spans in reserved if len(spans)]
    longest = min(_LONGEST_S, len(coarse) * coarse.cell_s / _FEWEST_STEPS, *events)
    return max(min(suited, longest), _SHORTEST_S)


@dataclass(frozen=True)
class _ModelSteps:
    """A recording in steps of `seconds`. `label` is a reserved label's place, or a mark."""

    coarse: Coarse
    seconds: float
    edges: NDArray[np.int64]
    time: Times
    label: Numbers

    @classmethod
    def of(cls, coarse: Coarse, seconds: float, spans: list[Times]) -> "_ModelSteps":
        edges, seconds = coarse.bins(seconds), coarse.whole_cells(seconds) * coarse.cell_s
        time = (coarse.time[edges[:-1]] + coarse.time[edges[1:] - 1]) / 2
        label = np.full(len(time), _FREE)
        for number, events in enumerate(spans[:-1]):
            for start, stop in events:
                # An event that is shorter than a step takes the step that it lies in.
                more = max(seconds - (stop - start), 0) / 2
                label[slice(*np.searchsorted(time, [start - more, stop + more]))] = number
        for start, stop in spans[-1] + [-seconds / 2, seconds / 2]:
            label[slice(*np.searchsorted(time, [start, stop]))] = _WITHHELD
        return cls(coarse, seconds, edges, time, label)

    def sample(self, most: int, run: int) -> Numbers:
        """Up to `most` free steps in evenly spread runs, and a tenth as many of each label."""
        parts = [_spread(np.flatnonzero(self.label == _FREE), most, run)]
        for number in range(self.label.max(initial=-1) + 1):
            parts.append(_spread(np.flatnonzero(self.label == number), most // 10, 10))
        return np.sort(np.concatenate(parts))

    def each(self, work: Callable[[Numbers, Rows], Outcome], numbers: Numbers) -> Iterator[Outcome]:
        """`work` on those of steps `numbers` that have half their features, and their levels.

        It is given them a piece at a time.
        """

        def of_piece(own: Numbers) -> list[Outcome]:
            levels = self.coarse.means(self.edges[own[0] : own[-1] + 2])
            lost = np.isnan(levels)
            if lost.any():
                seen = lost.mean(axis=(1, 2)) <= 0.5
                own, levels = own[seen], levels[seen]
            return [work(own, levels)] if len(own) else []

        runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
        most = max(_PIECE_VALUES // self.coarse.n_features, 1)
        pieces = (run[part] for run in runs for part in slices(len(run), most))
        for found in self.coarse.each(of_piece, pieces):
            yield from found

    def projection(self) -> Projection:
        pieces = list(self.each(lambda own, levels: (own, levels), self.sample(*_WHITENED)))
        if not pieces:
            raise TooFewSteps("No valid stretch is left to find states in.")
        numbers, levels = (np.concatenate(part) for part in zip(*pieces, strict=True))
        del pieces
        rows, times = [np.arange(len(numbers))], [self.time[numbers]]
        for number in range(self.label.max() + 1):
            own = np.flatnonzero(self.label[numbers] == number)
            for _ in range(int(_RESERVED_SHARE * len(numbers) / len(own)) if len(own) else 0):
                rows.append(own)
                times.append(times[0][own] - times[0][0] + times[-1][-1] + 10 * self.seconds)
        levels = levels[np.concatenate(rows)] if len(rows) > 1 else levels
        return Projection.fit(levels, np.concatenate(times), self.seconds, self.coarse.threads)

    def projected(self, projection: Projection, size: tuple[int, int]) -> tuple[Floats, Numbers]:
        pieces = list(self.each(lambda own, rows: (projection(rows), own), self.sample(*size)))
        if not pieces:
            raise TooFewSteps("No valid stretch is left to find states in.")
        points, numbers = zip(*pieces, strict=True)
        return np.concatenate(points), np.concatenate(numbers)


def _spread(numbers: Numbers, most: int, run: int) -> Numbers:
    if len(numbers) <= most:
        return numbers
    firsts = np.linspace(0, len(numbers) - run, most // run).astype(int)
    return numbers[(firsts[:, None] + np.arange(run)).ravel()]


def _model(
    steps: _ModelSteps,
    projection: Projection,
    n_states: int | None,
    n_reserved: int,
    seed: int,
    memory: Floats,
) -> StateModel:
    points, numbers = steps.projected(projection, _MODELLED)
    label, time = steps.label[numbers], steps.time[numbers]
    free, labels = label == _FREE, np.unique(label[label >= 0])
    wanted = n_states and n_states - len(labels)
    if len(labels) < n_reserved:
        missing = min(set(range(n_reserved)) - set(labels.tolist())) + 1
        raise TooFewSteps(f"Reserved label {missing} of {n_reserved} has no valid stretch.")
    if free.sum() < (wanted or 1):
        raise TooFewSteps(
            f"{wanted or 1} states need as many steps; there are {free.sum()} of "
            f"{steps.seconds:g} s. Ask for fewer states, or for a shorter time scale."
        )
    fresh = breaks(time[free], steps.seconds)
    found, evidence = count_states(points[free], fresh, wanted, seed, steps.coarse.threads)
    found = found[:, np.argsort(-found.sum(axis=0), kind="stable")]
    reserved = np.concatenate([np.full(found.shape[1], _FREE), labels]).astype(np.int32)
    allowed: Flags = label[:, None] == reserved
    members = allowed.astype(float)
    members[free, : found.shape[1]] = found
    fit = improve(points, breaks(time, steps.seconds), members, 3, allowed=allowed)
    spectra, spread = _spectra(steps, numbers, fit.posterior.probabilities)
    return StateModel(
        projection, fit.hmm, evidence, steps.seconds, spectra, spread, reserved, memory
    )


def _spectra(steps: _ModelSteps, numbers: Numbers, members: Floats) -> tuple[Rows, Rows]:
    """Each state's mean levels, and the standard deviation about them."""
    state, k = members.argmax(axis=1), members.shape[1]
    sums, squares, counts = np.zeros((3, k, *steps.coarse.levels.shape[1:]))

    def add_up(own: Numbers, levels: Rows) -> tuple[Rows, ...]:
        states = state[np.searchsorted(numbers, own)]
        return *sums_by(levels, states, k), sums_by(np.square(levels), states, k)[0]

    for total, seen, squared in steps.each(add_up, numbers):
        sums, squares, counts = sums + total, squares + squared, counts + seen
    spectra = sums / np.where(counts > 0, counts, np.nan)
    variance = np.nansum(squares - sums * spectra, axis=0) / np.maximum(counts.sum(axis=0), 1)
    return spectra.astype(np.float32), np.sqrt(variance.clip(1e-4)).astype(np.float32)
