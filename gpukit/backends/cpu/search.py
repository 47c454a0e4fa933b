"""Nearest references: exactly, or from a shortlist that consecutive frames share."""

import threading

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.blocks import BLOCK, PackedFrames, pack_frames, packing_guide, packing_room
from gpukit.backends.cpu.centring import INTEGERS, LINE, Centre, Rows, rounded
from gpukit.backends.cpu.ranking import TOGETHER, rank
from gpukit.backends.cpu.screen import Screen
from gpukit.backends.cpu.selection import (
    Ids,
    count_below,
    lowest,
    nearest_first,
    threshold,
)
from gpukit.backends.cpu.simd import F, aligned
from gpukit.backends.cpu.tiles import SPARE, all_products
from gpukit.backends.jit import inlined, kernel
from gpukit.backends.protocol import Metric
from gpukit.backends.threads import in_parallel, one_blas_thread, slices

# For each effort: the share of a frame's k neighbours that may still come from the last fifth of
# the shortlist when it stops growing; and the tolerance of its blocks. The first tolerance moves
# a frame by about 0.4 % of its distance from the mean.
EFFORTS = ((0.012, 1e-5), (0.004, 1e-6))
# An exact search pays for its blocks' errors only in the number of references that it measures.
_EXACT_TOLERANCE = 1e-5
# With fewer, ranking every reference costs no more than choosing among them.
_FEWEST_FEATURES = 128
_FEWEST_REFERENCES = 1000
#: Frames whose blocks are screened together.
BATCH = 32 * BLOCK
# An exact search takes this many frames past each reference while that is in the cache.
_EXACT_FRAMES = TOGETHER * BLOCK


