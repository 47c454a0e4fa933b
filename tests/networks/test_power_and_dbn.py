import numpy as np
import pytest
from mne.time_frequency import psd_array_multitaper
from sklearn.linear_model import Ridge

from gpukit import InputError
from gpukit.networks import band_power, graph_of, time_varying_network, zscore
from gpukit.networks.power import Band


def tone(hz, seconds=2):
    return np.sin(2 * np.pi * hz * np.arange(1000 * seconds) / 1000)[None]


def test_a_unit_sine_has_a_power_of_one_half():
    np.testing.assert_allclose(np.exp(band_power(tone(95), 1000))[10:], 0.5, rtol=0.01)


def test_power_is_that_of_mne():
    signal = np.random.default_rng(0).standard_normal((3, 160)) + 5
    windows = np.stack([signal[:, start : start + 128] for start in (0, 16, 32)])
    options = {"bandwidth": 31.25, "normalization": "full", "verbose": False}
    density, _ = psd_array_multitaper(windows, 1000, 70, 120, **options)
    np.testing.assert_allclose(Band.of(1000).power(signal), density.sum(2) * 1000 / 128, rtol=1e-9)


def test_offsets_slow_waves_and_hum_stay_out_of_the_band():
    noise = np.random.default_rng(1).standard_normal((1, 4000))
    dirty = noise + 1e4 + 200 * tone(3, 4) + 20 * tone(60, 4) + 20 * tone(120, 4)
    clean, found = (band_power(signal, 1000, line_freq=60)[120:] for signal in (noise, dirty))
    np.testing.assert_allclose(found, clean, atol=0.05)


def test_a_narrow_band_lengthens_the_window():
    assert Band.of(160, (8, 12)).width == 160


def test_flat_and_missing_windows_are_nan_and_no_others():
    signal = np.random.default_rng(2).standard_normal((2, 1000))
    signal[0, 500], signal[1, 320:480] = np.nan, 7
    lost = np.isnan(band_power(signal, 1000))
    assert np.flatnonzero(lost[:, 0]).tolist() == list(range(24, 32))
    assert np.flatnonzero(lost[:, 1]).tolist() == [20, 21, 22]


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"band": (70, 600)}, "Nyquist"), ({"window": 0.002}, "too short"), ({"step": 0}, "positive")],
)
def test_bad_bands_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        band_power(tone(95), 1000, **options)


def test_z_scores_pool_the_baseline_over_trials():
    values = np.random.default_rng(3).normal(5, 3, (4, 30, 2))
    base = values[:, :10].reshape(-1, 2)
    np.testing.assert_allclose(
        zscore(values, values[:, :10]), (values - base.mean(0)) / base.std(0)
    )


@pytest.mark.parametrize("n", [4, 50])
@pytest.mark.parametrize(("causal", "intercept"), [(False, False), (True, False), (False, True)])
def test_the_network_is_a_weighted_ridge_regression(n, causal, intercept):
    x = np.random.default_rng(n).standard_normal((60, n))
    x[45] = np.nan
    found = time_varying_network(x, causal=causal, intercept=intercept)
    assert np.flatnonzero(np.isnan(found).any(axis=(1, 2))).tolist() == [44, 45]
    for t in (1, 7, 25, 40, 59):
        s = np.setdiff1d(np.arange(max(t - 16, 1), min(t + 1 if causal else t + 17, 60)), [45, 46])
        weights = np.exp(-((s - t) ** 2) / 32)
        model = Ridge(alpha=0.1, fit_intercept=intercept)
        model.fit(x[s - 1], x[s], sample_weight=weights / weights.sum())
        np.testing.assert_allclose(found[t - 1], model.coef_, atol=1e-10)


def test_a_rotation_is_recovered_without_a_penalty():
    angles = 0.3 * np.arange(50)
    found = time_varying_network(np.c_[np.cos(angles), np.sin(angles)], 0)
    rotation = [[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]]
    np.testing.assert_allclose(found, np.broadcast_to(rotation, found.shape), atol=1e-10)


def test_no_kernel_crosses_from_one_trial_to_another():
    trials = np.random.default_rng(4).standard_normal((3, 40, 3))
    np.testing.assert_array_equal(time_varying_network(trials)[1], time_varying_network(trials[1]))


def test_graphs_read_from_source_to_target():
    assert graph_of([[5, -2], [3, 5]]).tolist() == [[0, 3], [2, 0]]
    assert graph_of([[5, -2], [3, 5]], positive=True).tolist() == [[0, 3], [0, 0]]


@pytest.mark.parametrize("width", [128, 75])
def test_welch_s_estimate_is_scipy_s(width):
    from scipy.signal import welch

    samples = np.random.default_rng(0).normal(3, 1, (2, width))
    hz, density = welch(samples, 500, nperseg=width // 2)
    band = Band.of(500, (5, 120), width / 500, estimator="welch")
    expected = density[:, (hz >= 5) & (hz <= 120)].sum(axis=1) * hz[1]
    np.testing.assert_allclose(band.power(samples)[0], expected)
