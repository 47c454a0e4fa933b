"""How many states there are: start with too many, and take them away until all are real.

Likelihood cannot say, since on real recordings it rises with every state. A state is kept if its
visits last, and if it stands apart from every other. Coming from above also avoids the local optima
in which one state covers two.
"""

from dataclasses import dataclass

import numpy as np

from gpukit.states.chain import Flags, Floats
from gpukit.states.coordinates import NOISE_STEPS
from gpukit.states.hmm import FittedHmm, improve
from gpukit.states.kmeans import clusters

#: The least mean visit of a state, in steps. Noise, and steps that straddle a change, fall short.
LEAST_VISIT = 3.0
# How far apart two states must lie, in standard deviations. Common ones need the distance
# between the halves of one Gaussian. Rare ones need more: as much as gains `_WORTH` nats for
# each independent step, up to a distance that leaves no doubt.
_NEAREST, _PLAIN, _WORTH = 2.7, 8.0, 0.04
_FEW, _MOST, _STEPS_A_STATE = 4, 36, 12


@dataclass(frozen=True, eq=False)
class Evidence:
    """The models that were tried, from the most states to one. Each array is (n_models,).

    Attributes
    ----------
    counts
        The number of states, without those of reserved labels.
    gain
        The log-likelihood over that of one state, in nats a step, on the fitted steps.
    visit
        The mean visit of the briefest state, in steps, counting one visit more than it had.
    separation, needed
        The distance between the two least distinct states, in standard deviations, and what states
        of their size need to count as two. Both are zero for one state.
    """

    counts: Floats
    gain: Floats
    visit: Floats
    separation: Floats
    needed: Floats

    @property
    def supported(self) -> int:
        """The most states that all last and stand apart."""
        real = (self.visit >= LEAST_VISIT) & (self.separation >= self.needed)
        return int(self.counts[real].max(initial=1))


def count_states(
    points: Floats, fresh: Flags, n_states: int | None, seed: int, threads: int = 1
) -> tuple[Floats, Evidence]:
    """Each step's probabilities (n, K) under `n_states`, or as many as the evidence supports.

    `points` are (n, d), and `fresh` (n,) marks the steps after a gap.
    """
    most = min(max(min(_MOST, len(points) // _STEPS_A_STATE), 2 * (n_states or 0), 1), len(points))
    rows, chosen = [], None
    fit = improve(points, fresh, np.eye(most)[clusters(points, most, seed)], 6, threads=threads)
    while True:
        count, visit = len(fit.hmm.means), mean_visits(fit).min()
        apart, needed = separations(fit), _needed(fit, points)
        worst = np.argmin(apart / needed)
        pair = (apart.flat[worst], needed.flat[worst]) if count > 1 else (0, 0)
        rows.append((count, fit.posterior.log_likelihood / len(points), visit, *pair))
        real = count == 1 or (visit >= LEAST_VISIT and pair[0] >= pair[1])
        if chosen is None and (count <= n_states if n_states else real):
            chosen = fit.posterior.probabilities
        if count == 1:
            break
        members, weights = _one_fewer(fit, points, apart, needed)
        fit = improve(points, fresh, members, 3, weights, threads=threads)
    assert chosen is not None
    counts, likelihood, *others = np.array(rows).T
    return chosen, Evidence(counts, likelihood - likelihood[-1], *others)


def _one_fewer(
    fit: FittedHmm, points: Floats, apart: Floats, needed: Floats
) -> tuple[Floats, Floats]:
    """Members and weights after the least real state has gone, or two have been joined."""
    members, visits, margins = fit.posterior.probabilities.copy(), mean_visits(fit), apart / needed
    if apart.min() >= _NEAREST and visits.min() < LEAST_VISIT:
        # Its steps go each to the likeliest other state: they need not have one in common.
        gone = int(visits.argmin())
        log_density = fit.hmm.distances(points)[1]
        log_density[:, gone] = -np.inf
        members[np.arange(len(points)), log_density.argmax(axis=1)] += members[:, gone]
    else:
        cost = margins if margins.min() < 1 else _losses(fit, apart)
        pair = np.unravel_index(cost.argmin(), cost.shape)
        gone, kept = sorted(map(int, pair), key=lambda state: fit.hmm.shares[state])
        members[:, kept] += members[:, gone]
    return np.delete(members, gone, axis=1), np.delete(fit.weights, gone, axis=1)


def mean_visits(fit: FittedHmm) -> Floats:
    """Each state's mean visit in steps, with one added to its visits so that few count for less."""
    moves = fit.posterior.moves
    changes = (moves.sum(axis=0) + moves.sum(axis=1)) / 2 - np.diag(moves)
    return fit.posterior.probabilities.sum(axis=0) / (changes + 1)


def separations(fit: FittedHmm) -> Floats:
    """Mahalanobis distances (K, K) between the states, less what chance gives to small ones."""
    means, scatters = fit.hmm.means, fit.hmm.scatters
    first, second = np.triu_indices(len(means), 1)
    gaps = means[first] - means[second]
    scaled = np.linalg.solve((scatters[first] + scatters[second]) / 2, gaps[..., None])[..., 0]
    errors = means.shape[1] / np.maximum(fit.posterior.probabilities.sum(axis=0), 1e-9)
    squares = (gaps * scaled).sum(axis=1) - errors[first] - errors[second]
    apart = np.full((len(means), len(means)), np.inf)
    apart[first, second] = apart[second, first] = np.sqrt(squares.clip(0))
    return apart


def _losses(fit: FittedHmm, apart: Floats) -> Floats:
    """The nats a step that joining each pair (K, K) would cost, were both Gaussian."""
    both, balance = _pairs(fit)
    return both / 2 * np.log1p(balance * apart**2)


def _needed(fit: FittedHmm, points: Floats) -> Floats:
    """The distance (K, K) at which each pair counts as two states: `_losses`, turned round."""
    both, balance = _pairs(fit)
    drift = _drift(fit, points)
    # A continuum can be cut without end, so each further cut must earn more.
    worth = _WORTH * (1 + len(both) / _FEW * 2 * drift / (1 - drift))
    return np.sqrt(np.expm1(np.minimum(2 * worth / both, 50)) / balance).clip(_NEAREST, _PLAIN)


def _drift(fit: FittedHmm, points: Floats) -> float:
    """The correlation, beyond the reach of noise, of what the states leave unexplained.

    It is zero for true Markov states. On a continuum it is high, and any cut would gain.
    """
    state = fit.posterior.probabilities.argmax(axis=1)
    weights = np.sqrt(np.take_along_axis(fit.weights, state[:, None], axis=1))
    left = (points - fit.hmm.means[state]) * weights
    same = np.flatnonzero(state[NOISE_STEPS:] == state[:-NOISE_STEPS])
    now, later = left[same], left[same + NOISE_STEPS]
    spread = (now.T @ now + later.T @ later) / 2 + np.eye(points.shape[1])
    return float(np.clip(np.diag(np.linalg.solve(spread, now.T @ later)).mean(), 0, 0.9))


def _pairs(fit: FittedHmm) -> tuple[Floats, Floats]:
    """Each pair's share of the time, and the product of the two's parts in it."""
    one, other = fit.hmm.shares[:, None], fit.hmm.shares
    return one + other, one * other / (one + other) ** 2
