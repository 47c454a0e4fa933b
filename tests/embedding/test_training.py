import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from gpukit.backends import get_backend
from gpukit.embedding import block_frames, complete, draw, fit_map, quotas, training_size
from gpukit.embedding.neighbors import neighborhood

CPU = get_backend("cpu")


def clusters(sizes, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    table = rng.gamma(2, 1, (len(sizes), 40))[labels] * rng.lognormal(0, 0.1, (len(labels), 40))
    return CPU.frames(table.astype(np.float32)), labels


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.integers(0, 180_000), min_size=1).filter(any), st.floats(0, 1))
def test_quotas_add_up_and_follow_the_valid_frames(counts, share):
    size = round(share * sum(counts))
    found = quotas(counts, size)
    assert found.sum() == size
    assert (abs(found - np.array(counts) * size / sum(counts)) < 1).all()


def test_a_day_has_240_blocks_and_a_short_recording_quotas_of_300():
    assert block_frames(43_200_000, 36_000, 500) == 180_000
    assert training_size(43_200_000, 86_400) == 36_000
    assert training_size(16_000, 40) == 2_400
    assert block_frames(16_000, 2_400, 400) == 2_000
    assert training_size(16_000, 40, asked=99_000) == 16_000
    assert neighborhood(31, 32) == (30, 10)


def test_every_cluster_gets_its_share_which_a_random_draw_would_not_give():
    sizes = np.array([600, 250, 100, 50])
    frames, labels = clusters(sizes)
    for seed in range(3):
        rows = draw(frames, 100, np.random.default_rng(seed), CPU)
        assert len(set(rows)) == 100
        # At random, the first count has a standard deviation of 4.6.
        assert (abs(np.bincount(labels[rows]) - sizes / 10) <= 2).all()


@pytest.mark.parametrize("metric", ["kl", "euclidean"])
def test_the_map_keeps_clusters_apart_whatever_the_threads(metric):
    frames, labels = clusters([100, 80, 60])
    points = fit_map(frames, 32, 0, CPU, metric)
    assert_array_equal(labels[KDTree(points).query(points, [10])[1][:, 0]], labels)
    assert_array_equal(fit_map(frames, 32, 0, CPU, metric, threads=2), points)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 50])
def test_few_or_equal_frames_still_get_places(n):
    for frames in (clusters([n])[0], np.full((n, 6), 1 / 6, np.float32)):
        assert np.isfinite(fit_map(frames, 32, 0, CPU)).sum() == 2 * n
        assert len(draw(frames, 1, np.random.default_rng(0), CPU)) == 1


def test_gaps_take_the_mean_even_if_no_frame_is_whole():
    truth = np.random.default_rng(0).dirichlet(np.ones(12)).astype(np.float32)
    table = np.tile(truth, (30, 1))
    for row in range(30):
        table[row, 3 * (row % 4) :][:3] = np.nan
    frames = CPU.frames(table)
    assert_allclose(complete(frames), truth, rtol=1e-3)
    assert_allclose(frames, np.tile(truth, (30, 1)), rtol=1e-3)


def test_the_exact_gradient_is_that_of_opentsne_with_no_approximation():
    from openTSNE.affinity import PerplexityBasedNN
    from openTSNE.tsne import kl_divergence_bh

    rng = np.random.default_rng(0)
    joint = PerplexityBasedNN(rng.normal(size=(301, 5)), perplexity=10, method="exact").P
    places = rng.normal(0, 8, (301, 2))
    expected = kl_divergence_bh(places, 12 * joint, 1, {"theta": 0})[1]
    sums = CPU.forces(joint)(places)
    found = 12 * sums[:, :2] - sums[:, 2:4] / sums[:, 4].sum()
    assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


@pytest.mark.parametrize("spread", [1e-4, 1, 50])
def test_the_tree_stays_near_the_exact_sums(spread):
    from scipy.sparse import identity

    rng = np.random.default_rng(0)
    places = spread * (rng.normal(size=(3000, 2)) / 4 + rng.integers(3, size=(3000, 2)))
    places[:200] = places[0]
    offsets = places[:, None] - places
    closeness = 1 / (1 + np.square(offsets).sum(axis=2))
    push = np.einsum("ij,ijk->ik", closeness**2, offsets)
    sums = CPU.forces(identity(3000, format="csr"), 1, 0.35)(places)
    assert np.linalg.norm(sums[:, 2:4] - push) < 0.02 * np.linalg.norm(push)
    assert_allclose(sums[:, 4], closeness.sum(axis=1) - 1, rtol=0.04)


def test_a_map_costs_no_more_than_that_of_opentsne():
    from openTSNE import TSNE
    from openTSNE.tsne import kl_divergence_bh

    rng = np.random.default_rng(0)
    frames = (rng.normal(size=(600, 8)) + 4 * np.eye(8)[rng.integers(5, size=600)]).astype("f4")
    theirs = TSNE(neighbors="exact", negative_gradient_method="bh", random_state=0).fit(frames)
    costs = [
        kl_divergence_bh(
            np.array(places, float), theirs.affinities.P, 1, {"theta": 0}, should_eval_error=True
        )[0]
        for places in (fit_map(frames, 30, 0, CPU, "euclidean"), theirs)
    ]
    assert costs[0] < 1.03 * costs[1]


def test_the_gradient_does_not_depend_on_threads():
    from scipy.sparse import random_array

    rng = np.random.default_rng(0)
    joint = random_array((5_000, 5_000), density=1e-3, format="csr", random_state=rng)
    places = rng.normal(0, 8, (5_000, 2))
    assert_array_equal(CPU.forces(joint, 1, 0.4)(places), CPU.forces(joint, 3, 0.4)(places))
