"""From trials to a graph at each time: steps M1 and M2."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend
from gpukit.connectivity.microstates import GAP_S, Floats, strongest, zscores
from gpukit.connectivity.phases import locking

Span = tuple[float, float]

# Phase locking changes no faster than its band is wide, so faster rates only cost time.
_ENOUGH_RATE = 250
_MOST_GRAPHS = 1000


class GraphSeries:
    """When graphs are taken, and how. `sfreq` is the lowest of the subjects' rates.

    Attributes
    ----------
    rate : float
        Graphs a second.
    times, baseline : arrays
        Seconds from the event.
    gap : int
        The graphs in the shortest segment.
    """

    def __init__(
        self, sfreq: float, window: Span, baseline: Span, band: Span, mode: str, keep: float
    ) -> None:
        self._band, self._mode, self._keep = band, mode, keep
        (start, stop), (early, late) = window, baseline
        enough = max(_ENOUGH_RATE, 4 * (band[1] - band[0]))
        step = max(int(sfreq / enough), math.ceil((stop - start) * sfreq / _MOST_GRAPHS), 1)
        self.rate = rate = sfreq / step
        self.times = np.arange(math.ceil(start * rate - 1e-6), stop * rate + 1e-6) / rate
        self.baseline = np.arange(math.ceil(early * rate - 1e-6), late * rate - 1e-6) / rate
        self.gap = max(math.ceil(GAP_S * rate - 1e-9), 1)

    @property
    def span(self) -> Span:
        """The first and last time of a graph."""
        return min(self.times[0], self.baseline[0]), max(self.times[-1], self.baseline[-1])

    @property
    def evoked_times(self) -> Floats:
        return np.arange(self.span[0], self.times[-1] + 1e-9, 1 / self.rate)

    def of(
        self,
        trials: Floats,
        start: float,
        sfreq: float,
        groups: Sequence[NDArray[np.intp]],
        backend: Backend,
    ) -> tuple[Floats, Floats]:
        """The graphs (groups, times, pairs) of each group of trials, and the first's phase locking.

        `trials` (trials, channels, samples) begin `start` seconds from the event.
        """
        n, times = len(self.times), np.concatenate([self.times, self.baseline])
        columns = _columns(times, start, sfreq, trials.shape[2])
        values = locking(trials, sfreq, self._band, self._mode, groups, columns, backend)
        plain = values[0, :n].copy()
        for one in values:
            one[:n] = strongest(zscores(one[:n], one[n:]), self._keep)
        return values[:, :n], plain

    def evoked(self, mean: Floats, start: float, sfreq: float) -> Floats:
        """The trials' `mean` (channels, samples) less its baseline: (evoked_times, channels)."""
        level = mean[:, _columns(self.baseline, start, sfreq, mean.shape[1])].mean(axis=1)
        return mean[:, _columns(self.evoked_times, start, sfreq, mean.shape[1])].T - level


def _columns(times: Floats, start: float, sfreq: float, n_samples: int) -> NDArray[np.intp]:
    return np.rint((times - start) * sfreq).astype(np.intp).clip(0, n_samples - 1)
