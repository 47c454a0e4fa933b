"""How long visits last, and how unpredictable the next step is."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpukit.dynamics.sequences import LabelArray, chunks_of, visits
from gpukit.dynamics.transitions import normalise


def dwell_counts(
    sequences: Sequence[LabelArray], n_states: int
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Bin edges in frames, ten a decade, and each state's whole visits by length: (K, n_bins).

    A visit that touches a gap or an invalid frame has no known length, and is left out.
    """
    longest = max(map(len, sequences)) + 1
    edges = np.unique(np.geomspace(1, longest, round(10 * np.log10(longest)) + 1).round())
    counts, tail = np.zeros((n_states, len(edges) - 1), np.int64), None
    for runs in visits(chunks_of(sequences)):
        runs = runs if tail is None else np.concatenate([tail, runs])
        state, tail = runs["state"], runs[-2:]
        joined = (state[:-1] > 0) & (state[1:] > 0) & (np.diff(runs["segment"]) == 0)
        whole = runs[1:-1][joined[:-1] & joined[1:]]
        bins = np.searchsorted(edges, whole["length"], side="right") - 1
        np.add.at(counts, (whole["state"] - 1, bins), 1)
    used = np.flatnonzero(counts.any(axis=0)).max(initial=0) + 1
    return edges[: used + 1].astype(np.int64), counts[:, :used]


def entropy_rate(counts: NDArray[np.number]) -> float:
    """Bits a step of the Markov chain with these one-step `counts`. Memory can only lower it."""
    from scipy.special import xlogy

    return float(abs(xlogy(counts, normalise(counts)).sum()) / max(counts.sum(), 1) / np.log(2))


def dead_ends(counts: NDArray[np.number], visited: NDArray[np.bool_]) -> dict[str, list[int]]:
    """The `visited` states, from 1, that no step of `counts` leaves, or enters."""
    moves = counts * ~np.eye(len(counts), dtype=bool)
    return {
        name: (np.flatnonzero(visited & ~moves.any(axis=axis)) + 1).tolist()
        for name, axis in (("never_left", 1), ("never_entered", 0))
    }
