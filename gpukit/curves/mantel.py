"""How alike two windows' distances are, and the distance between windows."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.backends import Backend
from gpukit.backends.threads import slices

_BLOCK_VALUES = 2**22


def patterns(triangles: ArrayLike, ranks: bool = False) -> NDArray[np.float64]:
    """Rows of `triangles` (n, n_pairs), or their `ranks`, centred and of unit length.

    The inner product of two is their Mantel statistic: Pearson's, or with `ranks` Spearman's. A
    pair that is NaN takes the row's mean. A constant row has no pattern, and is NaN.
    """
    rows = np.array(triangles, np.float64)
    if ranks:
        from scipy.stats import rankdata

        rows = rankdata(rows, axis=1, nan_policy="omit")
    missing = np.isnan(rows)
    rows[missing] = 0
    means = rows.sum(axis=1) / np.maximum(rows.shape[1] - missing.sum(axis=1), 1)
    rows -= means[:, None]
    rows[missing] = 0
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    rows /= np.where(lengths > 1e-9 * np.abs(means), lengths, np.nan)[:, None]
    return rows


def window_distances(rows: NDArray[np.floating], backend: Backend) -> NDArray[np.float64]:
    """sqrt(2 (1 − r)) between the `patterns` in `rows`, condensed."""
    from scipy.spatial.distance import squareform

    inner = np.zeros((len(rows), len(rows)))
    backend = backend.for_products(len(rows), rows.shape[1], np.float64, inner.size)
    for columns in slices(rows.shape[1], max(_BLOCK_VALUES // len(rows), 1)):
        block = rows[None, :, columns].astype(np.float64)
        inner += backend.products(block, block)[0]
    # Lengths that were rounded are put right, so that equal windows are at 0.
    lengths = np.sqrt(inner.diagonal()).clip(1e-100)
    inner /= lengths
    inner /= lengths[:, None]
    return np.sqrt(2 * (1 - squareform(inner, checks=False)).clip(0))
