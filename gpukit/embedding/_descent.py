"""One step of t-SNE's descent. It is compiled, so that many small maps can be fitted at once."""

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.jit import kernel

Floats = NDArray[np.float64]

_LONGEST_STEP = 5.0


@kernel
def advance(
    places: Floats, steps: Floats, gains: Floats, sums: Floats, exaggeration: float, momentum: float
) -> None:
    """Move `places` (n, 2) down the gradient that the `sums` of `Backend.forces` give.

    A coordinate's gain grows while it keeps going downhill, and shrinks when it has overshot.
    """
    n, total = len(places), 0.0
    for i in range(n):
        total += sums[i, 4]
    for i in range(n):
        for axis in range(2):
            slope = sums[i, axis] - sums[i, 2 + axis] / (total * exaggeration)
            gain, step = gains[i, axis], steps[i, axis]
            gains[i, axis] = gain = gain + 0.2 if slope * step <= 0 else 0.8 * gain + 0.01
            steps[i, axis] = momentum * step - n * gain * slope
        length = np.sqrt(steps[i, 0] ** 2 + steps[i, 1] ** 2)
        for axis in range(2):
            steps[i, axis] *= _LONGEST_STEP / max(length, _LONGEST_STEP)
            places[i, axis] += steps[i, axis]
