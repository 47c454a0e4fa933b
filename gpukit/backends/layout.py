"""The training frames' places, with the field that re-embedding descends, and how it does."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The descent, in map units. Every back end follows `reference.descend` with these.
DESCENT_STEPS = 80
FIRST_RADIUS = 1.0
WIDEST_RADIUS = 4.0
# A step this short is taken on trust: float32 cannot see what it gains.
TRUSTED_STEP = 0.02
LAST_STEP = 2e-3
LEAST_CURVATURE = 1e-3

# The kernel is one map unit wide. At this spacing the field is right to about 2e-4.
_STEP = 0.2
_MOST_NODES = 3000
_BORDER = 8.0
_SPREAD_NODES = np.arange(-2, 4)


@dataclass(frozen=True, eq=False)
class Layout:
    """Training frames on the map, and log Σₖ (1 + Δₖ²)⁻¹ around them.

    Attributes
    ----------
    points : float32 (n, 2)
    field : float32 (nx, ny)
        Coefficients of a cubic B-spline. Node ``[i, j]`` lies at ``low + step * (i, j)``.
    """

    points: NDArray[np.float32]
    field: NDArray[np.float32]
    low: tuple[float, float]
    step: float

    @classmethod
    def of(cls, points: ArrayLike, threads: int = 1) -> "Layout":
        """Tabulate the field of `points` (n, 2), by spreading them on a grid and convolving."""
        from scipy.ndimage import spline_filter

        places = np.ascontiguousarray(points, dtype=np.float32)
        extent = np.ptp(places, axis=0).astype(np.float64) + 2 * _BORDER
        step = max(_STEP, float(extent.max()) / _MOST_NODES)
        low = (places.min(axis=0) - np.float32(_BORDER + 4 * step)).astype(np.float64)
        nx, ny = (extent / step).astype(int) + 10

        cells, within = np.divmod((places - low) / step, 1)
        nodes = cells.astype(np.intp)[:, :, None] + _SPREAD_NODES
        weights = _lagrange(within)
        charges = np.bincount(
            (nodes[:, 0, :, None] * ny + nodes[:, 1, None, :]).ravel(),
            (weights[:, 0, :, None] * weights[:, 1, None, :]).ravel(),
            nx * ny,
        ).reshape(nx, ny)
        sums = _convolved(charges, step, threads)
        # No node is further from a point than the grid's diagonal.
        sums = np.maximum(sums, 1 / (1 + step**2 * (nx**2 + ny**2)))
        field = spline_filter(np.log(sums), order=3, mode="mirror").astype(np.float32)
        return cls(places, field, (float(low[0]), float(low[1])), step)


def _convolved(charges: NDArray[np.number], step: float, threads: int) -> NDArray[np.float64]:
    """Σ charge / (1 + Δ²) at each node, on a torus so wide that nothing wraps round."""
    from scipy import fft

    nx, ny = charges.shape
    hx, hy = (fft.next_fast_len(n, real=True) for n in (nx, ny))
    dx, dy = np.ogrid[: hx + 1, : hy + 1]
    # The kernel is even, so a quarter of it gives its transform.
    kernel = fft.dctn(1 / (1 + step**2 * (dx**2 + dy**2)), 1, workers=threads)
    waves = fft.fft(fft.rfft(charges, 2 * hy, workers=threads), 2 * hx, 0, workers=threads)
    waves[: hx + 1] *= kernel
    waves[hx + 1 :] *= kernel[-2:0:-1]
    waves = fft.ifft(waves, axis=0, overwrite_x=True, workers=threads)[:nx]
    return fft.irfft(waves, 2 * hy, workers=threads)[:, :ny]


def _lagrange(x: NDArray[np.float64]) -> NDArray[np.float64]:
    """The weight of each of the spread nodes in interpolating at `x`, on a new last axis."""
    return np.stack(
        [
            np.prod([(x - other) / (node - other) for other in _SPREAD_NODES if other != node], 0)
            for node in _SPREAD_NODES
        ],
        axis=-1,
    )
