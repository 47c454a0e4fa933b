"""Speed on the map, and its two components."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.errors import InputError

# Fixed bins of log₁₀ speed, so that histograms add. float32 places allow nothing outside them.
_LOW, _HIGH, _PER_DECADE = -10, 10, 100
_FEWEST = 20
_EM_STEPS = 2000


def speed(
    embedding: ArrayLike, frame_rate: float, segment: ArrayLike | None = None
) -> NDArray[np.float32]:
    """How fast the state moves on the map.

    Parameters
    ----------
    embedding : array (n, 2)
        Each frame's place, in map units.
    frame_rate : float
        Frames a second.
    segment : array (n,), optional
        Each frame's stretch without a gap.

    Returns
    -------
    float32 (n,)
        Map units a second since the frame before. NaN at the first frame, wherever `segment`
        changes, and at or after a place that is NaN.

    Examples
    --------
    >>> gpukit.stages.speed([[0, 0], [3, 4], [3, 4]], frame_rate=10).tolist()
    [nan, 50.0, 0.0]
    """
    places = np.asarray(embedding)
    if places.ndim != 2 or places.shape[1] != 2:
        raise InputError(f"Places on the map have shape (n, 2); got {places.shape}.")
    steps = np.diff(places.astype(np.result_type(places.dtype, np.float32), copy=False), axis=0)
    speeds = np.full(len(places), np.nan, np.float32)
    speeds[1:] = np.hypot(steps[:, 0], steps[:, 1]) * frame_rate
    if segment is not None:
        speeds[1:][np.diff(np.asarray(segment)) != 0] = np.nan
    return speeds


@dataclass(frozen=True, eq=False)
class SpeedMixture:
    """Two Gaussians on log₁₀ speed, each of shape (2,): resting, then moving."""

    weights: NDArray[np.float64]
    means: NDArray[np.float64]
    deviations: NDArray[np.float64]

    def densities(self, log_speed: NDArray[np.floating]) -> NDArray[np.float64]:
        """Each component's weighted density at `log_speed` (n,), shape (n, 2)."""
        return np.exp(self._log_densities(log_speed))

    def _log_densities(self, log_speed: NDArray[np.floating]) -> NDArray[np.float64]:
        z = (log_speed[:, None] - self.means) / self.deviations
        return np.log(self.weights / (self.deviations * np.sqrt(2 * np.pi))) - z**2 / 2

    @property
    def _between(self) -> NDArray[np.float64]:
        return np.linspace(self.means[0], self.means[1], 2001)

    @property
    def has_two_humps(self) -> bool:
        """Whether the density dips between the means. If not, the split is arbitrary."""
        slope = np.diff(self.densities(self._between).sum(axis=1))
        return bool((np.diff(np.sign(slope)) > 0).any())

    @property
    def threshold(self) -> float:
        """The speed between the means above which moving is likelier; NaN if they do not cross."""
        between = self._between
        moving = np.diff(self._log_densities(between))[:, 0] > 0
        return float(10 ** between[moving.argmax()]) if moving[-1] > moving[0] else np.nan


@dataclass(eq=False)
class SpeedHistogram:
    """Counts of log₁₀ speed in bins of a hundredth of a decade. Zeros are counted apart."""

    counts: NDArray[np.int64] = field(
        default_factory=lambda: np.zeros((_HIGH - _LOW) * _PER_DECADE, np.int64)
    )
    zeros: int = 0

    @property
    def edges(self) -> NDArray[np.float64]:
        """The bins' edges in log₁₀ of map units a second."""
        return np.linspace(_LOW, _HIGH, len(self.counts) + 1)

    def add(self, speeds: ArrayLike) -> "SpeedHistogram":
        """Count more speeds. NaN is skipped."""
        values = np.asarray(speeds)
        self.zeros += int(np.count_nonzero(values == 0))
        bins = (np.log10(values[values > 0]) - _LOW) * _PER_DECADE
        bins = np.clip(bins, 0, len(self.counts) - 1).astype(np.intp)
        self.counts += np.bincount(bins, minlength=len(self.counts))
        return self

    def mixture(self) -> SpeedMixture | None:
        """The likeliest two Gaussians, or None where there are too few speeds to fit.

        Expectation-maximisation runs on the bins, since scikit-learn's takes no weights.
        """
        used = np.flatnonzero(self.counts)
        if len(used) < 2 or self.counts.sum() < _FEWEST:
            return None
        centres = self.edges[used] + 0.5 / _PER_DECADE
        shares = self.counts[used] / self.counts.sum()
        cuts = np.searchsorted(np.cumsum(shares), [0.1, 0.5, 0.9])
        fits = [_fit(centres, shares, cut) for cut in np.unique(np.clip(cuts, 1, len(used) - 1))]
        return max(fits, key=lambda fit: fit[0])[1]


def _fit(
    centres: NDArray[np.float64], shares: NDArray[np.float64], cut: int
) -> tuple[float, SpeedMixture]:
    """Mean log likelihood and mixture, starting from the bins split at `cut`."""
    belongs = np.eye(2)[(np.arange(len(centres)) >= cut).astype(int)]
    score = -np.inf
    for _ in range(_EM_STEPS):
        mass = belongs * shares[:, None]
        weights = mass.sum(axis=0) + 1e-300
        means = centres @ mass / weights
        variances = (mass * (centres[:, None] - means) ** 2).sum(axis=0) / weights
        order = np.argsort(means)
        deviations = np.maximum(np.sqrt(variances), 1 / _PER_DECADE)
        mixture = SpeedMixture(weights[order], means[order], deviations[order])
        parts = mixture._log_densities(centres)
        total = np.logaddexp(parts[:, 0], parts[:, 1])
        belongs = np.exp(parts - total[:, None])
        score, before = float(shares @ total), score
        if score - before < 1e-9:
            break
    return score, mixture
