"""What the tests share: the level, and p-values that hold for a whole family of statistics."""

import numpy as np
from numpy.typing import NDArray

#: The chance of any false claim in one family of tests.
LEVEL = 0.05


def familywise(values: NDArray[np.floating]) -> NDArray[np.float64]:
    """One-sided p-values for row 0 of `values` (1 + n_null, ...), against the other rows.

    Each statistic is standardised over all rows, and compared with each row's largest (Westfall &
    Young 1993). The data is treated as one row among the rest, so the test is exact.
    """
    flat = values.reshape(len(values), -1)
    spread = flat.std(axis=0)
    varies = spread > 1e-9 * np.abs(flat).max(axis=0)
    scores = np.where(varies, flat - flat.mean(axis=0), -np.inf) / np.where(varies, spread, 1)
    largest = scores.max(axis=1)
    return (largest[:, None] >= scores[0] - 1e-9).mean(axis=0).reshape(values.shape[1:])


def exceeded(
    value: float | NDArray[np.floating], null: NDArray[np.floating]
) -> NDArray[np.float64]:
    """One-sided p-values of `value` against the rows of `null`."""
    return (1 + np.sum(null >= value - 1e-12, axis=0)) / (1 + len(null))


def mean_interval(values: NDArray[np.floating], level: float = LEVEL) -> NDArray[np.float64]:
    """The mean of independent rows, and the ends of Student's interval: infinite for one row."""
    from scipy.stats import t

    n, mean = len(values), values.mean(axis=0)
    margin = t.isf(level / 2, n - 1) * values.std(axis=0, ddof=1) / n**0.5 if n > 1 else np.inf
    return np.array([mean, mean - margin, mean + margin])


def share_interval(hits: NDArray[np.bool_], pieces: NDArray[np.integer]) -> list[float]:
    """The share of `hits`, and the ends of its Jeffreys interval.

    Frames of one of the `pieces` count as one observation, weighted by its length (Kish 1965).
    """
    from scipy.stats import beta

    share, lengths = float(hits.mean()), np.unique(pieces, return_counts=True)[1].astype(float)
    n = lengths.sum() ** 2 / np.square(lengths).sum()
    low, high = beta.ppf([LEVEL / 2, 1 - LEVEL / 2], share * n + 0.5, (1 - share) * n + 0.5)
    return [share, min(low, share), max(high, share)]
