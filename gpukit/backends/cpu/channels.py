"""What follows a batch of inner products between channels: phase locking, and curve distances."""

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.jit import kernel
from gpukit.backends.protocol import CANCELLED

Floats = NDArray[np.floating]


@kernel
def add_moduli(products: Floats, sums: Floats) -> None:
    """As `Backend.add_moduli`, from the products of real parts, x, and imaginary ones, y."""
    n = products.shape[1] // 2
    for at in range(len(products)):
        start = 0
        for i in range(n - 1):
            upper, lower, out = products[at, i], products[at, n + i], sums[at, start:]
            xx, xy, yx, yy = upper[i + 1 :], upper[n + i + 1 :], lower[i + 1 :], lower[n + i + 1 :]
            for j in range(n - 1 - i):
                out[j] += np.sqrt((xx[j] + yy[j]) ** 2 + (yx[j] - xy[j]) ** 2)
            start += n - 1 - i


@kernel
def keep_least(
    products: Floats,
    early: Floats,
    late: Floats,
    lag: int,
    mirror: bool,
    least: Floats,
    lags: NDArray[np.int32],
    signs: NDArray[np.int8],
) -> None:
    """Lower the squared distances in `least` where ±`lag` does better. Lag 0 sets them."""
    size, n = early.shape[1:]
    for w in range(len(products)):
        before, after = np.zeros(n), np.zeros(n)
        for k in range(size):
            for c in range(n):
                before[c] += early[w, k, c] ** 2
                after[c] += late[w, k, c] ** 2
        for backwards in range(2 if lag else 1):
            pair = 0
            for i in range(n):
                for j in range(i + 1, n):
                    a, b = (j, i) if backwards else (i, j)
                    product, total = products[w, a, b], before[a] + after[b]
                    square = total - 2 * (abs(product) if mirror else product)
                    sign = -1 if mirror and product < 0 else 1
                    if square < CANCELLED * total:
                        square = 0.0
                        for k in range(size):
                            square += (early[w, k, a] - sign * late[w, k, b]) ** 2
                    # A tie, within rounding, goes to the smaller lag.
                    if not lag or square < least[w, pair] * (1 - 1e-9) - 1e-24 * total:
                        least[w, pair] = square
                        lags[w, pair], signs[w, pair] = -lag if backwards else lag, sign
                    pair += 1
