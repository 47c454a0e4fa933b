from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpukit
from gpukit.recording import Event
from gpukit.signal.trials import cut_trials, events_named, require_band

SIGNAL = np.random.default_rng(0).normal(0, 20, (8, 3000)).astype(np.float32)


def test_trials_are_the_samples_around_their_onsets_with_mirrored_margins():
    trials = cut_trials(gpukit.read(SIGNAL, 100), [0.1, 0.3, 12.004, 29.8], (-0.2, 0.5), margin=0.4)
    assert trials.kept.tolist() == [1, 2]
    assert_array_equal(trials.data[0], np.pad(SIGNAL, [(0, 0), (30, 0)], "reflect")[:, :151])
    assert_array_equal(trials.data[1], SIGNAL[:, 1140:1291])
    assert trials.times[[0, 60, -1]].tolist() == [-0.6, 0, 0.9]
    assert trials.losses.startswith("2 of 4 trials are left out")


def test_trials_with_a_fault_are_dropped_and_no_nan_leaks_into_a_margin():
    signal = SIGNAL.copy()
    signal[2, 510:530], signal[3, 1060:1070] = 0, np.nan
    recording = replace(gpukit.read(signal, 100), bad_spans=np.array([[1520, 1522]]))
    trials = cut_trials(recording, [5, 10, 15, 20], (0, 0.5), margin=0.5)
    assert trials.kept.tolist() == [1, 3]
    assert np.isfinite(trials.data).all()
    with pytest.raises(gpukit.InputError, match=r"Too few trials.* 2 usable.* at least 3"):
        cut_trials(recording, [5, 10, 15, 20], (0, 0.5), least=3)


def test_a_channel_that_spoils_most_trials_is_named():
    signal = SIGNAL.copy()
    signal[2, 800:] = 0
    with pytest.raises(gpukit.InputError, match=r"flat or missing.*ch3.*--exclude"):
        cut_trials(gpukit.read(signal, 100), [2, 5, 10, 15, 20], (0, 0.5))


def test_events_are_found_by_name_and_an_unknown_one_lists_the_others():
    labels = ["S  1", "go", "Go", "a,b", "go"]
    events = tuple(Event(n, 0, label) for n, label in enumerate(labels))
    recording = replace(gpukit.read(SIGNAL, 100), events=events)
    for names, onsets in [("go", [1, 4]), ("s1, Go", [0, 2]), (["a,b", "GO"], [1, 2, 3, 4])]:
        assert [event.onset for event in events_named(recording, names)] == onsets
    with pytest.raises(gpukit.InputError, match=r"named 'stop'.*'go' \(2\), 'S  1' \(1\)"):
        events_named(recording, "stop")


@pytest.mark.parametrize("band", [(30, 64), (30, np.inf), (8, 4), (0, 4), (np.nan, 4), 5, "abc"])
def test_bad_bands_are_refused(band):
    with pytest.raises(gpukit.InputError, match="band"):
        require_band(band, 128)
