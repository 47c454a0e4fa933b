"""Whether some groups of units decode a movement better than others (Newman 2016, §7.4.4)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from gpukit.decoding.kalman import decode_movement
from gpukit.errors import InputError
from gpukit.networks.checks import Floats, floats, p_value

_PERMUTATIONS, _DRAWS_A_UNIT = 9999, 4


@dataclass(frozen=True)
class GroupGains:
    """Each of `groups` against the other units. Every array but `worth` is (groups,).

    Attributes
    ----------
    worth : array (n,)
        What each unit adds to r, beyond the average unit.
    gain, low, high
        The rise in r when one of the group replaces one of the others, and Welch's 95 % interval.
    p
        Two-sided, against units dealt into the groups at random; after Bonferroni.
    """

    groups: NDArray[np.generic]
    worth: Floats
    gain: Floats
    low: Floats
    high: Floats
    p: Floats


def compare_unit_groups(
    features: ArrayLike,
    target: ArrayLike,
    labels: ArrayLike,
    size: int,
    trials: ArrayLike | None = None,
    *,
    folds: int = 5,
    gap: int = 0,
    seed: int = 0,
) -> GroupGains:
    """Test whether a group's units decode better than the rest, and so than random units.

    Random subsets of all units are decoded, and r is regressed on their members. The test is across
    units: subsets share their units, so a test across subsets would part any two groups.

    Parameters
    ----------
    features, target
        As for `decode_movement`: (steps, n), and (steps,) or (steps, d).
    labels : array (n,)
        Each unit's group, such as a spike community. Find them without the target.
    size : int
        Units in a subset: fewer than n.
    trials, folds, gap
        As for `decode_movement`.
    seed : int
        Of the 4 n subsets, and of the test.

    Returns
    -------
    GroupGains
        The `groups` in sorted order, each one's `gain` in r from `low` to `high`, and its `p`.

    Examples
    --------
    >>> hand, tuned = np.sin(np.arange(200) / 10), np.repeat([1, 0], 5)
    >>> rates = np.random.default_rng(0).normal(np.outer(hand, tuned))
    >>> found = gpukit.decoding.compare_unit_groups(rates, hand, tuned, size=2, folds=2)
    >>> (found.gain > 0).tolist(), (found.p < 0.05).tolist()
    ([False, True], [True, True])
    """
    y, rng = floats(features, "features", "steps", "channels"), np.random.default_rng(seed)
    names, member, counts = np.unique(labels, return_inverse=True, return_counts=True)
    n = y.shape[1]
    if np.shape(labels) != (n,) or len(names) < 2 or counts.min() < 2 or not 1 <= size < n:
        raise InputError(
            f"Each of the {n} units needs a label, in two groups or more of two units or more, "
            f"and a subset from 1 to {n - 1} units; got {np.size(labels)} labels and size {size}."
        )
    # Runs of a shuffled ring, so that every unit is drawn equally often.
    rings = rng.permuted(np.tile(np.arange(n), (_DRAWS_A_UNIT, 1)), axis=1)
    subsets = ((rings[:, None] + np.arange(n)[:, None]) % n < size).reshape(-1, n)
    decode = partial(decode_movement, target=target, trials=trials, folds=folds, gap=gap)
    r = np.nan_to_num([decode(y[:, subset]).r.mean() for subset in subsets])
    worth = np.linalg.lstsq(subsets.astype(float), r - r.mean())[0]
    dealt = rng.permuted(np.tile(worth, (_PERMUTATIONS, 1)), axis=1)
    rows = []
    for own in (member == group for group in range(len(names))):
        gain = worth[own].mean() - worth[~own].mean()
        chance = dealt[:, own].mean(axis=1) - dealt[:, ~own].mean(axis=1)
        p = p_value((np.abs(chance) >= abs(gain) - 1e-12).sum(), _PERMUTATIONS)
        interval = stats.ttest_ind(worth[own], worth[~own], equal_var=False).confidence_interval()
        rows.append((gain, *interval, min(p * (len(names) if len(names) > 2 else 1), 1)))
    return GroupGains(names, worth, *np.array(rows).T)
