"""The day, and the time of day, of any moment of a run."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.methods.statemap.summary_store import Summary

DAY_S = 86_400.0
# Clocks go back by an hour in autumn. Files whose clocks go back further were not kept in order.
_SETBACK_S = 3700.0

Floats = NDArray[np.floating]


@dataclass(frozen=True)
class Days:
    """Days run from noon to noon, so that a night is whole, and count from 1.

    A recording within 24 hours is one day. Without a clock, days count from the first sample.

    Attributes
    ----------
    starts, shifts : (n_parts,)
        Where each stretch of a file begins on the run's axis, and what must be added to its times
        for seconds since the first day began.
    begins : float or None
        The time of day at which a day begins, in seconds; None without a clock.
    """

    starts: Floats
    shifts: Floats
    begins: float | None

    @classmethod
    def of(cls, s: Summary) -> "Days":
        starts, lengths = s.parts[:, 0], s.parts[:, 1]
        clocks = [datetime.fromisoformat(one).replace(tzinfo=None) for one in s.clocks if one]
        if len(clocks) == len(starts):
            midnight = datetime.combine(clocks[0], datetime.min.time())
            wall = np.array([(clock - midnight).total_seconds() for clock in clocks])
            if (wall[1:] - wall[:-1] - lengths[:-1] > -np.minimum(_SETBACK_S, lengths[:-1])).all():
                first = wall.min()
                if (wall + lengths).max() - first > DAY_S + 1e-3:
                    first -= (first - DAY_S / 2) % DAY_S
                return cls(starts, wall - first - starts, float(first % DAY_S))
        return cls(starts, np.full(len(starts), -starts[0]), None)

    def elapsed(self, times: ArrayLike) -> Floats:
        """Seconds since the first day began."""
        part = (np.searchsorted(self.starts, np.add(times, 1e-7), side="right") - 1).clip(0)
        return np.add(times, self.shifts[part]).clip(0)

    def day(self, times: ArrayLike) -> NDArray[np.int32]:
        return (self.elapsed(times) // DAY_S + 1).astype(np.int32)

    def time_of_day(self, times: ArrayLike) -> list[str]:
        """As 23:41:07; empty without a clock."""
        if self.begins is None:
            return [""] * np.size(times)
        seconds = ((np.ravel(self.elapsed(times)) + self.begins + 1e-6) % DAY_S).astype(int)
        return [f"{n // 3600:02}:{n // 60 % 60:02}:{n % 60:02}" for n in seconds.tolist()]

    def cut(self, starts: Floats, lengths: Floats) -> tuple[NDArray[np.intp], NDArray, Floats]:
        """Stretches, cut where a day ends.

        Returns each piece's stretch, its day, and its limits (n, 2) in seconds into that day.
        """
        first = self.elapsed(starts)
        days = (first // DAY_S).astype(int)
        counts = np.maximum(np.ceil((first + lengths - 1e-3) / DAY_S).astype(int) - days, 1)
        row = np.repeat(np.arange(len(first)), counts)
        day = days[row] + np.arange(len(row)) - np.repeat(counts.cumsum() - counts, counts)
        limits = np.column_stack([first, first + lengths])[row] - DAY_S * day[:, None]
        return row, day + 1, limits.clip(0, DAY_S)
