"""Nearest references: exactly, or from a shortlist that consecutive frames share."""

import threading
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.blocks import BLOCK, PackedFrames, pack_frames, packing_guide, packing_room
from gpukit.backends.cpu.centring import (
    INTEGERS,
    LINE,
    Centre,
    Rows,
    round_into,
    sample_of,
    words_for,
)
from gpukit.backends.cpu.ranking import TOGETHER, rank
from gpukit.backends.cpu.refining import refine
from gpukit.backends.cpu.screen import Screen
from gpukit.backends.cpu.selection import Ids, nearest_first
from gpukit.backends.cpu.simd import F, aligned
from gpukit.backends.cpu.tiles import SPARE, all_products
from gpukit.backends.jit import kernel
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
# An exact search measures the neighbours of this many frames together.
_EXACT_FRAMES = TOGETHER * BLOCK
# References are prepared in pieces that stay in the cache from step to step.
_CACHED_VALUES = 100_000


class Search:
    """An `Index` that keeps the references in float32, and rounded for the quick products.

    Features are put in the order of their bands, so that the slowest come first. The references
    pass through `prepare`, a few at a time.
    """

    def __init__(
        self,
        references: Rows,
        metric: Metric,
        n_bands: int = 1,
        threads: int = 1,
        prepare: Callable[[Rows], Rows] = np.asarray,
    ) -> None:
        n, n_features = references.shape
        n_bands = 1 if n_features % n_bands else n_bands
        self._centre = centre = Centre.of(prepare(sample_of(references)), metric, n_bands)
        self._weights = aligned((n, -(-n_features // LINE) * LINE), F)
        self._words, self._threads = words_for(self._weights), threads

        def weigh(pieces: list[slice]) -> None:
            for rows in pieces:
                weighed = centre.references(prepare(references[rows]), self._weights[rows])
                round_into(self._words, rows, *weighed)

        # Threads take rows far apart, or both would wait for the same new page.
        pieces = slices(n, max(_CACHED_VALUES // n_features, 1))
        in_parallel(weigh, [pieces[some] for some in slices(len(pieces), 32)], threads)
        self._biases = self._words[1][:, 1]
        n_slow = n_features // n_bands * (n_bands // 4) if centre.kl else 0
        self._guide = packing_guide(centre, self._weights, n_slow)
        self._all = np.arange(n, dtype=np.int32)
        self._screen: Screen | None = None
        self._lock, self._rooms = threading.Lock(), threading.local()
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
        # The first block goes alone, to find a length for the others to start from.
        for first, stop in pairwise([0, *range(1, len(means), TOGETHER), len(means)]):
            group, rows = slice(first, stop), slice(first * BLOCK, stop * BLOCK)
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
        references = self._weights, self._biases, self._centre.kl
        return nearest_first(*refine(self._bounds(centred), centred, constants, references, k))

    def _bounds(self, centred: Rows) -> Rows:
        """For each frame, a row that starts with what no reference's cost can lie below."""
        if not INTEGERS:
            return -centred @ self._weights.T - self._biases
        blocks = PackedFrames.empty(-(-len(centred) // BLOCK), width := centred.shape[1])
        pack_frames(centred, self._guide, _EXACT_TOLERANCE, blocks, packing_room(width), True)
        # A thread keeps its room from call to call, or the system would clear new pages for each.
        if len(getattr(self._rooms, "costs", ())) < len(blocks.ends):
            self._rooms.costs = np.empty((len(blocks.ends), BLOCK, len(self._all) + SPARE), F)
        costs = self._rooms.costs[: len(blocks.ends)]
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
