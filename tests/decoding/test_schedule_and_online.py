import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from gpukit import InputError
from gpukit.decoding import ControlRule, OnlineDecoder, compare_unit_groups, decode_classes
from gpukit.decoding.schedule import Schedule


@pytest.mark.parametrize("block", [1, 5, 30])
def test_no_fold_trains_on_a_sample_or_a_block_that_it_tests(block):
    at = np.arange(60)
    schedule = Schedule(at // block % 2, np.c_[at, at + 4])
    folding = schedule.folds(schedule.classes, 10, 0)
    assert (schedule.blocked, schedule.confounded) == (block > 1, block == 30)
    assert sorted(np.concatenate([test for _, test in folding])) == at.tolist()
    for train, test in folding:
        assert np.abs(train[:, None] - test).min() == 4
        assert schedule.confounded or not set(train // block) & set(test // block)


def test_spans_are_checked():
    rows, labels = np.eye(6), np.arange(6) % 2
    with pytest.raises(InputError, match="in order"):
        decode_classes(rows, labels, spans=np.c_[6:0:-1, 7:1:-1])
    with pytest.raises(InputError, match="none is left to train on"):
        decode_classes(rows, labels, spans=np.c_[0:6, 10:16])


def test_the_control_rule_is_scikit_learn_s_discriminant():
    cues = np.repeat([1, -1], [20, 30])
    power = np.random.default_rng(0).normal(size=(50, 3)) @ np.tri(3) + cues[:, None]
    rule = ControlRule.fit(power, cues)
    peer = LinearDiscriminantAnalysis(priors=[0.5, 0.5]).fit(power, cues)
    assert_allclose([*rule.weights, rule.bias], [*peer.coef_[0], *peer.intercept_])


def test_a_better_group_of_units_is_told_from_a_random_one():
    rng, hand, tuned = np.random.default_rng(0), np.sin(np.arange(120) / 3), np.arange(12) < 6
    rates = rng.normal(np.outer(hand, 0.2 + tuned))
    found = compare_unit_groups(rates, hand, tuned, 3, folds=2)
    assert found.low[1] > 0
    assert found.p[1] == pytest.approx(2 / 924, abs=0.002)  # Two of the 924 splits are as clean.
    assert compare_unit_groups(rates, hand, np.arange(12) % 2, 3, folds=2).p.min() > 0.3
    with pytest.raises(InputError, match="from 1 to 11"):
        compare_unit_groups(rates, hand, tuned, 12)


def driven(rng, sources, samples=400):
    """In each trial, its source feeds channels 2 to 4, and grows louder."""
    x = rng.normal(size=(len(sources), 5, samples))
    for trial, source in zip(x, sources, strict=True):
        trial[source] *= 2
        trial[2:] = 0.3 * trial[2:] + np.roll(trial[source], 4) / 2
    return x


@pytest.mark.parametrize("inputs", ["power", "centrality", "connections"])
def test_the_online_decoder_follows_a_change_of_class_whatever_the_blocks(inputs):
    rng, labels = np.random.default_rng(0), np.arange(24) % 2
    calibration = rng.normal(size=(24, 5, 400)), driven(rng, labels), labels, 250
    signal = np.hstack(driven(rng, [0, 1], 1500))
    decoder = OnlineDecoder(*calibration, inputs=inputs, intercept=True)
    whole = decoder.push(signal)
    assert {0, 1} <= set(decoder.channels)
    assert whole[(decoder.time > 2) & (decoder.time < 6), 0].mean() > 0.8
    assert whole[decoder.time > 8, 1].mean() > 0.8
    assert np.isnan(whole[decoder.time < 1.5]).all()
    again = OnlineDecoder(*calibration, inputs=inputs, intercept=True)
    pieces = [again.push(block) for block in np.split(signal[:, :900], [3, 4, 50, 457], axis=1)]
    assert_allclose(np.vstack(pieces), whole[: sum(map(len, pieces))], atol=1e-9)
