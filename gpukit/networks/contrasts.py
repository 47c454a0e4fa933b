"""Centrality against its baseline, and between conditions (Newman 2016, §5.3.5, §5.3.6)."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from gpukit.backends.threads import slices
from gpukit.errors import InputError
from gpukit.networks.checks import Floats, floats, p_value

ALPHA = 0.05
_BATCH_VALUES = 2**20


@dataclass(frozen=True)
class Change:
    """Tests across trials of each step and channel against its own trial's baseline.

    Attributes
    ----------
    mean, t, p : arrays (steps, n)
        The mean change, its t, and the two-sided p after Benjamini and Hochberg.
    significant : bool array (steps, n)
    rise_p : array (n,)
        For a rise of each channel, at one step or on average, after Bonferroni. Centralities sum
        to 1 and one in twenty discoveries may be false, so `significant` alone names no driver.
    """

    mean: Floats
    t: Floats
    p: Floats
    significant: NDArray[np.bool_]
    rise_p: Floats
    alpha: float

    @property
    def central(self) -> NDArray[np.bool_]:
        """The thesis's central set (n,): significant at any step, whether up or down."""
        return np.asarray(self.significant.any(axis=0))

    @property
    def risen(self) -> NDArray[np.bool_]:
        """The channels (n,) whose values rose: for out-centrality, the drivers."""
        return self.rise_p <= self.alpha


def against_baseline(values: ArrayLike, baseline: ArrayLike, alpha: float = ALPHA) -> Change:
    """Test each step and channel, across trials, against its own trial's baseline.

    Parameters
    ----------
    values, baseline : arrays (trials, steps, n)
        Centralities or power, of the same trials. Their numbers of steps may differ.
    alpha : float
        The level of significance.

    Returns
    -------
    Change
        `mean` (in the unit of `values`), `t`, `p` and `significant`, each (steps, n); and `risen`
        (n,), the channels whose values rose.

    Examples
    --------
    >>> before, after = np.random.default_rng(0).normal(size=(2, 20, 5, 3))
    >>> after[..., 1] += 2
    >>> gpukit.networks.against_baseline(after, before).risen.tolist()
    [False, True, False]
    """
    values = floats(values, "values", "trials", "steps", "channels")
    baseline = floats(baseline, "baseline", "trials", "steps", "channels")
    if len(values) < 2 or baseline.shape[::2] != values.shape[::2] or not baseline.size:
        raise InputError(
            "The test needs two trials or more, each with a baseline of the same channels; got "
            f"the shapes {values.shape} and {baseline.shape}."
        )
    changes = values - baseline.mean(axis=1, keepdims=True)
    t, freedom = t_values(changes), len(changes) - 1
    p = stats.false_discovery_control(2 * stats.t.sf(np.abs(t), freedom), axis=None)
    brief = stats.t.sf(t.max(axis=0), freedom) * t.size
    lasting = stats.t.sf(t_values(changes.mean(axis=1)), freedom) * t.shape[1]
    rise = np.minimum(2 * np.minimum(brief, lasting), 1)
    p = p.reshape(t.shape)
    return Change(changes.mean(axis=0), t, p, p <= alpha, rise, alpha)


def t_values(changes: Floats) -> Floats:
    """One-sample t over the first axis; 0 where nothing differs from zero."""
    return _t(changes.sum(axis=0), (changes**2).sum(axis=0), len(changes))


def _t(total: Floats, squares: Floats, count: int) -> Floats:
    variance = np.maximum(count * squares - total**2, 1e-300) / (count - 1)
    return total / np.sqrt(variance)


def correlation(first: Floats, second: Floats, axis: int = 0) -> Floats:
    """Pearson's r along `axis`; NaN, without a warning, where either is constant."""
    a, b = (x - x.mean(axis=axis, keepdims=True) for x in (first, second))
    with np.errstate(invalid="ignore", divide="ignore"):
        return (a * b).sum(axis=axis) / np.sqrt((a * a).sum(axis=axis) * (b * b).sum(axis=axis))


def jaccard(first: NDArray[np.bool_], second: NDArray[np.bool_]) -> Floats:
    """The distance between sets given as masks (..., n). Two empty sets are 0 apart."""
    return (first ^ second).sum(axis=-1) / np.maximum((first | second).sum(axis=-1), 1)


