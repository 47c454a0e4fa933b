"""The forward and backward passes of a hidden Markov model (Rabiner 1989), scaled at each step."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.jit import kernel

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

# Subnormal numbers are slow. No posterior can feel a likelihood this far below the best.
_FAINTEST = -150.0


@dataclass(frozen=True)
class Posterior:
    """`probabilities` (n, K) of the states; expected `moves` (K, K); the log-likelihood in nats."""

    probabilities: Floats
    moves: Floats
    log_likelihood: float


def smooth(log_density: Floats, fresh: Flags, shares: Floats, transitions: Floats) -> Posterior:
    """The states' probabilities, given all that comes before and after.

    Parameters
    ----------
    log_density : (n, K)
        Of each step under each state.
    fresh : (n,)
        Where the chain starts anew, from `shares` (K,). It always does at the first step.
    transitions : (K, K)
        Positive, with rows that sum to one.

    Examples
    --------
    >>> even = np.full((2, 2), 0.5)
    >>> smooth(np.log([[0.3, 0.1]]), np.array([True]), even[0], even).probabilities
    array([[0.75, 0.25]])
    """
    density, peak = _relative(log_density)
    forward, scales = np.zeros(density.shape), np.zeros(len(density))
    _forward(density, fresh, shares, transitions, forward, scales)
    moves, work = np.zeros(transitions.shape), np.ones((2, len(shares)))
    _backward(density, fresh, np.ascontiguousarray(transitions.T), forward, scales, moves, *work)
    return Posterior(forward, moves * transitions, float(np.log(scales).sum() + peak.sum()))


def follow(log_density: Floats, fresh: Flags, shares: Floats, transitions: Floats) -> Floats:
    """The states' probabilities (n, K) given the past alone. The arguments are `smooth`'s."""
    forward = np.zeros(log_density.shape)
    _forward(_relative(log_density)[0], fresh, shares, transitions, forward, np.zeros(len(forward)))
    return forward


def _relative(log_density: Floats) -> tuple[Floats, Floats]:
    peak = log_density.max(axis=1, keepdims=True)
    return np.exp(np.maximum(log_density - peak, _FAINTEST), order="C"), peak


# These make no arrays and assign no slices, which would take seconds to compile.
@kernel
def _forward(
    density: Floats,
    fresh: Flags,
    shares: Floats,
    transitions: Floats,
    forward: Floats,
    scales: Floats,
) -> None:
    """Fill `forward` (n, K), which starts at zero, and `scales` (n,)."""
    n, k = density.shape
    for t in range(n):
        if t == 0 or fresh[t]:
            for j in range(k):
                forward[t, j] = shares[j]
        else:
            for i in range(k):
                before = forward[t - 1, i]
                for j in range(k):
                    forward[t, j] += before * transitions[i, j]
        total = 0.0
        for j in range(k):
            forward[t, j] *= density[t, j]
            total += forward[t, j]
        for j in range(k):
            forward[t, j] /= total
        scales[t] = total


@kernel
def _backward(
    density: Floats,
    fresh: Flags,
    arrivals: Floats,
    forward: Floats,
    scales: Floats,
    moves: Floats,
    backward: Floats,
    ahead: Floats,
) -> None:
    """Turn `forward` into the posterior, and add to `moves` those over their prior probabilities.

    `backward` and `ahead` (K,) are room to work in, and start at one.
    """
    n, k = density.shape
    for t in range(n - 2, -1, -1):
        if fresh[t + 1]:
            for j in range(k):
                backward[j] = 1.0
            continue
        for j in range(k):
            ahead[j] = density[t + 1, j] * backward[j] / scales[t + 1]
            backward[j] = 0.0
        for j in range(k):
            for i in range(k):
                backward[i] += arrivals[j, i] * ahead[j]
        for i in range(k):
            before = forward[t, i]
            for j in range(k):
                moves[i, j] += before * ahead[j]
            forward[t, i] *= backward[i]
