import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import gpukit
from gpukit.backends import Layout, get_backend
from gpukit.backends.cpu import search
from gpukit.backends.reference import Reference
from gpukit.embedding import Placer, fit_map
from gpukit.signal import default_freqs

CPU, REFERENCE = get_backend("cpu"), Reference()
SFREQ = 400


def frames_of(signal):
    amplitudes = gpukit.morlet_amplitudes(signal, SFREQ, default_freqs(SFREQ))
    return CPU.frames(amplitudes.reshape(len(amplitudes), -1))


def two_states(seed, seconds):
    """Noise in which half of the channels abruptly turn loud, and back, every two seconds."""
    white = np.random.default_rng(seed).standard_normal((8, seconds * SFREQ))
    hz = np.fft.rfftfreq(white.shape[1], 1 / SFREQ)
    signal = np.fft.irfft(np.fft.rfft(white) / np.sqrt(np.maximum(hz, 0.5)))
    signal[:4] *= 1 + 3 * (np.arange(seconds * SFREQ) // (2 * SFREQ) % 2)
    return signal


@pytest.fixture(scope="module")
def training():
    return frames_of(two_states(0, 120))[::12].copy()


@pytest.fixture(scope="module")
def points(training):
    return 3 * fit_map(training, 32, 0, CPU, rough=True)


@pytest.fixture(scope="module")
def frames():
    return frames_of(two_states(1, 6))


def kept(frames, training, found):
    """Each frame's share of the float64 exhaustive affinity that falls on `found`."""
    exact, distances = REFERENCE.index(training, "kl").search(frames, 200)
    hits = np.array([np.isin(a, b) for a, b in zip(exact, found, strict=True)])
    return (REFERENCE.affinities(distances, 32) * hits).sum(axis=1)


def test_the_shortlist_keeps_the_affinity_also_around_an_abrupt_change(training, frames):
    shares = kept(frames, training, CPU.index(training, "kl", 25).search(frames, 200, 0)[0])
    assert shares.mean() >= 0.995
    for change in (800, 1_600):
        assert shares[change - 100 : change + 100].mean() >= 0.995


def test_frames_in_random_order_do_not_share_a_list(training, frames):
    shuffled = np.random.default_rng(0).permutation(frames)[:333]
    found = CPU.index(training, "kl").search(shuffled, 200, 0)[0]
    assert kept(shuffled, training, found).min() >= 0.99


@pytest.mark.parametrize("second_effort", [search.EFFORTS[1], (1.0, 0.0)])
def test_the_audit_notices_a_short_list_and_tightens_it(
    training, points, frames, monkeypatch, second_effort
):
    placer = Placer(training, points, 32, CPU, "kl", 25)

    def place(exact=False):
        return placer.place(frames.__getitem__, len(frames), np.random.default_rng(0), exact)

    assert place().audit.tightened == 0
    # A list that stops growing at once.
    monkeypatch.setattr(search, "EFFORTS", ((1.0, 0.0), second_effort))
    assert (
        kept(frames, training, CPU.index(training, "kl", 25).search(frames, 200, 0)[0]).mean()
        < 0.995
    )
    placed = place()
    assert placed.audit.tightened == 1
    assert (np.hypot(*(placed.places - place(exact=True).places).T) < 0.5).mean() > 0.98


def test_an_optimiser_cannot_lower_the_exact_cost(training, points, frames):
    neighbors, distances = CPU.index(training, "kl").search(frames[::8], 200)
    weights = CPU.affinities(distances, 32)
    places = CPU.place(neighbors, weights, Layout.of(points))
    gains = []
    for place, near, p in zip(places.astype(float), neighbors, weights, strict=True):

        def cost(z, near=near, p=p):
            spread = 1 + ((z - points) ** 2).sum(axis=1)
            return np.log((1 / spread).sum()) + p @ np.log(spread[near])

        if (place != points[near[0]]).any():
            gains.append(cost(place) - minimize(cost, place).fun)
    assert len(gains) > 0.9 * len(places)
    assert np.mean(np.array(gains) < 1e-3) >= 0.99


def test_the_field_is_the_sum_over_all_training_frames(points):
    from scipy.ndimage import map_coordinates

    layout = Layout.of(points)
    at = points[::20] + np.random.default_rng(0).uniform(-4, 4, (len(points[::20]), 2))
    table = map_coordinates(layout.field, ((at - layout.low) / layout.step).T, prefilter=False)
    direct = np.log((1 / (1 + ((at[:, None] - points) ** 2).sum(axis=2))).sum(axis=1))
    assert_allclose(table, direct, atol=3e-4)


def test_a_check_that_raises_stops_the_work(training, points, frames):
    asked = []

    def frames_at(rows):
        asked.append(len(rows))
        return frames[rows]

    def check():
        if asked:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Placer(training, points, 32, CPU).place(frames_at, len(frames), None, True, check)
    assert_array_equal(asked, [CPU.batch_frames])
