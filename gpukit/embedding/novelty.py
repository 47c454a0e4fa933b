"""How far from the training set a frame must lie to be something new."""

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend, Metric

_QUERIES = 1000
_USUAL = 0.99


def novelty_threshold(
    training: NDArray[np.float32], block: NDArray[np.integer], backend: Backend, metric: Metric
) -> float:
    """The distance within which 99 % of training frames have a neighbour in another `block`.

    In its own block a frame's nearest neighbour is the one just before it, which is far nearer than
    anything recorded later will be. If there is only one block, its two halves serve.
    """
    if not np.ptp(block):
        block = np.arange(len(block)) * 2 // len(block)
    rows = np.arange(0, len(training), -(-len(training) // _QUERIES))
    queries, nearest = backend.asarray(training[rows]), np.full(len(rows), np.inf)
    for number in np.unique(block):
        index = backend.index(backend.asarray(training[block == number]), metric)
        distances = backend.to_host(index.search(queries, 1)[1])[:, 0]
        nearest = np.where(block[rows] == number, nearest, np.minimum(nearest, distances))
    return float(np.quantile(nearest, _USUAL))
