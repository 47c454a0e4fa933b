"""Nearest references: exactly, or from a shortlist that consecutive frames share."""

import threading

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.blocks import BLOCK, PackedFrames, pack_frames, packing_guide
from gpukit.backends.cpu.centring import INTEGERS, LINE, Centre, Rows, Words, rounded
from gpukit.backends.cpu.screen import Screen
from gpukit.backends.cpu.selection import Ids, count_below, lowest, nearest_first, promote, threshold
from gpukit.backends.cpu.simd import F, aligned
from gpukit.backends.cpu.tiles import SPARE, products
from gpukit.backends.jit import inlined, kernel
from gpukit.backends.protocol import Metric
from gpukit.backends.threads import one_blas_thread, slices

# For each effort: the share of a frame's k neighbours that may still come from the last fifth of
# the shortlist when it stops growing; and the tolerance of its blocks. The first tolerance moves
# a frame by about 0.4 % of its distance from the mean.
EFFORTS = ((0.012, 1e-5), (0.004, 1e-6))
# The frame that differs most from its block may take this many times that share.
_WORST_FRAME = 4
# An exact search pays for its blocks' errors only in the number of references that it measures.
_EXACT_TOLERANCE = 1e-5
# With fewer, ranking every reference costs no more than choosing among them.
_FEWEST_FEATURES = 128
_FEWEST_REFERENCES = 1000
#: Frames whose blocks are screened together.
BATCH = 64 * BLOCK
# An exact search takes this many frames past this many references, while those are in the cache.
_EXACT_FRAMES, _EXACT_REFERENCES = 4 * BLOCK, 640


