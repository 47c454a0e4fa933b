"""A hidden Markov model with Student's t emissions, and its estimation by EM.

Heavy tails let a state put up with a spike or a pop, where a Gaussian would make a state of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from gpukit.backends.threads import in_parallel, slices
from gpukit.states.chain import Flags, Floats, Posterior, smooth

#: The degrees of freedom of the t distributions.
FREEDOM = 8.0
# Steps for each coordinate that the pooled scatter counts as, in each state's own.
_SHRINKAGE = 5.0
_LEAST_VARIANCE = 0.02
# Moves that each state is credited with beforehand, spread over all states.
_PRIOR_MOVES = 0.5
_NEGLIGIBLE = 1e-3
_TILE_VALUES, _STEPS_A_TASK = 1 << 16, 1500


@dataclass(frozen=True, eq=False)
class Hmm:
    """K states in d coordinates.

    Attributes
    ----------
    means : (K, d)
    scatters : (K, d, d)
        The scale matrices of the t distributions.
    transitions : (K, K)
        From one step to the next.
    shares : (K,)
        The share of the time that each state took.
    """

    means: Floats
    scatters: Floats
    transitions: Floats
    shares: Floats

    def distances(self, points: Floats) -> tuple[Floats, Floats]:
        """Squared Mahalanobis distances (n, K) of `points` (n, d), and their log densities.

        The densities lack a constant that depends on d alone.
        """
        (k, d), (turns, shifts, volumes) = self.means.shape, self._standardising
        squares = np.empty((len(points), k))
        for rows in slices(len(points), max(_TILE_VALUES // (k * d), 1)):
            standard = points[rows] @ turns
            standard -= shifts
            standard = standard.reshape(-1, d, k)
            np.einsum("ndk,ndk->nk", standard, standard, out=squares[rows])
        return squares, -(FREEDOM + d) / 2 * np.log1p(squares / FREEDOM) - volumes

    @cached_property
    def _standardising(self) -> tuple[Floats, Floats, Floats]:
        """A matrix (d, d K) and a shift that whiten a point for all states; their log volumes."""
        roots = np.linalg.cholesky(self.scatters)
        inverses, volumes = np.linalg.inv(roots), np.log(np.diagonal(roots, 0, 1, 2)).sum(axis=1)
        shifts = np.einsum("kij,kj->ik", inverses, self.means).ravel()
        return inverses.T.reshape(self.means.shape[1], -1), shifts, volumes

    @classmethod
    def of(cls, points: Floats, members: Floats, weights: Floats, moves: Floats) -> "Hmm":
        """The M step, from each point's `members` and `weights` (n, K), and `moves` (K, K)."""
        (k, d), counts = (members.shape[1], points.shape[1]), members.sum(axis=0) + 1e-9
        pull = members * weights
        means = pull.T @ points / (pull.sum(axis=0) + 1e-9)[:, None]
        sums = np.empty((k, d, d))
        for state, counted in enumerate(np.greater(members.T, _NEGLIGIBLE, order="C")):
            own = np.flatnonzero(counted)
            deviations = (points[own] - means[state]) * np.sqrt(pull[own, state, None])
            sums[state] = deviations.T @ deviations
        pooled = sums.sum(axis=0) / counts.sum() + _LEAST_VARIANCE * np.eye(d)
        scatters = (sums + _SHRINKAGE * d * pooled) / (counts + _SHRINKAGE * d)[:, None, None]
        moves = moves + _PRIOR_MOVES / k
        return cls(means, scatters, moves / moves.sum(axis=1, keepdims=True), counts / counts.sum())


@dataclass(frozen=True, eq=False)
class FittedHmm:
    """A model, with its `posterior` on the points and their `weights` (n, K) in each state."""

    hmm: Hmm
    posterior: Posterior
    weights: Floats


def count_moves(members: Floats, fresh: Flags) -> Floats:
    """Moves (K, K) between consecutive `members` (n, K), except into a `fresh` step."""
    return (members[:-1] * ~fresh[1:, None]).T @ members[1:]


def improve(
    points: Floats,
    fresh: Flags,
    members: Floats,
    rounds: int,
    weights: Floats | None = None,
    allowed: Flags | None = None,
    tied: bool = False,
    threads: int = 1,
) -> FittedHmm:
    """Up to `rounds` of EM on `points` (n, d), starting from `members` and `weights` (n, K).

    `fresh` (n,) marks the steps after a gap. A step can be only in the states `allowed` (n, K).
    `tied` states have one scatter.
    """
    weights = np.ones_like(members) if weights is None else weights
    moves, last = count_moves(members, fresh), -np.inf
    chains = _independent(fresh)
    for _ in range(rounds):
        hmm = Hmm.of(points, members, weights, moves)
        if tied:
            hmm = replace(hmm, scatters=np.tensordot([hmm.shares] * len(moves), hmm.scatters, 1))
        expect = partial(_expected, hmm, points, fresh, allowed)
        found, pulls = zip(*in_parallel(expect, chains, threads), strict=True)
        members, weights = np.vstack([one.probabilities for one in found]), np.vstack(pulls)
        moves = np.sum([one.moves for one in found], axis=0)
        posterior = Posterior(members, moves, sum(one.log_likelihood for one in found))
        if abs(posterior.log_likelihood - last) < 2e-3 * len(points):
            break
        last = posterior.log_likelihood
    return FittedHmm(hmm, posterior, weights)


def _independent(fresh: Flags) -> list[slice]:
    """The steps, cut at some of the `fresh` ones into parts that are worth a thread."""
    starts = np.union1d(0, np.flatnonzero(fresh))
    firsts = starts[np.unique(starts // _STEPS_A_TASK, return_index=True)[1]].tolist()
    return [slice(*ends) for ends in pairwise([*firsts, len(fresh)])]


def _expected(
    hmm: Hmm, points: Floats, fresh: Flags, allowed: Flags | None, steps: slice
) -> tuple[Posterior, Floats]:
    """The E step: the posterior of `steps`, and their weights."""
    squares, log_density = hmm.distances(points[steps])
    if allowed is not None:
        log_density = np.where(allowed[steps], log_density, -np.inf)
    posterior = smooth(log_density, fresh[steps], hmm.shares, hmm.transitions)
    return posterior, (FREEDOM + points.shape[1]) / (FREEDOM + squares)
