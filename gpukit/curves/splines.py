"""Smoothing splines, and coordinates in which their L2 distance is Euclidean."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import BSpline
from scipy.linalg import cholesky_banded

from gpukit.backends.jit import kernel

Floats = NDArray[np.float64]

#: The paper's λ, with time in samples.
SMOOTHING = 0.01


def settling(smoothing: float) -> int:
    """Samples beyond which a spline's end is forgotten to the last digit."""
    return 40 + round(55 * smoothing**0.25)


def fit(signal: ArrayLike, smoothing: float = SMOOTHING) -> Floats:
    """The cubic splines that minimise Σ(y − x)² + λ∫x″², for `signal` (n_channels, n ≥ 3).

    Returns their B-spline coefficients (n + 2, n_channels). That of row r peaks at sample r − 1.
    SciPy's `make_smoothing_spline` gives the same curves, but builds its system in a Python loop.
    """
    samples = np.asarray(signal)
    if samples.dtype != np.float32:
        samples = samples.astype(np.float64)
    return _reinsch(np.ascontiguousarray(samples), float(smoothing))


def spline(coefficients: Floats) -> BSpline:
    """The curves of `fit` as a function of time in samples."""
    return BSpline(np.arange(-3.0, len(coefficients) + 1), coefficients, 3)


@dataclass(frozen=True)
class WindowBasis:
    """Maps the coefficients under a window to a vector whose squared length is ∫x²dt.

    With M the inner products of the B-splines over the window and M = LLᵀ, that vector is Lᵀc. It
    has about one entry a sample, where exact quadrature needs four.

    Attributes
    ----------
    bands : (4, size)
        Entry j is ``Σ bands[k, j] * c[j + k]``.
    level : (size,)
        The unit vector of a constant curve.
    """

    bands: Floats
    level: Floats
    derivative: bool

    def coordinates(self, coefficients: Floats, starts: NDArray[np.int64], zscore: bool) -> Floats:
        """(n_windows, size, n_channels) for windows at `starts`, with time in samples.

        With `zscore`, a curve loses its mean and has unit length; a constant one is 0.
        """
        needed = len(self.level) + self.derivative
        if len(starts) and not 0 <= starts.min() <= starts.max() <= len(coefficients) - needed:
            raise IndexError("A window reaches past the spline.")
        return _coordinates(coefficients, starts, self.bands, self.level, self.derivative, zscore)


@lru_cache(16)
def window_basis(length: int, halfway: bool, derivative: bool) -> WindowBasis:
    """For windows of `length` samples, begun `halfway` to the next one or not.

    The `derivative` is a quadratic spline, whose coefficients are the differences of the curve's.
    """
    degree, (nodes, weights) = 3 - derivative, leggauss(4)
    edges = np.arange(2 * length - 1) / 2 + halfway / 2
    times = (edges[:-1, None] + (nodes + 1) / 4).ravel()
    knots = np.arange(-degree, length + halfway + degree, dtype=float)
    basis = BSpline.design_matrix(times, knots, degree)
    inner = basis.T @ basis.multiply(np.resize(weights / 4, len(times))[:, None])
    lower = np.zeros((4, inner.shape[0]))
    for k in range(degree + 1):
        lower[k, : len(lower.T) - k] = inner.diagonal(k)
    bands = np.ascontiguousarray(cholesky_banded(lower, lower=True))
    return WindowBasis(bands, bands.sum(axis=0) / np.sqrt(length - 1), derivative)


@kernel
def _reinsch(samples: NDArray[np.floating], smoothing: float) -> Floats:
    """Reinsch (1967): five-diagonal equations for the second derivatives, solved by LDLᵀ."""
    n_channels, n = samples.shape
    # Row r + 1 of both belongs to sample r.
    values, bends = np.empty((n + 2, n_channels)), np.empty((n + 2, n_channels))
    for start in range(0, n, 32):
        for channel in range(n_channels):
            for r in range(start, min(start + 32, n)):
                values[r + 1, channel] = samples[channel, r]
    bends[:2] = bends[n:] = 0
    pivots, near, far = np.ones(n + 2), np.zeros(n + 2), np.zeros(n + 2)
    for r in range(2, n):
        a, b = near[r - 1], far[r - 2]
        pivots[r] = 2 / 3 + 6 * smoothing - a * a * pivots[r - 1] - b * b * pivots[r - 2]
        near[r] = (1 / 6 - 4 * smoothing - a * far[r - 1] * pivots[r - 1]) / pivots[r]
        far[r] = smoothing / pivots[r]
        for c in range(n_channels):
            second = values[r - 1, c] - 2 * values[r, c] + values[r + 1, c]
            bends[r, c] = second - a * bends[r - 1, c] - b * bends[r - 2, c]
    for r in range(n - 1, 1, -1):
        scale, a, b = 1 / pivots[r], near[r], far[r]
        for c in range(n_channels):
            bends[r, c] = scale * bends[r, c] - a * bends[r + 1, c] - b * bends[r + 2, c]
    for r in range(1, n + 1):
        for c in range(n_channels):
            fourth = bends[r - 1, c] - 2 * bends[r, c] + bends[r + 1, c]
            values[r, c] -= smoothing * fourth + bends[r, c] * (1 / 6)
    for c in range(n_channels):
        values[0, c] = 2 * values[1, c] - values[2, c]
        values[n + 1, c] = 2 * values[n, c] - values[n - 1, c]
    return values


@kernel
def _coordinates(
    coefficients: Floats,
    starts: NDArray[np.int64],
    bands: Floats,
    level: Floats,
    derivative: bool,
    zscore: bool,
) -> Floats:
    size, n_channels = len(level), coefficients.shape[1]
    out = np.empty((len(starts), size, n_channels))
    own = np.zeros((size + 3, n_channels))
    for window in range(len(starts)):
        z, under = out[window], coefficients[starts[window] :]
        for j in range(size):
            for c in range(n_channels):
                own[j, c] = under[j + 1, c] - under[j, c] if derivative else under[j, c]
        for j in range(size):
            b0, b1, b2, b3 = bands[0, j], bands[1, j], bands[2, j], bands[3, j]
            for c in range(n_channels):
                z[j, c] = b0 * own[j, c] + b1 * own[j + 1, c] + b2 * own[j + 2, c]
                z[j, c] += b3 * own[j + 3, c]
        if zscore:
            means, spreads = np.zeros(n_channels), np.zeros(n_channels)
            for j in range(size):
                for c in range(n_channels):
                    means[c] += level[j] * z[j, c]
            for j in range(size):
                for c in range(n_channels):
                    z[j, c] -= level[j] * means[c]
                    spreads[c] += z[j, c] ** 2
            for c in range(n_channels):
                varies = spreads[c] > 1e-24 * means[c] ** 2
                spreads[c] = 1 / np.sqrt(spreads[c]) if varies else 0.0
            for j in range(size):
                for c in range(n_channels):
                    z[j, c] *= spreads[c]
    return out
