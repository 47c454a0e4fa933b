"""A hidden Markov model with Student's t emissions, and its estimation by EM.

Heavy tails let a state put up with a spike or a pop, where a Gaussian would make a state of them.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpukit.backends.threads import in_parallel
from gpukit.states.chain import Flags, Floats, Posterior, smooth

#: The degrees of freedom of the t distributions.
FREEDOM = 8.0
# Steps for each coordinate that the pooled scatter counts as, in each state's own.
_SHRINKAGE = 5.0
_LEAST_VARIANCE = 0.02
# Moves that each state is credited with beforehand, spread over all states.
_PRIOR_MOVES = 0.5
_NEGLIGIBLE = 1e-3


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

    def distances(self, points: Floats, threads: int = 1) -> tuple[Floats, Floats]:
        """Squared Mahalanobis distances (n, K) of `points` (n, d), and their log densities.

        The densities lack a constant that depends on d alone.
        """
        d, roots = self.means.shape[1], np.linalg.cholesky(self.scatters)
        inverses, volumes = np.linalg.inv(roots), np.log(np.diagonal(roots, 0, 1, 2)).sum(axis=1)
        squares, densities = (np.empty((len(self.means), len(points))) for _ in range(2))

        def measure(state: int) -> None:
            standard = points @ inverses[state].T
            standard -= inverses[state] @ self.means[state]
            own = np.einsum("ij,ij->i", standard, standard, out=squares[state])
            densities[state] = -(FREEDOM + d) / 2 * np.log1p(own / FREEDOM) - volumes[state]

        in_parallel(measure, range(len(self.means)), threads)
        return squares.T, densities.T

    @classmethod
    def of(
        cls, points: Floats, members: Floats, weights: Floats, moves: Floats, threads: int = 1
    ) -> "Hmm":
        """The M step, from each point's `members` and `weights` (n, K), and `moves` (K, K)."""
        (k, d), counts = (members.shape[1], points.shape[1]), members.sum(axis=0) + 1e-9
        pull = members * weights
        means = pull.T @ points / (pull.sum(axis=0) + 1e-9)[:, None]

        def scatter(state: int) -> Floats:
            own = np.flatnonzero(members[:, state] > _NEGLIGIBLE)
            deviations = (points[own] - means[state]) * np.sqrt(pull[own, state, None])
            return deviations.T @ deviations

        sums = np.array(in_parallel(scatter, range(k), threads))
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
    for _ in range(rounds):
        hmm = Hmm.of(points, members, weights, moves, threads)
        if tied:
            hmm = replace(hmm, scatters=np.tensordot([hmm.shares] * len(moves), hmm.scatters, 1))
        squares, log_density = hmm.distances(points, threads)
        if allowed is not None:
            log_density = np.where(allowed, log_density, -np.inf)
        posterior = smooth(log_density, fresh, hmm.shares, hmm.transitions)
        members, moves = posterior.probabilities, posterior.moves
        weights = (FREEDOM + points.shape[1]) / (FREEDOM + squares)
        if abs(posterior.log_likelihood - last) < 2e-3 * len(points):
            break
        last = posterior.log_likelihood
    return FittedHmm(hmm, posterior, weights)
