import numpy as np
import pytest

from gpukit.dynamics import SpeedHistogram, SpeedMixture, speed


def test_speed_is_distance_a_second_and_stops_at_gaps():
    places = [[0, 0], [3, 4], [3, 4], [np.nan, np.nan], [1, 1], [9, 9], [9, 10]]
    expected = [np.nan, 50, 0, np.nan, np.nan, np.nan, 10]
    np.testing.assert_array_equal(speed(places, 10, [0, 0, 0, 0, 0, 1, 1]), expected)
    assert speed(np.empty((0, 2)), 10).shape == (0,)


def test_mixture_equals_scikit_learn_and_leaves_zeros_out():
    from sklearn.mixture import GaussianMixture

    rng = np.random.default_rng(0)
    logs = np.concatenate([rng.normal(0.5, 0.6, 14_000), rng.normal(2.8, 0.4, 6000)])
    histogram = SpeedHistogram()
    for part in np.array_split(np.concatenate([10**logs, [0, 0, np.nan]]), 7):
        histogram.add(part)
    assert (histogram.zeros, histogram.counts.sum()) == (2, 20_000)
    ours = histogram.mixture()
    peer = GaussianMixture(2, tol=1e-9, means_init=[[0], [3]], random_state=0).fit(logs[:, None])
    # Bins of 0.01 move each value by up to 0.005, and their mean by far less.
    np.testing.assert_allclose(ours.means, peer.means_.ravel(), atol=1e-3)
    np.testing.assert_allclose(ours.weights, peer.weights_, atol=1e-3)
    np.testing.assert_allclose(ours.deviations**2, peer.covariances_.ravel(), atol=1e-3)
    assert peer.predict(np.log10(ours.threshold) + np.array([[-0.01], [0.01]])).tolist() == [0, 1]


@pytest.mark.parametrize("speeds", [[], [0] * 99, [2.5] * 99, [1, 2, 3]])
def test_too_few_speeds_have_no_mixture(speeds):
    assert SpeedHistogram().add(speeds).mixture() is None


@pytest.mark.parametrize("apart", [0, 1.9, 2.1, 50])
def test_equal_gaussians_have_two_humps_beyond_two_deviations(apart):
    mixture = SpeedMixture(np.full(2, 0.5), np.array([0, apart]), np.ones(2))
    assert mixture.has_two_humps == (apart > 2)


def test_two_speeds_are_two_components():
    mixture = SpeedHistogram().add([2] * 30 + [200] * 10).mixture()
    np.testing.assert_allclose(mixture.weights, [0.75, 0.25])
    np.testing.assert_allclose(10**mixture.means, [2, 200], rtol=0.012)
