"""Are a model's states distinct, and do they remember more than a Markov chain?

Both tests take the recording in the model's own steps and coordinates, and its own states.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.threads import slices
from gpukit.dynamics import normalise, uncertainty
from gpukit.dynamics.hierarchy import information
from gpukit.states import Coarse, StateModel
from gpukit.states.chain import Flags, Floats, smooth
from gpukit.states.decoding import breaks
from gpukit.states.hmm import Hmm, count_moves, improve
from gpukit.validation.inference import LEVEL, exceeded, mean_interval
from gpukit.validation.records import Distinct, StateMemory
from gpukit.validation.surrogates import randomised
from gpukit.validation.tracks import Numbers, sittings
from gpukit.validation.verdicts import Finding, verdict_of
from gpukit.wording import counted, duration

_MOST_STEPS, _RUNS, _PIECE_VALUES = 24_000, 8, 1 << 22
#: The changes of state that a test needs, and those that let it show an absence.
FEWEST_CHANGES, _ENOUGH_CHANGES = 4, 20
# With fewer steps, a second state could well be missed.
_ENOUGH_STEPS = 100
# A few huge jumps must not speak for the rest.
_LARGEST_JUMP = 8.0
# A real continuum is not quite Gaussian, so its surrogates are beaten only by this factor.
_MARGIN = 1.15
# The jump, over that of a continuum, and the error in probability, that would matter.
_PLAIN_JUMP, _PLAIN_ERROR = 1.5, 0.05
# The share of a state's spread that is taken from all states, in steps.
_SHRINKAGE = 5
# Shares are compared among so many stretches, and are steady if this share of chains vary more.
_STRETCHES, _STEADY = 4, 0.2
_ROUNDS, _SUBSTEPS, _MULTIPLES = 5, 4, (2, 4, 8)


@dataclass(frozen=True, eq=False)
class StateSteps:
    """The valid steps of a recording under a model.

    Attributes
    ----------
    points, shapes : (n, d)
        The model's coordinates; and the same, with each channel's gain taken out of each step.
    states : (n,)
        From 0 to `count` - 1.
    fresh : (n,)
        The steps that come first after a gap, or in a new file or day.
    single : bool
        Whether the data supported no more than one state.
    """

    points: Floats
    shapes: Floats
    states: NDArray[np.intp]
    count: int
    fresh: Flags
    seconds: float
    single: bool

    @classmethod
    def of(
        cls, model: StateModel, coarse: Coarse, sequence: Numbers, files: Numbers, count: int
    ) -> "StateSteps":
        """From each cell's state in `sequence` (1 to `count`; 0 leaves it out) and its file.

        Of a long recording, eight long runs from all over it are taken.
        """
        edges = coarse.bins(model.timescale_s)
        middles = (edges[:-1] + edges[1:]) // 2
        length = len(middles) if len(middles) <= _MOST_STEPS else _MOST_STEPS // _RUNS
        centre, parts = model.projection.centre.reshape(model.spread.shape), []
        for first in np.unique(np.linspace(0, len(middles) - length, _RUNS).astype(int)):
            for part in slices(length, max(_PIECE_VALUES // coarse.n_features, 1)):
                levels = coarse.means(edges[first + part.start : first + part.stop + 1])
                points = model.projection(levels)
                if levels.shape[2] > 1:
                    seen = np.count_nonzero(~np.isnan(levels), axis=2, keepdims=True).clip(1)
                    levels -= np.nansum(levels - centre, axis=2, keepdims=True) / seen
                parts.append((middles[first:][part], points, model.projection(levels)))
        cells, points, shapes = map(np.concatenate, zip(*parts, strict=True))
        valid = (sequence[cells] > 0) & ~np.isnan(points[:, 0])
        cells, seconds = cells[valid], coarse.whole_cells(model.timescale_s) * coarse.cell_s
        fresh = breaks(coarse.time[cells], seconds)
        fresh[1:] |= np.diff(sittings(coarse.time, files)[cells]) != 0
        states = sequence[cells].astype(np.intp) - 1
        single = model.evidence.supported == model.n_states == 1
        return cls(points[valid], shapes[valid], states, count, fresh, seconds, single)

    def model(self, points: Floats) -> Hmm:
        """The states in these coordinates. Merged ones are one."""
        members = np.eye(self.count)[self.states]
        return Hmm.of(points, members, np.ones_like(members), count_moves(members, self.fresh))


def _changes(states: Numbers, fresh: Flags) -> Numbers:
    """The first step of each new visit that has two steps on each side with no break among them."""
    at, run = np.flatnonzero(np.diff(states)) + 1, fresh.cumsum()
    at = at[(at >= 2) & (at < len(states) - 1)]
    return at[run[at - 2] == run[at + 1]]


def jumps(points: Floats, states: Numbers, fresh: Flags, at: Numbers) -> Floats:
    """How far `points` (n, d) move across each change of state `at`, over their usual move.

    A move takes two steps, since one may straddle the change. It is measured along the direction
    that best tells the two states apart, and the usual move is that within these two.
    """
    members, unit = np.eye(states.max() + 1)[states], 1e-6 * np.eye(points.shape[1])
    means = members.T @ points / members.sum(axis=0).clip(1)[:, None]
    left = points - means[states]
    old, new = states[at - 1], states[at]
    ways = np.linalg.solve(left.T @ left / len(left) + unit, (means[new] - means[old]).T).T
    moves, visit = points[2:] - points[:-2], np.cumsum(fresh | (np.diff(states, prepend=0) != 0))
    within = visit[2:] == visit[:-2]
    pooled = moves[within].T @ moves[within] / max(within.sum(), 1) + unit
    usual = np.full(len(at), 1e-300)
    for state in range(len(means)):
        own, met = moves[within & (states[2:] == state)], (old == state) | (new == state)
        spread = (own.T @ own + _SHRINKAGE * pooled) / (len(own) + _SHRINKAGE)
        usual[met] += (ways[met] @ spread * ways[met]).sum(axis=1) / 2
    across = np.maximum(*((moves[at - back] * ways).sum(axis=1) for back in (1, 2)))
    return (across / np.sqrt(usual)).clip(max=_LARGEST_JUMP)


def distinct(
    steps: StateSteps, count: int, seed: int = 0, advance: Callable[[int], None] = lambda n: None
) -> Distinct:
    """Test that the recording jumps between its states, against `count` continua.

    Each continuum has the coordinates' spectra and cross-spectra over the whole recording, and is
    cut into as many states. A gain leaves no trace in those coordinates. A change does not count if
    it comes with a new file or day, or if one of its states is visited only once.
    """
    states, fresh, nan = steps.states, steps.fresh, float("nan")
    firsts = np.flatnonzero(np.diff(states, prepend=-1))
    visits, inside = np.bincount(states[firsts], minlength=steps.count), _changes(states, fresh)
    at = inside[(visits[states[inside]] > 1) & (visits[states[inside - 1]] > 1)]
    found = Distinct(
        verdict="cannot tell", effect=nan, low=nan, high=nan, changes=len(at), visits=visits,
        measure="The jump at a change of state, over that in a continuum",
        null="a continuum that drifts as this recording does, steps in gain, and new files or days",
        caveat="an artefact that comes and goes",
    )  # fmt: skip
    if steps.single:
        found["verdict"] = verdict_of(False, len(states) >= _ENOUGH_STEPS)
        found["measure"] = "A second state that lasts and stands apart"
        found["reason"] = f"none emerges from {counted(len(states), 'step')} of the model"
        return found
    if len(firsts) < 2:
        found["reason"] = "under these settings and names, the state never changes"
        return found
    if len(at) < FEWEST_CHANGES:
        every = len(firsts) - 1
        found["reason"] = (
            f"the state changes {counted(every, 'time')}: {every - len(inside)} at a gap or a new "
            f"file or day, and {len(inside) - len(at)} to or from a state that is visited only "
            f"once. The test needs {FEWEST_CHANGES} other changes"
        )
        return found

    hmm, rng, null = steps.model(steps.shapes), np.random.default_rng(seed), np.zeros(count)
    for number in range(count):
        points = randomised(steps.shapes.T, rng).T
        start = np.eye(steps.count)[hmm.distances(points)[1].argmax(axis=1)]
        cut = improve(points, fresh, start, _ROUNDS).posterior.probabilities.argmax(axis=1)
        # As many as the recording has, or their mean would scatter less.
        own = rng.permutation(_changes(cut, fresh))[: len(at)]
        null[number] = jumps(points, cut, fresh, own).mean() if len(own) else 1
        advance(1)
    # No cut of a continuum can be expected to move less than is usual.
    null = null.clip(1)
    shaped = jumps(steps.shapes, states, fresh, at)
    sizes, null = shaped / null.mean(), null / null.mean()
    found["measure"] += ", is at least" * bool(np.median(shaped) == _LARGEST_JUMP)
    effect, low, high = mean_interval(sizes)
    p = float(exceeded(effect, _MARGIN * null))
    with_gain = jumps(steps.points, states, fresh, at).mean() / _PLAIN_JUMP
    by_gain = with_gain > max(shaped.mean(), _PLAIN_JUMP)
    powerful = len(at) >= _ENOUGH_CHANGES and high < _PLAIN_JUMP and not by_gain
    found["verdict"] = verdict_of(p <= LEVEL, powerful)
    if found["verdict"] == "cannot tell":
        found["reason"] = (
            "the states differ in little but the gain of some channels"
            if by_gain
            else f"{len(at)} changes of state are too few for jumps of this size"
        )
    met = [sizes[(states[at] == k) | (states[at - 1] == k)] for k in range(steps.count)]
    each = [mean_interval(own) if len(own) > 1 else np.full(3, nan) for own in met]
    numbers = {"effect": effect, "low": low, "high": high, "p": p}
    return cast(Distinct, found | numbers | {"surrogates": null, "by_state": np.array(each)})


def memory(steps: StateSteps, states: Finding, count: int, seed: int = 0) -> StateMemory:
    """Test the states' sequence against `count` Markov chains that are decoded as it is.

    The error is that of Chapman and Kolmogorov's equation, as a total variation. The `states` must
    have been found distinct: cuts of a continuum are never Markov. Nor are states that drift
    has split into early and late ones, so memory is found only if their shares hold steady.
    """
    nan = float("nan")
    found = StateMemory(
        verdict="cannot tell", effect=nan, low=nan, high=nan,
        measure="Memory beyond a Markov chain, as its excess error in predicting the state",
        null="Markov chains put through the same averaging and decoding",
        caveat="rates that change with the hour or the day, or a state that is really two",
    )  # fmt: skip
    if states["verdict"] != "found":
        return found | {"reason": "the states were not shown to be distinct"}
    hmm, fresh, rng = steps.model(steps.points), steps.fresh, np.random.default_rng(seed)

    def decoded(points: Floats) -> Numbers:
        posterior = smooth(hmm.distances(points)[1], fresh, hmm.shares, hmm.transitions)
        return posterior.probabilities.argmax(axis=1)

    own = decoded(steps.points)
    moves = count_moves(np.eye(steps.count)[own], fresh)
    if (changes := round(moves.sum() - moves.trace())) < _ENOUGH_CHANGES:
        return found | {"reason": f"{counted(changes, 'change')} of state are too few"}
    lag = max(round(moves.sum() / changes / 4), 2)

    def counts(sequence: Numbers) -> NDArray[np.int64]:
        runs = np.split(sequence + 1, np.flatnonzero(fresh)[1:])
        return uncertainty.block_counts(runs, lag * np.r_[1, _MULTIPLES], steps.count)

    blocks = counts(own)
    error = _markov_error(blocks.sum(axis=0))
    chains = [decoded(_chain(steps, hmm.means, moves, rng)) for _ in range(count)]
    null = np.array([_markov_error(counts(chain).sum(axis=0)) for chain in chains])
    spread = np.std([*map(_markov_error, uncertainty.resampled(blocks, 100, seed))], ddof=1)
    effect, p = error - null.mean(), float(exceeded(error, null))
    low, high = effect + uncertainty.STANDARD_ERRORS * spread * np.array([-1, 1])
    steady = exceeded(_drift(own), np.array([*map(_drift, chains)])) > _STEADY
    found["verdict"] = verdict_of(bool(p <= LEVEL and steady), p > LEVEL and high < _PLAIN_ERROR)
    if found["verdict"] == "cannot tell":
        found["reason"] = (
            "the states' shares may drift over the recording, which looks like memory"
            if p <= LEVEL
            else f"{changes:,} changes of state are too few to show a modest memory"
        )
    found["measure"] += f" up to {duration(lag * _MULTIPLES[-1] * steps.seconds)} on"
    return found | {"effect": effect, "low": low, "high": high, "p": p, "surrogates": null}


def _drift(states: Numbers) -> float:
    """The mutual information between `states` and the stretch of the recording that they lie in."""
    cells = states * _STRETCHES + np.arange(len(states)) * _STRETCHES // len(states)
    counts = np.bincount(cells, minlength=(states.max() + 1) * _STRETCHES)
    return information(counts.reshape(-1, _STRETCHES))


def _markov_error(counts: NDArray[np.number]) -> float:
    """The mean total variation between T(kτ) and T(τ)^k, from `counts` at τ and its multiples."""
    step, *later = normalise(counts)
    apart = np.abs(np.array(later) - [np.linalg.matrix_power(step, k) for k in _MULTIPLES])
    return float((apart.sum(axis=2) * counts[1:].sum(axis=2)).sum() / max(counts[1:].sum(), 1) / 2)


def _chain(steps: StateSteps, means: Floats, moves: Floats, rng: np.random.Generator) -> Floats:
    """The points of a chain with these `moves`, which changes state within steps too.

    Each state takes its noise from the recording's own steps in that state, in their order.
    """
    n, others = len(steps.states), 1 - np.eye(steps.count)
    exits = (moves + 1e-3 * moves.sum(axis=1) / n) * others + 1e-12 * others
    visit = _SUBSTEPS * moves.sum(axis=1) / exits.sum(axis=1).clip(0.5)
    onward, fine = normalise(exits).cumsum(axis=1), np.empty(n * _SUBSTEPS, np.intp)
    state, done = steps.states[0], 0
    while done < len(fine):
        fine[done : (done := done + int(rng.exponential(visit[state])) + 1)] = state
        state = min(np.searchsorted(onward[state], rng.random()), steps.count - 1)
    points, states = (
        means[fine.reshape(n, _SUBSTEPS)].mean(axis=1),
        fine[_SUBSTEPS // 2 :: _SUBSTEPS],
    )
    # Steps that straddle a change are no noise.
    steady = np.convolve(np.diff(steps.states, prepend=-1) != 0, [1, 1])[1:] == 0
    for state in np.unique(steps.states):
        rows = steps.states == state
        noise = steps.points[rows & steady if (rows & steady).any() else rows] - means[state]
        at = np.flatnonzero(states == state)
        points[at] += noise[(rng.integers(len(noise)) + np.arange(len(at))) % len(noise)]
    return points
