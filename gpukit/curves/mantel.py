"""How alike two windows' distances are, and the distance between windows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.backends import Backend
from gpukit.backends.threads import slices
from gpukit.errors import InputError

_BLOCK_VALUES = 2**22


@dataclass(frozen=True)
class Mantel:
    """The Mantel statistic `r`, and its one-sided `p`."""

    r: float
    p: float


def mantel(
    first: ArrayLike,
    second: ArrayLike,
    *,
    spearman: bool = False,
    permutations: int = 999,
    seed: int = 0,
) -> Mantel:
    """Mantel's test: the correlation of two sets of distances, against items relabelled at random.

    Neighbouring contacts are alike at all times, and that alone gives a low p.

    Parameters
    ----------
    first, second : arrays (n, n), or condensed (n (n − 1) / 2,)
        Distances between the same three items or more, in any unit.
    spearman : bool
        Correlate their ranks.
    permutations, seed : int
        The number of relabellings, and their seed.

    Returns
    -------
    Mantel
        `r` from −1 to 1, and `p`, the share of all labellings whose r is as high.

    Examples
    --------
    >>> round(gpukit.mantel([1, 3, 7, 2, 6, 4], [2, 3, 4, 1, 2, 1]).r, 3)
    0.529
    """
    from scipy.spatial.distance import is_valid_y, squareform

    given = [np.asarray(one, np.float64) for one in (first, second)]
    rows = [m[np.triu_indices(len(m), 1)] if m.shape == m.shape[:1] * 2 != () else m for m in given]
    if rows[0].shape != rows[1].shape or not is_valid_y(rows[0]) or len(rows[0]) < 3:
        raise InputError(
            "Mantel's test needs two square or condensed sets of distances between the same three "
            f"items or more; got the shapes {given[0].shape} and {given[1].shape}."
        )
    if not np.isfinite(rows).all() or np.isnan(both := patterns(rows, spearman)).any():
        raise InputError("Mantel's test needs distances that are finite, and not all equal.")
    square, r, rng = squareform(both[1]), float(both[0] @ both[1]), np.random.default_rng(seed)
    orders = (rng.permutation(len(square)) for _ in range(permutations))
    draws = [both[0] @ squareform(square[np.ix_(at, at)], checks=False) for at in orders]
    return Mantel(r, float(np.mean(np.array([r, *draws]) >= r - 1e-12)))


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
