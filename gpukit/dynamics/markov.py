"""How long a label sequence remembers, beside a Markov chain."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.dynamics.sequences import (
    Chunk,
    LabelSequences,
    changes,
    chunks_of,
    collapse,
    sequences_of,
)
from gpukit.dynamics.transitions import LagCounter, moduli, normalise

# The longest lag is what a counter holds in memory: 33 minutes of frames at 500 Hz.
_DECADES = 6
_MOST_CELLS = 1 << 24
_SHOWN = 5


def default_lags(n_states: int) -> NDArray[np.int64]:
    """Five lags a decade from 1 to 10⁶, or one a decade where the matrices are very large."""
    per_decade = 5 if 5 * _DECADES * n_states**2 <= _MOST_CELLS else 1
    return np.unique(np.logspace(0, _DECADES, per_decade * _DECADES + 1).round().astype(np.int64))


@dataclass(frozen=True, eq=False)
class Memory:
    """Transition matrices and their eigenvalues against the lag. Lags without a pair are left out.

    Attributes
    ----------
    lags : int64 (n_lags,)
        In frames, or in transitions if runs were collapsed.
    pairs : int64 (n_lags,)
        How many pairs were counted.
    matrices : float (n_lags, K, K)
        T(τ).
    data, simulated : float64 (n_lags, 5)
        Moduli of eigenvalues 2 to 6 of T(τ), in the data and in a sequence of the same size drawn
        from T(1). NaN beyond the number of states.
    """

    lags: NDArray[np.int64]
    pairs: NDArray[np.int64]
    matrices: NDArray[np.floating]
    data: NDArray[np.float64]
    simulated: NDArray[np.float64]

    def matrix(self, lag: int) -> NDArray[np.floating] | None:
        """T(`lag`), or None if no pair was counted there."""
        found = np.flatnonzero(self.lags == lag)
        return self.matrices[found[0]] if len(found) else None

    @property
    def _one_step(self) -> NDArray[np.float64]:
        return self.data[0] if 1 in self.lags else np.full(_SHOWN, np.nan)

    @property
    def markov(self) -> NDArray[np.float64]:
        """Moduli of eigenvalues 2 to 6 of T(1)^τ, shape (n_lags, 5)."""
        return np.minimum(self._one_step, 1) ** self.lags[:, None]

    @property
    def t2(self) -> float:
        """The Markov model's slowest time scale, −1 / ln|λ₂(1)|, in steps.

        Infinite if the chain never forgets, as when its states fall into groups that never meet.
        NaN without a second eigenvalue.
        """
        second = self._one_step[0]
        if second > 1 - 1e-12:
            return np.inf
        return 0.0 if second == 0 else float(-1 / np.log(second))


class MarkovChain:
    """Draws labels from one-step `counts` (K, K), in chunks shaped like those of the data.

    Each sequence starts from the states' shares of the counts. So does the step after a state that
    was never seen to go anywhere.
    """

    def __init__(self, counts: NDArray[np.integer], seed: int = 0) -> None:
        steps = np.pad(normalise(counts), (1, 0))
        steps[~steps.any(axis=1), 1:] = counts.sum(axis=1) / counts.sum()
        self._stay = steps.diagonal().copy()
        np.fill_diagonal(steps, 0)
        self._leave = self._stay[:, None] + steps.cumsum(axis=1)
        # Rounding must leave no room above the last state that can follow.
        self._leave[self._leave >= self._leave[:, -1:]] = np.inf
        self._stay[~steps.any(axis=1)] = np.inf
        self._rng = np.random.default_rng(seed)
        self._state = 0
        self._segment: int | None = None

    def like(self, states: NDArray[np.integer], segment: NDArray[np.integer]) -> Chunk:
        """The next labels, invalid where `states` is and in the same sequences."""
        from gpukit.dynamics._loops import walk

        drawn = np.empty(len(states), np.uint16)
        if len(drawn):
            restart, uniform = changes(segment, self._segment), self._rng.random(len(drawn))
            walk(self._stay, self._leave, self._state, restart, uniform, drawn)
            self._state, self._segment = int(drawn[-1]), segment[-1]
        return drawn * (states > 0), segment


class MemoryCounter:
    """`memory` on a stream, in two passes: every chunk goes to `count`, and then to `simulate`.

    The simulated sequence has the data's gaps and invalid frames. So it has as many pairs at each
    lag, and shows the floor that a sample of this size puts under the eigenvalues.
    """

    def __init__(
        self,
        n_states: int,
        lags: ArrayLike | None = None,
        *,
        seed: int = 0,
        threads: int = 1,
    ) -> None:
        lags = default_lags(n_states) if lags is None else np.union1d(lags, [1])
        self._data = LagCounter(n_states, lags, threads)
        self._simulated = LagCounter(n_states, lags, threads)
        self._seed = seed
        self._chain: MarkovChain | None = None

    def count(self, states: NDArray[np.integer], segment: NDArray[np.integer]) -> None:
        self._data.add(states, segment)

    def simulate(self, states: NDArray[np.integer], segment: NDArray[np.integer]) -> None:
        if self._chain is None and self._data.counts[0].any():
            self._chain = MarkovChain(self._data.counts[0], self._seed)
        if self._chain is not None:
            self._simulated.add(*self._chain.like(states, segment))

    def result(self) -> Memory:
        pairs = self._data.counts.sum(axis=(1, 2))
        used = np.flatnonzero(pairs)
        matrices = normalise(self._data.counts[used])
        simulated = np.full((len(used), _SHOWN), np.nan)
        if self._chain is not None:
            simulated = _spectra(normalise(self._simulated.counts[n]) for n in used)
        return Memory(self._data.lags[used], pairs[used], matrices, _spectra(matrices), simulated)


def _spectra(matrices: Iterable[NDArray[np.float64]]) -> NDArray[np.float64]:
    return np.array([moduli(matrix, _SHOWN + 1)[1:] for matrix in matrices]).reshape(-1, _SHOWN)


def memory(
    states: LabelSequences,
    lags: ArrayLike | None = None,
    *,
    self_transitions: bool = True,
    seed: int = 0,
) -> Memory:
    """How long a label sequence remembers: eigenvalues of T(τ) against the lag τ.

    Parameters
    ----------
    states : array (n,), or a list of them
        Labels from 1; 0 marks an invalid frame. Sequences are pooled, and no pair joins two.
    lags : array (n_lags,), optional
        In frames; or in transitions, without `self_transitions`. By default five a decade, up to
        10⁶. Lag 1 is always among them.
    self_transitions : bool
        If false, runs of one label are collapsed first, and an invalid stretch ends a sequence.
    seed : int
        Of the simulated Markov chain.

    Returns
    -------
    Memory
        `lags`, `matrices` (n_lags, K, K), and the moduli of eigenvalues 2 to 6, (n_lags, 5) each:
        in the `data`, of the `markov` model, and of the `simulated` chain.

    Examples
    --------
    >>> cycle = gpukit.stages.memory([1, 2, 3] * 50, lags=[1, 30])
    >>> cycle.data[:, 0].round(2).tolist()  # A cycle never forgets.
    [1.0, 1.0]
    """
    sequences, n_states = sequences_of(states)
    counter = MemoryCounter(n_states, lags, seed=seed)
    for take in (counter.count, counter.simulate):
        for chunk in chunks_of(sequences) if self_transitions else collapse(chunks_of(sequences)):
            take(*chunk)
    return counter.result()