class Search:
    """An `Index` that keeps the references in float32, and rounded for the quick products.

    Features are put in the order of their bands, so that the slowest come first.
    """

    def __init__(
        self, references: Rows, metric: Metric, n_bands: int = 1, threads: int = 1
    ) -> None:
        n, n_features = references.shape
        n_bands = 1 if n_features % n_bands else n_bands
        self._centre = centre = Centre.of(references, metric, n_bands)
        self._weights = aligned((n, -(-n_features // LINE) * LINE), F)

        def weigh(piece: slice) -> Rows:
            return centre.references(references[piece], self._weights[piece])[1]

        self._biases = np.concatenate(in_parallel(weigh, slices(n, 1024), threads))
        self._words, self._threads = rounded(self._weights, self._biases, threads), threads
        n_slow = n_features // n_bands * (n_bands // 4) if centre.kl else 0
        self._guide = packing_guide(centre, self._weights, n_slow)
        self._all = np.arange(n, dtype=np.int32)
        self._screen: Screen | None = None
        self._lock = threading.Lock()
        worthwhile = n_features >= _FEWEST_FEATURES and n >= _FEWEST_REFERENCES
        self.efforts = len(EFFORTS) if worthwhile else 0

    def search(self, frames: Rows, k: int, effort: int | None = None) -> tuple[Ids, Rows]:
        n = len(frames)
        if not 1 <= k <= len(self._all) or frames.shape[1] != self._centre.terms.shape[1]:
            raise ValueError(f"Cannot find {k} neighbours for frames of shape {frames.shape}.")
        frames = np.ascontiguousarray(frames, F)
        neighbors, distances = np.empty((n, k), np.int32), np.empty((n, k), np.float32)
        for piece in slices(n, BATCH):
            found = neighbors[piece], distances[piece]
            left = np.arange(piece.stop - piece.start)
            if effort is not None and self.efforts:
                left = self._shortlist(frames[piece], effort, *found)
            for part in slices(len(left), _EXACT_FRAMES):
                rows = left[part]
                found[0][rows], found[1][rows] = self._exact(frames[piece][rows], k)
        return neighbors, distances if self._centre.kl else np.sqrt(distances)

    def _shortlist(
        self, frames: Rows, effort: int, neighbors: Ids, distances: Rows
    ) -> NDArray[np.intp]:
        """Search block by block. Returns the frames whose blocks have no short list."""
        n, k = neighbors.shape
        (share, tolerance), width = EFFORTS[effort], self._weights.shape[1]
        means = np.empty((-(-n // BLOCK), frames.shape[1]), np.float32)
        _block_means(frames, means)
        with self._lock:
            if self._screen is None:
                with one_blas_thread():
                    self._screen = Screen(self._weights, self._words, self._threads)
        screened = self._screen.costs(self._centred(means)[0])

        blocks, room = PackedFrames.empty(TOGETHER, width), packing_room(width)
        costs = np.empty((TOGETHER, BLOCK, len(self._all) // 2 + SPARE), np.float32)
        centred, lengths, length = aligned((TOGETHER * BLOCK, width), F), [], 0
        for group, rows in zip(slices(len(means), TOGETHER), slices(n, len(centred)), strict=True):
            own, constants = self._centre.frames(frames[rows], centred)
            pack_frames(own, self._guide, tolerance, blocks, room, False)
            # The last lengths are a good guess; starting below them lets lists shrink again.
            rule, found = (
                (max(3 * k // 2, 2 * length // 3), share * k),
                (neighbors[rows], distances[rows]),
            )
            lengths.append(
                rank(blocks, constants, self._words, screened[group], rule, costs, found)
            )
            length = int(lengths[-1].sum()) // len(lengths[-1])
        return np.flatnonzero(np.repeat(np.concatenate(lengths) == 0, BLOCK)[:n])

    def _exact(self, frames: Rows, k: int) -> tuple[Ids, Rows]:
        centred, constants = self._centred(frames)
        neighbors, distances = np.empty((len(frames), k), np.int32), np.empty((len(frames), k), F)
        references = self._weights, self._biases, self._centre.kl
        _refine(self._bounds(centred), centred, constants, references, neighbors, distances)
        return nearest_first(neighbors, distances)

    def _bounds(self, centred: Rows) -> Rows:
        """For each frame, a row that starts with what no reference's cost can lie below."""
        if not INTEGERS:
            return -centred @ self._weights.T - self._biases
        blocks = PackedFrames.empty(-(-len(centred) // BLOCK), width := centred.shape[1])
        pack_frames(centred, self._guide, _EXACT_TOLERANCE, blocks, packing_room(width), True)
        costs = np.empty((len(blocks.ends), BLOCK, len(self._all) + SPARE), np.float32)
        all_products(blocks, self._words, self._all, costs)
        return costs.reshape(-1, costs.shape[2])

    def _centred(self, frames: Rows) -> tuple[Rows, Rows]:
        """p' in rows as wide as the references', and h(p)."""
        return self._centre.frames(frames, aligned((len(frames), self._weights.shape[1]), F))


@kernel
def _block_means(frames: Rows, means: Rows) -> None:
    for block in range(len(means)):
        members, mean = frames[block * BLOCK : (block + 1) * BLOCK], means[block]
        weight = F(1 / len(members))
        mean[:] = 0
        for i in range(len(members)):
            for f in range(len(mean)):
                mean[f] += weight * members[i, f]


@inlined
def _distance(
    frame: Rows, constant: np.float32, weights: Rows, bias: np.float32, kl: bool
) -> float:
    # The sums are float64, since a near frame's distance is a small difference of large ones.
    total = 0.0
    if kl:
        for f in range(len(frame)):
            total += frame[f] * weights[f]
        return np.float64(constant) - bias - total
    for f in range(len(frame)):
        offset = frame[f] - F(0.5) * weights[f]
        total += offset * offset
    return total


@kernel
def _refine(
    bounds: Rows,
    centred: Rows,
    constants: Rows,
    references: tuple[Rows, Rows, bool],
    neighbors: Ids,
    distances: Rows,
) -> None:
    """The exact k nearest, from lower `bounds` on the costs, in no order.

    The k lowest bounds are measured in float32, and then every other that might beat them. With
    k = 2 and the bounds 1.0, 1.2, 1.3 and 2.0, say that the first two measure 1.1 and 1.4. The
    third may still beat 1.4, so it is measured. The fourth cannot, and is never read.
    """
    weights, biases, kl = references
    n, k = len(weights), neighbors.shape[1]
    ids, where, measured = np.empty(n + 1, np.int32), np.empty(n + 1, np.int32), np.empty(n, F)
    for i in range(len(neighbors)):
        row, count, done = bounds[i, :n], k, 0
        lowest(row, k, threshold(row, k), ids)
        for stage in range(2):
            for j in range(done, count):
                at = ids[j]
                measured[j] = _distance(centred[i], constants[i], weights[at], biases[at], kl)
                row[at] = np.inf
            if stage == 0:
                worst = measured[0]
                for j in range(k):
                    worst = max(worst, measured[j])
                limit = F(worst - constants[i] + F(2e-6) * (abs(worst) + abs(constants[i])))
                done, count = k, k + count_below(row, limit)
                lowest(row, count - k, limit, ids[k:])
        lowest(measured[:count], k, threshold(measured[:count], k), where)
        for j in range(k):
            neighbors[i, j] = ids[where[j]]
            distances[i, j] = abs(max(measured[where[j]], F(0)))
