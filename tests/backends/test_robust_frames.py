import numpy as np
import pytest

import gpukit
from gpukit.backends import get_backend
from gpukit.embedding.novelty import novelty_threshold
from gpukit.embedding.whitening import Whitening
from gpukit.signal import Features, default_freqs
from gpukit.signal.smoothing import Smoothed

pytestmark = pytest.mark.parametrize("backend", ["cpu", "torch", "emulated"], indirect=True)


def test_smoothed_frames_are_the_same_on_every_back_end(backend):
    signal = 30 * np.random.default_rng(0).standard_normal((4, 600), np.float32)
    signal[1, 200:400] = np.nan
    recording = gpukit.read(signal, sfreq=100)
    features, samples = Features(default_freqs(100, 4, 40, 4)), np.arange(0, 600, 10)
    cpu = get_backend("cpu")
    on_device, on_cpu = (Smoothed(recording, recording.segments[0], 0, 600, features) for _ in "ab")
    ours, theirs = on_device.levels(samples, backend), on_cpu.levels(samples, cpu)
    assert np.isnan(ours[30]).tolist() == [False] * 4 + [True] * 4 + [False] * 8
    np.testing.assert_allclose(ours, theirs, atol=1e-3)
    whitening, between = Whitening.fit(theirs, samples / 100), np.arange(0, 600, 7)
    ours = on_device.frames(between, backend, whitening)
    np.testing.assert_allclose(ours, on_cpu.frames(between, cpu, whitening), atol=1e-2)


def test_the_threshold_of_novelty_ignores_a_frames_own_block(backend):
    block = np.repeat([0, 1, 2], 20)
    training = (np.random.default_rng(0).normal(size=(60, 25)) + 3 * block[:, None]).astype("f4")
    distances = np.linalg.norm(training[:, None] - training, axis=2)
    nearest = np.where(block[:, None] == block, np.inf, distances).min(axis=1)
    found = novelty_threshold(training, block, backend, "euclidean")
    assert found == pytest.approx(np.quantile(nearest, 0.99), rel=1e-4)
