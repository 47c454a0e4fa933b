"""Tests against baseline, comparisons, causality, and the four-node simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gpukit import InputError, networks
from gpukit.networks.causality import transfer
from gpukit.networks.contrasts import jaccard

CHAIN = np.array([[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]])
CHAIN_ZETA = np.array([[0, 0, 0], [2 / 3, 0, 0], [0, np.sqrt(5) / 3, 0]])


def switched_star(seed, influence, trials=40):
    x = np.random.default_rng(seed).standard_normal((trials, 160, 4))
    x[:, 80:, 1:] = influence * x[:, 79:-1, :1] + (1 - influence) * x[:, 80:, 1:]
    # Row t − 1 holds step t.
    ranks = networks.pagerank(networks.graph_of(networks.time_varying_network(x)))
    return networks.against_baseline(ranks, ranks[:, 15:59])


def test_a_star_that_switches_on_raises_its_centre():
    change = switched_star(0, 0.5)
    assert (change.significant & (change.t > 0))[95:139, 0].mean() >= 0.9
    assert change.risen.tolist() == [True, False, False, False]


def test_without_coupling_few_data_sets_show_anything():
    """At a true rate of 5 %, more than 5 of 40 has a probability of 1.4 %."""
    assert sum(switched_star(seed, 0).central.any() for seed in range(40)) <= 5


def test_the_tests_are_those_of_scipy():
    values, baseline = np.random.default_rng(1).standard_normal((2, 12, 6, 3))
    found = networks.against_baseline(values + 0.8, baseline)
    expected = stats.ttest_1samp(values + 0.8 - baseline.mean(axis=1, keepdims=True), 0)
    assert_allclose(found.t, expected.statistic)
    assert_allclose(found.p.ravel(), stats.false_discovery_control(expected.pvalue.ravel()))


def test_jaccard_distances():
    masks = np.isin(np.arange(5), [1, 2, 3]), np.isin(np.arange(5), [2, 3, 4])
    assert jaccard(*masks) == 0.5
    assert jaccard(*np.zeros((2, 5), bool)) == 0


def compared(seed, second):
    changes = np.random.default_rng(seed).standard_normal((60, 5, 12))
    changes[:30, :, :3] += 2
    changes[30:, :, second] += 2
    return changes, networks.compare_conditions(changes, np.repeat(["a", "b"], 30), 199, seed=seed)


def test_conditions_with_other_central_sets_differ():
    changes, found = compared(0, slice(3, 6))
    assert found.distance_p[0, 1] <= 0.01
    assert found.correlation_p[0, 1] <= 0.01
    sets = [networks.against_baseline(part, 0 * part).central for part in np.split(changes, 2)]
    assert found.distance[0, 1] == jaccard(*sets)
    maps = [part.mean(axis=0).ravel() for part in np.split(changes, 2)]
    assert_allclose(found.correlation[1, 0], stats.pearsonr(*maps).statistic)


def test_equal_conditions_seldom_differ():
    found = [compared(seed, slice(3))[1] for seed in range(100)]
    assert sum(one.distance_p[0, 1] <= 0.05 for one in found) <= 10
    assert sum(one.correlation_p[0, 1] <= 0.05 for one in found) <= 10


def autoregression(matrix, trials, samples, seed):
    x = np.random.default_rng(seed).standard_normal((trials, 3, samples + 10))
    for s in range(1, samples + 10):
        x[:, :, s] += x[:, :, s - 1] @ matrix.T
    return x[:, :, 10:]


def test_a_chain_has_no_direct_flow_from_end_to_end():
    assert_allclose(transfer(CHAIN[None], np.eye(3), np.array([0.1]))[0], CHAIN_ZETA, atol=1e-12)
    trials = autoregression(CHAIN, 100, 100, 0) + 10 * np.sin(np.arange(100))
    assert_allclose(networks.sddtf(trials, 250, 25)[0], CHAIN_ZETA, atol=0.08)


def test_causality_flags_the_edge_that_switches_on():
    before = autoregression(CHAIN * [1, 0, 0], 50, 50, 1)
    found = networks.event_related_causality(autoregression(CHAIN, 50, 50, 2), before, 250, [25])
    assert found.order == 1
    assert np.argwhere(found.significant & (found.change > 0)).tolist() == [[0, 0, 2, 1]]


def test_causality_seldom_flags_a_network_that_stays():
    sets = [np.split(autoregression(CHAIN, 30, 150, seed), [50], axis=2) for seed in range(30)]
    found = [networks.event_related_causality(b, a, 250, [25], permutations=99) for a, b in sets]
    assert sum(one.significant.any() for one in found) <= 4


def test_a_whole_average_referenced_set_is_refused():
    trials = autoregression(CHAIN, 20, 50, 3)
    with pytest.raises(InputError, match="linearly dependent"):
        networks.sddtf(trials - trials.mean(axis=1, keepdims=True), 250, 25)


def edges_separate(study, phase):
    graph, true = study.graphs[1, :, phase].mean(axis=0), study.truth[phase] > 0
    return graph[true].min() > graph[~true].max()


def test_four_nodes_with_the_default_penalty():
    study = networks.four_node_study([0.5])
    assert ((study.centrality[1].argmax(axis=2) == 0).mean(axis=0) >= 0.9).all()
    assert [edges_separate(study, phase) for phase in (0, 1)] == [True, True]
    assert_allclose(study.centrality[0].mean(axis=0), 0.25, atol=0.04)
    assert (study.p[1, :, 0] < 0.01).all()


def test_four_nodes_with_the_penalty_of_the_thesis():
    with pytest.warns(UserWarning, match="look like a driver"):
        study = networks.four_node_study([0.5], ridge=100)
    assert ((study.centrality[1].argmax(axis=2) == 0).mean(axis=0) >= 0.9).all()
    cascade = study.centrality[1, :, 1].mean(axis=0)
    assert_allclose(cascade, [0.35, 0.27, 0.21, 0.17], atol=0.03)
    assert (np.diff(cascade) < 0).all()
    assert [edges_separate(study, phase) for phase in (0, 1)] == [True, False]
    assert_allclose(study.centrality[0].mean(axis=0), 0.25, atol=0.04)
