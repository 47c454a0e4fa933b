"""What a list of bouts comes to: time, visits and switches, in continuous time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Tally:
    """The `seconds` and the `bouts` (K,) of each state, and the `switches` (K, K) between them.

    Examples
    --------
    >>> tally = Tally.of(np.array([1, 2, 1]), np.array([0, 30, 60]), np.array([30, 30, 30]), 2)
    >>> tally.shares.round(2).tolist(), tally.switches_per_hour, round(tally.slowest_s)
    ([0.67, 0.33], 80.0, 20)
    """

    seconds: Floats
    bouts: NDArray[np.int64]
    switches: NDArray[np.int64]

    @classmethod
    def of(
        cls,
        state: NDArray[np.integer],
        start: Floats,
        duration: Floats,
        k: int,
        slack: float = 1e-3,
    ) -> "Tally":
        """From bouts in order of time, of states 1 to `k`. A gap over `slack` is no switch."""
        direct = (np.abs(np.diff(start) - duration[:-1]) <= slack) & (np.diff(state) != 0)
        switches = np.zeros((k, k), np.int64)
        np.add.at(switches, (state[:-1][direct] - 1, state[1:][direct] - 1), 1)
        seconds = np.bincount(state - 1, duration, k).astype(float)
        return cls(seconds, np.bincount(state - 1, minlength=k), switches)

    @property
    def shares(self) -> Floats:
        return self.seconds / (self.seconds.sum() or np.nan)

    @property
    def mean_bout_s(self) -> Floats:
        """NaN for a state that was not visited."""
        return self.seconds / np.where(self.bouts, self.bouts, np.nan)

    @property
    def switches_per_hour(self) -> float:
        return float(3600 * self.switches.sum() / (self.seconds.sum() or np.nan))

    @property
    def slowest_s(self) -> float:
        """−1 / Re λ₂ of the matrix of switching rates: how long a Markov chain would remember.

        Only states that all lead to each other count. One that was entered just before the end
        would otherwise be a trap, and the time to fall into it would be the answer. NaN unless
        two or more such states hold half of the time.
        """
        from scipy.sparse.csgraph import connected_components

        parts = connected_components(self.switches, connection="strong")[1]
        own = parts == np.bincount(parts, self.seconds).argmax()
        if own.sum() < 2 or self.shares[own].sum() < 0.5:
            return np.nan
        rates = self.switches[np.ix_(own, own)] / self.seconds[own, None]
        return float(-1 / np.sort(np.linalg.eigvals(rates - np.diag(rates.sum(axis=1))).real)[-2])
