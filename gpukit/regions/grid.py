"""Square pixels over the map, and counts of places on them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.errors import InputError

# Room on each side of the points for the density to fall off, as a share of their extent.
_MARGIN = 0.08


@dataclass(frozen=True)
class Grid:
    """`size` by `size` square pixels of width `step`, from the corner `low`, in map units.

    Images on a grid are indexed ``[ix, iy]``.
    """

    low: tuple[float, float]
    step: float
    size: int

    def __post_init__(self) -> None:
        x, y = self.low
        if not (np.isfinite([x, y]).all() and 0 < self.step < np.inf and self.size >= 1):
            raise InputError(f"A grid needs a finite corner and a positive step and size: {self}.")
        # Plain numbers, so that a grid read from JSON equals the one that was written.
        object.__setattr__(self, "low", (float(x), float(y)))
        object.__setattr__(self, "step", float(self.step))
        object.__setattr__(self, "size", int(self.size))

    @classmethod
    def around(cls, points: ArrayLike, size: int = 512) -> "Grid":
        """The grid centred on `points` (n, 2), with a margin. NaN rows are skipped."""
        places = _places(points)
        places = places[np.isfinite(places).all(axis=1)]
        if not len(places):
            raise InputError("There is no place on the map to draw a grid around.")
        low, high = places.min(axis=0), places.max(axis=0)
        width = (1 + 2 * _MARGIN) * ((high - low).max() or 1.0)
        x, y = (low + high - width) / 2
        return cls((x, y), width / size, size)

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The outer edges: left, right, bottom, top."""
        (x, y), width = self.low, self.step * self.size
        return x, x + width, y, y + width

    def pixels(self, points: ArrayLike) -> NDArray[np.intp]:
        """The pixel (ix, iy) of each of `points`, shape (n, 2).

        A point outside the grid takes the nearest pixel. A row that is not finite gives (-1, -1).
        """
        flat = self.flat_pixels(points)
        return np.where(flat[:, None] < 0, -1, np.column_stack(np.divmod(flat, self.size)))

    def flat_pixels(self, points: ArrayLike) -> NDArray[np.intp]:
        """`pixels` as indices (n,) into a flattened image, with -1 for a row that is not finite."""
        across, up = axes = np.array(_places(points).T, order="C")
        lost = ~(np.isfinite(across) & np.isfinite(up))
        axes -= np.array(self.low)[:, None]
        axes /= self.step
        np.clip(np.floor(axes, out=axes), 0, self.size - 1, out=axes)
        across *= self.size
        across += up
        across[lost] = -1
        return across.astype(np.intp)

    def centres(self, pixels: ArrayLike) -> NDArray[np.float64]:
        """The centres of `pixels` (n, 2), in map units."""
        return self.low + (np.asarray(pixels, dtype=np.float64) + 0.5) * self.step


def histogram(points: ArrayLike, grid: Grid) -> NDArray[np.int64]:
    """Counts of `points` (n, 2) in each pixel. They add over chunks; NaN rows are skipped."""
    counts = np.bincount(grid.flat_pixels(points) + 1, minlength=grid.size**2 + 1)
    return counts[1:].reshape(grid.size, grid.size)


def _places(points: ArrayLike) -> NDArray[np.float64]:
    places = np.asarray(points, dtype=np.float64)
    if places.ndim != 2 or places.shape[1] != 2:
        raise InputError(f"Places on the map have shape (n, 2); got {places.shape}.")
    return places
