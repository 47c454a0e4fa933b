"""A whitening as the back ends take it, and its application on the host."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.threads import slices

Rows = NDArray[np.float32]

_TILE_VALUES = 2**17  # Within the cache.


@dataclass(frozen=True, eq=False)
class Whitener:
    """From log amplitudes (n, n_features) to coordinates (n, n_components + 1).

    The last coordinate is how far a frame lies outside the components, beyond what is usual. It is
    zero for nearly all frames, and lets a state that the fit never saw count as novel.

    Attributes
    ----------
    centre, noise : (n_features,)
    axes : (n_features, n_components), orthonormal; fewer than 256 of them
    mixing : (n_components, n_components)
    outside : (2,)
        The usual limit of the squared distance from the axes, and the unit of its excess.
    """

    centre: Rows
    noise: Rows
    axes: Rows
    mixing: Rows
    outside: Rows

    def __call__(self, levels: Rows) -> Rows:
        """A NaN level takes the mean."""
        n, height = len(levels), max(_TILE_VALUES // len(self.centre), 1)
        scores, squares = np.empty((n, self.axes.shape[1]), np.float32), np.empty(n, np.float32)
        tile = np.empty((min(n, height), len(self.centre)), np.float32)
        for rows in slices(n, height):
            standard = np.subtract(levels[rows], self.centre, out=tile[: rows.stop - rows.start])
            standard /= self.noise
            if np.isnan(np.vecdot(standard, standard, out=squares[rows])).any():
                standard[np.isnan(standard)] = 0
                np.vecdot(standard, standard, out=squares[rows])
            np.matmul(standard, self.axes, out=scores[rows])
        limit, unit = self.outside
        excess = squares - np.vecdot(scores, scores) - limit
        return np.column_stack([scores @ self.mixing, np.sqrt(excess.clip(0) / unit)])
