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
