import numpy as np
import pytest
from sklearn.metrics import adjusted_mutual_info_score as ami

from gpukit.states import Coarse, check_contacts, decode, fit_states
from tests.states.planted import cells, coarse_of, planted

FREQS = np.geomspace(1, 64, 6)


def faults(levels, hum=None, reference=None):
    found = check_contacts(coarse_of(levels, hum), reference).faults
    return [(f.channel, f.kind, round(f.start), round(f.start + f.duration)) for f in found]


def die(levels, where):
    levels[where] = np.random.default_rng(5).normal(
        np.linspace(-2, 0, 6), 0.25, levels[where].shape
    )


def test_each_kind_is_found_to_the_second_and_makes_no_state():
    levels, truth = planted(3, seconds=1800)
    hum, healthy = np.zeros(levels.shape[:2]), levels.copy()
    die(levels, (cells(303), 11))
    levels[cells(615, 1004), 9] += np.linspace(0.2, 2, 6)
    levels[cells(1207), :3] += np.log(1.6)
    levels[cells(1400, 1555), 6, -1] += 2
    hum[cells(1400, 1555), 6] = 4
    expected = [
        (11, "dead", 303, 1800),
        (9, "noisy", 615, 1004),
        *((channel, "gain", 1207, 1800) for channel in range(3)),
        (6, "hum", 1400, 1555),
    ]
    for found, due in zip(sorted(faults(levels, hum)), sorted(expected), strict=True):
        assert found == pytest.approx(due, abs=1)

    contacts = check_contacts(coarse_of(levels, hum))
    mended = contacts.mend(coarse_of(levels, hum), FREQS)
    # The medians of a few dozen blocks are good to a few per cent. An edge may be a cell off.
    assert np.nanquantile(np.abs(mended.read(slice(None)) - healthy), 0.9999) < 0.08
    assert fit_states(coarse_of(levels)).n_states > 3
    assert ami(truth, decode(fit_states(mended), mended)[0]) > 0.9
    assert contacts.listed("abcdefghijkl")[0] == {
        "channel": "l",
        "kind": "dead",
        "start": 303,
        "duration": 1497,
    }


@pytest.mark.parametrize("shaft", [1, 5])
def test_faults_that_fill_a_recording_show_against_a_reference(shaft):
    reference = check_contacts(coarse_of(planted(3)[0])).reference
    levels, _ = planted(3, seed=1)
    assert faults(levels, reference=reference) == []
    levels[:, :shaft] -= np.log(1.6)
    levels[:, 8] += np.linspace(0.2, 2, 6)
    die(levels, (slice(None), 9))
    assert faults(levels) == [(9, "dead", 0, 900)]
    assert faults(levels, reference=reference) == [
        *((channel, "gain", 0, 900) for channel in range(shaft)),
        (8, "noisy", 0, 900),
        (9, "dead", 0, 900),
    ]


def test_a_step_in_a_gap_and_one_that_is_undone():
    levels, _ = planted(3, seconds=1800)
    levels[cells(900), 2] += 0.5
    levels[cells(200, 600), 4] -= 0.5
    time = coarse_of(levels).time + 5000 * (np.arange(3600) >= 1800)
    found = check_contacts(Coarse(levels, time, 0.5)).faults
    assert [(f.channel, f.start, f.duration) for f in found] == [(4, 200, 400), (2, 5900, 900)]
    np.testing.assert_allclose(np.log([f.gain for f in found]), [-0.5, 0.5], atol=0.06)


@pytest.mark.parametrize("seconds", [60, 240, 600])
@pytest.mark.parametrize("channels", [2, 9])
def test_a_seizure_and_its_suppression_are_no_fault(seconds, channels):
    levels, _ = planted(3, seconds=2400)
    during, after = cells(600, 600 + seconds), cells(600 + seconds, 780 + seconds)
    slowing = np.linspace([0.5, 1, 1.5, 2, 3, 2.5], [2.5, 3, 3, 2, 1.5, 1], 2 * seconds)
    levels[during, :channels] += slowing[:, None]
    levels[after, :channels] -= np.linspace(1.6, 0, 360)[:, None, None]
    assert faults(levels) == []


def test_sleep_and_slow_drift_are_no_fault():
    levels, _ = planted(4, seconds=3600, dwell_s=400)
    levels[:, 3] += np.linspace(0, 0.6, len(levels))[:, None]
    levels[cells(1000, 2000)] += np.linspace(1.2, -0.5, 6) * np.linspace(0.2, 1, 12)[:, None]
    assert faults(levels) == []


@pytest.mark.parametrize("shape", [(1, 4, 6), (900, 1, 6), (900, 4, 1), (900, 3, 2)])
@pytest.mark.parametrize("missing", [slice(0), slice(None), np.s_[:, 0]])
def test_odd_recordings_have_no_fault(shape, missing):
    levels = np.random.default_rng(0).normal(0, 0.2, shape)
    levels[missing] = np.nan
    assert faults(levels) == []
