"""k-means, and the numbering of clusters."""

import warnings

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.errors import InputError


def by_appearance(labels: ArrayLike) -> tuple[NDArray[np.int32], NDArray[np.generic]]:
    """`labels` (n,) renumbered from 1 in order of first appearance, and each one's old value."""
    values, firsts, inverse = np.unique(labels, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return np.argsort(order).astype(np.int32)[inverse] + 1, values[order]


def kmeans(
    features: ArrayLike, k: int, seed: int = 0
) -> tuple[NDArray[np.int32], NDArray[np.floating]]:
    """Euclidean k-means of `features` (n, n_features): the best of ten starts from k-means++.

    Returns the labels (n,), by first appearance, and the centres (k, n_features). There are fewer
    centres if there are fewer than `k` distinct rows.
    """
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from threadpoolctl import threadpool_limits

    rows = np.asarray(features)
    if not 1 <= k <= len(rows):
        raise InputError(f"{len(rows):,} items cannot be cut into {k} clusters.")
    # With several threads, the sums and so the result would depend on their number.
    with threadpool_limits(1, user_api="openmp"), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = KMeans(k, n_init=10, random_state=seed % 2**32).fit(rows)
    labels, order = by_appearance(model.labels_)
    return labels, model.cluster_centers_[order]


def nearest(features: ArrayLike, centres: NDArray[np.floating]) -> NDArray[np.int32]:
    """The number of the centre nearest to each row of `features`; 0 for a row with NaN."""
    middle = centres.mean(axis=0)
    rows, centred = np.asarray(features) - middle, centres - middle
    scores = rows @ centred.T - (centred**2).sum(axis=1) / 2
    return np.where(np.isnan(scores[:, 0]), 0, scores.argmax(axis=1) + 1).astype(np.int32)
