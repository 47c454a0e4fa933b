import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import rel_entr

import gpukit


def bits(a, b):
    p, q = (np.maximum(x / x.sum(axis=1, keepdims=True), 1e-12) for x in (a, b))
    return np.array([rel_entr(row, q).sum(axis=1) for row in p]) / np.log(2)


def test_divergence_is_relative_entropy_in_bits():
    a, b = np.split(np.random.default_rng(0).gamma(2, 50, (60, 333)), [23])
    assert_allclose(gpukit.kl_divergence(a, b), bits(a, b), atol=2e-6)


def test_a_dead_channel_gives_finite_distances():
    a, b = np.split(np.random.default_rng(0).gamma(2, 50, (20, 50)), 2)
    a[:5, :25] = b[3:, :25] = 0
    assert_allclose(gpukit.kl_divergence(a, b), bits(a, b), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("spread", [1, 0.01])
@pytest.mark.parametrize(("n", "features", "k"), [(1_500, 257, 200), (70, 3, 70), (1, 5, 1)])
def test_neighbors_are_exact_beside_outliers_and_near_ties(n, features, k, spread):
    rng = np.random.default_rng(n)
    table = rng.gamma(2, 1, features) * rng.lognormal(0, spread, (n + 131, features))
    table[::97, : features // 2] = 0
    queries, references = table[:131], table[131:]
    indices, distances = gpukit.kl_neighbors(queries, references, k)
    truth = bits(queries, references)
    assert_allclose(distances, np.sort(truth, axis=1)[:, :k], rtol=1e-5, atol=2e-6)
    assert_allclose(distances, np.take_along_axis(truth, indices, 1), rtol=1e-5, atol=2e-6)
    assert (np.diff(np.sort(indices, axis=1)) > 0).all()


def test_copies_are_each_found_once():
    indices, distances = gpukit.kl_neighbors(np.ones((2, 9)), np.ones((40, 9)), 40)
    assert_array_equal(indices, [np.arange(40)] * 2)
    assert_allclose(distances, 0, atol=1e-6)


def test_no_queries_have_no_neighbors():
    indices, distances = gpukit.kl_neighbors(np.ones((0, 9)), np.ones((4, 9)), 3)
    assert indices.shape == distances.shape == (0, 3)


@pytest.mark.parametrize(
    ("queries", "k", "cause"),
    [
        (np.ones((2, 4)), 6, "5 references"),
        (np.ones((2, 4)), 0, "from 1"),
        (np.ones((2, 3)), 1, "same features"),
        (-np.ones((2, 4)), 1, "below 0"),
        (np.full((2, 4), np.inf), 1, "queries"),
    ],
)
def test_bad_arguments_are_named(queries, k, cause):
    with pytest.raises(gpukit.InputError, match=cause):
        gpukit.kl_neighbors(queries, np.ones((5, 4)), k)