class Search:
    """An `Index` that keeps the references in float32, and rounded for the quick products.

    Features are put in the order of their bands, so that the slowest come first.
    """

    def __init__(self, references: Rows, metric: Metric, n_bands: int = 1) -> None:
        n, n_features = references.shape
        n_bands = 1 if n_features % n_bands else n_bands
        self._order = np.argsort(np.arange(n_features) % n_bands, kind="stable").astype(np.uint32)
        centre = Centre.of(references, metric)
        self._centre = centre = Centre(np.take(centre.terms, self._order, axis=1), centre.kl)
        self._weights = aligned((n, -(-n_features // LINE) * LINE), F)
        self._biases = np.concatenate(
            [
                centre.references(self._ordered(references[piece]), self._weights[piece])[1]
                for piece in slices(n, BLOCK)
            ]
        )
        self._words = rounded(self._weights, self._biases)
        n_slow = n_features // n_bands * (n_bands // 4) if centre.kl else 0
        self._guide = packing_guide(centre, self._weights, n_slow)
        self._all = np.arange(n, dtype=np.int32)
        self._screen: Screen | None = None
        self._lock = threading.Lock()
        worthwhile = n_features >= _FEWEST_FEATURES and n >= _FEWEST_REFERENCES
        self.efforts = len(EFFORTS) if worthwhile else 0

    def search(self, frames: Rows, k: int, effort: int | None = None) -> tuple[Ids, Rows]:
        n = len(frames)
        if not 1 <= k <= len(self._all) or frames.shape[1] != len(self._order):
            raise ValueError(f"Cannot find {k} neighbours for frames of shape {frames.shape}.")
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
        blocks, (share, tolerance) = slices(n, BLOCK), EFFORTS[effort]
        means = np.empty((len(blocks), frames.shape[1]), np.float32)
        _block_means(frames, means)
        with self._lock:
            if self._screen is None:
                with one_blas_thread():
                    self._screen = Screen(self._weights, self._words)
        screened = self._screen.costs(self._centred(means)[0])

        costs = np.empty((BLOCK, len(self._all) // 2 + SPARE), np.float32)
        settled, length = np.empty(n, bool), 0
        for block, screen in zip(blocks, screened, strict=True):
            centred, constants = self._centred(frames[block])
            # The last block's length is a good guess; starting below it lets lists shrink again.
            length = _rank(
                pack_frames(centred, self._guide, tolerance),
                constants,
                self._words,
                screen,
                (max(3 * k // 2, 2 * length // 3), share * k),
                costs,
                neighbors[block],
                distances[block],
            )
            settled[block] = length > 0
        return np.flatnonzero(~settled)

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
        blocks = [
            pack_frames(centred[piece], self._guide, _EXACT_TOLERANCE, bound=True)
            for piece in slices(len(centred), BLOCK)
        ]
        costs = np.empty((len(blocks), BLOCK, len(self._all) + SPARE), np.float32)
        for piece in slices(len(self._all), _EXACT_REFERENCES):
            for block, out in zip(blocks, costs, strict=True):
                products(block, self._words, self._all[piece], out, piece.start)
        return costs.reshape(-1, costs.shape[2])

    def _centred(self, frames: Rows) -> tuple[Rows, Rows]:
        """p' in rows as wide as the references', and h(p)."""
        out = aligned((len(frames), self._weights.shape[1]), F, zeros=False)
        out[:, len(self._order) :] = 0
        return self._centre.frames(self._ordered(frames), out)

    def _ordered(self, rows: Rows) -> Rows:
        out = np.empty(rows.shape, F)
        _take(rows, self._order, out)
        return out


@kernel
def _take(rows: Rows, order: NDArray[np.uint32], out: Rows) -> None:
    for i in range(len(rows)):
        row, target = rows[i], out[i]
        for f in range(len(order)):
            target[f] = row[order[f]]


@kernel
def _block_means(frames: Rows, means: Rows) -> None:
    for block in range(len(means)):
        members, mean = frames[block * BLOCK : (block + 1) * BLOCK], means[block]
        weight = F(1 / len(members))
        mean[:] = 0
        for i in range(len(members)):
            for f in range(len(mean)):
                mean[f] += weight * members[i, f]


@kernel
def _rank(
    block: PackedFrames,
    constants: Rows,
    references: Words,
    screened: Rows,
    rule: tuple[int, float],
    costs: Rows,
    neighbors: Ids,
    distances: Rows,
) -> int:
    """Rank one block's frames on a shortlist that grows by a quarter until it brings little new.

    References join in the order of `screened`, their rough cost for the block's mean frame. With
    k = 200 the list starts at 300 and grows to 376, 471, 589 and so on. After each growth, every
    frame counts how many of its 200 best came from the new part. At the first effort the list is
    long enough once that is 2.4 or fewer on average, and 9.6 or fewer for any one frame.

    `rule` is the first length and that allowed average. `ids[:listed]` is the list, and
    `ids[listed:ready]` the next best, which spare most rounds a pass over all references.

    Returns the list's length; or 0, with nothing ranked, if the frames are too unlike for one.
    """
    more, allowed = rule
    n, k = neighbors.shape
    ids, where = np.empty(len(screened), np.int32), np.empty(len(screened) + 1, np.int32)
    for j in range(len(ids)):
        ids[j] = j
    limits = np.empty(n, np.float32)
    listed = ready = 0
    while True:
        if listed + more > costs.shape[1] - SPARE:
            return 0
        if listed + more > ready:
            ready = min(5 * (listed + more) // 2, len(ids))
            promote(screened[listed:], ids[listed:], ready - listed, where)
        promote(screened[listed:ready], ids[listed:ready], more, where)
        chosen = ids[listed : listed + more]
        products(block, references, chosen, costs, listed)
        if not listed:
            listed, more = more, more // 4 + 1
            continue

        entered = worst = 0
        for i in range(n):
            limits[i] = threshold(costs[i, : listed + more], k)
            entrants = count_below(costs[i, listed : listed + more], limits[i])
            entered, worst = entered + entrants, max(worst, entrants)
        listed += more
        if entered <= allowed * n and worst <= allowed * _WORST_FRAME:
            break
        # A list in random order would bring a fifth of the neighbours from its last fifth.
        if entered > 0.185 * k * n:
            return 0
        more = listed // 4 + 1

    for i in range(n):
        lowest(costs[i, :listed], k, limits[i], where)
        nearest = 0
        for j in range(k):
            neighbors[i, j] = ids[where[j]]
            distances[i, j] = max(constants[i] + costs[i, where[j]], F(0))
            nearest = j if distances[i, j] < distances[i, nearest] else nearest
        neighbors[i, 0], neighbors[i, nearest] = neighbors[i, nearest], neighbors[i, 0]
        distances[i, 0], distances[i, nearest] = distances[i, nearest], distances[i, 0]
    return listed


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
