import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpukit
from gpukit.backends import get_backend
from gpukit.signal import Features, Stretch, default_freqs, detect_line_freq

SFREQ = 200.0
FEATURES = Features(default_freqs(SFREQ, n=8), 50)
CPU = get_backend("cpu")


def noise(seconds=60, channels=8, seed=0, sfreq=SFREQ):
    white = np.random.default_rng(seed).standard_normal((channels, round(seconds * sfreq)))
    hz = np.fft.rfftfreq(white.shape[1], 1 / sfreq)
    return 100 * np.fft.irfft(np.fft.rfft(white) / np.sqrt(np.maximum(hz, 0.1)))


def whole(source, sfreq=SFREQ):
    recording = gpukit.read(source, sfreq)
    stretch = Stretch(recording, recording.segments[0], 0, recording.n_samples, FEATURES)
    return stretch, np.arange(recording.n_samples)


def test_chunks_leave_no_trace_even_with_a_drift_and_gaps():
    x = noise()
    x[2:] += np.linspace(-2e4, 2e4, 12_000)
    x[1, 2_000:5_900] = np.nan
    x[2, 6_100:6_200] = 0
    stretch, samples = whole(x)
    expected = stretch.amplitudes(samples, CPU)
    recording = gpukit.read(x, SFREQ)
    for first, stop in [(4_000, 6_000), (6_000, 6_150), (6_150, 9_000)]:
        piece = Stretch(recording, recording.segments[0], first, stop, FEATURES)
        peak = np.nanmax(expected[3_000:9_000], axis=0)
        found = piece.amplitudes(samples[first:stop], CPU)
        assert_allclose(found / peak, expected[first:stop] / peak, atol=1e-3)


def test_no_wavelet_reaches_across_a_gap(tmp_path):
    quiet = noise(10)
    np.save(tmp_path / "a.npy", quiet)
    np.save(tmp_path / "b.npy", 1e4 * noise(10, seed=1))
    both = gpukit.read([tmp_path / "a.npy", tmp_path / "b.npy"], SFREQ)
    alone, samples = whole(quiet)
    first = Stretch(both, both.segments[0], 0, 2_000, FEATURES)
    assert_array_equal(first.amplitudes(samples, CPU), alone.amplitudes(samples, CPU))


@pytest.mark.parametrize(("fault", "cause"), [(np.nan, "missing"), (3e4, "flat")])
def test_over_a_quarter_of_the_channels_void_a_frame(fault, cause):
    x = noise()
    x[:2, 1_000:3_000] = fault
    x[2, 2_000:2_400] = fault
    stretch, samples = whole(x)
    assert_array_equal(np.flatnonzero(~stretch.valid(samples)), np.arange(2_000, 2_400))
    assert {k: n for k, n in stretch.masked(samples).items() if n} == {
        cause: 400,
        "kept_filled": 1_600,
    }


def test_a_missing_channel_takes_the_training_mean():
    x = noise()
    x[3, 1_000:9_000] = 12.5
    fill = np.random.default_rng(0).dirichlet(np.ones(64)).astype(np.float32)
    stretch, samples = whole(x)
    frames = stretch.frames(samples[1_000:9_000], CPU, fill)
    assert_array_equal(frames[:, 24:32], np.tile(fill[24:32], (8_000, 1)))
    assert_allclose(frames.sum(axis=1), 1, rtol=1e-5)


def test_what_lies_in_a_bad_stretch_never_reaches_a_valid_frame():
    import mne

    def amplitudes(artefact):
        x = noise()
        x[:, 4_000:4_400] *= artefact
        raw = mne.io.RawArray(x * 1e-6, mne.create_info(8, SFREQ, "eeg"), verbose=False)
        stretch, samples = whole(raw.set_annotations(mne.Annotations(20, 2, "BAD_move")), None)
        assert stretch.masked(samples)["annotated"] == 400
        return stretch.amplitudes(samples[stretch.valid(samples)], CPU)

    assert_array_equal(amplitudes(1), amplitudes(500))


def test_a_tone_keeps_its_amplitude_beside_a_dropout():
    x = noise() / 100 + 50 * np.cos(2 * np.pi * FEATURES.freqs[4] * np.arange(12_000) / SFREQ) + 9e3
    x[0, 5_000:7_000] = 0
    stretch, samples = whole(x)
    beside = stretch.amplitudes(samples[4_800:5_000], CPU)[:, 0]
    assert beside.max() < 60


@pytest.mark.parametrize(("length", "invalid"), [(19, 0), (20, 20)])
def test_clipping_voids_frames_from_100_ms_on(length, invalid):
    x = noise()
    x[:3, 500 : 500 + length] = 999
    stretch, samples = whole(x)
    counts = stretch.masked(samples)
    assert (counts["clipped"], counts["kept_clipped"]) == (invalid, length - invalid)
    assert np.isfinite(stretch.amplitudes(samples, CPU)).all()


def test_seizures_that_clip_have_no_invalid_frame(real_data):
    for path in sorted((real_data / "ecog-seizures").glob("sz*.mat")):
        stretch, samples = whole(path, 400)
        assert stretch.valid(samples).all()
        if path.name[:7] in ("sz3_ict", "sz4_ict"):
            assert stretch.masked(samples)["kept_clipped"] > 0


@pytest.mark.parametrize(("hum", "line"), [(0, 0), (50.05, 50), (59.9, 60), (150, 50), (120, 60)])
def test_the_mains_frequency_is_found(hum, line):
    x = noise(30, sfreq=500)
    x[:2] += 20 * np.sin(2 * np.pi * hum * np.arange(15_000) / 500)
    assert detect_line_freq(gpukit.read(x, 500)) == line


def test_noise_is_never_taken_for_mains():
    for seed in range(40):
        x = noise([0.5, 2, 5, 30][seed % 4], 1 + seed % 3, seed, sfreq=500)
        assert detect_line_freq(gpukit.read(x, 500)) == 0


def test_the_mains_frequency_of_real_recordings(real_data):
    for name in ("sz2_pre", "sz3_pre", "sz4_pre"):
        path = real_data / "ecog-seizures" / f"{name}_clean.mat"
        assert detect_line_freq(gpukit.read(path, 400)) == 60


def test_a_high_sample_rate_takes_no_more_memory_than_is_planned():
    import tracemalloc

    from gpukit.methods.statemap.request import Request

    signal = np.random.default_rng(0).standard_normal((2, 90_000), np.float32)
    source = Request.of(signal, None, {"sfreq": 30_000, "freqs": (10, 250, 4)}).source
    source.span(0, 9).frames(np.arange(9), CPU)
    tracemalloc.start()
    source.span(0, 3000).frames(np.arange(9), CPU)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < source.span_bytes < 100 * signal.nbytes
