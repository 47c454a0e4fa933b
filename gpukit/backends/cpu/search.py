"""Nearest references: exactly, or from a shortlist that consecutive frames share."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu import tiles
from gpukit.backends.cpu.centring import LONGEST_ROW, Centre, Rows, rounded
from gpukit.backends.cpu.selection import Ids, count_below, lowest, promote, threshold
from gpukit.backends.cpu.simd import F, aligned
from gpukit.backends.cpu.tiles import COARSE, FINE, PANEL, products
from gpukit.backends.jit import inlined, kernel
from gpukit.backends.protocol import Metric
from gpukit.backends.threads import slices

Words = tuple[NDArray[np.int32], Rows]

# For each effort, the share of a frame's k neighbours that may still come from the last fifth of
# the shortlist when it stops growing.
EFFORTS = (0.012, 0.004)
# The frame that differs most from its block may take this many times that share.
_WORST_FRAME = 4
# With fewer, ranking every reference costs no more than choosing among them.
_FEWEST_FEATURES = 128
_FEWEST_REFERENCES = 1000
# Consecutive frames that share a list; and frames, or blocks, in one pass over all references.
BLOCK = 2 * PANEL
PASS = 64
_SPARE = 16


class Search:
    """An `Index` that keeps the references in float32, and rounded for the quick products."""

    def __init__(self, references: Rows, metric: Metric) -> None:
        n, n_features = references.shape
        self._centre = Centre.of(references, metric)
        self._weights = aligned((n, -(-n_features // 16) * 16), np.float32)
        self._biases = self._centre.references(references, self._weights)[1]
        self._all = np.arange(n, dtype=np.int32)
        self._rounded: dict[Any, Words] = {}
        self._lock = threading.Lock()
        worthwhile = n_features >= _FEWEST_FEATURES and n >= _FEWEST_REFERENCES
        self.efforts = len(EFFORTS) if worthwhile else 0

    def search(self, frames: Rows, k: int, effort: int | None = None) -> tuple[Ids, Rows]:
        n = len(frames)
        if not 1 <= k <= len(self._all) or frames.shape[1] != self._centre.terms.shape[1]:
            raise ValueError(f"Cannot find {k} neighbours for frames of shape {frames.shape}.")
        neighbors, distances = np.empty((n, k), np.int32), np.empty((n, k), np.float32)
        for piece in slices(n, PASS * BLOCK):
            found = neighbors[piece], distances[piece]
            left = np.arange(piece.stop - piece.start)
            if effort is not None and self.efforts:
                left = self._shortlist(frames[piece], effort, *found)
            for part in slices(len(left), PASS):
                rows = left[part]
                found[0][rows], found[1][rows] = self._exact(frames[piece][rows], k)
        return neighbors, distances if self._centre.kl else np.sqrt(distances)

    def _shortlist(
        self, frames: Rows, effort: int, neighbors: Ids, distances: Rows
    ) -> NDArray[np.intp]:
        """Search block by block. Returns the frames whose blocks have no short list."""
        n, k = neighbors.shape
        blocks = slices(n, BLOCK)
        means = np.empty((len(blocks), frames.shape[1]), np.float32)
        _block_means(frames, means)
        screened = self._costs(self._padded(means, PASS)[0], COARSE)

        costs = np.empty((BLOCK, len(self._all) // 2 + _SPARE), np.float32)
        settled, length = np.empty(n, bool), 0
        for block, screen in zip(blocks, screened, strict=False):
            centred, constants = self._padded(frames[block], BLOCK)
            # The last block's length is a good guess; starting below it lets lists shrink again.
            length = _rank(
                (*_panels(centred, FINE), constants),
                self._references(FINE),
                screen[: len(self._all)],
                (max(3 * k // 2, 2 * length // 3), EFFORTS[effort] * k),
                costs,
                neighbors[block],
                distances[block],
            )
            settled[block] = length > 0
        return np.flatnonzero(~settled)

    def _exact(self, frames: Rows, k: int) -> tuple[Ids, Rows]:
        centred, constants = self._padded(frames, BLOCK)
        neighbors, distances = np.empty((len(frames), k), np.int32), np.empty((len(frames), k), F)
        references = self._weights, self._biases, self._centre.kl
        bounds = self._costs(centred, FINE, bound=True)
        _refine(bounds, centred, constants, references, neighbors, distances)
        # The bits of a float that is not negative sort as it does. Ties go to the lower index.
        keys = np.sort(distances.view(np.int32).astype(np.int64) << 32 | neighbors, axis=1)
        return keys.astype(np.int32), (keys >> 32).astype(np.int32).view(np.float32)

    def _costs(self, centred: Rows, dtype: Any, bound: bool = False) -> Rows:
        """Every reference's cost as `dtype` gives it, or a `bound` that it cannot lie below."""
        costs = np.empty((len(centred), len(self._all) + _SPARE), np.float32)
        if dtype is np.float32:
            np.matmul(-centred, self._weights.T, out=costs[:, :-_SPARE])
            costs[:, :-_SPARE] -= self._biases
            return costs
        panels, terms = _panels(centred, dtype)
        if bound:
            # Rounding moves a row by at most half the root of its size. By Cauchy and Schwarz,
            # it moves the product of two by no more than this.
            terms[:, 1] += (LONGEST_ROW + 300) * np.sqrt(centred.shape[1])
        products(dtype is np.int8, panels, terms, *self._references(dtype), self._all, costs, 0)
        return costs

    def _padded(self, frames: Rows, unit: int) -> tuple[Rows, Rows]:
        """Centred frames, in a multiple of `unit` rows as wide as the references', and h(p)."""
        out = aligned((-(-len(frames) // unit) * unit, self._weights.shape[1]), np.float32)
        return self._centre.frames(frames, out)

    def _references(self, dtype: Any) -> Words:
        with self._lock:
            if dtype not in self._rounded:
                words, terms = rounded(self._weights, dtype)
                terms[:, 1] = self._biases
                if dtype is np.int8:
                    # The instruction wants one side unsigned: add 128 here, and undo it per frame.
                    words ^= np.uint32(0x80808080).view(np.int32)
                self._rounded[dtype] = words, terms
            return self._rounded[dtype]


def _panels(centred: Rows, dtype: Any) -> Words:
    words, terms = rounded(centred, dtype)
    panels = aligned((len(words) // PANEL, words.shape[1], PANEL), np.int32)
    tiles.pack(words, panels)
    terms[:, 1] *= -128 if dtype is np.int8 else 0
    return panels, terms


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
    block: tuple[NDArray[np.int32], Rows, Rows],
    references: Words,
    screened: Rows,
    rule: tuple[int, float],
    costs: Rows,
    neighbors: Ids,
    distances: Rows,
) -> int:
    """Rank one block's frames on a shortlist that grows by a quarter until it brings little new.

    Returns the list's length; or 0, with nothing ranked, if the frames are too unlike for one.
    """
    (panels, frame_terms, constants), (words, terms) = block, references
    more, allowed = rule
    n, k = neighbors.shape
    ids, where = np.empty(len(screened), np.int32), np.empty(len(screened) + 1, np.int32)
    for j in range(len(ids)):
        ids[j] = j
    limits = np.empty(n, np.float32)
    listed = ready = 0
    while True:
        if listed + more > costs.shape[1] - _SPARE:
            return 0
        if listed + more > ready:
            ready = min(5 * (listed + more) // 2, len(ids))
            promote(screened[listed:], ids[listed:], ready - listed, where)
        promote(screened[listed:ready], ids[listed:ready], more, where)
        chosen = ids[listed : listed + more]
        products(False, panels, frame_terms, words, terms, chosen, costs, listed)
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
def _distance(frame: Rows, constant: np.float32, weights: Rows, bias: np.float32, kl: bool) -> Any:
    total = F(0)
    if kl:
        for f in range(len(frame)):
            total += frame[f] * weights[f]
        return constant - bias - total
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

    The k lowest bounds are measured in float32, and then every other that might beat them.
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