@dataclass(frozen=True)
class Comparison:
    """Matrices (conditions, conditions), with permutation p-values after Bonferroni.

    `distance` is Jaccard's, between central sets; `correlation` is between the mean maps. For
    these two, `excess` (2, conditions, conditions) is how much more the conditions differ than
    shuffled trials do, and `margin` is the half-width of its 95 % interval.
    """

    conditions: list[object]
    distance: Floats
    distance_p: Floats
    correlation: Floats
    correlation_p: Floats
    excess: Floats
    margin: Floats


def compare_conditions(
    changes: ArrayLike, labels: ArrayLike, permutations: int = 5000, *, seed: int = 0
) -> Comparison:
    """Compare each pair of conditions by shuffling their trials.

    Parameters
    ----------
    changes : array (trials, steps, n)
        Single trials' centralities, less their own baseline's mean.
    labels : array (trials,)
        Each trial's condition.
    permutations, seed : int
        The number of shuffles, and their seed.

    Returns
    -------
    Comparison
        The `conditions`; the Jaccard `distance` of their central sets and the `correlation` of
        their mean maps; and `distance_p` and `correlation_p`. Each is (conditions, conditions).

    Examples
    --------
    >>> changes = np.random.default_rng(0).normal(size=(20, 5, 3))
    >>> changes[:10, :, 0] += 3
    >>> changes[10:, :, 2] += 3
    >>> found = gpukit.networks.compare_conditions(changes, ["hand"] * 10 + ["foot"] * 10, 99)
    >>> found.conditions, bool(found.correlation_p[0, 1] < 0.05)
    (['hand', 'foot'], True)
    """
    changes, labels = floats(changes, "changes", "trials", "steps", "channels"), np.asarray(labels)
    conditions = list(dict.fromkeys(labels.tolist()))
    if labels.shape != changes.shape[:1] or np.unique(labels, return_counts=True)[1].min() < 2:
        raise InputError("Each trial needs a label, and each condition two trials or more.")
    k, rng = len(conditions), np.random.default_rng(seed)
    distance, likeness, p = np.zeros((k, k)), np.eye(k), np.ones((2, k, k))
    excess, margin = np.zeros((2, 2, k, k))
    pairs = list(combinations(range(k), 2))
    for i, j in pairs:
        pooled = np.isin(labels, [conditions[i], conditions[j]])
        first = labels[pooled] == conditions[i]
        shuffled = rng.permuted(np.tile(first, (permutations, 1)), axis=1)
        d, r = _statistics(changes[pooled], np.vstack([first, shuffled]))
        extreme = np.array([(d[1:] >= d[0]).sum(), (~(r[1:] > r[0] + 1e-12)).sum()])
        distance[[i, j], [j, i]], likeness[[i, j], [j, i]] = d[0], r[0]
        p[:, i, j] = p[:, j, i] = np.minimum(len(pairs) * p_value(extreme, permutations), 1)
        apart = np.nan_to_num([d, -r])
        excess[:, i, j] = excess[:, j, i] = apart[:, 0] - apart[:, 1:].sum(1) / max(permutations, 1)
        margin[:, i, j] = margin[:, j, i] = stats.norm.isf(ALPHA / 2) * apart.std(axis=1)
    return Comparison(conditions, distance, p[0], likeness, p[1], excess, margin)


def _statistics(changes: Floats, in_first: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """The distance and the correlation for each split of the trials, `in_first` (splits, trials).

    Sums over a group are matrix products, and the step-up rule needs only critical values of t.
    """
    cells = changes.reshape(len(changes), -1)
    squares, m = cells**2, cells.shape[1]
    sizes = int(in_first[0].sum()), int((~in_first[0]).sum())
    critical = [stats.t.isf(ALPHA * np.arange(m, 0, -1) / m / 2, size - 1) for size in sizes]
    distances, correlations = np.empty((2, len(in_first)))
    for part in slices(len(in_first), max(_BATCH_VALUES // m, 1)):
        sets, totals = [], []
        for members, size, limits in zip(
            (in_first[part], ~in_first[part]), sizes, critical, strict=True
        ):
            totals.append(members @ cells)
            t = np.abs(_t(totals[-1], members @ squares, size))
            ordered = np.sort(t, axis=1)
            least = np.where(ordered >= limits, ordered, np.inf).min(axis=1, keepdims=True)
            sets.append(t.reshape(-1, *changes.shape[1:]).max(axis=1) >= least)
        distances[part], correlations[part] = jaccard(*sets), correlation(totals[0], totals[1], 1)
    return distances, correlations
