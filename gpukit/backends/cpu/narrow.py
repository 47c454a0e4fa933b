"""Exact Euclidean neighbours among references with few features.

The references lie in tiles, one in each lane of a vector, that a k-d tree has made compact. A frame
meets the tiles from near to far, and passes over those whose box lies beyond its k-th nearest yet.
"""

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.centring import Rows
from gpukit.backends.cpu.selection import Ids, lowest, nearest_first, threshold
from gpukit.backends.cpu.simd import (
    LANES,
    F,
    add,
    aligned,
    fma,
    lanes_below,
    load,
    lowest_bit,
    splat,
    store,
)
from gpukit.backends.jit import inlined, kernel

#: With more features, the boxes exclude too little, and rounded products are quicker.
MOST_FEATURES = 64
# Frames that meet a tile while it is in the cache.
_BLOCK = 16


class NarrowSearch:
    """An `Index` whose every search is exact."""

    efforts = 0

    def __init__(self, references: Rows) -> None:
        self._n, width = references.shape
        order = _compact_order(references, np.arange(self._n, dtype=np.int32))
        self._ids = np.pad(order, (0, -self._n % LANES), "edge")
        tiles = references[self._ids].reshape(-1, LANES, width)
        self._boxes = np.ascontiguousarray([tiles.min(axis=1).T, tiles.max(axis=1).T])
        self._middles = tiles.mean(axis=1)
        # The lanes that fill up the last tile lie infinitely far away.
        tiles.reshape(-1, width)[self._n :] = np.inf
        self._tiles = aligned((len(tiles), width, LANES), F)
        self._tiles[:] = -tiles.transpose(0, 2, 1)

    def search(self, frames: Rows, k: int, effort: int | None = None) -> tuple[Ids, Rows]:
        if not 1 <= k <= self._n or frames.shape[1] != self._tiles.shape[1]:
            raise ValueError(f"Cannot find {k} neighbours for frames of shape {frames.shape}.")
        frames = np.ascontiguousarray(frames, F)
        lanes, squares = np.zeros((len(frames), k), np.int32), np.empty((len(frames), k), F)
        firsts = frames[_BLOCK // 2 :: _BLOCK]
        firsts = np.vstack([firsts, frames[-1:]])[: -(-len(frames) // _BLOCK)]
        apart = np.square(self._middles).sum(axis=1) - 2 * firsts @ self._middles.T
        _search(frames, self._tiles, self._boxes, np.argsort(apart, axis=1), lanes, squares)
        neighbors, squares = nearest_first(self._ids[lanes], squares)
        return neighbors, np.sqrt(squares)


def _compact_order(references: Rows, ids: Ids) -> Ids:
    """`ids`, halved along their widest feature until each part fills a tile."""
    if len(ids) <= LANES:
        return ids
    widest = references[ids[:: len(ids) // 64 + 1]].std(axis=0, dtype=float).argmax()
    half = -(-len(ids) // (2 * LANES)) * LANES
    ids = ids[np.argsort(references[ids, widest], kind="stable")]
    return np.concatenate([_compact_order(references, part) for part in np.split(ids, [half])])


@inlined
def _keep(squares: Rows, lanes: Ids, k: int, where: Ids, kept: tuple[Rows, Ids]) -> np.float32:
    """Put the `k` lowest of `squares` and their `lanes` in `kept`, and return their highest."""
    lowest(squares, k, threshold(squares, k), where)
    highest = F(0)
    for j in range(k):
        kept[0][j], kept[1][j] = squares[np.uint32(where[j])], lanes[np.uint32(where[j])]
        highest = max(highest, kept[0][j])
    return highest


@kernel
def _search(
    frames: Rows, tiles: Rows, boxes: Rows, orders: NDArray[np.intp], lanes: Ids, squares: Rows
) -> None:
    """The k nearest of each frame, in no order. `orders` has the tiles in turn for each block."""
    (n, k), (n_tiles, width, _) = lanes.shape, tiles.shape
    room = 2 * k + LANES
    found, found_lanes = (
        np.empty((_BLOCK, room + LANES), F),
        np.empty((_BLOCK, room + LANES), np.int32),
    )
    counts, limits = np.empty(_BLOCK, np.intp), np.empty(_BLOCK, F)
    bounds, measured = np.empty((_BLOCK, n_tiles), F), np.empty(LANES, F)
    where = np.empty(room + LANES + 1, np.int32)
    for first in range(0, n, _BLOCK):
        size = min(_BLOCK, n - first)
        for i in range(size):
            counts[i], limits[i], bound = 0, np.inf, bounds[i]
            bound[:] = 0
            for f in range(width):
                value, low, high = frames[first + i, f], boxes[0, f], boxes[1, f]
                for tile in range(n_tiles):
                    outside = value - min(max(value, low[tile]), high[tile])
                    bound[tile] += outside * outside
        for tile in orders[first // _BLOCK]:
            for i in range(size):
                if bounds[i, tile] * F(0.9999) > limits[i]:
                    continue
                total = splat(F(0))
                for f in range(width):
                    offset = add(
                        load(tiles, (tile * width + f) * LANES), splat(frames[first + i, f])
                    )
                    total = fma(offset, offset, total)
                entering = lanes_below(total, limits[i])
                if not entering:
                    continue
                store(measured, 0, total)
                count = counts[i]
                while entering:
                    lane = lowest_bit(entering)
                    entering &= entering - np.uint64(1)
                    found[i, np.uintp(count)] = measured[np.uintp(lane)]
                    found_lanes[i, np.uintp(count)] = tile * LANES + lane
                    count += 1
                if count >= room:
                    kept = squares[first + i], lanes[first + i]
                    limits[i] = _keep(found[i, :count], found_lanes[i], k, where, kept)
                    for j in range(k):
                        found[i, j], found_lanes[i, j] = kept[0][j], kept[1][j]
                    count = k
                counts[i] = count
        for i in range(size):
            for j in range(counts[i], k):  # Only distances that overflow are left out.
                found[i, j], found_lanes[i, j] = np.inf, 0
            kept = squares[first + i], lanes[first + i]
            _keep(found[i, : max(counts[i], k)], found_lanes[i], k, where, kept)
