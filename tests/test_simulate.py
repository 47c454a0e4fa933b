"""The simulator against the closed forms of its statistics."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import welch

import gpukit
from gpukit.simulate import STATES, Planted


@pytest.fixture(scope="module")
def background():
    """An hour without rhythms, in units of each channel's own scale."""
    planted = Planted(3600, 6, 100, gain=0)
    return planted.whole()[0] / planted._microvolts


def test_the_background_is_pink_and_correlated(background):
    hz, power = welch(background, 100, nperseg=1000)
    expected = 2 / 100 / np.maximum(hz, 0.5)
    # 720 windows and 6 channels leave an error of about 2 %.
    np.testing.assert_allclose(power.mean(axis=0)[2:-1], expected[2:-1], rtol=0.12)
    mixing = np.exp(-np.abs(np.subtract.outer(range(6), range(6))) / 1.5)
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    np.testing.assert_allclose(np.corrcoef(background), mixing @ mixing.T, atol=0.03)


def test_blocks_leave_no_seam(background):
    hop, steps = 2**14 - 400, np.diff(background) ** 2
    seams = np.arange(hop, 350_000, hop)[:, None]
    assert steps[:, seams + np.arange(400)].mean() == pytest.approx(steps.mean(), rel=0.05)
    for edge in (-1, 399):
        assert steps[:, seams + edge].mean() < 2 * steps.mean()


def test_states_last_eight_seconds_and_never_follow_themselves():
    starts, states = Planted(50_000, 1, 100).visits()
    dwell = np.diff(starts) / 100
    assert (dwell.mean(), dwell.std()) == pytest.approx((8, 4), rel=0.03)
    assert np.diff(states).all() and set(states) == set(range(1, STATES + 1))


def test_seeds_share_a_subjects_rhythms():
    def rhythms(**who):
        signal, states = Planted(1200, 6, 100, **who).whole()
        power = np.array([welch(signal[:, states == s + 1], 100)[1] for s in range(STATES)])
        return np.log(power / np.median(power, axis=0))

    first, second, stranger = rhythms(seed=0), rhythms(seed=1), rhythms(subject=1)
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] > 0.8
    assert np.corrcoef(first.ravel(), stranger.ravel())[0, 1] < 0.3
    # An amplitude of 3 times the background adds 9 times its power.
    assert np.exp(first.max(axis=(1, 2))).mean() == pytest.approx(10, rel=0.25)


def test_the_store_holds_the_signal_and_its_states(tmp_path):
    planted = Planted(200, 5, 100, seed=2)
    planted.write(tmp_path / "x.zarr")
    signal, states = planted.whole()
    recording = gpukit.read(tmp_path / "x.zarr")
    np.testing.assert_allclose(recording.read(), signal, atol=0.0501)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "x.zarr").state, states)
    for event in recording.events:
        assert event.label == f"state {states[round(event.onset * 100)]}"
    np.testing.assert_array_equal(
        Planted(170, 5, 100, seed=2).whole()[0][:, :9000], signal[:, :9000]
    )
