"""The k lowest of many costs, without sorting them."""

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.simd import (
    LANES,
    F,
    bits,
    count_bits,
    from_bits,
    lanes_below,
    load,
    lowest_bit,
)
from gpukit.backends.jit import inlined, kernel

Costs = NDArray[np.float32]
Ids = NDArray[np.int32]


@inlined
def _ordered(word: np.integer) -> np.int32:
    """Between a float's bits and an integer that sorts as the float does; its own inverse."""
    return np.int32(word ^ ((word >> 31) & 0x7FFFFFFF))


@inlined
def count_below(costs: Costs, limit: np.float32) -> int:
    """Of contiguous `costs`."""
    count, whole = 0, len(costs) - len(costs) % LANES
    for first in range(0, whole, LANES):
        count += count_bits(lanes_below(load(costs, first), limit))
    rest = costs[whole:]
    for j in range(len(rest)):
        count += rest[j] < limit
    return count


@kernel
def threshold(costs: Costs, k: int) -> np.float32:
    """A limit with at most `k` costs below it, and enough equal to it to make up `k`.

    Counting vectorises and never mispredicts, so a dozen counts are quicker than one partition.
    """
    least, most = np.int32(2**31 - 1), np.int32(-(2**31))
    for j in range(len(costs)):
        key = _ordered(bits(costs[j]))
        least, most = min(least, key), max(most, key)
    if k >= len(costs):
        return F(np.inf)
    # Below `low` lie at most k costs, and below `high` more.
    low, high = np.int64(least), np.int64(most) + 1
    step = 0
    while high - low > 1:
        middle = (low + high) >> 1
        if step < 16:
            # Halving the values is quicker at first; halving the keys is sure to end.
            halfway = F(0.5) * (from_bits(_ordered(low)) + from_bits(_ordered(high)))
            middle = min(max(np.int64(_ordered(bits(halfway))), low + 1), high - 1)
        step += 1
        count = count_below(costs, from_bits(_ordered(middle)))
        if count == k:
            return from_bits(_ordered(middle))
        low, high = (middle, high) if count < k else (low, middle)
    return from_bits(_ordered(low))


@kernel
def lowest(costs: Costs, k: int, limit: np.float32, where: Ids) -> None:
    """The positions of the `k` lowest contiguous costs, given their `threshold`, into `where`.

    That has room for k + 1.
    """
    found = np.uintp(0)
    whole = len(costs) - len(costs) % LANES
    for first in range(0, whole, LANES):
        below = lanes_below(load(costs, first), limit)
        while below:
            where[found] = first + lowest_bit(below)
            found, below = found + np.uintp(1), below & (below - np.uint64(1))
    for j in range(whole, len(costs)):
        where[found] = j
        found += np.uintp(costs[j] < limit)
    for j in range(len(costs)):
        if found >= k:
            break
        if not (costs[j] < limit or costs[j] > limit):
            where[found] = j
            found += np.uintp(1)


@kernel
def threshold_under(costs: Costs, k: int, bound: np.float32, room: Costs) -> np.float32:
    """`threshold`, quickly if there are `k` costs below `bound` and not many more."""
    if not k < count_below(costs, bound) <= len(room):
        return threshold(costs, k)
    found, whole = np.uintp(0), len(costs) - len(costs) % LANES
    for first in range(0, whole, LANES):
        below = lanes_below(load(costs, first), bound)
        while below:
            room[found] = costs[np.uintp(first + lowest_bit(below))]
            found, below = found + np.uintp(1), below & (below - np.uint64(1))
    for j in range(whole, len(costs)):
        if costs[j] < bound:
            room[found], found = costs[j], found + np.uintp(1)
    return threshold(room[:found], k)


@kernel
def promote(costs: Costs, ids: Ids, k: int, where: Ids) -> None:
    """Move the `k` lowest `costs` to the front, and their `ids` with them."""
    lowest(costs, k, threshold(costs, k), where)
    # Ties were found last; the swaps need ascending positions.
    for j in range(1, k):
        i = j
        while i and where[i - 1] > where[i]:
            where[i - 1], where[i] = where[i], where[i - 1]
            i -= 1
    for j in range(k):
        i = where[j]
        costs[j], costs[i] = costs[i], costs[j]
        ids[j], ids[i] = ids[i], ids[j]


def nearest_first(neighbors: Ids, distances: Costs) -> tuple[Ids, Costs]:
    """Each row in order of its `distances`, which are not negative. Ties go to the lower index."""
    # The bits of such a float sort as it does.
    keys = np.sort(distances.view(np.int32).astype(np.int64) << 32 | neighbors, axis=1)
    return keys.astype(np.int32), (keys >> 32).astype(np.int32).view(np.float32)
