"""Transition counts and matrices."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.backends.threads import in_parallel
from gpukit.dynamics.sequences import LabelSequences, changes, chunks_of, collapse, sequences_of
from gpukit.errors import InputError

# Fewer pairs than this are not worth loading a compiler for.
_COMPILE_FROM = 1 << 18
# From this many states, the leading eigenvalues are sought alone.
_SPARSE_FROM = 400


def count_pairs(
    first: NDArray[np.uint16], second: NDArray[np.uint16], n_states: int, many: bool = False
) -> NDArray[np.int64]:
    """How often label i + 1 in `first` meets j + 1 in `second`; shape (n_states, n_states).

    Labels lie between 0 and `n_states`, and a pair that holds a 0 is skipped. `many` says that
    these pairs are a part of many.
    """
    if len(first) < _COMPILE_FROM and not many:
        side = n_states + 1
        pairs = first.astype(np.intp) * side + second.astype(np.intp)
        return np.bincount(pairs, minlength=side**2).reshape(side, side)[1:, 1:]
    from gpukit.dynamics._loops import add_pairs

    counts = np.zeros((n_states + 1, n_states + 1), np.int64)
    add_pairs(first, second, counts)
    return counts[1:, 1:]


class LagCounter:
    """Counts the pairs of labels at several lags, holding only the longest lag's worth of them.

    A pair has two valid ends in one sequence. Every such pair is counted, so the counts of
    neighbouring frames are correlated: do not treat them as independent trials.

    Attributes
    ----------
    lags : int64 (n_lags,)
    counts : int64 (n_lags, n_states, n_states)
        ``counts[l, i, j]``: state i + 1 followed by j + 1, ``lags[l]`` steps later.
    """

    def __init__(self, n_states: int, lags: ArrayLike, threads: int = 1) -> None:
        wanted = np.atleast_1d(lags)
        if (
            wanted.dtype.kind not in "uif"
            or not wanted.size
            or not (np.isfinite(wanted) & (wanted >= 1) & (wanted == np.floor(wanted))).all()
        ):
            raise InputError(f"A lag is a whole number of steps, 1 or more; got {lags!r}.")
        self.lags = wanted.astype(np.int64)
        self.counts = np.zeros((len(self.lags), n_states, n_states), np.int64)
        self._tail = np.empty(0, np.uint16)  # The end of the last sequence.
        self._segment: int | None = None
        self._threads, self._seen = threads, 0

    def add(self, states: NDArray[np.integer], segment: NDArray[np.integer]) -> None:
        """Take the next `Chunk`."""
        n_states = self.counts.shape[1]
        if not len(states):
            return
        if not 0 <= states.min() <= states.max() <= n_states:
            raise InputError(
                f"Labels must lie between 0 and {n_states}; got {states.min()} to {states.max()}."
            )
        starts = np.flatnonzero(changes(segment, self._segment))
        tail = self._tail[:0] if len(starts) and starts[0] == 0 else self._tail
        labels = np.concatenate([tail, states.astype(np.uint16, copy=False)])
        edges = np.concatenate([[0], starts[starts > 0] + len(tail), [len(labels)]])
        lengths = np.diff(edges)
        # A label's place in its sequence is the longest lag that it can end.
        place = np.arange(len(labels)) - np.repeat(edges[:-1], lengths) if len(edges) > 2 else None
        self._seen += len(states)
        many = self._seen >= _COMPILE_FROM

        def count(at: int) -> None:
            lag = int(self.lags[at])
            begin = max(len(tail), lag)
            second = labels[begin:] if place is None else labels[begin:] * (place[begin:] >= lag)
            self.counts[at] += count_pairs(labels[begin - lag : -lag], second, n_states, many)

        used = np.flatnonzero(self.lags < lengths.max()).tolist()
        in_parallel(count, used, self._threads if many else 1)
        self._tail = labels[max(edges[-2], len(labels) - self.lags.max()) :]
        self._segment = segment[-1]


def normalise(counts: NDArray[np.number]) -> NDArray[np.float64]:
    """Counts (..., K, K) as probabilities: each row sums to 1, or is zero if it counted nothing."""
    totals = counts.sum(axis=-1, keepdims=True)
    return np.divide(counts, totals, out=np.zeros(counts.shape), where=totals > 0)


def moduli(matrix: NDArray[np.floating], count: int = 6) -> NDArray[np.float64]:
    """The `count` largest moduli of a matrix's eigenvalues, falling; NaN beyond its size."""
    values = _leading(matrix, count) if len(matrix) >= _SPARSE_FROM else np.linalg.eigvals(matrix)
    largest = np.sort(np.abs(values))[::-1][:count]
    return np.concatenate([largest, np.full(count - len(largest), np.nan)])


def _leading(matrix: NDArray[np.floating], count: int) -> NDArray[np.inexact]:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import ArpackError, eigs

    sparse = csr_array(matrix)
    # Arnoldi's method can miss a repeated eigenvalue, and separate classes of states repeat 1.
    n_classes, member = connected_components(sparse, connection="strong")
    values = []
    for number in range(n_classes):
        inside = np.flatnonzero(member == number)
        if len(inside) >= _SPARSE_FROM:
            start = np.random.default_rng(0).uniform(size=len(inside))
            try:
                block = sparse[inside][:, inside]
                values.append(eigs(block, 2 * count, v0=start, ncv=80, maxiter=50)[0])
                continue
            except ArpackError:
                pass  # The dense solver always converges.
        values.append(np.linalg.eigvals(matrix[np.ix_(inside, inside)]))
    return np.concatenate(values)


def transition_matrix(
    states: LabelSequences,
    lag: int = 1,
    *,
    self_transitions: bool = True,
    n_states: int | None = None,
) -> NDArray[np.float64]:
    """T[i, j], the probability of state j + 1, `lag` steps after state i + 1.

    Parameters
    ----------
    states : array (n,), or a list of them
        Labels from 1; 0 marks an invalid frame. Sequences are pooled, and no pair joins two.
    lag : int
        In frames; or in transitions, without `self_transitions`.
    self_transitions : bool
        If false, runs of one label are collapsed first, and an invalid stretch ends a sequence.
    n_states : int, optional
        The size K of the matrix. By default, the highest label.

    Returns
    -------
    float64 (K, K)
        Each row sums to 1, or is zero where nothing was counted.

    Examples
    --------
    >>> gpukit.transition_matrix([1, 1, 2, 2, 2]).tolist()
    [[0.5, 0.5], [0.0, 1.0]]
    """
    if np.ndim(lag):
        raise InputError(f"lag is one whole number; got {lag}.")
    sequences, highest = sequences_of(states)
    counter = LagCounter(highest if n_states is None else n_states, lag)
    chunks = chunks_of(sequences)
    for chunk in chunks if self_transitions else collapse(chunks):
        counter.add(*chunk)
    return normalise(counter.counts[0])


def likeliest_path(matrix: NDArray[np.floating], start: int, longest: int) -> list[int]:
    """The likeliest route under `matrix` from state `start` to the state most steps away.

    States are numbered from 1, and the route is cut short at `longest` of them.
    """
    from scipy.sparse.csgraph import dijkstra

    # A cost of 0 would read as no edge.
    costs = np.where(matrix > 0, 1e-6 - np.log(matrix.clip(1e-300)), 0)
    totals, before = dijkstra(costs, indices=start - 1, return_predecessors=True)
    routes = {start - 1: [start]}
    for state in np.argsort(totals)[1 : np.isfinite(totals).sum()]:
        routes[state] = [*routes[before[state]], int(state) + 1]
    return max(routes.values(), key=len)[:longest]
