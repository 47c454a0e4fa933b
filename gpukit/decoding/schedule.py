"""Folds and shuffles that respect when the trials took place."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from gpukit.errors import InputError
from gpukit.networks.checks import Floats, floats, p_value

Indices = NDArray[np.intp]
Folding = list[tuple[Indices, Indices]]

# Two classes can trade places within fewer rounds in under 20 ways that differ.
_FEWEST_ROUNDS = 6
_TRIALS_A_CLASS, _BLOCKED_P = 4, 0.02


def splits(labels: ArrayLike, folds: int, seed: int, groups: ArrayLike | None = None) -> Folding:
    """Training and test rows of stratified folds: no more than the rarest class can fill."""
    from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

    labels = np.asarray(labels)
    units = labels if groups is None else labels[np.unique(groups, return_index=True)[1]]
    names, counts = np.unique(units, return_counts=True)
    if len(names) < 2 or counts.min() < 3 or folds < 2:
        held = ", ".join(f"{count} of {name}" for name, count in zip(names, counts, strict=True))
        raise InputError(
            f"Decoding needs two folds, and two classes with three trials each; there are {held}."
        )
    kind = StratifiedKFold if groups is None else StratifiedGroupKFold
    folding = kind(min(folds, counts.min()), shuffle=True, random_state=seed % 2**32)
    return list(folding.split(labels, labels, groups))


class Schedule:
    """The `classes` (trials,), from 0, of trials in order of time, which cover `spans` (trials, 2).

    A round is a few neighbouring trials; or, where the classes come in blocks, as many neighbouring
    blocks as there are classes. Labels move only within a round, so a drift or a step in gain
    favours the moved labels as much as the true ones.

    Attributes
    ----------
    blocked : bool
        The class changes less often than in a random order.
    n_blocks : int
        Runs of trials of one class.
    """

    def __init__(self, classes: Indices, spans: ArrayLike) -> None:
        self.classes, self._spans = classes, floats(spans, "spans", "trials", "2")
        n, k = len(classes), int(classes.max()) + 1
        if self._spans.shape != (n, 2) or (np.diff(self._spans, axis=0) < 0).any():
            raise InputError(f"spans must give each of the {n} trials' start and stop, in order.")
        self._block = np.cumsum(np.diff(classes, prepend=classes[0]) != 0)
        self.n_blocks, counts = int(self._block[-1]) + 1, np.bincount(classes)
        shuffled = np.random.default_rng(0).permuted(np.tile(classes, (999, 1)), axis=1)
        changes = np.count_nonzero(np.diff(shuffled), axis=1)
        self.blocked = bool(np.mean(changes < self.n_blocks) < _BLOCKED_P)
        unit, size = (self._block, k) if self.blocked else (np.arange(n), _TRIALS_A_CLASS * k)
        self._round = np.minimum(unit // size, max((unit[-1] + 1) // size - 1, 0))
        self._rounds = np.split(np.arange(n), np.flatnonzero(np.diff(self._round)) + 1)
        self.overlapping = bool((self._spans[1:, 0] < self._spans[:-1, 1] - 1e-9).any())
        self._rarest = int(counts.min())

    @property
    def confounded(self) -> bool:
        """Whether the blocks are too few to tell the classes from the passing of time."""
        return self.blocked and len(self._rounds) < _FEWEST_ROUNDS

    def folds(self, classes: Indices, count: int, seed: int) -> Folding:
        """No training trial shares a sample with a tested one; nor a block, unless `confounded`.

        `classes` are the true ones, or moved.
        """
        if not self.blocked and not self.overlapping:
            return splits(classes, count, seed)
        trials = np.arange(len(classes))
        if self.confounded:
            # Each class is cut into runs of time, so that every fold trains on all of them.
            share = np.empty(len(classes))
            for members in (classes == one for one in np.unique(classes)):
                share[members] = (stats.rankdata(trials[members]) - 1) / members.sum()
            fold = (share * min(count, self._rarest)).astype(int)
        else:
            unit = self._round if self.blocked else trials
            fold = unit * count // (unit[-1] + 1)
        folding, (starts, stops) = [], self._spans.T
        for test in (trials[fold == one] for one in np.unique(fold)):
            shares = (starts[:, None] < stops[test] - 1e-9) & (stops[:, None] > starts[test] + 1e-9)
            train = np.setdiff1d(trials[~shares.any(axis=1)], test)
            if not len(train):
                raise InputError(
                    "The trials overlap so much that none is left to train on. Shorten the span."
                )
            folding.append((train, test))
        return folding

    def test(
        self, score: Callable[[Indices], float], permutations: int, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        """The `score` of moved labels (permutations,), and the p of the true labels' score.

        Blocks must beat two nulls, and the harder is returned. Trading blocks keeps their borders,
        where a gain may step. Rotating keeps each round's counts of the classes.
        """
        moves = (self._traded, self._rotated) if self.blocked else (self._shuffled,)
        nulls = np.array([[score(move(rng)) for _ in range(permutations)] for move in moves])
        p = p_value((nulls >= score(self.classes) - 1e-12).sum(axis=1), permutations)
        return nulls[p.argmax()], float(p.max())

    def _shuffled(self, rng: np.random.Generator) -> Indices:
        return self.classes[np.lexsort([rng.random(len(self._round)), self._round])]

    def _traded(self, rng: np.random.Generator) -> Indices:
        firsts = np.flatnonzero(np.diff(self._block, prepend=-1))
        order = np.lexsort([rng.random(len(firsts)), self._round[firsts]])
        return self.classes[firsts][order][self._block]

    def _rotated(self, rng: np.random.Generator) -> Indices:
        turned = [np.roll(self.classes[own], rng.integers(len(own))) for own in self._rounds]
        return np.concatenate(turned)
