import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

from gpukit.backends import get_backend
from gpukit.connectivity import microstates as states
from gpukit.connectivity.phases import locking
from tests.connectivity.planted import TURNS, turns

CPU = get_backend("cpu")


def blocks(seed):
    """Four states, each with its own 30 of 120 edges."""
    noise = np.random.default_rng(seed).normal(0, 0.3, (200, 120))
    return np.repeat(np.eye(4), 30, axis=1)[TURNS - 1] + noise


def fit(graphs, ks, restarts=50, gap=8):
    return states.fit(graphs, ks, gap, restarts, np.random.default_rng(0), CPU)


def test_the_baseline_has_mean_0_and_sd_1_and_a_constant_one_gives_0():
    baseline = np.random.default_rng(0).random((50, 6))
    baseline[:, 5] = 0.1
    scores = states.zscores(baseline, baseline)
    assert_allclose(scores.mean(axis=0), 0, atol=1e-10)
    assert_allclose(scores.std(axis=0, ddof=1), [1] * 5 + [0], atol=1e-10)


def test_the_top_tenth_is_rounded_up_and_never_negative():
    assert states.strongest(np.arange(11.0)[None]).tolist() == [[0] * 9 + [9, 10]]
    assert np.count_nonzero(states.strongest(np.arange(1.0, 121)[None])) == 12
    assert states.strongest(np.arange(-9.0, 2)[None]).tolist() == [[0] * 10 + [1]]


def test_cosine_gev_and_cv_of_the_worked_example():
    graphs = np.array([[1.0, 0, 0, 0], [3, 4, 0, 0], [0, 0, 2, 0], [0, 0, 0, 0]])
    templates = np.eye(4)[[0, 2]]
    assert states.cosines(graphs, templates)[1, 0] == pytest.approx(0.6)
    found = states.Fit.of(graphs, templates, states.back_fit(graphs, templates))
    assert found.labels.tolist() == [1, 1, 2, 0]
    assert 3 * found.gev == pytest.approx(2.36)
    assert_allclose([found.gev, found.weighted_gev, found.cv], [0.786667, 0.466667, 16], atol=1e-6)


def test_planted_blocks_are_found_chosen_by_cv_and_exist_in_a_fresh_draw():
    fits = fit(blocks(0), range(3, 13))
    assert_array_equal(fits[4].labels, TURNS)
    assert fits[4].gev == pytest.approx(0.745, abs=0.01)
    assert min(fits, key=lambda k: fits[k].cv) == 4
    own = states.back_fit(blocks(1), fits[4].templates)
    assert_array_equal(states.existence(fits[4].labels, own, 4), 1)
    own[:10] = 2
    assert_allclose(states.existence(fits[4].labels, own, 4), [0.8, 1, 1, 1])


def test_the_search_on_inner_products_is_the_plain_algorithm():
    graphs = np.random.default_rng(3).random((60, 15)) ** 4
    results = []
    for start in states.starts(60, 5, 8, 6, np.random.default_rng(0)):
        templates = graphs[start]
        for _ in range(100):
            labels = states.back_fit(graphs, templates)
            templates = np.array([graphs[labels == n].mean(axis=0) for n in range(1, 6)])
        results.append((np.mean(states.cosines(graphs, templates).max(axis=1) ** 2), labels))
    (gev, labels), found = max(results, key=lambda pair: pair[0]), fit(graphs, [5], 6)[5]
    assert found.gev == pytest.approx(gev)
    assert adjusted_rand_score(found.labels, labels) == 1


def test_starts_keep_their_distance_and_a_number_without_room_is_skipped():
    starts = states.starts(20, 3, 8, 500, np.random.default_rng(0))
    assert (starts.min(), starts.max(), np.diff(starts).min()) == (0, 19, 8)
    assert list(fit(blocks(0)[:25], range(3, 13))) == [3, 4]


def test_no_cluster_stays_empty_and_an_empty_graph_has_no_state():
    graphs = np.ones((30, 6))
    graphs[4] = 0
    labels = fit(graphs, [3], gap=1)[3].labels
    assert set(labels) == {0, 1, 2, 3}
    assert np.flatnonzero(labels == 0).tolist() == [4]


def test_turns_of_a_rhythm_are_found_for_every_seed():
    for seed in range(20):
        arguments = (30, 45), "hilbert", [np.arange(80)], np.arange(200, 450), CPU
        values = locking(turns(seed), 250, *arguments)[0]
        graphs = states.strongest(states.zscores(values[50:], values[:50]))
        found = fit(graphs, [4])[4]
        assert adjusted_rand_score(found.labels, TURNS) > 0.9
        labels = states.absorb(found.labels, states.cosines(graphs, found.templates), 8)
        assert_allclose(states.runs(labels)[:, 1], [50, 100, 150, 200], atol=5)


@pytest.mark.parametrize(
    ("lengths", "labels", "expected"),
    [
        ([10, 2, 10], [1, 2, 1], [[0, 22, 1]]),
        ([5, 2, 5], [1, 2, 3], [[0, 5, 1], [5, 12, 3]]),
        ([5, 1, 2, 5], [1, 2, 3, 1], [[0, 5, 1], [5, 8, 3], [8, 13, 1]]),
        ([1, 2, 1, 5], [2, 0, 3, 1], [[0, 1, 2], [1, 3, 0], [3, 9, 1]]),
    ],
)
def test_short_runs_join_the_liker_neighbour(lengths, labels, expected):
    likeness = np.tile([0.1, 0.9, 0.5], (sum(lengths), 1))
    assert states.runs(states.absorb(np.repeat(labels, lengths), likeness, 3)).tolist() == expected


def test_given_only_graphs_the_paper_s_rule_finds_four_states():
    from gpukit import InputError, graph_microstates

    truth = np.repeat(np.arange(4), 50)
    graphs = np.random.default_rng(0).normal(np.arange(120) // 30 == truth[:, None], 0.3)
    with pytest.warns(UserWarning, match="tends to choose too many"):
        assert graph_microstates(graphs, 250, restarts=20).labels.tolist() == (truth + 1).tolist()
    with pytest.raises(InputError, match="no room for 3 states"):
        graph_microstates(graphs[:10], 250)
