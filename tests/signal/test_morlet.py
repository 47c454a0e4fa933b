from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpukit
from gpukit.backends import Bank, get_backend
from gpukit.backends.reference import Reference
from gpukit.signal import Features, default_freqs, frame_step

SFREQ = 500.0
FREQS = np.array(default_freqs(SFREQ))


def direct_sum(x, at, freq):
    """Eq. 1 of Yang (2018) without its constant factors."""
    scale = (5 + np.sqrt(27)) / (4 * np.pi * freq)
    eta = (np.arange(len(x)) - at) / SFREQ / scale
    return abs(np.sum(x * np.exp(-5j * eta - eta**2 / 2)))


def test_amplitudes_are_the_direct_sum_rescaled():
    x = np.random.default_rng(0).standard_normal(40_000) + 300
    found = gpukit.morlet_amplitudes(x[None], SFREQ, FREQS)[:, 0]
    # The middle two lie on either side of a cut between pieces.
    times = [5_000, 19_999, 20_000, 31_337]
    for band, freq in enumerate(FREQS[FREQS <= SFREQ / 4]):
        tone = np.cos(2 * np.pi * freq * np.arange(len(x)) / SFREQ)
        expected = [direct_sum(x - 300, t, freq) / direct_sum(tone, t, freq) for t in times]
        assert_allclose(found[times, band], expected, atol=1e-4 * found[:, band].max())


@pytest.mark.parametrize("sfreq", [160.0, 500.0, 2048.0, 511.7])
def test_a_cosine_reads_its_amplitude(sfreq):
    freqs = np.geomspace(2, 0.44 * sfreq, 17)
    tones = 7 * np.cos(2 * np.pi * freqs[:, None] * np.arange(round(12 * sfreq)) / sfreq + 1)
    middle = gpukit.morlet_amplitudes(tones, sfreq, freqs)[round(5 * sfreq) : round(7 * sfreq)]
    assert_allclose(np.diagonal(middle, axis1=1, axis2=2), 7, rtol=1e-4)


def test_channels_do_not_mix_however_many_there_are():
    x = np.random.default_rng(1).standard_normal((83, 700))
    together = gpukit.morlet_amplitudes(x, SFREQ, FREQS[6:])
    for channel in (0, 15, 16, 63, 64, 66, 67, 82):
        alone = gpukit.morlet_amplitudes(x[[channel]], SFREQ, FREQS[6:])
        assert_allclose(together[:, channel], alone[:, 0], atol=1e-5)


def response(features, hz):
    """The amplitude of unit cosines at `hz` with the filters, over that without them."""
    tones = np.cos(2 * np.pi * np.array(hz)[:, None] * np.arange(30_000) / SFREQ)
    filtered, plain = (
        get_backend("cpu").transform(tones, bank, 15_000, 15_001).at(np.array([15_000]))[0].max(1)
        for bank in (features.bank(SFREQ), Bank(SFREQ, features.freqs))
    )
    return filtered / plain


def test_the_notch_is_deep_and_narrow_at_every_harmonic():
    features = Features(FREQS, 60)
    for line in (60, 120, 180):
        assert (response(features, [line - 0.1, line, line + 0.1]) < 10 ** (-30 / 20)).all()
        assert_allclose(response(features, [line - 1.5, line + 1.5]), 1, atol=0.01)


def test_the_high_pass_is_a_raised_cosine():
    assert_allclose(response(Features(FREQS), [0.625, 0.75, 1.2]), [0.1464, 0.5, 1], atol=5e-3)


@pytest.mark.parametrize(
    ("signal", "sfreq", "freqs", "cause"),
    [
        (np.ones((2, 99)), 100, [60], "Nyquist"),
        (np.ones((2, 99)), 0, [10], "sample rate"),
        (np.ones((2, 99)), 100, [], "positive"),
        (np.ones((2, 99)), 100, ["x"], "list of Hz"),
        (np.ones((2, 99)), 100, [1e-9], "too slow"),
        (np.ones(99), 100, [10], "channels, samples"),
        (np.full((2, 99), np.nan), 100, [10], "NaN"),
    ],
)
def test_bad_arguments_are_named(signal, sfreq, freqs, cause):
    with pytest.raises(gpukit.InputError, match=cause):
        gpukit.morlet_amplitudes(signal, sfreq, freqs)


@pytest.mark.parametrize("sfreq", [500, 1000, 1001, 1024, 2048, 3051.76, 30_000])
def test_the_default_frame_rate_stays_between_500_and_1000(sfreq):
    assert 500 <= sfreq / frame_step(sfreq) <= 1000


def test_a_band_is_right_wherever_it_falls_in_its_octave():
    signal, freqs = np.random.default_rng(0).standard_normal((1, 6000)), np.geomspace(3, 125, 200)
    truth = Reference().transform(signal, Bank(500.0, tuple(freqs)), 0, 6000).at(np.arange(6000))
    errors = abs(gpukit.morlet_amplitudes(signal, 500, freqs) - truth)
    assert (errors.max(axis=0) < 7e-5 * truth.max(axis=0)).all()


@pytest.mark.parametrize("channels", [3, 40])
def test_a_transform_owes_nothing_to_the_one_before(channels):
    cpu, bank = get_backend("cpu"), Bank(250.0, (2.0, 20.0, 100.0))
    signal, at = np.random.default_rng(0).normal(size=(channels, 3000)), np.arange(3000)
    with ThreadPoolExecutor(1) as fresh:
        alone = fresh.submit(lambda: cpu.transform(signal, bank, 0, 3000).at(at)).result()
    for n_channels, n in [(channels, 3000), (channels + 1, 3000), (channels, 2999)]:
        cpu.transform(np.full((n_channels, n), np.nan), bank, 0, n)
        first, second = (cpu.transform(signal * gain, bank, 0, 3000) for gain in (1, 2))
        assert np.array_equal(first.at(at), alone) and np.array_equal(second.at(at), 2 * alone)
