"""When a sustained rise begins."""

from typing import NamedTuple

import numpy as np

from gpukit.networks.checks import Floats, p_value

_DRAWS, _MOST_EDGES = 399, 160


class Onset(NamedTuple):
    """The first step of the rise, its 95 % interval, and the p that there is a rise at all."""

    step: int
    low: int
    high: int
    p: float


def sustained_onset(changes: Floats, shortest: int, rng: np.random.Generator) -> Onset:
    """Fit one box of `shortest` steps or more to the mean of `changes` (trials, steps).

    A blurred rise is so dated at half its height. Trials are resampled for the interval, and
    turned over at random for the test.
    """
    n, steps = changes.shape
    edges = np.unique(np.linspace(0, steps, _MOST_EDGES).round().astype(int))
    starts, stops = np.nonzero(edges - edges[:, None] >= min(shortest, steps))
    sums = np.pad(changes.cumsum(axis=1), [(0, 0), (1, 0)])[:, edges]
    roots = np.sqrt(edges[stops] - edges[starts])

    def fit(weights: Floats) -> tuple[int, float]:
        total = weights @ sums
        heights = (total[stops] - total[starts]) / roots
        return int(edges[starts[heights.argmax()]]), float(heights.max())

    step, height = fit(np.ones(n))
    again = [fit(one)[0] for one in rng.multinomial(n, [1 / n] * n, _DRAWS).astype(float)]
    higher = sum(fit(signs)[1] >= height for signs in rng.choice([-1.0, 1.0], (_DRAWS, n)))
    low, high = np.quantile(again, [0.025, 0.975], method="nearest").tolist()
    return Onset(step, min(low, step), max(high, step), float(p_value(higher, _DRAWS)))
