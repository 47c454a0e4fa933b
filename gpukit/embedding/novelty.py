"""How far from the training set a frame must lie to be something new."""

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend, Metric
from gpukit.backends.threads import in_parallel

_QUERIES = 1000
_USUAL = 0.99
# Each search holds copies of its block.
_MOST_AT_ONCE = 5


def novelty_threshold(
    training: NDArray[np.float32],
    block: NDArray[np.integer],
    backend: Backend,
    metric: Metric,
    threads: int = 1,
) -> float:
    """The distance within which 99 % of training frames have a neighbour in another `block`.

    In its own block a frame's nearest neighbour is the one just before it, which is far nearer than
    anything recorded later will be. If there is only one block, its two halves serve.
    """
    if not np.ptp(block):
        block = np.arange(len(block)) * 2 // len(block)
    rows = np.arange(0, len(training), -(-len(training) // _QUERIES))
    queries = training[rows]

    def search(references: NDArray[np.float32]) -> NDArray[np.float32]:
        index = backend.index(backend.asarray(references), metric)
        return backend.to_host(index.search(backend.asarray(queries), 1)[1])[:, 0]

    def nearest_in(number: int) -> NDArray[np.float64]:
        distances = backend.admitted(lambda: search(training[block == number]))
        return np.where(block[rows] == number, np.inf, distances.astype(np.float64))

    nearest = np.min(in_parallel(nearest_in, np.unique(block), min(threads, _MOST_AT_ONCE)), axis=0)
    return float(np.quantile(nearest, _USUAL))
