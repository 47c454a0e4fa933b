"""What `gpukit curves` claims of its control, from arrays."""

import numpy as np
from numpy.typing import NDArray

from gpukit.methods.weighing import Floats, resampled, weighed
from gpukit.validation.verdicts import Finding

# Adjusted Rand indices under which states are lost, and from which they are the same.
_LOST, _SAME = 0.2, 0.7


def timing_finding(
    states: NDArray[np.integer], shifted: NDArray[np.integer], coarser: Floats, distinct: bool
) -> Finding:
    """Whether `states` (windows,) differ from those of `shifted` channels.

    `coarser` holds the adjusted Rand index of each cut from 2 states up to theirs. Power may
    explain a coarse cut, whose needless parts are then lost as noise is.
    """
    lost, low, high = resampled(lambda rows: 1 - _rand(states, shifted, rows), len(states), 0)
    return weighed(
        "States beyond power. What is lost of them when each channel is shifted in time, as 1 less "
        "the adjusted Rand index",
        (lost, low, high),
        "states of the channels' power and means alone",
        "a shared reference, or one source that several channels see",
        found=low > 1 - _LOST and coarser.max() < _LOST,
        absent=high < 1 - _SAME,
        reason="power and means may explain some of them, and --zscore compares shapes alone",
        obstacle="" if distinct or high < 1 - _SAME else "cuts through one cloud are lost as well",
    )


def _rand(first: NDArray[np.integer], second: NDArray[np.integer], rows: NDArray[np.intp]) -> float:
    """The adjusted Rand index of `rows`, of which one that is drawn twice is no pair."""
    table, copies = np.zeros((first.max() + 1, second.max() + 1)), (np.bincount(rows) ** 2).sum()
    np.add.at(table, (first[rows], second[rows]), 1)
    both, a, b, n = (
        (m**2).sum() - copies for m in (table, table.sum(0), table.sum(1), table.sum())
    )
    most = (a + b) / 2 - a * b / n if n else 0
    return float((both - a * b / n) / most) if most else 1.0
