import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpukit import InputError, transition_matrix
from gpukit.networks import hidden_states, match_states, task_states
from gpukit.networks.states import nmi


def blobs(centres):
    return np.repeat(centres, 200, axis=0) + np.random.default_rng(0).standard_normal((600, 10))


def test_nmi():
    assert nmi([0, 0, 0, 1, 1, 1], [0, 0, 1, 1, 2, 2]) == pytest.approx(0.515804, abs=1e-6)


def test_three_gaussians_are_three_stable_states_and_noise_is_not():
    rows = blobs(8 * np.eye(3, 10))[None]
    found = task_states(rows, split="rows", repeats=5, null=False)
    assert found.k == 3
    assert np.median(found.disagreement[1]) == pytest.approx(0, abs=1e-12)
    assert_allclose(found.centroids, 8 * np.eye(3, 10), atol=0.3)
    noise = task_states(blobs(np.zeros((3, 10)))[None], split="rows", repeats=3, null=False)
    assert np.median(noise.disagreement, axis=1).min() > 0.7


def test_a_tie_goes_to_the_larger_number():
    rows = blobs(np.outer([0, 10, 40], np.eye(10)[0]))[None]
    found = task_states(rows, [2, 3, 4], split="rows", repeats=3)
    assert_allclose(np.median(found.disagreement[:2], axis=1), 0, atol=1e-12)
    assert found.k == 3
    assert np.median(found.null[1]) > 0.01


def test_conditions_take_the_smallest_number():
    three, two = blobs(8 * np.eye(3, 10)), blobs(8 * np.eye(3, 10)[[0, 1, 1]])
    trials = np.concatenate([part.reshape(-1, 6, 10).swapaxes(0, 1) for part in (three, two)])
    options = {"repeats": 3, "null": False}
    assert task_states(trials, [2, 3], **options).k == 3
    assert task_states(trials, [2, 3], conditions=np.repeat([0, 1], 6), **options).k == 2


def test_correlation_ignores_the_level_and_components_keep_the_states():
    rows, truth = blobs(8 * np.eye(3, 10)), np.repeat([1, 2, 3], 200)
    levels = np.random.default_rng(1).normal(0, 30, (600, 1))
    assert nmi(task_states((rows + levels)[None], 3, metric="correlation").labels[0], truth) == 1
    assert nmi(task_states((rows + levels)[None], 3).labels[0], truth) < 0.1
    assert nmi(task_states(rows[None], 3, components=2).labels[0], truth) == 1


def test_a_hidden_markov_model_beats_k_means():
    rng, truth = np.random.default_rng(2), np.empty((40, 150), int)
    truth[:, 0] = rng.integers(3, size=40)
    for step in range(1, 150):
        truth[:, step] = (truth[:, step - 1] + rng.choice(3, 40, p=[0.95, 0.025, 0.025])) % 3
    features = 2 * np.eye(3)[truth] + rng.standard_normal((40, 150, 3))
    states = task_states(features, 3)
    hidden = hidden_states(features, states)
    planted = match_states(states.centroids, 2 * np.eye(3)).pairs[:, 1] - 1
    assert np.mean(planted[states.labels - 1] == truth) == pytest.approx(0.86, abs=0.02)
    assert np.mean(planted[hidden.labels - 1] == truth) > 0.97
    assert_allclose(np.diag(hidden.transitions), 0.95, atol=0.02)
    assert_allclose(np.diag(transition_matrix(list(hidden.labels))), 0.95, atol=0.02)
    assert np.mean(hidden.posteriors.argmax(axis=2) + 1 == hidden.labels) > 0.98
    assert_allclose(hidden.occupancy.sum(axis=1), 1)
    assert np.mean(hidden.label(features[0]) == hidden.labels[0]) > 0.98


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "hmmlearn.hmm", None)
    with pytest.raises(InputError, match=r"gpukit\[networks\]"):
        hidden_states(blobs(8 * np.eye(3, 10))[None], 3)


def test_matching_beats_greed():
    found = match_states([[0], [3]], [[2], [6]])
    assert (found.pairs.tolist(), found.mean) == ([[1, 1], [2, 2]], 2.5)
    uneven = match_states([[0], [3]], [[9], [4], [-1]], [2])
    assert uneven.pairs.tolist() == [[1, 3], [2, 2]]
    assert uneven.changes.tolist() == [[-0.5], [0.5]]
    assert [states.tolist() for states in uneven.unmatched] == [[], [1]]
