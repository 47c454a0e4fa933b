from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import gpukit
from gpukit.backends import get_backend
from gpukit.embedding.whitening import Whitening
from gpukit.signal import Features, default_freqs
from gpukit.signal.smoothing import Smoothed, median_windows

SFREQ = 100
FEATURES = Features(default_freqs(SFREQ, 2, 40, 6))
CPU = get_backend("cpu", None)


def noise(seconds=40, channels=5):
    return 30 * np.random.default_rng(0).standard_normal((channels, seconds * SFREQ), np.float32)


def frames(recording, first, stop, step=10, segment=None, backend=CPU):
    smoothed = Smoothed(recording, segment or recording.segments[0], first, stop, FEATURES)
    return smoothed.frames(np.arange(first, stop, step), backend, np.asarray)


def test_the_running_median_is_that_of_each_valid_run_alone():
    values = np.random.default_rng(0).standard_normal((90, 3), np.float32)
    valid = np.ones(90, bool)
    valid[[40, 41, 45]] = False
    found = CPU.medians(values, median_windows(valid, 6))
    for run in (slice(0, 40), slice(42, 45), slice(46, 90)):
        padded = np.pad(values[run], ((6, 6), (0, 0)), "reflect")
        np.testing.assert_array_equal(found[run], ndimage.median_filter(padded, (13, 1))[6:-6])


def test_levels_are_log_hann_means_of_the_usable_readings():
    signal = noise(20)
    signal[1, 503:777] = signal[:, 1204:1251] = np.nan
    recording = gpukit.read(signal, sfreq=SFREQ)
    smoothed = Smoothed(recording, recording.segments[0], 0, 2000, FEATURES)
    readings = (np.arange(0, 2000, 10)[:, None] + np.arange(-4, 5, 2)).clip(0).ravel()
    amplitudes = smoothed.stretch.amplitudes(readings, CPU).reshape(200, 5, -1).astype(float)
    sums, counts = (
        ndimage.convolve1d(np.nansum(terms, axis=1), np.hanning(13), axis=0, mode="constant")
        for terms in (amplitudes, np.isfinite(amplitudes).astype(float))
    )
    expected = np.log(sums / np.where(counts > 0, counts, np.nan))
    assert np.isnan(expected[64]).sum() == 6
    np.testing.assert_allclose(smoothed.levels(np.arange(0, 2000, 10), CPU), expected, atol=1e-5)


def test_a_steady_rhythm_reads_the_logarithm_of_its_amplitude():
    wave = 50 * np.cos(2 * np.pi * FEATURES.freqs[3] * np.arange(40 * SFREQ) / SFREQ)
    recording = gpukit.read(wave + noise(channels=1) / 300, sfreq=SFREQ)
    np.testing.assert_allclose(frames(recording, 0, 4000)[:, 3], np.log(50), atol=0.01)


def test_frames_depend_neither_on_the_cuts_nor_on_the_rate():
    recording = gpukit.read(noise(), sfreq=SFREQ)
    whole = frames(recording, 0, 4000, 1)
    for first, stop, step in [(0, 7, 1), (1234, 1800, 7), (2000, 2001, 1), (3333, 4000, 50)]:
        part = frames(recording, first, stop, step)
        np.testing.assert_allclose(part, whole[first:stop:step], atol=2e-3)


def test_nothing_leaks_from_another_segment_or_an_invalid_stretch():
    found = []
    for gain in (1, 1000):
        signal = noise()
        signal[:, 3000:] *= gain
        signal[2:, 1000:1200] *= gain
        signal[:2, 1000:1200] = np.nan
        recording = gpukit.read(noise(), sfreq=SFREQ)
        marked = type("Marked", (), {"sfreq": SFREQ, "bad_spans": np.array([[1000, 1200]])})()
        marked.read = lambda first, stop, signal=signal: signal[:, first:stop]
        found.append(frames(marked, 0, 3000, segment=replace(recording.segments[0], stop=3000)))
    valid = np.r_[0:100, 120:300]
    assert np.isfinite(found[0][valid]).all()
    np.testing.assert_array_equal(found[0][valid], found[1][valid])


def test_whitening_puts_a_faint_lasting_change_before_loud_flicker():
    rng = np.random.default_rng(0)
    state = np.repeat(rng.integers(2, size=30), 40)
    levels = rng.normal(0, 0.1, (1200, 60)) + rng.normal(0, 3, (1200, 1)) * (np.arange(60) < 30)
    levels[:, 50:] += 0.3 * state[:, None]
    levels = levels.astype(np.float32)
    whitening = Whitening.fit(levels, np.arange(1200) / 2)
    found = whitening(levels)
    assert abs(np.corrcoef(found[:, 0], state)[0, 1]) > 0.95
    assert (found[:, -1] > 0).mean() < 0.02
    unseen = levels[:20] + np.float32(2) * (np.arange(60) == 40) - (np.arange(60) == 41)
    assert (whitening(unseen)[:, -1] > 3).all()
    assert not whitening(np.full((1, 60), np.nan, np.float32)).any()


@pytest.mark.parametrize("shape", [(1, 1), (2, 30), (50, 1), (50, 3)])
def test_whitening_of_very_little_is_finite(shape):
    levels = np.random.default_rng(0).standard_normal(shape, np.float32)
    for rows in (levels, 0 * levels):
        assert np.isfinite(Whitening.fit(rows, np.arange(shape[0]) / 2)(levels)).all()
