"""The exact nearest references, from lower bounds on their costs."""

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.centring import Rows
from gpukit.backends.cpu.selection import Ids, count_below, lowest, threshold, threshold_under
from gpukit.backends.cpu.simd import LANES, F, fma, load, prefetch, splat, sum_of
from gpukit.backends.jit import kernel

# So many features of all the frames stay in the second-level cache.
_FEATURES = 896 // LANES * LANES
# The features in a cache line.
_LINE = 16


def refine(
    bounds: Rows, centred: Rows, constants: Rows, references: tuple[Rows, Rows, bool], k: int
) -> tuple[Ids, Rows]:
    """Each frame's `k` nearest, in no order. A row of `bounds` starts with its own, and is spoilt.

    The k lowest bounds are measured in float32, and then every other that might beat them. With
    k = 2 and the bounds 1.0, 1.2, 1.3 and 2.0, say that the first two measure 1.1 and 1.4. The
    third may still beat 1.4, so it is measured. The fourth cannot, and is never read.
    """
    (weights, biases, kl), n = references, len(centred)

    def measure(frames: Ids, ids: Ids) -> Rows:
        # Frames share many neighbours, and in this order each comes from memory once.
        sums, order = np.zeros(len(ids)), np.argsort(ids)
        _sums(centred, weights, frames[order], ids[order], kl, sums)
        found = np.empty_like(sums)
        found[order] = sums
        if kl:
            found = constants[frames].astype(float) - biases[ids] - found
        return found.astype(F)

    neighbors = np.empty((n, k), np.int32)
    _take_lowest(bounds, len(weights), neighbors)
    distances = measure(np.arange(n, dtype=np.int32).repeat(k), neighbors.ravel()).reshape(n, k)
    worst = distances.max(axis=1)
    limits = worst - constants + F(2e-6) * (abs(worst) + abs(constants))
    # Among copies of one frame, every reference is a rival. So they come a roomful at a time.
    room, done = np.empty((2, n * k + len(weights) + 1), np.int32), 0
    while done < n:
        done, count = _rivals(bounds, len(weights), limits, done, room)
        frames, ids = room[:, :count]
        _admit(frames, ids, measure(frames, ids), neighbors, distances)
    return neighbors, abs(np.maximum(distances, 0))


@kernel
def _take_lowest(bounds: Rows, n: int, neighbors: Ids) -> None:
    """Where each row's lowest `bounds` are, among the first `n`. They become infinite."""
    k = neighbors.shape[1]
    where, room = np.empty(n + 1, np.int32), np.empty(8 * k, F)
    for i in range(len(neighbors)):
        # With the row folded into a few times k columns, their minima give a close limit.
        row, minima = bounds[i, :n], room[: min(len(room), n)]
        minima[:] = np.inf
        for first in range(0, n, len(minima)):
            fold = row[first : first + len(minima)]
            for j in range(len(fold)):
                minima[j] = fold[j] if fold[j] < minima[j] else minima[j]
        lowest(row, k, threshold_under(row, k, threshold(minima, k + 1), room), where)
        for j in range(k):
            neighbors[i, j], row[where[j]] = where[j], np.inf


@kernel
def _rivals(bounds: Rows, n: int, limits: Rows, first: int, pairs: Ids) -> tuple[int, int]:
    """Frames from `first` on, and the references under their `limits`, as columns of `pairs`.

    Returns the frame at which the room ran out, and the number of pairs.
    """
    found = 0
    for i in range(first, len(limits)):
        count = count_below(bounds[i, :n], limits[i])
        if found + count >= pairs.shape[1]:
            return i, found
        lowest(bounds[i, :n], count, limits[i], pairs[1, found:])
        for j in range(found, found + count):
            pairs[0, j] = i
        found += count
    return len(limits), found


@kernel
def _sums(
    centred: Rows, weights: Rows, frames: Ids, ids: Ids, kl: bool, sums: NDArray[np.float64]
) -> None:
    """Add each pair's product to `sums`, or without `kl` its squared distance.

    A near frame's distance is a small difference of large sums, so each lane adds up only a few
    terms in float32. Equal `ids` lie together.
    """
    width = weights.shape[1]
    for first in range(0, width, _FEATURES):
        count, following = min(_FEATURES, width - first), 0
        whole, fetched, lines = count - count % LANES, 0, 0
        for pair in range(len(ids)):
            if pair == following:
                while following < len(ids) and ids[following] == ids[pair]:
                    following += 1
                # This reference's pairs share out the fetching of the next.
                fetched = ids[min(following, len(ids) - 1)] * width + first
                lines = -(-count // (_LINE * (following - pair)))
            for _ in range(lines):
                prefetch(weights, fetched)
                fetched += _LINE
            own, other = frames[pair] * width + first, ids[pair] * width + first
            partial = splat(F(0))
            for f in range(0, whole, LANES):
                frame, reference = load(centred, own + f), load(weights, other + f)
                if not kl:
                    frame = reference = fma(splat(F(-0.5)), reference, frame)
                partial = fma(frame, reference, partial)
            total = sum_of(partial)
            for f in range(first + whole, first + count):
                p, w = centred[frames[pair], f], weights[ids[pair], f]
                total += p * w if kl else (p - F(0.5) * w) ** 2
            sums[pair] += total


@kernel
def _admit(frames: Ids, ids: Ids, measured: Rows, neighbors: Ids, distances: Rows) -> None:
    """Each of these pairs takes the place of its frame's furthest neighbour, if it is nearer."""
    frame, furthest = -1, 0
    for pair in range(len(ids)):
        own = distances[frames[pair]]
        if frames[pair] != frame:
            frame = frames[pair]
            for j in range(len(own)):
                furthest = j if own[j] > own[furthest] else furthest
        if measured[pair] < own[furthest]:
            own[furthest], neighbors[frame, furthest] = measured[pair], ids[pair]
            frame = -1
