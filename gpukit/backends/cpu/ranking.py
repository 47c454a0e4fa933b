"""Ranking consecutive frames on shortlists that grow until they bring little new.

Each block of frames has a list of its own. A few blocks go through their lists side by side, in
the order of the references, since most of those are on every list and then come from memory once.
"""

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.blocks import BLOCK, PackedFrames
from gpukit.backends.cpu.centring import Rows, Words
from gpukit.backends.cpu.selection import (
    Ids,
    count_below,
    lowest,
    promote,
    threshold,
    threshold_under,
)
from gpukit.backends.cpu.simd import AVX512, F
from gpukit.backends.cpu.tiles import SPARE, TURN, scratch, some_products
from gpukit.backends.jit import kernel

#: Blocks that are ranked side by side. Their panels must stay in the second-level cache.
TOGETHER = 8 if AVX512 else 2
# The frame that differs most from its block may take this many times the allowed share.
_WORST_FRAME = 4


@kernel
def rank(
    blocks: PackedFrames,
    constants: Rows,
    references: Words,
    screened: Rows,
    rule: tuple[int, float],
    costs: Rows,
    found: tuple[Ids, Rows],
) -> NDArray[np.intp]:
    """Rank the frames of a few `blocks`, each on a shortlist that grows by a quarter at a time.

    References join in the order of `screened`, their rough cost for the block's mean frame. With
    k = 200 a list starts at 300 and grows to 376, 471, 589 and so on. After each growth, every
    frame counts how many of its 200 best came from the new part. At the first effort the list is
    long enough once that is 2.4 or fewer on average, and 9.6 or fewer for any one frame. The first
    growth is ranked with the start, since blocks share more of that than of their new parts.

    `rule` is the first length and that allowed average. ``ids[b, :listed[b]]`` is a list, and
    those up to ``ready[b]`` are the next best, which spare most rounds a pass over all references.

    Returns each list's length; 0, with nothing ranked, where the frames are too unlike for one.
    """
    (first_length, allowed), (neighbors, distances) = rule, found
    n_blocks, n_references, k = len(screened), len(references[1]), neighbors.shape[1]
    ids, where = np.empty((n_blocks, n_references), np.int32), np.empty(n_references + 1, np.int32)
    listed, ready = np.zeros(n_blocks, np.intp), np.zeros(n_blocks, np.intp)
    # What each list is to grow by; 0 once it is finished.
    more, limits = np.empty(n_blocks, np.intp), np.empty(len(neighbors), F)
    for b in range(n_blocks):
        more[b] = first_length + first_length // 4 + 1
        for j in range(n_references):
            ids[b, j] = j
    growing, room = n_blocks, np.empty(2 * k, F)
    while growing:
        for b in range(n_blocks):
            start, stop = listed[b], listed[b] + more[b]
            if more[b] and stop > costs.shape[2] - SPARE:
                listed[b] = more[b] = 0
            elif more[b]:
                if stop > ready[b]:
                    ready[b] = min(5 * stop // 2, n_references)
                    promote(
                        screened[b, start:n_references], ids[b, start:], ready[b] - start, where
                    )
                promote(screened[b, start : ready[b]], ids[b, start : ready[b]], more[b], where)
        _side_by_side(blocks, references, ids, listed, more, costs)

        growing = 0
        for b in range(n_blocks):
            if not more[b]:
                continue
            start, stop, n = listed[b], listed[b] + more[b], min(BLOCK, len(neighbors) - b * BLOCK)
            entered = worst = 0
            # The new part of a first list is what `screened` puts last.
            rough = screened[b, start:stop]
            newest = F(-np.inf) if start else threshold(rough, first_length)
            for i in range(n):
                own, at = costs[b, i, :stop], b * BLOCK + i
                # A longer list has no higher limit.
                if not start or count_below(own[start:], limits[at]):
                    limits[at] = threshold_under(own, k, limits[at] if start else F(np.inf), room)
                new, limit, entrants = own[start:], limits[at], np.int32(0)
                for j in range(len(new)):
                    entrants = np.int32(entrants + ((new[j] < limit) & (rough[j] >= newest)))
                entered, worst = entered + int(entrants), max(worst, int(entrants))
            listed[b], more[b] = stop, stop // 4 + 1
            if entered <= allowed * n and worst <= allowed * _WORST_FRAME:
                more[b] = 0
            # A list in random order would bring a fifth of the neighbours from its last fifth.
            elif entered > 0.185 * k * n:
                listed[b] = more[b] = 0
            growing += more[b] > 0

    for i in range(len(neighbors)):
        b = i // BLOCK
        if not listed[b]:
            continue
        own, nearest = costs[b, i % BLOCK, : listed[b]], 0
        lowest(own, k, limits[i], where)
        for j in range(k):
            neighbors[i, j] = ids[b, np.uint32(where[j])]
            distances[i, j] = max(constants[i] + own[np.uint32(where[j])], F(0))
            nearest = j if distances[i, j] < distances[i, nearest] else nearest
        neighbors[i, 0], neighbors[i, nearest] = neighbors[i, nearest], neighbors[i, 0]
        distances[i, 0], distances[i, nearest] = distances[i, nearest], distances[i, 0]
    return listed


@kernel
def _side_by_side(
    blocks: PackedFrames,
    references: Words,
    ids: Ids,
    listed: NDArray[np.intp],
    more: NDArray[np.intp],
    costs: Rows,
) -> None:
    """The costs of each list's new part. The block that is furthest behind takes the next turn."""
    done, room = np.zeros(len(ids), np.intp), scratch()
    while True:
        # With a literal here, numba would compile `some_products` a second time.
        behind, lowest_id = len(ids), len(references[1])
        for b in range(len(ids)):
            if done[b] < more[b] and ids[b, listed[b] + done[b]] < lowest_id:
                behind, lowest_id = b, ids[b, listed[b] + done[b]]
        if behind == len(ids):
            return
        column, stop = listed[behind] + done[behind], listed[behind] + more[behind]
        count, chosen = min(TURN, stop - column), ids[behind, column:stop]
        some_products(blocks, behind, references, chosen, count, costs[behind], column, room)
        done[behind] += count
