from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.metrics import adjusted_mutual_info_score as ami

import gpukit
from gpukit.backends import get_backend
from gpukit.recording import Segment
from gpukit.signal import Features, default_freqs
from gpukit.simulate import Planted
from gpukit.states import Cells, check_contacts, coarse_amplitudes, decode, fit_states, measuring


def measure(signal, sfreq, freqs, line_freq=0, **options):
    recording, features = gpukit.read(signal, sfreq=sfreq), Features(freqs, line_freq)
    return coarse_amplitudes(recording, features, get_backend("cpu"), **options)


def test_a_tone_reads_its_amplitude_and_hum_shows_through_the_notch():
    t = np.arange(90 * 200) / 200
    signal = np.random.default_rng(0).normal(0, 1, (4, len(t))) + 40 * np.sin(2 * np.pi * 10 * t)
    signal[2] += 30 * np.sin(2 * np.pi * 50 * t)
    coarse = measure(signal, 200, (5, 10, 20), line_freq=50)
    np.testing.assert_allclose(np.exp(coarse.read(slice(10, -10))[..., 1]), 40, rtol=0.02)
    assert [(f.channel, f.kind) for f in check_contacts(coarse).faults] == [(2, "hum")]


@pytest.mark.parametrize("readings", [2, 15, 70])
def test_chunks_do_not_show(readings, monkeypatch):
    monkeypatch.setattr(measuring, "least_merged", lambda *_: readings)
    signal = np.random.default_rng(0).normal(0, 20, (3, 5003))
    signal[:, 2000:3500] = np.nan
    whole, cut = (measure(signal, 128, (4, 8, 30), chunk_s=s) for s in (60, 3.3))
    # One step of float16.
    np.testing.assert_allclose(cut.read(slice(None)), whole.read(slice(None)), atol=0.004)
    np.testing.assert_allclose(cut.hum, whole.hum, atol=0.004)
    assert np.isnan(whole.read(whole.between(19, 25))).all()
    assert np.isfinite(whole.read(whole.between(0, 15))).all()


@pytest.mark.parametrize(("hours", "channels", "sfreq"), [(24, 104, 500), (72, 20, 128)])
def test_cells_fit_their_share_of_the_input(hours, channels, sfreq):
    n = hours * 3600 * sfreq
    recording = SimpleNamespace(
        channels=range(channels), sfreq=sfreq, n_samples=n, segments=[Segment(0, n / sfreq, 0, n)]
    )
    kept = len(Cells.of(recording, 25).middles) * (2 * channels * 26 + 8)
    assert 0.9 < kept / max(100e6, 0.05 * 2 * channels * n) <= 1


def test_states_are_found_in_a_signal():
    signal, truth = Planted(300, 24, 128, states=3).whole()
    coarse = measure(signal, 128, default_freqs(128))
    model = fit_states(coarse)
    state = decode(model, coarse)[0][coarse.nearest(np.arange(0, len(truth), 16) / 128)]
    assert model.n_states == 3
    assert ami(truth[::16], state) > 0.85
