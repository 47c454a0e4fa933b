import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import hilbert

import gpukit

TRIALS = np.random.default_rng(0).normal(size=(7, 4, 251))


def test_morlet_mode_is_mne_connectivitys():
    from mne_connectivity import spectral_connectivity_epochs

    peer = spectral_connectivity_epochs(
        TRIALS, method="plv", mode="cwt_morlet", sfreq=250, cwt_freqs=np.arange(30.0, 46),
        fmin=30, fmax=45, faverage=True, verbose="error",
    )  # fmt: skip
    lower = peer.get_data("dense")[:, :, 0].transpose(2, 0, 1)
    expected = lower + lower.transpose(0, 2, 1) + np.eye(4)
    assert_allclose(
        gpukit.phase_locking(TRIALS, 250, (30, 45), mode="morlet"), expected, atol=1e-10
    )


@pytest.mark.parametrize(("band", "n"), [((30, 45), 251), ((4, 8), 250), ((2, 120), 40)])
def test_the_default_is_mnes_band_pass_and_scipys_hilbert(band, n):
    trials = TRIALS[..., :n]
    phases = np.angle(hilbert(mne.filter.filter_data(trials, 250, *band, verbose="error")))
    expected = np.abs(np.exp(1j * (phases[:, :, None] - phases[:, None])).mean(axis=0))
    assert_allclose(gpukit.phase_locking(trials, 250, band), expected.T, atol=1e-9)


def test_independent_phases_give_a_mean_square_of_one_over_n():
    trials = np.random.default_rng(1).standard_normal((80, 30, 1000), np.float32)
    found = gpukit.phase_locking(trials, 250, (30, 45))
    assert found.dtype == np.float32
    assert np.mean(found[:, *np.triu_indices(30, 1)] ** 2) == pytest.approx(1 / 80, rel=0.02)


def test_the_unit_does_not_matter():
    tiny = gpukit.phase_locking((1e-24 * TRIALS).astype(np.float32), 250, (30, 45))
    assert_allclose(tiny, gpukit.phase_locking(TRIALS, 250, (30, 45)), atol=1e-3)


@pytest.mark.parametrize(
    ("trials", "band", "message"),
    [
        (TRIALS[:1], (30, 45), "Too few trials"),
        (TRIALS[0], (30, 45), r"\(trials, channels, samples\)"),
        (TRIALS, (30, 125), "Nyquist frequency, 125 Hz"),
        (TRIALS * [[1], [1], [0], [1]], (30, 45), "Channel 2 is flat"),
        (TRIALS * [[1], [np.nan], [1], [1]], (30, 45), "Channel 1 holds NaN"),
        (TRIALS * 1j, (30, 45), "real numbers"),
    ],
)
def test_bad_input_is_explained(trials, band, message):
    with pytest.raises(gpukit.InputError, match=message):
        gpukit.phase_locking(trials, 250, band)
