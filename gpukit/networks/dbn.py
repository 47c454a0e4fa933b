"""The time-varying dynamic Bayesian network x(t) = A(t) x(t − 1) + e(t) (Newman 2016, §5.3.4)."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from gpukit.errors import InputError
from gpukit.networks.checks import Floats, floats

# Matrices are made a cache-full at a time.
_BATCH_VALUES = 2**17
_HEAVY_RIDGE = 10.0


@dataclass(frozen=True)
class Regression:
    """Ridge regressions weighted by ``exp(−d² / bandwidth)`` at `d` steps from their own."""

    ridge: float = 0.1
    bandwidth: float = 32.0
    causal: bool = False
    intercept: bool = False

    def __post_init__(self) -> None:
        if not (0 <= self.ridge < math.inf and 0 < self.bandwidth <= 1e6):
            raise InputError(
                "The ridge penalty must not be negative, and the bandwidth must be positive, up "
                f"to a million; got {self.ridge:g} and {self.bandwidth:g}."
            )

    @property
    def radius(self) -> int:
        """The kernel ends at four standard deviations: 16 steps by default."""
        return math.ceil(4 * math.sqrt(self.bandwidth / 2))

    @property
    def caution(self) -> str | None:
        if self.ridge < _HEAVY_RIDGE:
            return None
        return (
            f"With a ridge penalty of {self.ridge:g}, the network is nearly a lagged covariance: "
            "a channel whose power rises will look like a driver. The default is 0.1."
        )

    def announced(self) -> "Regression":
        """Itself, after a warning to the caller's caller if there is a `caution`."""
        if self.caution:
            warnings.warn(self.caution, stacklevel=3)
        return self

    def batches(self, features: Floats, first: int, stop: int) -> Iterator[tuple[slice, Floats]]:
        """A[target, source] at steps `first` to `stop` of `features` (steps, n), a few at a time.

        Each slice counts from `first`. Step 0 has no past, so its matrix is NaN, as are those of
        a step that is not `usable` and of the next. Other missing values count as 0, the baseline.
        """
        n, radius = features.shape[1], self.radius
        offsets = np.arange(-radius, 1 if self.causal else radius + 1)
        kernel = np.exp(-(offsets**2) / self.bandwidth)
        padded = np.pad(features, ((radius + 1, radius), (0, 0)), constant_values=np.nan)
        good = usable(padded)
        paired = good[1:] & good[:-1]
        padded[~np.isfinite(padded)] = 0
        pairs = sliding_window_view(paired, len(kernel))
        windows = sliding_window_view(padded, len(kernel), axis=0).swapaxes(1, 2)

        size = max(_BATCH_VALUES // (n * max(n, len(kernel))), 1)
        for begin in range(first, stop, size):
            end = min(begin + size, stop)
            own = paired[begin + radius : end + radius]
            weights = pairs[begin:end][own] * kernel
            weights = (weights / weights.sum(axis=1, keepdims=True))[:, None]
            roots = np.sqrt(weights.mT)
            rows = slice(None) if own.all() else own
            past, present = windows[begin:end][rows], windows[begin + 1 : end + 1][rows]
            if self.intercept:
                past, present = past - weights @ past, present - weights @ present
            found = self._solve(past * roots, present * roots)
            if not own.all():
                found, solved = np.full((end - begin, n, n), np.nan), found
                found[own] = solved
            yield slice(begin - first, end - first), found

    def inside(self, features: Floats) -> Floats:
        """A[step, target, source] where the kernel lies wholly in `features` (steps, n)."""
        batches = self.batches(features, self.radius + 1, len(features) - self.radius - 1)
        return np.concatenate([matrices for _, matrices in batches])

    def _solve(self, past: Floats, present: Floats) -> Floats:
        _, rows, n = past.shape
        if not self.ridge:
            return (np.linalg.pinv(past) @ present).mT
        if n <= rows:
            gram = past.mT @ past + self.ridge * np.eye(n)
            return np.linalg.solve(gram, past.mT @ present).mT
        # With more channels than steps in the kernel, the same answer comes from a smaller system.
        return present.mT @ (np.linalg.inv(past @ past.mT + self.ridge * np.eye(rows)) @ past)


def usable(features: Floats) -> NDArray[np.bool_]:
    """The steps at which at most a quarter of the channels are missing."""
    return 4 * (~np.isfinite(features)).sum(axis=-1) <= features.shape[-1]


def time_varying_network(
    features: ArrayLike,
    ridge: float = 0.1,
    *,
    bandwidth: float = 32.0,
    causal: bool = False,
    intercept: bool = False,
) -> Floats:
    """The matrices A(t) of x(t) = A(t) x(t − 1) + e(t), each from a weighted ridge regression.

    Parameters
    ----------
    features : array (..., steps, n)
        Z-scored, such as ``zscore(band_power(...))``. No kernel crosses from one trial to another.
    ridge : float
        The penalty on the squared coefficients.
    bandwidth : float
        Pairs `d` steps away weigh ``exp(−d² / bandwidth)``, and the weights sum to 1.
    causal : bool
        Use no later step.
    intercept : bool
        Give each regression a constant of its own, as `gpukit network` does. Without one, a
        channel whose power stays high stands in for the constant, and seems to drive the others.

    Returns
    -------
    float64 (..., steps − 1, target, source)
        NaN where over a quarter of the features of either step are NaN.

    Examples
    --------
    >>> features = np.random.default_rng(0).normal(size=(200, 2))
    >>> features[1:, 1] = features[:-1, 0]  # Channel 1 follows channel 0.
    >>> mean = gpukit.networks.time_varying_network(features).mean(axis=0)
    >>> (abs(mean) > 0.5).tolist()
    [[False, False], [True, False]]
    """
    values = floats(features, "features", "...", "steps", "channels", gaps=True)
    *trials, steps, n = values.shape
    if steps < 2 or not n:
        raise InputError(f"A network needs two steps and a channel; got the shape {values.shape}.")
    regression = Regression(ridge, bandwidth, causal, intercept).announced()
    out = np.empty((*trials, steps - 1, n, n))
    for trial in np.ndindex(*trials):
        for rows, matrices in regression.batches(values[trial], 1, steps):
            out[trial][rows] = matrices
    return out


def graph_of(coefficients: ArrayLike, *, positive: bool = False) -> Floats:
    """Edge weights from a network's coefficients, with no self-loops.

    Parameters
    ----------
    coefficients : array (..., target, source)
        As from `time_varying_network`.
    positive : bool
        Keep only the positive coefficients. By default all count, by their magnitudes.

    Returns
    -------
    float64 (..., source, target)
        Transposed, as `pagerank` takes them.

    Examples
    --------
    >>> gpukit.networks.graph_of([[0.9, 0], [-0.5, 0.9]]).tolist()
    [[0.0, 0.5], [0.0, 0.0]]
    """
    matrices = floats(coefficients, "coefficients", "...", "target", "source", gaps=True)
    weights = np.maximum(matrices, 0) if positive else np.abs(matrices)
    if weights.shape[-1] != weights.shape[-2]:
        raise InputError(f"The matrices must be square; got the shape {weights.shape}.")
    np.einsum("...ii->...i", weights)[...] = 0
    return weights.mT
