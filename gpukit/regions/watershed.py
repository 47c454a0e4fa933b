"""The Gaussian density of the map, cut into one region a peak."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.backends.threads import one_blas_thread
from gpukit.errors import InputError
from gpukit.regions.grid import Grid

# The kernel ends where it is 1e-14 of its peak: a billion frames in one pixel then leave a step
# too small to make a peak on the slope of a single frame.
_REACH_SIGMAS = 8
# At a mode of a sum of Gaussians the weighted mean squared distance to the points is at most 2σ²,
# so the sum is at least 1/e of one point's peak. Anything far lower is an artefact of the tails.
_LOWEST_PEAK = 0.1
_SEARCH_STEPS = 14


@dataclass(frozen=True, eq=False)
class Watershed:
    """A map cut into regions.

    Attributes
    ----------
    grid : Grid
    sigma : float
        Width of the Gaussian kernel, in map units.
    density : float32 (size, size)
        Probability per square map unit, indexed ``[ix, iy]``.
    labels : int32 (size, size)
        Every pixel's region, from 1, numbered by their peaks from left to right.
    peaks : float64 (n_regions, 2)
        Where each region is densest, in map units. Row 0 is region 1.
    """

    grid: Grid
    sigma: float
    density: NDArray[np.float32]
    labels: NDArray[np.int32]
    peaks: NDArray[np.float64]

    @property
    def n_regions(self) -> int:
        return len(self.peaks)

    def region_of(self, points: ArrayLike) -> NDArray[np.int32]:
        """The region in which each place lies.

        Parameters
        ----------
        points : array (n, 2)
            In map units. One beyond the grid takes the nearest pixel's region.

        Returns
        -------
        int32 (n,)
            From 1, and 0 for a NaN row.

        Examples
        --------
        >>> watershed = gpukit.stages.regions([[0, 0], [9, 9]], sigma=1)
        >>> watershed.region_of([[8, 8], [1, 0], [np.nan, np.nan]]).tolist()
        [2, 1, 0]
        """
        flat = self.grid.flat_pixels(points)
        return np.where(flat >= 0, self.labels.take(flat), 0).astype(np.int32, copy=False)


def cut(
    counts: ArrayLike, grid: Grid, *, sigma: float | None = None, regions: int = 60
) -> Watershed:
    """Smooth a `histogram` and give each peak its basin (Meyer 1994).

    `sigma` is in map units; 0 smooths nothing. Without it, σ is sought, from one pixel up, that
    gives the count nearest to `regions`. No step uses threads, so the result never depends on them.
    """
    from skimage.segmentation import watershed

    image = np.asarray(counts, dtype=np.float64)
    if image.shape != (grid.size, grid.size):
        raise InputError(f"Counts of shape {image.shape} do not fit a grid of size {grid.size}.")
    if not image.any():
        raise InputError("There is no valid frame on the map, so it has no regions.")
    if sigma is None:
        if regions < 1:
            raise InputError(f"The number of regions must be 1 or more; got {regions}.")
        with one_blas_thread():
            sigma = grid.step * _width_for(image, regions)
    elif not 0 <= sigma < np.inf:
        raise InputError(f"sigma must be a finite width, not negative; got {sigma}.")

    height = _smooth(image, sigma / grid.step)
    summits = _summits(height, sigma / grid.step)
    markers = np.zeros(height.shape, np.int32)
    markers[tuple(summits.T)] = np.arange(1, len(summits) + 1)
    labels = watershed(-height, markers, connectivity=2).astype(np.int32)
    return Watershed(grid, float(sigma), _per_area(height, grid), labels, grid.centres(summits))


def density_of(counts: ArrayLike, grid: Grid, sigma: float) -> NDArray[np.float32]:
    """A `histogram` smoothed as `cut` does, in probability per square map unit; zero if empty."""
    return _per_area(_smooth(np.asarray(counts, dtype=np.float64), sigma / grid.step), grid)


def _per_area(height: NDArray[np.float32], grid: Grid) -> NDArray[np.float32]:
    return (height / ((height.sum(dtype=np.float64) or 1) * grid.step**2)).astype(np.float32)


def _smooth(image: NDArray[np.float64], width_px: float) -> NDArray[np.float32]:
    """The sum of a Gaussian of peak 1 about each count.

    Summed in float64 and rounded to float32, so that rounding noise on level ground becomes an
    exact plateau and not a field of peaks.
    """
    from scipy.linalg import toeplitz

    if reach := min(int(_REACH_SIGMAS * width_px), len(image) - 1):
        kernel = np.zeros(len(image))
        kernel[: reach + 1] = np.exp(-0.5 * (np.arange(reach + 1) / width_px) ** 2)
        weights = toeplitz(kernel)
        with one_blas_thread():
            image = weights @ image @ weights
    return image.astype(np.float32)


def _summits(height: NDArray[np.float32], width_px: float) -> NDArray[np.intp]:
    """One pixel for each peak or level top, shape (n, 2), from left to right.

    A ridge that crosses the pixels at a slant has a false peak wherever it meets a pixel's centre.
    So a peak does not count if there is higher ground within the kernel's width.
    """
    from scipy.ndimage import label, maximum_filter
    from skimage.morphology import local_maxima

    tops = local_maxima(height, connectivity=2, allow_borders=True) & (height >= _LOWEST_PEAK)
    tops &= height == maximum_filter(height, 2 * int(min(width_px, len(height))) + 1)
    # A wholly level image has no local maximum.
    tops |= height == height.max()
    owners = label(tops, structure=np.ones((3, 3)))[0][tops] - 1
    sizes = np.bincount(owners)
    middles = np.argsort(owners, kind="stable")[np.cumsum(sizes) - 1 - sizes // 2]
    return np.argwhere(tops)[np.sort(middles)]


def _width_for(image: NDArray[np.float64], regions: int) -> float:
    """The kernel's width in pixels, by bisection on its logarithm: wider gives fewer peaks."""
    narrow, wide = 1.0, float(len(image))
    tried = []
    for _ in range(_SEARCH_STEPS):
        width = float(np.sqrt(narrow * wide))
        found = len(_summits(_smooth(image, width), width))
        if found == regions:
            return width
        tried.append((abs(found - regions), -width))
        narrow, wide = (width, wide) if found > regions else (narrow, width)
    return -min(tried)[1]
