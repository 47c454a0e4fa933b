import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import cut_tree
from scipy.spatial import procrustes
from scipy.spatial.distance import pdist

from gpukit.clustering import Tree, by_appearance, c_index, kmeans, mds, nearest

LINE = pdist([[0], [1], [3], [7]])


def test_ward_merges_at_the_known_heights():
    assert_allclose(Tree.of(LINE).merges[:, 2], [1, 2.886751, 6.940221], atol=1e-6)


@pytest.mark.parametrize("method", ["ward", "average", "complete"])
def test_cuts_are_scipys(method):
    tree = Tree.of(pdist(np.random.default_rng(0).normal(size=(40, 3))), method)
    for k, labels in enumerate(tree.cuts, 1):
        assert_array_equal(labels, by_appearance(cut_tree(tree.merges, k)[:, 0])[0])


def test_g3_of_known_cuts():
    assert_allclose(c_index(LINE, [[0, 0, 1, 1], [0, 0, 0, 1]]), [0.2, 0], atol=1e-12)


def test_g3_is_undefined_for_one_cluster_for_singletons_and_for_equal_distances():
    assert np.isnan(Tree.of(LINE).g3).tolist() == [True, False, False, True]
    tree = Tree.of(np.full(45, 0.1))
    assert np.isnan(tree.g3).all()
    assert tree.best == 1


def test_g3_finds_three_prototypes_for_every_seed():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        curves = np.repeat(rng.normal(size=(3, 256)), 8, axis=0) + rng.normal(0, 0.3, (24, 256))
        tree = Tree.of(pdist(curves))
        assert_array_equal(tree.cuts[tree.best - 1], np.repeat([1, 2, 3], 8))


def test_mds_recovers_points_from_a_rising_function_of_their_distances():
    planted = np.random.default_rng(0).uniform(size=(30, 2))
    points, stress = mds(pdist(planted) ** 2)
    assert stress < 1e-3
    assert procrustes(planted, points)[2] < 1e-3


def test_mds_keeps_copies_together():
    points, _ = mds(pdist([[0, 0], [0, 0], [3, 0], [0, 4], [6, 5], [1, 9]]))
    assert pdist(points)[0] < 1e-3 * pdist(points).max()


def test_kmeans_numbers_by_appearance_and_nearest_agrees():
    planted = np.array([1, 2, 2, 3, 1, 3] * 5)
    features = 10 * np.eye(3)[3 - planted] + np.random.default_rng(0).normal(size=(30, 3))
    labels, centres = kmeans(features, 3)
    assert_array_equal(labels, planted)
    features[4, 1], planted[4] = np.nan, 0
    assert_array_equal(nearest(features, centres), planted)


@pytest.mark.parametrize("n", [60, 1000])
def test_a_valley_parts_two_clouds_and_few_rows_deny_none(n):
    from gpukit.clustering.valleys import valley_of

    rng = np.random.default_rng(0)
    rows, rare = rng.normal(size=(n, 10)), rng.random((n, 1)) < 0.2
    one, two = valley_of(rows), valley_of(rows + 7 * np.eye(10)[0] * rare)
    assert (one.single, one.parts, one.ample) == (True, False, n > 60)
    assert not two.single
    assert two.parts or not two.ample
