"""Re-embedding: each frame's affinities to its neighbours, and the descent to its place."""

import math

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.centring import Rows
from gpukit.backends.cpu.simd import F, exp2, log2
from gpukit.backends.jit import inlined, kernel
from gpukit.backends.layout import (
    DESCENT_STEPS,
    FIRST_RADIUS,
    LAST_STEP,
    LEAST_CURVATURE,
    TRUSTED_STEP,
    WIDEST_RADIUS,
)

Table = tuple[Rows, float, float, float]

_LN2 = math.log(2)
# In bits. Beyond it a weight is zero, not a denormal, which would slow every later step.
_HIGHEST_ENERGY = 80


@kernel
def affinities(distances: Rows, perplexity: float, out: Rows) -> None:
    """Weights 2^(−β d²) for each row of `distances`, with the β that gives the `perplexity`.

    For a perplexity of 32 the weights' entropy must be 5 bits. It falls as β rises: from log₂ k,
    with all neighbours equal, to 0, with only the nearest. Squares are first scaled to run from 0
    to 1, so that one start suits every frame. With energies E = β d², the entropy is log₂ Σ 2^−E
    plus the mean of E, and its slope in log β is −ln 2 times the variance of E. So one pass gives
    a step of Newton's method. A step that leaves the bracket bisects it, which also ends the search
    on tied distances.
    """
    k, target = distances.shape[1], math.log2(perplexity)
    squares = np.empty(k, np.float32)
    for i in range(len(distances)):
        row, weights = distances[i], out[i]
        near = far = row[0]
        for j in range(k):
            near, far = min(near, row[j]), max(far, row[j])
        unit = 1 / max(np.float64(far - near) * (far + near), 1e-300)
        for j in range(k):
            squares[j] = np.float64(row[j] - near) * (row[j] + near) * unit

        low, high, log_beta = -20.0, 60.0, 2.5
        for _ in range(60):
            beta, total, first, second = F(math.exp(log_beta)), F(0), F(0), F(0)
            for j in range(k):
                energy = beta * squares[j]
                energy = energy if energy < F(_HIGHEST_ENERGY) else F(_HIGHEST_ENERGY)
                weight = exp2(-energy) if energy < F(_HIGHEST_ENERGY) else F(0)
                weights[j] = weight
                total += weight
                first += weight * energy
                second += weight * energy * energy
            mean = first / total
            excess = math.log2(total) + mean - target
            low, high = (log_beta, high) if excess > 0 else (low, log_beta)
            if abs(excess) < 2e-5 or high - low < 1e-5:
                break
            slope = max(_LN2 * (second / total - mean * mean), 1e-9)
            log_beta += min(max(excess / slope, -3), 3)
            if not low < log_beta < high:
                log_beta = (low + high) / 2
        for j in range(k):
            weights[j] *= F(1) / total


@inlined
def _spline(t: float, step: float) -> tuple[tuple[float, ...], ...]:
    """The four weights of a cubic B-spline, and their first and second derivatives."""
    u, a, b = 1 - t, 0.5 / step, 1 / (step * step)
    return (
        (u * u * u / 6, (t / 2 - 1) * t * t + 2 / 3, (u / 2 - 1) * u * u + 2 / 3, t * t * t / 6),
        (-u * u * a, (3 * t - 4) * t * a, (4 - 3 * u) * u * a, t * t * a),
        (u * b, (3 * t - 2) * b, (3 * u - 2) * b, t * b),
    )


