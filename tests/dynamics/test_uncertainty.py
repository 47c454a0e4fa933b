import numpy as np
import pytest
from scipy.io import loadmat

import gpukit
from gpukit.dynamics import dwelling, hierarchy, uncertainty
from gpukit.dynamics.markov import MarkovChain
from gpukit.dynamics.transitions import moduli


def nested(sizes=(3, 4, 2), leak=0.02, seed=0):
    """A transition matrix whose groups of states are seldom left, and each state's group."""
    groups = np.repeat(np.arange(len(sizes)), sizes) + 1
    rates = np.random.default_rng(seed).uniform(0.5, 1.5, (len(groups),) * 2)
    rates *= np.where(groups[:, None] == groups, 1, leak)
    return rates / rates.sum(axis=1, keepdims=True), groups


def walk(matrix, n, seed=0):
    return MarkovChain(matrix, seed).like(np.ones(n, int), np.zeros(n, int))[0]


@pytest.mark.parametrize("lag", [1, 7])
def test_matrices_and_time_scales_agree_with_deeptime(lag):
    from deeptime.markov import TransitionCountEstimator
    from deeptime.markov.msm import MaximumLikelihoodMSM

    sequences = [walk(nested()[0], n, seed=n) for n in (3000, 1700)]
    # State 10 is never entered, and state 11 never left.
    sequences[0][0], sequences[1][-20:] = 10, 11
    counted = TransitionCountEstimator(lag, "sliding").fit_fetch(
        [s.astype(int) - 1 for s in sequences]
    )
    model = MaximumLikelihoodMSM(reversible=False).fit_fetch(counted.submodel_largest())
    counts = uncertainty.block_counts(sequences, lag).sum(axis=0)[0]
    np.testing.assert_array_equal(counts, counted.count_matrix)
    np.testing.assert_allclose(
        uncertainty.implied_timescales(counts, lag), model.timescales(5), rtol=0, atol=1e-9
    )
    inner = [np.where(s > 9, 0, s) for s in sequences]
    np.testing.assert_allclose(
        gpukit.transition_matrix(inner, lag), model.transition_matrix, rtol=0, atol=1e-9
    )
    assert dwelling.dead_ends(counts, np.ones(11, bool)) == {
        "never_left": [11],
        "never_entered": [10],
    }


def test_markov_chains_pass_the_chapman_kolmogorov_test_and_lumped_ones_fail():
    chains = [walk(nested()[0], 20_000, seed) for seed in range(20)]
    assert sum(uncertainty.chapman_kolmogorov(chain).p <= 0.05 for chain in chains) <= 2
    hidden = np.array([0, 1, 1, 2, 2, 2, 2, 3, 1, 3])[chains[0]]
    assert uncertainty.chapman_kolmogorov(hidden).p <= 0.01
    assert uncertainty.chapman_kolmogorov(chains[0][:100]) is None


def test_flies_fail_the_chapman_kolmogorov_test_and_their_markov_model_passes(real_data):
    flies = loadmat(real_data / "fly-transitions/transition_data.mat")["transition_states"]
    assert uncertainty.chapman_kolmogorov(flies).p <= 0.01
    assert uncertainty.chapman_kolmogorov(walk(gpukit.transition_matrix(flies), 600_000)).p > 0.05


def test_intervals_cover_the_true_eigenvalues_and_the_floor_covers_noise():
    matrix = nested()[0]
    found = [uncertainty.spectra([walk(matrix, 12_000, seed)], 9, seed) for seed in range(25)]
    truth = moduli(matrix)[1] ** found[0]["lags"]
    clear, lost = truth > 0.3, truth < 0.005
    covered = [((s["low"][:, 0] <= truth) & (truth <= s["high"][:, 0]))[clear] for s in found]
    assert np.mean(covered) >= 0.85
    assert all(
        (s["high"] - s["low"])[0, 0] < 0.03 and (s["low"][clear, 0] > s["floor"]).all()
        for s in found
    )
    assert np.mean([s["values"][lost, 0] <= s["floor"] for s in found]) >= 0.8


def test_dwell_times_leave_out_visits_that_are_cut_short():
    sequences = [np.array([1, 2, 2, 1, 1, 1, 2, 0, 1, 2, 1]), np.array([1, 1, 2, 2, 1])]
    edges, counts = dwelling.dwell_counts(sequences, 2)
    assert edges.tolist() == [1, 2, 3, 4]
    assert counts.tolist() == [[0, 0, 1], [1, 2, 0]]


def test_entropy_rate_of_known_chains():
    assert dwelling.entropy_rate(np.ones((8, 8))) == pytest.approx(3)
    assert dwelling.entropy_rate(np.array([[0, 5], [5, 0]])) == 0
    assert dwelling.entropy_rate(np.array([[1, 1], [2, 0]])) == pytest.approx(0.5)


def test_both_hierarchies_find_planted_groups():
    matrix, groups = nested()
    counts = np.pad(uncertainty.block_counts(walk(matrix, 50_000), 1).sum(axis=0)[0], (0, 1))
    assert hierarchy.metastable_groups(counts).tolist() == [*groups, 0]
    front = hierarchy.bottleneck(counts)
    assert [*groups, 0] in [partition["groups"].tolist() for partition in front]
    assert front[0]["entropy"] == pytest.approx(0, abs=1e-9)
    assert (np.diff([[p["entropy"], p["information"]] for p in front], axis=0) > 0).all()
    assert front[-1]["information"] <= hierarchy.information(counts) + 1e-12
