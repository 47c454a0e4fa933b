"""The network of a recording that is still arriving (Newman 2016, §5.6.5, §8.2)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from gpukit.errors import InputError
from gpukit.networks.centralities import DIRECTIONS, pagerank
from gpukit.networks.checks import Floats, floats, one_of
from gpukit.networks.dbn import Regression, graph_of
from gpukit.networks.power import HIGH_GAMMA, Band, Moments, PowerStream

_STABLE_CHANGE, _STABLE_TRIALS = 0.01, 5


def ranks_of(
    matrices: Floats,
    features: Floats,
    direction: str = "out",
    measure: Callable[..., Floats] = pagerank,
) -> Floats:
    """Centralities (steps, n) of coefficients; NaN for a channel while its feature is missing."""
    ranks = measure(graph_of(matrices), direction=direction)
    ranks[np.isnan(features)] = np.nan
    return ranks


class OnlineNetwork:
    """Takes blocks of samples, and returns the PageRank at each step that they complete.

    A step is ready with its window's last sample, and nothing later can change it. The result is
    that of `band_power`, `zscore`, the causal `time_varying_network` and `pagerank`, however the
    samples are cut into blocks.

    Parameters
    ----------
    calibration : array (channels, samples) or (trials, channels, samples)
        Baseline signal, against which power is z-scored from then on.
    sfreq : float
        The sample rate in Hz.
    band, window, step, line_freq
        As for `band_power`: Hz, seconds, seconds and Hz.
    ridge, bandwidth, intercept
        As for `time_varying_network`.
    direction : {"out", "in"}
        Whether to rank drivers or receivers.
    average : bool
        Subtract the mean over channels first, here and in the calibration.

    Attributes
    ----------
    time, power, coefficients : arrays (steps,), (steps, n) and (steps, target, source)
        For the latest block, and for a decoder: seconds from the first sample to each window's
        end, the z-scored power, and the network.

    Examples
    --------
    >>> rest, block = np.random.default_rng(0).normal(size=(2, 3, 80))
    >>> online = gpukit.networks.OnlineNetwork(rest, sfreq=500)
    >>> ranks = online.push(block)
    >>> online.time.round(3).tolist()
    [0.128, 0.144, 0.16]
    """

    def __init__(
        self,
        calibration: ArrayLike,
        sfreq: float,
        band: tuple[float, float] = HIGH_GAMMA,
        *,
        window: float | None = None,
        step: float | None = None,
        line_freq: float = 0.0,
        ridge: float = 0.1,
        bandwidth: float = 32.0,
        intercept: bool = False,
        direction: str = "out",
        average: bool = False,
    ) -> None:
        one_of(direction, "The direction", DIRECTIONS)
        self._band = Band.of(sfreq, band, window, step, line_freq)
        self._regression = Regression(ridge, bandwidth, True, intercept).announced()
        self._direction, self._average = direction, average
        signal = floats(calibration, "calibration", "...", "channels", "samples", gaps=True)
        self._n = n = signal.shape[-2]
        self._baseline = Moments()
        for trial in np.ndindex(signal.shape[:-2]) if signal.size else ():
            power = PowerStream(self._band, n).push(self._referenced(signal[trial]))
            self._baseline += Moments.of(power)
        if np.min(self._baseline.count) < 2:
            raise InputError(
                f"The calibration {signal.shape} must hold, in every channel, two windows of "
                f"{self._band.width} samples that are neither flat nor NaN. Time is the last axis."
            )
        self._stream, self._steps = PowerStream(self._band, n), 0
        self.power: Floats = np.empty((0, n))
        self._recent = self.power
        self.time, self.coefficients = np.empty(0), np.empty((0, n, n))

    def push(self, block: ArrayLike) -> Floats:
        """Take the next samples.

        Parameters
        ----------
        block : array (channels, samples)
            In the calibration's unit, with NaN for a lost sample.

        Returns
        -------
        float64 (steps, channels)
            PageRank at the steps that `block` completes, often none. The very first step is NaN.

        Examples
        --------
        >>> rest, signal = np.random.default_rng(0).normal(size=(2, 3, 80))
        >>> online = gpukit.networks.OnlineNetwork(rest, sfreq=500)
        >>> online.push(signal[:, :40]).shape, online.push(signal[:, 40:]).shape
        ((0, 3), (3, 3))
        """
        samples = floats(block, "A block", "channels", "samples", gaps=True)
        if len(samples) != self._n:
            raise InputError(f"A block must be ({self._n}, samples); got {samples.shape}.")
        self.power = self._baseline.z(self._stream.push(self._referenced(samples)))
        steps, band = len(self.power), self._band
        self.time = (self._steps + np.arange(steps)) * band.step + band.window
        self.coefficients = np.empty((steps, self._n, self._n))
        ranks = np.empty((steps, self._n))
        if not steps:
            return ranks
        features = np.vstack([self._recent, self.power])
        for rows, found in self._regression.batches(features, len(self._recent), len(features)):
            self.coefficients[rows] = found
            ranks[rows] = ranks_of(found, self.power[rows], self._direction)
        self._recent, self._steps = features[-self._regression.radius - 1 :], self._steps + steps
        return ranks

    def _referenced(self, samples: Floats) -> Floats:
        if not self._average:
            return samples
        present = np.isfinite(samples)
        return samples - samples.sum(axis=0, where=present) / present.sum(axis=0).clip(1)


class RunningMap:
    """The centrality of the mean network over the trials so far, and whether it has settled.

    Parameters
    ----------
    direction : {"out", "in"}
        Whether to rank drivers or receivers.

    Attributes
    ----------
    centrality : array (n,) or None
        The latest PageRank.
    changes : list of float
        Its L1 change at each trial after the first.

    Examples
    --------
    >>> running = gpukit.networks.RunningMap()
    >>> for trial in range(6):
    ...     ranks = running.add([[0, 0], [1, 0]])
    >>> running.stable
    True
    """

    def __init__(self, direction: str = "out") -> None:
        one_of(direction, "The direction", DIRECTIONS)
        self._direction, self._total = direction, np.zeros(())
        self.centrality: Floats | None = None
        self.changes: list[float] = []

    def add(self, coefficients: ArrayLike) -> Floats:
        """Take one more trial.

        Parameters
        ----------
        coefficients : array (..., target, source)
            The trial's signed matrices, as from `time_varying_network`.

        Returns
        -------
        float64 (n,)
            The PageRank of the mean network so far, which sums to 1.

        Examples
        --------
        >>> gpukit.networks.RunningMap().add([[0, 0], [1, 0]]).round(2).tolist()
        [0.65, 0.35]
        """
        matrices = floats(coefficients, "coefficients", "...", "target", "source", gaps=True)
        mean = Moments.of(matrices.reshape(-1, *matrices.shape[-2:])).mean
        if np.isnan(mean).any() or self._total.shape not in ((), mean.shape):
            raise InputError(
                "A trial needs a step that is not NaN, and the channels of the others."
            )
        self._total = self._total + mean
        ranks = pagerank(graph_of(self._total), self._direction, start=self.centrality)
        if self.centrality is not None:
            self.changes.append(float(np.abs(ranks - self.centrality).sum()))
        self.centrality = ranks
        return ranks

    @property
    def stable(self) -> bool:
        """Whether the last five trials each changed it by under 0.01: a rule of thumb."""
        latest = self.changes[-_STABLE_TRIALS:]
        return len(latest) == _STABLE_TRIALS and max(latest) < _STABLE_CHANGE