@kernel
def _cost(x: float, y: float, near: Rows, table: Table) -> tuple[float, ...]:
    """The cost at (x, y), its gradient, and its Hessian as xx, xy, yy.

    The cost is log Σₖ (1 + Δₖ²)⁻¹ + Σⱼ p(j) log(1 + Δⱼ²). The first sum runs over all training
    frames, but is the same for every frame that is placed, so it is read from the 4 by 4 spline
    nodes of `table` around (x, y). The second runs over the neighbours, whose x, y and p are the
    rows of `near`. Each adds 2 p Δ / (1 + Δ²) to the gradient.
    """
    field, low_x, low_y, step = table
    u, v = (x - low_x) / step, (y - low_y) / step
    if not (1 <= u < field.shape[0] - 2 and 1 <= v < field.shape[1] - 2):
        return np.inf, 0.0, 0.0, 1.0, 0.0, 1.0
    i, j = int(u), int(v)
    (x0, x1, x2), (y0, y1, y2) = _spline(u - i, step), _spline(v - j, step)
    cost = gx = gy = xx = xy = yy = 0.0
    for a in range(4):
        value = slope = bend = 0.0
        for b in range(4):
            node = field[np.uintp(i + a - 1), np.uintp(j + b - 1)]
            value, slope, bend = value + node * y0[b], slope + node * y1[b], bend + node * y2[b]
        cost, gx, gy = cost + x0[a] * value, gx + x1[a] * value, gy + x0[a] * slope
        xx, xy, yy = xx + x2[a] * value, xy + x1[a] * slope, yy + x0[a] * bend

    logs = px = py = pulls = pxx = pxy = pyy = F(0)
    for n in range(near.shape[1]):
        dx, dy = F(x) - near[0, n], F(y) - near[1, n]
        denominator = F(1) + dx * dx + dy * dy
        closeness = F(1) / denominator
        pull = near[2, n] * closeness
        logs += near[2, n] * log2(denominator)
        pulls, px, py = pulls + pull, px + pull * dx, py + pull * dy
        pull *= closeness
        pxx, pxy, pyy = pxx + pull * dx * dx, pxy + pull * dx * dy, pyy + pull * dy * dy
    xx, yy = xx + 2 * pulls - 4 * pxx, yy + 2 * pulls - 4 * pyy
    return cost + _LN2 * logs, gx + 2 * px, gy + 2 * py, xx, xy - 4 * pxy, yy


@inlined
def _descend(x: float, y: float, near: Rows, table: Table) -> tuple[float, float, float]:
    """As `reference.descend`."""
    radius = FIRST_RADIUS
    cost, gx, gy, xx, xy, yy = _cost(x, y, near, table)
    for _ in range(DESCENT_STEPS):
        least = max(math.sqrt(gx * gx + gy * gy) / radius, LEAST_CURVATURE)
        lowest = (xx + yy) / 2 - math.sqrt((xx - yy) ** 2 / 4 + xy * xy)
        shift = max(least - lowest, 0.0)
        a, b = xx + shift, yy + shift
        inverse = 1 / (a * b - xy * xy)
        dx, dy = (xy * gy - b * gx) * inverse, (xy * gx - a * gy) * inverse
        length = math.sqrt(dx * dx + dy * dy)
        if length < LAST_STEP:
            return x + dx, y + dy, cost
        trial = _cost(x + dx, y + dy, near, table)
        if trial[0] < cost or (length < TRUSTED_STEP and trial[0] < np.inf):
            x, y = x + dx, y + dy
            cost, gx, gy, xx, xy, yy = trial
            radius = min(2 * radius, WIDEST_RADIUS)
        else:
            radius = length / 4
    return x, y, cost


@kernel
def place(
    neighbors: NDArray[np.int32], weights: Rows, points: Rows, table: Table, out: Rows
) -> None:
    k = neighbors.shape[1]
    # Neighbours of no weight fill up the last vector.
    near = np.zeros((3, (k + 15) // 16 * 16), np.float32)
    for i in range(len(neighbors)):
        left = right = points[neighbors[i, 0], 0]
        bottom = top = points[neighbors[i, 0], 1]
        for j in range(k):
            x, y = points[np.uintp(neighbors[i, j]), 0], points[np.uintp(neighbors[i, j]), 1]
            near[0, j], near[1, j], near[2, j] = x, y, weights[i, j]
            left, right, bottom, top = min(left, x), max(right, x), min(bottom, y), max(top, y)
        mean_x = mean_y = 0.0
        for j in range(k):
            mean_x += np.float64(near[0, j]) * near[2, j]
            mean_y += np.float64(near[1, j]) * near[2, j]

        out[i, 0], out[i, 1], best = near[0, 0], near[1, 0], np.inf
        for start in ((mean_x, mean_y), (np.float64(near[0, 0]), np.float64(near[1, 0]))):
            end_x, end_y, cost = _descend(start[0], start[1], near, table)
            if cost < best and left <= end_x <= right and bottom <= end_y <= top:
                out[i, 0], out[i, 1], best = end_x, end_y, cost
