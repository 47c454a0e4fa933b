import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy.io import loadmat
from scipy.signal import lfilter

from gpukit.decoding import Kalman, decode_movement, firing_rates, unit_curve
from gpukit.networks.contrasts import correlation
from gpukit.plots import decoding


def tuned(steps=600, seed=0):
    """Six units that follow two slow targets, and six that do not."""
    rng = np.random.default_rng(seed)
    target = lfilter([1], [1, -0.9], rng.standard_normal((steps, 2)), axis=0)
    rates = 20 + rng.standard_normal((steps, 12))
    rates[:, :6] += target @ rng.standard_normal((2, 6))
    return rates, target + 3


def test_the_filter_is_that_of_filterpy():
    (rates, target), trials = tuned(), np.arange(600) // 200
    model = Kalman.fit(rates, target, trials)
    states, covariances = model.filter(rates, trials)
    peer = KalmanFilter(2, 12)
    peer.F, peer.Q, peer.H, peer.R = model.A, model.W, model.H, model.Q
    for step, row in enumerate(rates - rates.mean(axis=0)):
        if step % 200:
            peer.predict()
        else:
            peer.x, peer.P = np.zeros(2), np.cov(target.T, bias=True)
        peer.update(row)
        assert_allclose(states[step], np.ravel(peer.x) + target.mean(axis=0), 0, 1e-9)
        assert_allclose(covariances[step], peer.P, 0, 1e-9)
    assert_allclose(model.A, 0.9 * np.eye(2), atol=0.06)


def test_with_all_ones_the_gain_is_the_golden_section():
    model = Kalman(*np.ones((5, 1, 1)), np.zeros(1), np.zeros(1))
    states, _ = model.filter(np.r_[np.zeros(50), 1][:, None])
    assert states[-1, 0] == pytest.approx((np.sqrt(5) - 1) / 2, abs=1e-12)


def test_reaching(real_data):
    data = loadmat(real_data / "spikes-reach" / "chewie_demo.mat")
    model = Kalman.fit(data["Ytr"], data["Xtr"], np.arange(1200) // 31)
    estimates, _ = model.filter(data["Yte"], (np.arange(1818) + 11) // 31)
    assert_allclose(correlation(estimates, data["Xte"]), [0.779, 0.734], 0, 0.005)


def test_a_fold_learns_nothing_from_its_own_target():
    (rates, target), trials = tuned(), np.arange(600) // 35
    found = decode_movement(rates, target, trials)
    assert found.r.min() > 0.9
    assert all(len(set(found.fold[trials == trial])) == 1 for trial in range(18))
    own = found.fold == 2
    changed = decode_movement(rates, np.where(own[:, None], -target, target), trials)
    assert_allclose(changed.estimates[own], found.estimates[own])


def test_silent_slow_and_repeated_units_change_nothing():
    rates, target = tuned()
    expected = decode_movement(rates, target).estimates
    padded = np.c_[rates, np.zeros(600), rates[:, 0]]
    assert_allclose(decode_movement(padded, target).estimates, expected, atol=1e-8)
    slow = np.c_[rates, (target[:, 0] > 5) * 0.5]
    assert_allclose(decode_movement(slow, target, least_rate=1).estimates, expected)


def test_tuned_groups_decode_better():
    curve = unit_curve(*tuned(200), {"tuned": range(6), "other": range(6, 12)}, [2, 5, 7], draws=2)
    assert curve[0, 1].min() > 0.8 > 0.4 > curve[1, 1].max()
    assert np.isnan(curve[:, 2]).all()
    (ax,) = decoding.by_count(curve, [2, 5, 7], ["tuned", "other"], x="units", y="r").axes
    assert_allclose(ax.lines[0].get_ydata(), curve[0].mean(axis=1))


def test_rates_trail():
    assert firing_rates([[0.05, 0.12, 0.19], []], [0.1, 0.2]).tolist() == [[10, 0], [20, 0]]
