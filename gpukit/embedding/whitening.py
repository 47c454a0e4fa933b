"""The robust preset's whitening: a few coordinates in which what lasts outweighs what flickers.

Noise is what changes within two seconds. Each feature is divided by its own noise, the leading
principal components are kept, and these are turned and scaled so that their noise is white. That
is slow feature analysis (Wiskott & Sejnowski 2002), and it needs no labels.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.threads import in_parallel, slices
from gpukit.backends.whitener import Whitener

Rows = NDArray[np.float32]

#: Seconds between the levels that a whitening is fitted on, and between the two of a pair.
STRIDE_S, LAG_S = 0.5, 2.0
_COMPONENTS = 24
#: The most coordinates that a whitened frame has.
WIDTH = _COMPONENTS + 1
_ROWS_A_COMPONENT = 4
# A second of Gaussian noise varies this much at least. What is steadier is hum, not brain.
_LEAST_NOISE = 0.08
# The share of the mean noise that is added in every direction, against overfitting.
_RIDGE = 0.3
_LEAST_SIGNAL = 0.05
_FOLDS = 3
_USUAL = 0.99
_SPARE_AXES, _POWER_STEPS = 10, 3
_PIECE_ROWS = 256


class Whitening(Whitener):
    """A `Whitener` that is fitted to a recording."""

    @classmethod
    def fit(
        cls, levels: Rows, times: NDArray[np.float64], *, outside: bool = True, threads: int = 1
    ) -> "Whitening":
        """From `levels` at ascending `times` in seconds. Times far apart mark a break.

        Without `outside`, the last coordinate is always zero, and the fit takes half the time.
        """
        from scipy.linalg import eigh

        first, second = _pairs(times)
        centre = _mean(lambda rows: levels[rows], len(levels), threads)
        # For Gaussian noise this is its standard deviation; outliers move it less.
        noise = _mean(
            lambda at: np.abs(levels[second[at]] - levels[first[at]]), len(first), threads
        )
        noise *= np.float32(np.sqrt(np.pi) / 2)
        noise = np.maximum(noise, _LEAST_NOISE)
        standard = _standard(levels, centre, noise)
        n = min(_COMPONENTS, max(len(levels) // _ROWS_A_COMPONENT, 2))
        axes = _leading(standard, n)

        scores = (standard @ axes).astype(np.float64)
        steps = scores[second] - scores[first]
        flicker = steps.T @ steps / (2 * len(steps))
        unit = max(np.trace(flicker) / len(flicker), 1e-6)
        ridge = _RIDGE * unit * np.eye(len(flicker))
        total, turn = eigh(scores.T @ scores / len(scores), flicker + ridge)
        # Each coordinate keeps the variance of its lasting part alone.
        lasting = 1 - np.diag(turn.T @ flicker @ turn) / np.maximum(total, 1e-12)
        mixing = (turn * np.sqrt(lasting.clip(_LEAST_SIGNAL)))[:, ::-1]
        limits = np.array(
            [_usual_limit(standard, n, threads) if outside else np.inf, unit], np.float32
        )
        return cls(centre, noise, axes, np.ascontiguousarray(mixing, np.float32), limits)


def _pairs(times: NDArray[np.float64]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Rows that lie `LAG_S` apart; or, where the stretches are too short for that, neighbours."""
    first = np.arange(len(times))
    second = np.searchsorted(times, times + 0.9 * LAG_S).clip(max=len(times) - 1)
    near = np.abs(times[second] - times - LAG_S) < LAG_S / 2
    if 4 * near.sum() >= len(times):
        return first[near], second[near]
    return first, np.roll(first, -1)


def _mean(read: Callable[[slice], Rows], n: int, threads: int) -> Rows:
    """Of each column of the `n` rows that `read` gives, less NaN."""

    def add_up(part: slice) -> NDArray[np.float64]:
        rows = read(part)
        lost = np.isnan(rows)
        if not lost.any():
            return np.array([rows.sum(axis=0, dtype=np.float64), np.full(rows.shape[1], len(rows))])
        return np.array([np.nansum(rows, axis=0, dtype=np.float64), len(rows) - lost.sum(axis=0)])

    sums, seen = np.sum(in_parallel(add_up, slices(n, _PIECE_ROWS), threads), axis=0)
    return (sums / np.maximum(seen, 1)).astype(np.float32)


def _standard(levels: Rows, centre: Rows, noise: Rows) -> Rows:
    standard = levels - centre
    standard /= noise
    standard[np.isnan(standard)] = 0
    return standard


def _split(standard: Rows, axes: Rows) -> tuple[Rows, Rows]:
    """Scores along `axes`, and the squared length of what is left."""
    scores = standard @ axes
    return scores, np.einsum("ij,ij->i", standard, standard) - np.square(scores).sum(axis=1)


def _leading(standard: Rows, n: int) -> Rows:
    """The first `n` right singular vectors, as columns (Halko, Martinsson & Tropp 2011).

    They are those of scikit-learn's `randomized_svd`, which takes longer to import than to run.
    """
    from scipy.linalg import lu

    n, wide = min(n, *standard.shape), len(standard) < standard.shape[1]
    tall = standard.T if wide else standard
    basis = np.random.RandomState(0).normal(size=(tall.shape[1], n + _SPARE_AXES))
    basis = basis.astype(tall.dtype)
    for matrix in (tall, tall.T) * _POWER_STEPS:
        basis = lu(matrix @ basis, permute_l=True, check_finite=False)[0]
    basis = np.linalg.qr(tall @ basis)[0]
    turn, _, right = np.linalg.svd(basis.T @ tall, full_matrices=False)
    scores, axes = (right.T, basis @ turn) if wide else (basis @ turn, right.T)
    signs = np.sign(scores[np.abs(scores).argmax(axis=0), np.arange(scores.shape[1])])
    return np.ascontiguousarray((axes * signs)[:, :n], np.float32)


def _usual_limit(standard: Rows, n: int, threads: int) -> float:
    """How far frames lie from axes that were fitted without them: their own flatter them."""

    def distances(rows: NDArray[np.intp]) -> Rows:
        others = standard[np.delete(every, rows)[::2]]
        others -= (shift := others.mean(axis=0))
        axes, parts = _leading(others, n), slices(len(rows), _PIECE_ROWS)
        return np.concatenate([_split(standard[rows[at]] - shift, axes)[1] for at in parts])

    every = np.arange(len(standard))
    folds = [rows for rows in np.array_split(every, _FOLDS) if 0 < len(rows) < len(every)]
    left = in_parallel(distances, folds, threads)
    usual = np.quantile(np.concatenate(left), _USUAL) if left else 0
    # Where the axes span everything, only rounding is left.
    return float(max(usual, 1))
