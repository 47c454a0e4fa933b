"""What centrality would be if each channel kept its spread, and none drove another."""

import numpy as np
from numpy.typing import NDArray

from gpukit.networks.checks import Floats
from gpukit.networks.contrasts import correlation
from gpukit.networks.dbn import Regression, usable
from gpukit.networks.summaries import Ranking

#: The fewest steps of a block whose channels can be shifted clear of each other.
SHORTEST_BLOCK = 48
_ROTATIONS = 2


def shifted_shares(
    block: Floats, regression: Regression, ranking: Ranking, rng: np.random.Generator
) -> Floats:
    """Centralities (2, n) of a `block` (steps, n), and with each channel rotated in time.

    They are those of its mean network, as multiples of their own mean; NaN if it is mostly masked.
    """
    rows = np.nan_to_num(block[usable(block)])
    steps, n = rows.shape
    if steps < max(len(block) / 2, 2):
        return np.full((2, n), np.nan)

    def shares(features: Floats) -> Floats:
        total = sum(part.sum(axis=0) for _, part in regression.batches(features, 1, steps))
        ranks = ranking.of(np.asarray(total) / (steps - 1))
        return ranks / (ranks.mean() or 1)

    # Shifts that are evenly spaced leave the fewest pairs nearly in step.
    turns = [rng.permutation(n) * steps // n for _ in range(_ROTATIONS)]
    turned = [rows[(np.arange(steps)[:, None] + turn) % steps, np.arange(n)] for turn in turns]
    return np.stack([shares(rows), np.mean([shares(one) for one in turned], axis=0)])


def across_trials(
    features: Floats, conditions: NDArray[np.intp], rng: np.random.Generator
) -> Floats:
    """`features` (trials, steps, n) with each channel dealt anew among its condition's trials.

    A channel keeps its response to the event, in level and in spread.
    """
    dealt = np.empty_like(features)
    for own in (np.flatnonzero(conditions == one) for one in np.unique(conditions)):
        for channel in range(features.shape[2]):
            dealt[own, :, channel] = features[rng.permutation(own), :, channel]
    return dealt


def spread_correlation(ranks: Floats, features: Floats) -> float:
    """r over channels, of mean centrality with the spread of power from one step to the next.

    Both are (..., steps, n), and may hold NaN. The r is NaN if too little is left.
    """
    n = ranks.shape[-1]
    ranks, moves = ranks.reshape(-1, n), np.diff(features, axis=-2).reshape(-1, n)
    known = (np.isfinite(ranks).sum(axis=0) > 1) & (np.isfinite(moves).sum(axis=0) > 1)
    if known.sum() < 3:
        return np.nan
    mean, spread = np.nanmean(ranks[:, known], axis=0), np.nanstd(moves[:, known], axis=0)
    return float(correlation(mean, spread))
