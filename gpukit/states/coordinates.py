"""The time scale of a recording's states, and the few coordinates in which they are sought."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.embedding.whitening import LAG_S, Whitening
from gpukit.states.chain import Floats
from gpukit.states.coarse import Rows, Times

#: Noise is what changes within this many steps.
NOISE_STEPS = 2
# The variance, over that of noise, that a coordinate must have.
_LEAST_LASTING = 0.25
_FEWEST = 3
# Keeps a coordinate near zero when hardly any of its features are seen.
_RIDGE = 0.01
_OFTEN = 0.02


@dataclass(frozen=True, eq=False)
class Projection:
    """From levels to coordinates whose noise is white. It is the linear part of a `Whitening`.

    Attributes
    ----------
    centre, noise : (n_features,)
    axes : (n_features, n_components), orthonormal
    mixing : (n_components, d)
    """

    centre: Rows
    noise: Rows
    axes: Rows
    mixing: Rows

    def __call__(self, levels: Rows) -> Floats:
        """Coordinates (n, d) of `levels` (n, ...); NaN where over half the features are missing.

        Where fewer are, the rest are fitted by least squares. The mean in their place would move
        every state towards the centre for as long as a contact is dead.
        """
        standard = levels.reshape(len(levels), -1) - self.centre
        standard /= self.noise
        missing = np.isnan(standard)
        partial = np.flatnonzero(missing.any(axis=1))
        if len(partial):
            np.copyto(standard, 0, where=missing)
        scores = (standard @ self.axes).astype(np.float64)
        alike: dict[bytes, list[int]] = {}
        for row, pattern in zip(partial, np.packbits(missing[partial], axis=1), strict=True):
            alike.setdefault(pattern.tobytes(), []).append(int(row))
        for rows in alike.values():
            lost = self.axes[missing[rows[0]]].astype(np.float64)
            seen = np.eye(lost.shape[1]) - (1 - _RIDGE) * lost.T @ lost
            enough = 2 * len(lost) <= len(self.axes)
            scores[rows] = scores[rows] @ np.linalg.inv(seen) if enough else np.nan
        return scores @ self.mixing

    @classmethod
    def fit(cls, levels: Rows, times: Times, step_s: float, threads: int = 1) -> "Projection":
        """From mean `levels` (n, ...) over steps of `step_s`, at ascending `times` in seconds.

        Features that are often missing are left out, a quarter of them at most. Their coming and
        going would otherwise be one of the slowest changes there is.
        """
        rows = levels.reshape(len(levels), -1)
        absence = np.isnan(rows).mean(axis=0)
        unreliable = absence > max(_OFTEN, np.quantile(absence, 0.75, method="lower"))
        if unreliable.any():
            rows = np.where(unreliable, np.float32(np.nan), rows)
        found = Whitening.fit(
            rows, times * (LAG_S / (NOISE_STEPS * step_s)), outside=False, threads=threads
        )
        lasting = found(rows)[:, :-1].var(axis=0)
        kept = max(np.count_nonzero(lasting > _LEAST_LASTING), _FEWEST)
        axes = np.where(unreliable[:, None], np.float32(0), found.axes)
        return cls(found.centre, found.noise, axes, found.mixing[:, :kept].copy())


def autocorrelation(points: Floats, times: Times, step_s: float) -> tuple[Times, Floats]:
    """Lags in seconds, and the correlation over each of `points` (n, d) at `times` (n,).

    The lags begin where noise has gone. Those that gaps leave few pairs for are left out.
    """
    centred = points - points.mean(axis=0)
    variance = max(float(np.square(centred).sum(axis=1).mean()), 1e-12)
    longest = max(len(points) // 4, NOISE_STEPS)
    lags, values = [], []
    for lag in step_s * np.unique(np.geomspace(NOISE_STEPS, longest, 60).round()):
        later = np.searchsorted(times, times + lag - step_s / 2).clip(max=len(times) - 1)
        paired: NDArray[np.bool_] = np.abs(times[later] - times - lag) <= step_s / 2
        if 10 * paired.sum() >= len(times):
            change = np.square(centred[later[paired]] - centred[paired]).sum(axis=1).mean()
            lags.append(lag)
            values.append(1 - change / (2 * variance))
    return np.array(lags), np.array(values)


def step_for(lags: Times, correlations: Floats) -> float:
    """The step in seconds that suits an `autocorrelation`.

    Noise falls as 1 / step, while the share of steps that straddle a change grows as step / memory.
    Their sum is least at a step that goes as the square root of the memory: 1 s for a memory of
    5 s, and 10 s for one of 500 s.
    """
    if not len(lags) or correlations[0] <= 0:
        return 0.0
    faded = np.flatnonzero(correlations < correlations[0] / math.e)
    return math.sqrt(lags[faded[0] if len(faded) else -1] / 5)
