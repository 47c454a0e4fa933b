"""Label sequences as streams of chunks, and the visits in them."""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.errors import InputError

#: Labels (n,), from 1 with 0 invalid, and the number (n,) of the sequence that each belongs to.
#: A sequence ends wherever that number changes.
Chunk = tuple[NDArray[np.integer], NDArray[np.integer]]

#: One sequence of labels, or several.
LabelSequences: TypeAlias = "ArrayLike | LabelArray | Iterable[ArrayLike | LabelArray]"

#: A run of one label: `first` counts frames from the start of the stream, `length` is in frames.
VISIT = np.dtype([("state", "i4"), ("segment", "i8"), ("first", "i8"), ("length", "i8")])

_CHUNK = 1 << 20
# Matrices are dense, and one of this many states takes 32 GB.
_MOST_STATES = (1 << 16) - 1


class LabelArray(Protocol):
    """Labels (n,) that are read a slice at a time: NumPy's, or zarr's, xarray's or dask's."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> ArrayLike: ...


def sequences_of(states: Any) -> tuple[list[LabelArray], int]:
    """One label sequence or several, checked, as a list of them; and the highest label.

    Arrays on disk (zarr, xarray, dask) stay there. The rows of a 2-D array are sequences.
    """
    if isinstance(states, np.ndarray) and states.dtype == object:
        states = states.ravel().tolist()  # A MATLAB cell array.
    if isinstance(states, Iterator | range):
        states = list(states)
    if isinstance(states, list | tuple):
        several = len(states) > 0 and np.ndim(states[0]) > 0
    else:
        several = np.ndim(states) == 2 and states.shape[1] != 1
    sequences, highest = [], 0
    for sequence in states if several else [states]:
        if not hasattr(sequence, "shape"):
            sequence = np.asarray(sequence)
        if len(sequence.shape) == 2 and 1 in sequence.shape:
            sequence = np.asarray(sequence).ravel()  # MATLAB has no 1-D arrays.
        if len(sequence.shape) != 1:
            raise InputError(f"A label sequence has one dimension; got shape {sequence.shape}.")
        for start in range(0, sequence.shape[0], _CHUNK):
            highest = max(highest, _highest(np.asarray(sequence[start : start + _CHUNK])))
        sequences.append(sequence)
    return sequences, highest


def _highest(labels: NDArray[np.number]) -> int:
    if labels.dtype.kind not in "buif":
        raise InputError(f"Labels are whole numbers from 1, with 0 invalid; got {labels.dtype}.")
    wrong = (labels < 0) | (labels > _MOST_STATES)
    if labels.dtype.kind == "f":
        wrong |= labels != np.floor(labels)
    if wrong.any():
        raise InputError(
            f"Labels are whole numbers from 1 to {_MOST_STATES}, with 0 for an invalid frame; "
            f"got {labels[wrong][0]}."
        )
    return int(labels.max())


def chunks_of(sequences: Iterable[LabelArray]) -> Iterator[Chunk]:
    """Label sequences as a stream: long ones are cut, and short ones share a chunk."""

    def pieces() -> Iterator[Chunk]:
        for number, sequence in enumerate(sequences):
            for start in range(0, len(sequence), _CHUNK):
                labels = np.asarray(sequence[start : start + _CHUNK]).astype(np.uint16)
                yield labels, np.full(len(labels), number, np.int32)

    return gathered(pieces(), _CHUNK)


def gathered(chunks: Iterable[Chunk], least: int) -> Iterator[Chunk]:
    """The same stream, in chunks of `least` labels or more but for the last."""
    held: list[Chunk] = []
    size = 0
    for chunk in chunks:
        held.append(chunk)
        size += len(chunk[0])
        if size >= least:
            yield _joined(held)
            held, size = [], 0
    if held:
        yield _joined(held)


def _joined(chunks: list[Chunk]) -> Chunk:
    labels, numbers = zip(*chunks, strict=True)
    return np.concatenate(labels), np.concatenate(numbers)


def changes(values: NDArray[np.integer], before: int | None) -> NDArray[np.bool_]:
    """Where `values` differ from the one before. `before` precedes the first; None is nothing."""
    changed = np.empty(len(values), bool)
    changed[:1] = True if before is None else values[:1] != before
    np.not_equal(values[1:], values[:-1], out=changed[1:])
    return changed


def visits(chunks: Iterable[Chunk]) -> Iterator[NDArray[np.void]]:
    """The runs of one label within one sequence, in order, as arrays of `VISIT`.

    Invalid stretches are included, as visits to state 0.
    """
    last = np.empty(0, VISIT)
    seen = 0
    for states, segment in chunks:
        if not len(states):
            continue
        state, number = (last["state"][0], last["segment"][0]) if len(last) else (None, None)
        starts = np.flatnonzero(changes(states, state) | changes(segment, number))
        runs = np.empty(len(last) + len(starts), VISIT)
        runs[: len(last)] = last
        new = runs[len(last) :]
        new["state"], new["segment"], new["first"] = states[starts], segment[starts], starts + seen
        seen += len(states)
        runs["length"] = np.diff(runs["first"], append=seen)
        # The last run may go on in the next chunk.
        last = runs[-1:].copy()
        if len(runs) > 1:
            yield runs[:-1]
    if len(last):
        yield last


class Collapser:
    """Turns a stream's `visits` into chunks of one label a visit.

    An invalid stretch ends the sequence.
    """

    def __init__(self) -> None:
        self._segment: int | None = None
        self._number = 0

    def __call__(self, runs: NDArray[np.void]) -> Chunk:
        valid = runs["state"] > 0
        numbers = self._number + np.cumsum(changes(runs["segment"], self._segment) | ~valid)
        self._segment, self._number = runs["segment"][-1], numbers[-1]
        return runs["state"][valid], numbers[valid]


def collapse(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """The stream without self-transitions."""
    return map(Collapser(), visits(chunks))


class TypicalVisits:
    """Counts each state's visits, and finds typical ones in bounded memory.

    Most visits are brief crossings, and most of the time is spent in the others. So candidates are
    drawn in proportion to their length (Efraimidis & Spirakis 2006), and a visit is typical if its
    length is near their median: that of the visit in which a random frame of the state lies.

    Attributes
    ----------
    n_visits, n_frames : int64 (n_states,)
    """

    _CANDIDATES = 64

    def __init__(self, n_states: int, seed: int = 0) -> None:
        self.n_visits = np.zeros(n_states, np.int64)
        self.n_frames = np.zeros(n_states, np.int64)
        self._rng = np.random.default_rng(seed)
        self._kept = np.empty(0, VISIT)
        self._keys = np.empty(0)
        self._bar = np.full(n_states + 1, np.inf)
        self._bar[0] = 0

    def add(self, runs: NDArray[np.void]) -> None:
        """Take the next array of `visits`."""
        state, length, size = runs["state"].astype(np.intp), runs["length"], len(self._bar)
        self.n_visits += np.bincount(state, minlength=size)[1:]
        self.n_frames += np.bincount(state, length, size)[1:].astype(np.int64)
        keys = self._rng.standard_exponential(len(runs)) / length
        enter = keys < self._bar[state]
        kept = np.concatenate([self._kept, runs[enter]])
        keys = np.concatenate([self._keys, keys[enter]])
        order = np.lexsort((keys, kept["state"]))
        kept, keys = kept[order], keys[order]
        rank = np.arange(len(kept)) - np.searchsorted(kept["state"], kept["state"])
        worst = rank == self._CANDIDATES - 1
        self._bar[kept["state"][worst]] = keys[worst]
        self._kept, self._keys = kept[rank < self._CANDIDATES], keys[rank < self._CANDIDATES]

    def of(self, state: int, count: int, apart: float = 0) -> NDArray[np.void]:
        """Up to `count` visits to `state`, the most typical first, `apart` frames or more apart."""
        pool = self._kept[self._kept["state"] == state]
        if not len(pool):
            return pool
        lengths = np.sort(pool["length"])
        # A pool that holds most of the visits is not weighted by length yet.
        weights = np.maximum(lengths, 1 / self._bar[state] if self._bar[state] < np.inf else 0)
        median = lengths[np.searchsorted(np.cumsum(weights), weights.sum() / 2)]
        chosen: list[np.void] = []
        for visit in pool[np.argsort(np.abs(np.log(pool["length"] / median)), kind="stable")]:
            if len(chosen) < count and all(
                abs(visit["first"] - other["first"]) >= apart for other in chosen
            ):
                chosen.append(visit)
        return np.array(chosen, VISIT)
