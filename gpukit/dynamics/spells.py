"""Spells in which most frames exceed a threshold."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gpukit.dynamics.sequences import visits


def spells_above(
    chunks: Iterable[NDArray[np.floating]], threshold: float, bounds: NDArray[np.int64], step: int
) -> tuple[int, NDArray[np.int64]]:
    """How many values exceed `threshold`, and each spell's first frame and stop: (n, 2).

    A spell is a run of blocks of `step` frames, in each of which most finite values exceed it.
    Segments begin at `bounds`, whose last item is the number of frames, and no spell joins two.
    """
    firsts = np.concatenate([np.arange(a, b, step) for a, b in pairwise(bounds)])
    above, valid, done = np.zeros(len(firsts)), np.zeros(len(firsts)), 0
    for values in chunks:
        low, high = np.searchsorted(firsts, [done, done + len(values) - 1], side="right")
        cuts = (firsts[low - 1 : high] - done).clip(0)
        above[low - 1 : high] += np.add.reduceat(values > threshold, cuts, dtype=np.int64)
        valid[low - 1 : high] += np.add.reduceat(np.isfinite(values), cuts, dtype=np.int64)
        done += len(values)
    blocks = (2 * above > valid).astype(np.uint8), np.searchsorted(bounds, firsts, side="right")
    runs = np.concatenate([runs[runs["state"] > 0] for runs in visits([blocks])])
    ends = np.column_stack([runs["first"], runs["first"] + runs["length"]])
    return int(above.sum()), np.append(firsts, done)[ends]
