"""The sums of t-SNE's gradient, with far groups of points taken as one (Barnes & Hut 1986).

Some dozens of neighbouring points share one walk of the tree, which gives them a list of weighted
places. Each then sums over that list, in a loop that vectorises. Each point's sum is one thread's,
so threads do not change it.
"""

from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.simd import F, from_bits
from gpukit.backends.jit import inlined, kernel
from gpukit.backends.threads import slices

Floats = NDArray[np.float32]
Ints = NDArray[np.int32]

# The most points in a leaf, and in a group that shares a list; the fewest for a thread.
_LEAF, _GROUP, _POINTS_A_TASK = 6, 64, 1500
_TASKS_A_THREAD = 6
# The columns of a node's links: its points, and the node after all that lie below it.
_FIRST, _STOP, _NEXT = range(3)
# Those of its shape: its box, and its points' mean.
_LEFT, _RIGHT, _BOTTOM, _TOP, _X, _Y = range(6)


class TreeForces:
    """`Forces`, as `Backend.forces` describes them. `affinities` are a CSR matrix's three arrays.

    Its threads last from step to step, and one builds the tree while the others sum the attraction.
    """

    def __init__(self, affinities: tuple[Ints, Ints, Floats], threads: int, angle: float) -> None:
        self._affinities, self._angle = affinities, F(angle)
        self._tasks = min((len(affinities[0]) - 1) // _POINTS_A_TASK, _TASKS_A_THREAD * threads)
        self._pool = ThreadPoolExecutor(threads) if min(threads, self._tasks) > 1 else None

    def __call__(self, places: NDArray[np.floating]) -> NDArray[np.float64]:
        n, pool = len(places), self._pool
        points, sums = np.ascontiguousarray(places, np.float32), np.empty((n, 5))
        if pool is None:
            _attract(points, *self._affinities, 0, n, sums)
            _repel(*_quadtree(points), self._angle, sums)
            return sums
        tree = pool.submit(_quadtree, points)
        running = [
            pool.submit(_attract, points, *self._affinities, rows.start, rows.stop, sums)
            for rows in slices(n, -(-n // self._tasks))
        ]
        along, order, links, shapes, groups = tree.result()
        # The tasks get shorter, so that the threads end together.
        left = len(groups) * np.linspace(1, 0, self._tasks + 1)[1:-1] ** 2
        for own in np.split(groups, len(groups) - left.astype(int)):
            running.append(pool.submit(_repel, along, order, links, shapes, own, self._angle, sums))
        for task in wait(running).done:
            task.result()
        return sums


def _quadtree(points: Floats) -> tuple[Floats, NDArray[np.uint32], Ints, Floats, Ints]:
    """The points (2, n) along a Z-curve, their numbers, and their `_tree`."""
    keys = np.sort(_morton_keys(points))
    order = keys.astype(np.uint32)
    along = np.ascontiguousarray(np.take(points, order, axis=0).T)
    return along, order, *_tree(keys, along)


@inlined
def _spaced(value: np.uint64) -> np.uint64:
    """Sixteen bits, with a zero before each."""
    for shift, mask in ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        value = (value | value << np.uint64(shift)) & np.uint64(mask)
    return value


@kernel
def _morton_keys(points: Floats) -> NDArray[np.uint64]:
    """Each point's cell along a Z-curve in the high half, and its number in the low one."""
    left = right = points[0, 0]
    bottom = top = points[0, 1]
    for x, y in points:
        left, right, bottom, top = min(left, x), max(right, x), min(bottom, y), max(top, y)
    scale, keys = 65_535 / max(right - left, top - bottom, 1e-30), np.empty(len(points), np.uint64)
    for i in range(len(points)):
        column, row = (points[i, 0] - left) * scale, (points[i, 1] - bottom) * scale
        cell = _spaced(np.uint64(column)) << np.uint64(1) | _spaced(np.uint64(row))
        keys[i] = cell << np.uint64(32) | np.uint64(i)
    return keys


@kernel
def _tree(keys: NDArray[np.uint64], along: Floats) -> tuple[Ints, Floats, Ints]:
    """The nodes, each followed by its first child, and the nodes that are groups.

    A node's points, which are consecutive `along` the curve, part at their highest unequal bit.
    """
    n = len(keys)
    links, shapes = np.empty((2 * n, 3), np.int32), np.empty((2 * n, 6), np.float32)
    groups, stops = np.empty(n, np.int32), np.empty(66, np.int64)
    count = n_groups = first = grouped = depth = 0
    stops[0] = n
    while depth >= 0:
        stop = stops[depth]
        links[count, _FIRST], links[count, _STOP] = first, stop
        if stop - first <= _GROUP and first >= grouped:
            groups[n_groups], n_groups, grouped = count, n_groups + 1, stop
        count += 1
        if stop - first <= _LEAF:
            first, depth = stop, depth - 1
            continue
        low, high, start = first, stop - 1, keys[first]
        while high - low > 1:
            middle = (low + high) // 2
            # It shares the start's side if it differs from it by less than from the end.
            near = keys[middle] ^ start < keys[middle] ^ keys[stop - 1]
            low, high = (middle, high) if near else (low, middle)
        depth += 1
        stops[depth] = high

    for node in range(count - 1, -1, -1):
        first, stop, own = links[node, _FIRST], links[node, _STOP], shapes[node]
        if stop - first <= _LEAF:
            links[node, _NEXT] = node + 1
            for axis in range(2):
                least = most = along[axis, first]
                total = F(0)
                for at in range(first, stop):
                    value = along[axis, at]
                    least, most, total = min(least, value), max(most, value), total + value
                own[2 * axis], own[2 * axis + 1] = least, most
                own[_X + axis] = total / F(stop - first)
            continue
        second = links[node + 1, _NEXT]
        links[node, _NEXT], a, b = links[second, _NEXT], shapes[node + 1], shapes[second]
        share = F(stop - links[second, _FIRST]) / F(stop - first)
        for axis in range(2):
            own[2 * axis] = min(a[2 * axis], b[2 * axis])
            own[2 * axis + 1] = max(a[2 * axis + 1], b[2 * axis + 1])
            own[_X + axis] = a[_X + axis] + share * (b[_X + axis] - a[_X + axis])
    return links[:count], shapes[:count], groups[:n_groups]


@kernel
def _repel(
    along: Floats,
    order: NDArray[np.uint32],
    links: Ints,
    shapes: Floats,
    groups: Ints,
    angle: np.float32,
    out: NDArray[np.float64],
) -> None:
    """For the points of `groups`: the repulsion before it is normalised, and Σ (1 + Δ²)⁻¹."""
    listed = np.zeros((3, along.shape[1] + 32), np.float32)
    xs, ys, weights = listed[0], listed[1], listed[2]
    for group in groups:
        box, count, node = shapes[group], np.uintp(0), np.uintp(0)
        left, right, bottom, top = box[_LEFT], box[_RIGHT], box[_BOTTOM], box[_TOP]
        while node < len(links):
            x, y = shapes[node, _X], shapes[node, _Y]
            dx, dy = max(left - x, x - right, F(0)), max(bottom - y, y - top, F(0))
            wide = shapes[node, _RIGHT] - shapes[node, _LEFT]
            side = max(wide, shapes[node, _TOP] - shapes[node, _BOTTOM])
            first, stop = np.uintp(links[node, _FIRST]), np.uintp(links[node, _STOP])
            # The kernel is a unit wide, so a much smaller node is one even at close range.
            if side * side < angle * angle * (F(0.25) + dx * dx + dy * dy):
                xs[count], ys[count], weights[count] = x, y, stop - first
                count, node = count + np.uintp(1), np.uintp(links[node, _NEXT])
                continue
            if stop - first <= _LEAF:
                for at in range(first, stop):
                    xs[count], ys[count], weights[count] = along[0, at], along[1, at], 1
                    count += np.uintp(1)
            node += np.uintp(1)
        # Places of no weight fill up the last vectors.
        padded = (np.intp(count) + 31) // 32 * 32
        weights[count:padded] = 0
        for at in range(links[group, _FIRST], links[group, _STOP]):
            x, y = along[0, at], along[1, at]
            push_x = push_y = total = F(0)
            for k in range(padded):
                dx, dy = x - xs[k], y - ys[k]
                closeness = F(1) / (F(1) + dx * dx + dy * dy)
                weighted = weights[k] * closeness
                push = weighted * closeness
                total, push_x, push_y = total + weighted, push_x + push * dx, push_y + push * dy
            # The point has counted itself.
            i = order[at]
            out[i, 2], out[i, 3], out[i, 4] = push_x, push_y, max(total - 1, 1e-9)


@kernel
def _attract(
    points: Floats,
    starts: Ints,
    neighbors: Ints,
    affinities: Floats,
    first: int,
    stop: int,
    out: NDArray[np.float64],
) -> None:
    # One load fetches both of a neighbour's coordinates.
    pairs = points.reshape(-1).view(np.int64)
    near = np.empty(0, np.int64)
    for i in range(first, stop):
        own, weights = neighbors[starts[i] : starts[i + 1]], affinities[starts[i] : starts[i + 1]]
        if len(own) > len(near):
            near = np.empty(len(own), np.int64)
        for k in range(len(own)):
            near[k] = pairs[np.uint32(own[k])]
        x, y, pull_x, pull_y = points[i, 0], points[i, 1], F(0), F(0)
        for k in range(len(own)):
            dx, dy = x - from_bits(np.int32(near[k])), y - from_bits(np.int32(near[k] >> 32))
            pull = weights[k] / (F(1) + dx * dx + dy * dy)
            pull_x, pull_y = pull_x + pull * dx, pull_y + pull * dy
        out[i, 0], out[i, 1] = pull_x, pull_y
