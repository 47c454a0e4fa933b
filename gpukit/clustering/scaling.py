"""Non-metric multidimensional scaling."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import eigh
from scipy.spatial.distance import squareform


def mds(
    distances: ArrayLike, dimensions: int = 2, *, tolerance: float = 1e-9
) -> tuple[NDArray[np.float64], float]:
    """Points (n, dimensions) whose distances rise with the condensed `distances`, and the stress.

    Kruskal's stress is 0 for a perfect order, and good below 0.05. The descent starts from
    classical scaling, so it is not random.
    """
    from sklearn.manifold import smacof

    condensed = np.asarray(distances, np.float64)
    square = squareform(condensed / (condensed.max() or 1))
    n, squares = len(square), square**2
    inner = (squares.mean(axis=0) + squares.mean(axis=1)[:, None] - squares.mean() - squares) / 2
    values, vectors = eigh(inner)
    start = np.zeros((n, dimensions))
    start[:, :n] = (vectors * np.sqrt(values.clip(0)))[:, ::-1][:, :dimensions]
    if n < 3 or not condensed.any():
        return start, 0.0
    # SMACOF takes a zero for a missing distance.
    square = np.where(np.eye(n, dtype=bool), 0, square.clip(1e-12))
    points, stress = smacof(
        square, metric=False, init=start, n_components=dimensions, n_init=1, max_iter=1000,
        eps=tolerance, normalized_stress=True,
    )  # fmt: skip
    return points, float(stress)
