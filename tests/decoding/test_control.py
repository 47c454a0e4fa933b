import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.regression.linear_model import burg as peer

import gpukit
from gpukit.decoding import ControlRule, chance_level, mu_power, steer
from gpukit.decoding.burg import burg, mean_decibels

RESONANCE = np.array([1.9 * np.cos(2 * np.pi * 10 / 250), -0.9025])


def test_mu_power_of_a_known_resonance():
    assert mean_decibels(RESONANCE, 1, 250) == pytest.approx(30.9516, abs=1e-4)
    signal = lfilter([1], [1, *-RESONANCE], np.random.default_rng(0).standard_normal(100_000))
    assert mu_power(signal[None], 250, window=400)[0, 0] == pytest.approx(30.9516, abs=0.4)


def test_burg_is_that_of_statsmodels():
    windows = np.random.default_rng(1).standard_normal((4, 125)).cumsum(axis=1)
    for window, coefficients, variance in zip(windows, *burg(windows, 15), strict=True):
        assert_allclose(np.r_[coefficients, variance], np.hstack(peer(window, 15)), 0, 1e-10)


def test_a_flat_window_is_nan():
    signal = np.r_[np.full(125, 0.1), np.random.default_rng(2).standard_normal(130)]
    assert np.isnan(mu_power(signal[None], 250)).tolist() == [[True], [False]]


@pytest.mark.parametrize(("runs", "decibels"), [((3, 7, 11), 1.33), ((4, 8, 12), 1.28)])
def test_a_task_lowers_mu_power_at_c3(real_data, runs, decibels):
    power = {True: [], False: []}
    for run in runs:
        recording = gpukit.read(real_data / "eeg-motor" / f"S001R{run:02}.edf", reference="average")
        c3 = recording.read()[[name.strip(".") == "C3" for name in recording.channels]]
        for event in recording.events:
            first = round((event.onset + 0.5) * 160)
            power[event.label == "T0"].append(mu_power(c3[:, first : first + 7 * 80], 160))
    assert np.nanmean(power[True]) - np.nanmean(power[False]) == pytest.approx(decibels, abs=0.05)


def test_the_gate_and_the_sign():
    assert ControlRule(np.ones(1), 0, 1).commands([[-2], [0.5], [2]]).tolist() == [-1, 0, 1]
    cues = np.repeat([1, -1], 150)
    power = np.random.default_rng(3).standard_normal((300, 2)) + cues[:, None]
    commands = ControlRule.fit(power, cues).commands(power)
    assert np.mean(commands == 0) == pytest.approx(1 / 3, abs=0.01)
    assert np.mean(commands == cues) > 0.63


def test_constant_commands_arrive_in_three_and_a_half_seconds():
    run = steer([[1] * 30, [-1] * 30, [-1] * 30], [1, -1, 1])
    assert run.success.tolist() == [True, True, False]
    assert_allclose(run.duration, [3.5, 3.5, np.nan])
    assert not steer([0] * 24 + [1] * 10, 1).success


def test_the_chance_level():
    chance, ends = chance_level(), np.polynomial.polynomial.polypow([1 / 3] * 3, 30)
    assert chance.probability == pytest.approx(8201286855872 / 3**29, abs=1e-12)
    assert chance.probability == pytest.approx(ends[37] + 2 * ends[38:].sum(), abs=1e-12)
    assert chance.duration == pytest.approx(10.350, abs=5e-4)
    longer = chance_level(steps=32)
    assert (longer.probability, longer.duration) == pytest.approx((0.131682, 10.850), rel=5e-5)
    assert chance_level((0, 0, 1)).duration == 3.5
    assert chance.p_value(2, 2) == pytest.approx(chance.probability**2)
