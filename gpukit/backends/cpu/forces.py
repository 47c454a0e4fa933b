"""The sums of t-SNE's exact gradient.

Summing over all pairs vectorises so well that, up to some 60,000 points, it is quicker than either
of openTSNE's approximations. Each point's sum is one thread's, so threads do not change it.
"""

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.simd import F
from gpukit.backends.jit import kernel
from gpukit.backends.threads import in_parallel, slices

# Fewer pairs than this do not pay for a thread.
_PAIRS_A_TASK = 8_000_000


def sum_forces(
    affinities: tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.float32]],
    threads: int,
    places: NDArray[np.floating],
) -> NDArray[np.float64]:
    """As `Backend.forces` describes them. `affinities` are the three arrays of a CSR matrix."""
    n = len(places)
    columns, sums = np.array(places.T, np.float32, order="C"), np.empty((n, 5))

    def add_up(piece: slice) -> None:
        _sums(columns, *affinities, piece.start, piece.stop, sums)

    in_parallel(add_up, slices(n, max(_PAIRS_A_TASK // n, -(-n // (4 * threads)))), threads)
    return sums


@kernel
def _sums(
    places: NDArray[np.float32],
    starts: NDArray[np.int32],
    neighbors: NDArray[np.int32],
    affinities: NDArray[np.float32],
    first: int,
    stop: int,
    out: NDArray[np.float64],
) -> None:
    """For each point: the attraction, the repulsion before it is normalised, and Σ (1 + Δ²)⁻¹."""
    xs, ys = places[0], places[1]
    for i in range(first, stop):
        x, y = xs[i], ys[i]
        pull_x = pull_y = push_x = push_y = total = F(0)
        for at in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            j = np.uintp(neighbors[at])
            dx, dy = x - xs[j], y - ys[j]
            pull = affinities[at] / (F(1) + dx * dx + dy * dy)
            pull_x, pull_y = pull_x + pull * dx, pull_y + pull * dy
        for k in range(len(xs)):
            dx, dy = x - xs[k], y - ys[k]
            closeness = F(1) / (F(1) + dx * dx + dy * dy)
            push = closeness * closeness
            total, push_x, push_y = total + closeness, push_x + push * dx, push_y + push * dy
        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = pull_x, pull_y, push_x, push_y
        # The point has counted itself.
        out[i, 4] = max(total - 1, 1e-9)
