"""The two loops that NumPy cannot run at speed. Importing this module imports numba."""

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.jit import kernel


@kernel
def add_pairs(
    first: NDArray[np.uint16], second: NDArray[np.uint16], counts: NDArray[np.int64]
) -> None:
    """Add each pair to `counts`, which has a row and a column for every label, 0 included."""
    # Neighbouring pairs are mostly the same, and each sum would wait for the one before.
    quarter = len(first) // 4
    for n in range(quarter):
        for part in range(4):
            at = np.uint64(n + part * quarter)
            counts[first[at], second[at]] += 1
    for n in range(4 * quarter, len(first)):
        counts[first[n], second[n]] += 1


@kernel
def walk(
    stay: NDArray[np.float64],
    leave: NDArray[np.float64],
    state: int,
    restart: NDArray[np.bool_],
    uniform: NDArray[np.float64],
    out: NDArray[np.uint16],
) -> None:
    """Fill `out` with the steps of a Markov chain that follow `state`.

    `stay[i]` is the chance of staying at i, and `leave[i, j]` that plus the chance of going to any
    other state up to j. State 0 is where a new sequence comes from.
    """
    for n in range(len(out)):
        if restart[n]:
            state = 0
        if uniform[n] >= stay[state]:
            low, high = 0, leave.shape[1] - 1
            while low < high:
                middle = (low + high) >> 1
                if leave[state, middle] > uniform[n]:
                    high = middle
                else:
                    low = middle + 1
            state = low
        out[n] = state
