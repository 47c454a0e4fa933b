"""Linear discriminants on random subsets of chosen channels (Newman 2016, §5.3.7)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from gpukit.backends.threads import slices
from gpukit.decoding.schedule import Folding, Indices, Schedule, splits
from gpukit.errors import InputError
from gpukit.networks.checks import Floats, floats, p_value
from gpukit.networks.contrasts import ALPHA, t_values

# Chooses channels, as a mask or as numbers, from the training trials' numbers and classes.
Pool = Callable[[Indices, Indices], NDArray[np.integer | np.bool_]]

_BATCH_VALUES = 2**21


def predict(train: Floats, classes: Indices, test: Floats) -> Indices:
    """Classes (models, rows) of `test` (models, rows, features), for many small models at once.

    Each is scikit-learn's ``LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")`` after a
    ``StandardScaler``, fitted on `train` (models, rows, features) and its `classes` (rows,).
    """
    centre, scale = train.mean(axis=1, keepdims=True), _scale(train)
    train, test = (train - centre) / scale, (test - centre) / scale
    present, counts = np.unique(classes, return_counts=True)
    priors, members = counts / counts.sum(), [train[:, classes == one] for one in present]
    means = np.stack([rows.mean(axis=1) for rows in members], axis=2)
    covariance = sum(prior * _shrunk(rows) for prior, rows in zip(priors, members, strict=True))
    # Two trials of a class leave nothing to shrink by, and then the covariance can be singular.
    weights = np.linalg.solve(covariance + 1e-10 * np.eye(train.shape[2]), means)
    offsets = np.log(priors) - (means * weights).sum(axis=1, keepdims=True) / 2
    return present[(test @ weights + offsets).argmax(axis=2)]


def _scale(rows: Floats) -> Floats:
    sd = rows.std(axis=1, keepdims=True)
    return np.where(sd > 1e-14 * np.abs(rows[:, :1]), sd, 1)


def _shrunk(rows: Floats) -> Floats:
    """Ledoit and Wolf's covariance, shrunk as a correlation."""
    _, m, n = rows.shape
    scale = _scale(rows)
    z = (rows - rows.mean(axis=1, keepdims=True)) / scale
    sample = z.mT @ z / m
    target = np.einsum("kii->k", sample)[:, None, None] / n * np.eye(n)
    distance = ((sample - target) ** 2).sum(axis=(1, 2))
    noise = (((z**2).sum(axis=2) ** 2).mean(axis=1) - (sample**2).sum(axis=(1, 2))) / m
    share = (np.clip(noise, 0, distance) / distance.clip(1e-300))[:, None, None]
    return ((1 - share) * sample + share * target) * scale * scale.mT


def modulated(changes: Floats, threshold: float | None = None, sd: Floats | None = None) -> Pool:
    """The pool of channels whose `changes` from baseline (trials, n) stand out in some class.

    The rule is a t-test at 0.05 after Bonferroni; or a mean change beyond `threshold` times the
    baseline's deviation `sd` (trials, n). Either sees the training trials alone.
    """

    def choose(train: Indices, classes: Indices) -> NDArray[np.bool_]:
        parts = [changes[train[classes == one]] for one in np.unique(classes)]
        if threshold is not None:
            unit = 1 if sd is None else np.sqrt((sd[train] ** 2).mean(axis=0))
            return np.max([np.abs(part.mean(axis=0)) for part in parts], axis=0) > threshold * unit
        p = [2 * stats.t.sf(np.abs(t_values(part)), len(part) - 1) for part in parts]
        return np.min(p, axis=0) * np.size(p) <= ALPHA

    return choose


@dataclass(frozen=True)
class Decoded:
    """Cross-validated classes.

    Attributes
    ----------
    classes, predicted : arrays (k,) and (trials,)
        The labels in sorted order, and each trial's as decoded from all channels.
    score, shuffled, p : float, array (permutations,), float
        That decoder's balanced accuracy, whose chance is 1 / k; the same with shuffled labels;
        and the permutation p.
    accuracy : array (pools, sizes, draws)
        Balanced, for random subsets of each pool. NaN beyond the pool's median size.
    chosen : array (pools, n)
        The share of folds in which a channel was in a pool.
    """

    classes: NDArray[np.generic]
    predicted: NDArray[np.generic]
    score: float
    shuffled: Floats
    p: float
    pools: list[str]
    sizes: NDArray[np.int64]
    accuracy: Floats
    chosen: Floats


