import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import SelectKBest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gpukit import InputError
from gpukit.decoding import decode_classes
from gpukit.decoding.lda import modulated, predict

QUICK = {"draws": 1, "permutations": 0}


@pytest.mark.parametrize("n", [1, 5, 60])
def test_predictions_are_those_of_scikit_learn(n):
    rng, classes = np.random.default_rng(n), np.repeat([0, 1, 2], [8, 14, 20])
    rows = rng.standard_normal((2, 542, n)) @ rng.standard_normal((n, n)) * rng.lognormal(0, 2, n)
    found = predict(rows[:, :42], classes, rows[:, 42:])
    for own, predicted in zip(rows, found, strict=True):
        peer = make_pipeline(StandardScaler(), LinearDiscriminantAnalysis("lsqr", "auto"))
        np.testing.assert_array_equal(predicted, peer.fit(own[:42], classes).predict(own[42:]))


def test_two_gaussians_two_apart():
    labels = np.repeat(["a", "b"], 2000)
    rows = np.random.default_rng(0).standard_normal((4000, 1)) + 2 * (labels == "b")[:, None]
    found = decode_classes(rows, labels, draws=1, permutations=9)
    assert found.score == pytest.approx(0.8413, abs=0.02)
    assert found.accuracy[0, 0, 0] == pytest.approx(found.score)
    assert (found.p, found.shuffled.mean()) == pytest.approx((0.1, 0.5), abs=0.02)


def test_selection_inside_the_folds_leaks_nothing():
    labels, scores = np.arange(100) % 4, []
    for seed in range(20):
        rows = np.random.default_rng(seed).standard_normal((100, 160))

        def inside(train, classes, rows=rows):
            return SelectKBest(k=10).fit(rows[train], classes).get_support()

        before = inside(np.arange(100), labels)
        pools = {"inside": inside, "before": lambda *_, before=before: before}
        scores.append(decode_classes(rows, labels, pools, sizes=[10], **QUICK).accuracy[1:, 0, 0])
    assert np.mean(scores, axis=0) == pytest.approx([0.25, 0.47], abs=0.04)


@pytest.mark.parametrize("threshold", [None, 1])
def test_modulated_channels_decode_better_than_random_ones(threshold):
    labels, rows = np.arange(60) % 2, np.random.default_rng(1).standard_normal((60, 20))
    rows[labels == 1, :2] += 3
    pools = {"power": modulated(rows, threshold)}
    found = decode_classes(rows, labels, pools, sizes=[1, 8], draws=20, permutations=0)
    assert np.flatnonzero(found.chosen[1] > 0.5).tolist() == [0, 1]
    assert found.accuracy[1, 0].mean() > 0.85 > 0.7 > found.accuracy[0, 0].mean()
    assert np.isnan(found.accuracy[1, 1]).all()


def test_the_bins_of_a_trial_stay_together():
    rng, trials = np.random.default_rng(2), np.arange(400) // 10
    rows = rng.standard_normal((40, 60))[trials] + 0.1 * rng.standard_normal((400, 60))
    assert decode_classes(rows, trials % 2, sizes=[], **QUICK).score > 0.95
    assert decode_classes(rows, trials % 2, sizes=[], groups=trials, **QUICK).score < 0.7


def test_too_few_trials_are_refused():
    with pytest.raises(InputError, match="4 of a, 2 of b"):
        decode_classes(np.eye(6), list("aaaabb"))
