"""What is written here to spare an import gives what scikit-learn gives."""

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.utils.extmath import randomized_svd

from gpukit.embedding.whitening import _leading
from gpukit.states.kmeans import clusters


@pytest.mark.parametrize(("count", "seed"), [(1, 0), (5, 1), (36, 2)])
def test_clusters(count, seed):
    points = np.random.default_rng(seed).normal(3, [1, 2, 3, 4], (700, 4))
    expected = KMeans(count, n_init=1, max_iter=30, random_state=seed).fit_predict(points)
    np.testing.assert_array_equal(clusters(points, count, seed), expected)


def test_fewer_distinct_points_than_clusters():
    found = clusters(np.repeat([[0.0], [1.0]], 9, axis=0), 5, 0).reshape(2, 9)
    assert not np.ptp(found, axis=1).any()
    assert found[0, 0] != found[1, 0]


@pytest.mark.parametrize("shape", [(300, 60), (60, 300), (40, 5), (3, 40)])
def test_leading_axes(shape):
    rows = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    expected = randomized_svd(rows, min(8, *shape), n_iter=3, random_state=0)[2]
    np.testing.assert_allclose(_leading(rows, 8), expected.T, atol=1e-3)
