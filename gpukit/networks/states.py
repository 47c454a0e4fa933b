"""The states of a task: k-means, a hidden Markov model, and matching (Newman 2016, §6.3.4)."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.clustering import kmeans, nearest
from gpukit.errors import InputError, missing_extra
from gpukit.networks.checks import Floats, floats, one_of

if TYPE_CHECKING:
    from hmmlearn.hmm import GaussianHMM


Labels = NDArray[np.int32]

COUNTS = tuple(range(2, 9))
# Steps that are near each other are nearly copies, so more rows than this add only time.
_MOST_ROWS = 2000
_SELF_TRANSITION = 0.9


def nmi(first: ArrayLike, second: ArrayLike) -> float:
    """2 I(a; b) / (H(a) + H(b)) of two labelings."""
    from sklearn.metrics import normalized_mutual_info_score

    return float(normalized_mutual_info_score(first, second))


def occupancy(labels: Labels, k: int) -> Floats:
    """The share of trials (steps, k) in each state, for `labels` (trials, steps) from 1."""
    return (labels[..., None] == np.arange(1, k + 1)).mean(axis=0)


@dataclass(frozen=True)
class TaskStates:
    """States of features (trials, steps, n).

    Attributes
    ----------
    centroids : array (k, n)
        Each state's mean features.
    labels : int array (trials, steps)
        From 1, as `gpukit.transition_matrix` takes them.
    counts, disagreement : arrays (n_counts,) and (n_counts, repeats)
        1 − NMI between two halves' clusterings, for each number of states that was tried.
    null : array (n_counts, repeats)
        The same for a Gaussian with the features' covariance, which has no states.
    """

    centroids: Floats
    labels: Labels
    counts: NDArray[np.int64]
    disagreement: Floats
    null: Floats

    @property
    def k(self) -> int:
        return len(self.centroids)

    @property
    def occupancy(self) -> Floats:
        return occupancy(self.labels, self.k)


def task_states(
    features: ArrayLike,
    k: int | Sequence[int] = COUNTS,
    *,
    repeats: int = 50,
    split: str = "trials",
    conditions: ArrayLike | None = None,
    components: int | None = None,
    metric: str = "euclidean",
    null: bool = True,
    seed: int = 0,
    progress: Callable[[int], None] | None = None,
) -> TaskStates:
    """Cluster the steps of trials by k-means, into the number of states that is most stable.

    Parameters
    ----------
    features : array (trials, steps, n)
        Such as z-scored power, or centralities.
    k : int or list of int
        The numbers to try; a tie goes to the larger. A single number is taken untested.
    repeats : int
        Random pairs of halves that are clustered at each number.
    split : {"trials", "rows"}
        What is dealt into halves. Overlapping windows leak between halves of rows. Cut a
        continuous recording into long blocks, and give those as trials.
    conditions : array (trials,), optional
        Choose a number for each condition, and use the smallest.
    components : int, optional
        Cluster so many principal components. The thesis tries 8.
    metric : {"euclidean", "correlation"}
        The distance between steps.
    null : bool
        Also test a Gaussian, since the rule picks a number even for noise.
    seed : int
        Of the halves and of k-means.
    progress : function, optional
        Is told of each repeat at each number.

    Returns
    -------
    TaskStates
        `labels` (trials, steps) from 1, `centroids` (k, n) and `occupancy` (steps, k).

    Examples
    --------
    >>> features = np.random.default_rng(0).normal(size=(10, 6, 2))
    >>> features[:, 3:] += 10
    >>> gpukit.networks.task_states(features, 2).labels[0].tolist()
    [1, 1, 1, 2, 2, 2]
    """
    values = floats(features, "features", "trials", "steps", "channels")
    one_of(split, "split", ("trials", "rows"))
    rows = values.reshape(-1, values.shape[2])
    space = _space(rows, components, metric).reshape(*values.shape[:2], -1)
    counts, rng = np.unique(k), np.random.default_rng(seed)
    if not len(counts) or counts[0] < min(len(counts), 2) or repeats < 1:
        raise InputError(f"Try 2 states or more, with a repeat at least; got {k} and {repeats}.")
    found: Floats = np.empty((len(counts), 0))
    noise = found
    chosen = int(counts[0])
    if len(counts) > 1:
        groups = np.zeros(len(values)) if conditions is None else np.asarray(conditions)
        if groups.shape != values.shape[:1]:
            raise InputError(f"conditions must label each of the {len(values)} trials.")
        parts = [space[groups == group] for group in np.unique(groups)]
        units = [p if split == "trials" else p.reshape(-1, 1, p.shape[2]) for p in parts]
        curves = [_disagreement(unit, counts, repeats, rng, progress) for unit in units]
        best = [len(counts) - 1 - np.median(c, axis=1).round(12)[::-1].argmin() for c in curves]
        decisive = int(np.argmin(best))
        chosen, found = int(counts[best[decisive]]), curves[decisive]
        if null:
            noise = _disagreement(_gaussian(units[decisive], rng), counts, repeats, rng, progress)
    labels, centres = kmeans(space.reshape(len(rows), -1), chosen, seed)
    centroids = np.stack([rows[labels == state + 1].mean(axis=0) for state in range(len(centres))])
    return TaskStates(centroids, labels.reshape(values.shape[:2]), counts, found, noise)


def _space(rows: Floats, components: int | None, metric: str) -> Floats:
    """Rows whose squared Euclidean distance is the one asked for."""
    one_of(metric, "metric", ("euclidean", "correlation"))
    if metric == "correlation":
        rows = rows - rows.mean(axis=1, keepdims=True)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
    if components is None:
        return rows
    from sklearn.decomposition import PCA

    if not 1 <= components <= min(rows.shape):
        raise InputError(f"components must lie from 1 to {min(rows.shape)}; got {components}.")
    return PCA(components, svd_solver="full").fit_transform(rows)


def _gaussian(units: Floats, rng: np.random.Generator) -> Floats:
    rows = units.reshape(-1, units.shape[2])
    covariance = np.atleast_2d(np.cov(rows.T))
    return rng.multivariate_normal(
        rows.mean(axis=0), covariance, units.shape[:2], check_valid="ignore", method="eigh"
    )


def _disagreement(
    units: Floats,
    counts: NDArray[np.int64],
    repeats: int,
    rng: np.random.Generator,
    progress: Callable[[int], None] | None,
) -> Floats:
    if len(units) // 2 * units.shape[1] <= counts.max():
        raise InputError(
            f"{len(units)} trial(s) of {units.shape[1]} steps cannot be split into halves that "
            f"each hold {counts.max()} states."
        )
    out = np.empty((len(counts), repeats))
    for repeat in range(repeats):
        halves = [
            units[members].reshape(-1, units.shape[2])
            for members in np.array_split(rng.permutation(len(units)), 2)
        ]
        first, second = (half[rng.permutation(len(half))[: _MOST_ROWS // 2]] for half in halves)
        for index, k in enumerate(counts.tolist()):
            seed = int(rng.integers(2**31))
            carried = nearest(second, kmeans(first, k, seed)[1])
            out[index, repeat] = max(1 - nmi(carried, kmeans(second, k, seed + 1)[0]), 0)
            if progress:
                progress(1)
    return out


@dataclass(frozen=True)
class HiddenStates:
    """A hidden Markov model with diagonal Gaussians, whose states are numbered as k-means's.

    `labels` (trials, steps) are Viterbi's, from 1; `posteriors` are (trials, steps, k); `means`
    and `variances` are (k, n); `transitions` are (from, to), for one step.
    """

    labels: Labels
    posteriors: Floats
    means: Floats
    variances: Floats
    transitions: Floats
    starts: Floats

    @property
    def occupancy(self) -> Floats:
        return occupancy(self.labels, len(self.means))

    def label(self, features: Floats) -> Labels:
        """The likeliest states of other `features` (steps, n). A row with NaN is 0, and a break."""
        whole, k = np.isfinite(features).all(axis=1), len(self.means)
        labels = np.zeros(len(features), np.int32)
        if whole.any():
            edges = np.flatnonzero(np.diff(whole, prepend=False, append=False))
            model = _model(np.full(k, 1 / k), self.transitions, self.means, self.variances)
            labels[whole] = model.predict(features[whole], edges[1::2] - edges[::2]) + 1
        return labels


def require_hmm() -> "type[GaussianHMM]":
    try:
        from hmmlearn.hmm import GaussianHMM
    except ImportError as error:
        raise missing_extra("The hidden Markov model needs hmmlearn", "networks") from error
    return GaussianHMM


def _model(starts: Floats, transitions: Floats, means: Floats, variances: Floats) -> "GaussianHMM":
    model = require_hmm()(len(means), "diag", n_iter=100, init_params="")
    model.startprob_, model.transmat_ = starts, transitions
    model.means_, model.covars_ = means, variances
    return model


def hidden_states(features: ArrayLike, states: TaskStates | int, *, seed: int = 0) -> HiddenStates:
    """Fit a hidden Markov model, starting from k-means. It needs the extra `networks`.

    Parameters
    ----------
    features : array (trials, steps, n)
        Such as z-scored power, or centralities.
    states : TaskStates or int
        The result of `task_states` on the same features, or the number of states.
    seed : int
        Of k-means, if `states` is a number.

    Returns
    -------
    HiddenStates
        `labels` (trials, steps) from 1, `posteriors` (trials, steps, k) and `transitions` (k, k).

    Examples
    --------
    >>> features = np.random.default_rng(0).normal(size=(10, 6, 2))
    >>> features[:, 3:] += 10
    >>> gpukit.networks.hidden_states(features, 2).labels[0].tolist()
    [1, 1, 1, 2, 2, 2]
    """
    values = floats(features, "features", "trials", "steps", "channels")
    start = states if isinstance(states, TaskStates) else task_states(values, states, seed=seed)
    if start.labels.shape != values.shape[:2]:
        raise InputError("The states must come from these features.")
    rows, k = values.reshape(-1, values.shape[2]), start.k
    lengths, sd = [values.shape[1]] * len(values), rows.std(axis=0)
    variances = np.stack([rows[start.labels.ravel() == s + 1].var(axis=0) for s in range(k)])
    stay = _SELF_TRANSITION if k > 1 else 1
    transitions = np.where(np.eye(k, dtype=bool), stay, (1 - stay) / max(k - 1, 1))
    model = _model(
        np.full(k, 1 / k), transitions, start.centroids, variances + 1e-3 * sd**2 + 1e-12
    )
    # A state that no step leaves would otherwise get a row of zeros.
    model.transmat_prior = 1 + 1e-9
    # It reports a fall of the likelihood in the tenth digit as a failure to converge.
    logging.getLogger("hmmlearn").addHandler(logging.NullHandler())
    model.fit(rows, lengths)
    order = match_states(start.centroids, model.means_, sd).pairs[:, 1] - 1
    return HiddenStates(
        (np.argsort(order)[model.predict(rows, lengths)] + 1)
        .astype(np.int32)
        .reshape(-1, lengths[0]),
        model.predict_proba(rows, lengths)[:, order].reshape(*values.shape[:2], k),
        model.means_[order],
        np.einsum("kii->ki", model.covars_)[order],
        model.transmat_[np.ix_(order, order)],
        model.startprob_[order],
    )


@dataclass(frozen=True)
class Matching:
    """The one-to-one pairing of two sets of states with the least total distance.

    `pairs` (m, 2) and the two arrays of `unmatched` hold states' numbers, from 1. `changes`
    (m, n) are second less first, in standard deviations, and `distances` (m,) their lengths.
    """

    pairs: NDArray[np.int64]
    distances: Floats
    changes: Floats
    unmatched: tuple[NDArray[np.int64], NDArray[np.int64]]

    @property
    def mean(self) -> float:
        return float(self.distances.mean())


def match_states(first: ArrayLike, second: ArrayLike, sd: ArrayLike = 1.0) -> Matching:
    """Pair the states of two recordings, one to one, with the least total distance.

    Parameters
    ----------
    first, second : arrays (states, n)
        Centroids over the same channels. Their numbers may differ.
    sd : float or array (n,)
        Each channel's standard deviation over both recordings.

    Returns
    -------
    Matching
        `pairs` (m, 2) of states from 1, their `distances` (m,) in units of `sd`, and `unmatched`.

    Examples
    --------
    >>> gpukit.networks.match_states([[0, 0], [5, 5]], [[5, 4], [1, 0]]).pairs.tolist()
    [[1, 2], [2, 1]]
    """
    from scipy.optimize import linear_sum_assignment

    a, b = (floats(centroids, "centroids", "states", "channels") for centroids in (first, second))
    if a.shape[1] != b.shape[1] or np.shape(sd) not in ((), a.shape[1:]):
        raise InputError(f"Centroids {a.shape} and {b.shape}, and sd, must have the same channels.")
    changes = (b - a[:, None]) / np.where(np.asarray(sd) > 0, sd, 1)
    distances = np.linalg.norm(changes, axis=2)
    i, j = linear_sum_assignment(distances)
    unmatched = np.setdiff1d(np.arange(len(a)), i) + 1, np.setdiff1d(np.arange(len(b)), j) + 1
    return Matching(np.stack([i, j], axis=1) + 1, distances[i, j], changes[i, j], unmatched)
