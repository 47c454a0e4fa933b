import numpy as np
import pytest
from sklearn.metrics import adjusted_mutual_info_score

from gpukit.errors import InputError
from gpukit.signal import default_freqs
from gpukit.states import Coarse
from gpukit.states.shared import TIMESCALE_S, Sample, SharedModel, fit_shared_states
from gpukit.states.spectrum import common_bands, implant_spectrum

BANDS = common_bands([])
# Each stage raises one band: its Hz, its width in octaves, and the logarithm of its factor.
STAGES = np.array([[10, 0.4, 0.6], [5, 0.5, 0.5], [1, 1.5, 1.2]])


def patient(seed, stages):
    """Minutes of `stages`, behind another rate, count of channels, spectrum and gain."""
    rng = np.random.default_rng(seed)
    freqs, channels = default_freqs(rng.choice([100, 256, 2048])), rng.integers(1, 9)
    octaves, truth = np.log2(freqs), np.repeat(stages, 60)
    hz, width, height = STAGES.T[..., None]
    raised = height * np.exp(-(((octaves - np.log2(hz)) / width) ** 2) / 2)
    implant = rng.normal(-0.4, 0.05) * octaves + rng.normal(0, 0.1) * np.sin(octaves + seed)
    levels = raised[truth][:, None] * rng.uniform(0.6, 1.2, (channels, 1)) + implant
    levels += rng.normal(0, 2, (channels, 1)) + rng.normal(0, 0.3, levels.shape)
    return Coarse(levels, np.arange(len(truth)) + 0.5, 1.0), freqs, truth


def spectra_of(cohort):
    return [implant_spectrum(coarse, freqs, BANDS) for coarse, freqs, _ in cohort]


def fitted(cohort, **options):
    samples = [Sample.of(one, TIMESCALE_S, 500) for one in spectra_of(cohort)]
    return fit_shared_states(samples, BANDS, **options)


def test_states_mean_the_same_however_much_each_patient_slept():
    courses = [[0, 1, 2], [0, 0, 0, 2], [2, 2, 2, 1], [1, 0], [0], [2], [1], [2, 0, 1]] * 2
    cohort = [patient(seed, stages) for seed, stages in enumerate(courses)]
    model = SharedModel.from_arrays(fitted(cohort).arrays())
    assert len(model.spectra) == 3
    cohort += [patient(100 + stage, [stage]) for stage in range(3)]
    for (*_, truth), spectrum in zip(cohort, spectra_of(cohort), strict=True):
        assert np.mean(model.decode(spectrum)[0] == truth + 1) > 0.95


def test_implants_alone_make_no_states_that_follow_the_patient():
    cohort = [patient(seed, [0, 2, 0, 2]) for seed in range(8)]
    model = fitted(cohort)
    states = np.concatenate([model.decode(one)[0] for one in spectra_of(cohort)])
    assert adjusted_mutual_info_score(np.repeat(range(8), 240), states) < 0.02
    assert len(fitted(cohort, n_states=5).spectra) == 5
    assert len(fitted([patient(seed, [0] * 5) for seed in range(8)]).spectra) == 1


def test_neither_a_gain_nor_a_lost_contact_moves_the_spectrum():
    freqs, rng = default_freqs(200), np.random.default_rng(0)
    swing = np.tile([-0.5, 0.5], 50)[:, None, None] * np.log(freqs)
    levels, time = rng.normal(size=(5, 25)) + swing, np.arange(100.0)
    whole = implant_spectrum(Coarse(levels, time, 1.0), freqs, BANDS).levels
    levels[:, :2] += np.log(1000)
    levels[50:, 3] = np.nan
    found = implant_spectrum(Coarse(levels, time, 1.0), freqs, BANDS).levels
    np.testing.assert_allclose(found, whole, atol=1e-4)
    np.testing.assert_allclose(whole[1, 0] - whole[0, 0], np.log(BANDS / 32**0.5), atol=1e-4)


def test_bands_that_a_recording_lacks_are_named():
    coarse = Coarse(np.zeros((10, 1, 25)), np.arange(10.0), 1.0)
    with pytest.raises(InputError, match="1 to 32 Hz, and this run has 1 to 25 Hz"):
        implant_spectrum(coarse, default_freqs(50), BANDS)
    with pytest.raises(InputError, match="an octave"):
        common_bands([[30, 100]])