def decode_classes(
    features: ArrayLike,
    labels: ArrayLike,
    pools: Mapping[str, Pool] | None = None,
    *,
    sizes: Sequence[int] | None = None,
    draws: int = 100,
    folds: int = 10,
    groups: ArrayLike | None = None,
    spans: ArrayLike | None = None,
    permutations: int = 199,
    seed: int = 0,
) -> Decoded:
    """Cross-validate a linear discriminant with shrinkage, on all channels and on random subsets.

    Parameters
    ----------
    features : array (trials, n)
        One value a channel, in any unit.
    labels : array (trials,)
        Each trial's class. There must be two classes or more, with three trials each.
    pools : dict, optional
        Besides "all": name to a function that is given a fold's training rows and their classes,
        and returns the channels to draw from.
    sizes : list of int, optional
        Channels in a subset. By default 1, 2, 4, … up to 32.
    draws, folds : int
        The number of subsets of each size, and of stratified folds.
    groups : array (trials,), optional
        Rows that stay together in folds and shuffles, such as the bins of one trial.
    spans : array (trials, 2), optional
        In place of `groups`: each trial's start and stop, in order of time. Then no fold trains on
        a sample or a block of trials that it tests, and labels move only among neighbours, so that
        `p` allows for drift.
    permutations, seed : int
        The number of shuffles of the labels; the seed of those, the folds and the subsets.

    Returns
    -------
    Decoded
        The balanced accuracy `score` from 0 to 1, its `p`, the `predicted` labels (trials,), and
        the subsets' `accuracy` (pools, sizes, draws).

    Examples
    --------
    >>> labels = np.repeat([0, 1], 10)
    >>> features = np.random.default_rng(0).normal(size=(20, 2)) + 8 * labels[:, None]
    >>> found = gpukit.decoding.decode_classes(features, labels, draws=2, permutations=19)
    >>> found.score, found.p
    (1.0, 0.05)
    """
    rows = floats(features, "features", "trials", "channels")
    if np.shape(labels) != rows.shape[:1] or (
        groups is not None and np.shape(groups) != rows.shape[:1]
    ):
        raise InputError(f"Each of the {len(rows)} rows needs one label, and one group if any has.")
    names, classes = np.unique(labels, return_inverse=True)
    n, rng = rows.shape[1], np.random.default_rng(seed)
    counts = np.array([s for s in (2 ** np.arange(6) if sizes is None else sizes) if 1 <= s <= n])
    choosers: dict[str, Pool] = {"all": lambda *_: np.arange(n), **(pools or {})}
    folding = splits(labels, folds, seed, groups)
    if spans is not None and groups is not None:
        raise InputError("Give groups or spans, not both.")
    if schedule := None if spans is None else Schedule(classes, spans):
        folding = schedule.folds(classes, folds, seed)
    accuracy = np.zeros((len(choosers), len(counts), draws))
    chosen = np.zeros((len(choosers), len(folding), n), bool)
    worth = 1 / (len(names) * np.bincount(classes))[classes]
    # A draw ranks the channels once, so that it means much the same subset in every fold.
    priority = rng.random((draws, n))
    for index, choose in enumerate(choosers.values()):
        for fold, (train, test) in enumerate(folding):
            chosen[index, fold, choose(train, classes[train])] = True
            pool = np.flatnonzero(chosen[index, fold])
            ranked = pool[priority[:, pool].argsort(axis=1)]
            for at, size in enumerate(counts):
                if not len(pool):
                    accuracy[index, at] += worth[test].sum() / len(names)
                    continue
                # Every draw of a whole pool is the same.
                whole, most = size >= len(pool), _BATCH_VALUES // (max(len(rows), size) * size)
                for part in slices(1 if whole else draws, max(most, 1)):
                    subsets = rows[:, ranked[part, :size]].swapaxes(0, 1)
                    found = predict(subsets[:, train], classes[train], subsets[:, test])
                    hits = (found == classes[test]) @ worth[test]
                    accuracy[index, at, slice(None) if whole else part] += hits
    accuracy[counts > np.median(chosen.sum(axis=2), axis=1)[:, None]] = np.nan

    predicted = _held_out(rows, classes, folding)
    score = balanced(predicted, classes)

    def score_of(mixed: Indices) -> float:
        own = schedule.folds(mixed, folds, seed) if schedule else splits(mixed, folds, seed, groups)
        return balanced(_held_out(rows, mixed, own), mixed)

    if schedule:
        shuffled, p = schedule.test(score_of, permutations, rng)
    else:
        ids = np.arange(len(rows)) if groups is None else groups
        _, firsts, units = np.unique(ids, return_index=True, return_inverse=True)
        mixes = (rng.permutation(classes[firsts])[units] for _ in range(permutations))
        shuffled = np.array([score_of(mixed) for mixed in mixes])
        p = float(p_value((shuffled >= score - 1e-12).sum(), permutations))
    shares = chosen.mean(axis=1)
    return Decoded(
        names, names[predicted], score, shuffled, p, list(choosers), counts, accuracy, shares
    )


def _held_out(rows: Floats, classes: Indices, folding: Folding) -> Indices:
    predicted = np.empty_like(classes)
    for train, test in folding:
        predicted[test] = predict(rows[None, train], classes[train], rows[None, test])[0]
    return predicted


def balanced(predicted: Indices, classes: Indices) -> float:
    """The mean over classes of the share that is right."""
    return float(np.mean(np.bincount(classes, predicted == classes) / np.bincount(classes)))
