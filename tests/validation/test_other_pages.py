"""Each claim of `curves`, `microstates`, `network` and `decode`, where it must not be made."""

from dataclasses import replace

import mne
import numpy as np
import pytest

import gpukit
from gpukit.methods.curves import work as curves
from gpukit.methods.network import findings
from gpukit.recording import Event
from tests.connectivity import planted
from tests.curves.planted import grouped

QUIET = {"report": False, "progress": False, "workers": 1}
DECODE = {"event": ["A", "B"], "permutations": 19, "step": 0.064, **QUIET}


def noise(seconds, channels=5, seed=0):
    return np.random.default_rng(seed).normal(0, 20, (channels, round(250 * seconds)))


def cued(signal, onsets, labels):
    events = (Event(float(at), 0, label) for at, label in zip(onsets, labels, strict=False))
    return replace(gpukit.read(signal, 250), events=tuple(events))


def verdicts(result):
    found = result.info["findings"].items()
    return {kind: {one["verdict"] for one in own} for kind, own in found if own}


def words(result):
    """All that the page says in sentences."""
    page = result._page()
    items = [item for part in page.sections for item in part.items if isinstance(item, str)]
    return " ".join([*page.findings, *page.warnings, *page.checks, *items])


def test_overlapping_trials_of_noise_are_not_decoded():
    for seed in range(2):
        trials = cued(noise(30, 7, seed), 3 + np.arange(80) / 4, ("A" * 5 + "B" * 5) * 8)
        result = gpukit.decode(trials, **DECODE)
        assert result.info["classes"]["accuracy"] < 0.7
        assert "found" not in verdicts(result)["classes"]
        assert not any("no evidence" in warning for warning in result.info["warnings"])


def test_drift_is_not_decoded_and_the_cursor_shows_only_on_request():
    signal = noise(45, 3) * np.linspace(1, 4, 250 * 45)
    raw = mne.io.RawArray(signal / 1e6, mne.create_info(["C3", "C4", "Cz"], 250, "eeg"))
    trials = cued(raw, 4 + 2 * np.arange(20), "A" * 10 + "B" * 10)
    result = gpukit.decode(trials, **DECODE)
    assert result.info["classes"]["accuracy"] > 0.8
    assert verdicts(result) == {"classes": {"cannot tell"}, "control": {"cannot tell"}}
    assert "only 2 blocks" in result.info["warnings"][-1]
    text = words(result)
    assert not any(word in text for word in ("Found", "cursor", "mu-band", "Trials overlap"))
    assert "command" in result.dataset
    assert result.plot("cursor").axes
    assert "moves the cursor" in (text := words(gpukit.decode(trials, cursor=True, **DECODE)))
    assert "Found" not in text


def test_a_note_is_no_class():
    trials = cued(noise(22, 2), 4 + 2 * np.arange(8), [*"ABABAB", "Lights off", "Lights on"])
    result = gpukit.decode(trials, **DECODE | {"permutations": 5})
    assert result.dataset.attrs["conditions"] == ["A", "B"]
    assert "cannot reach 0.05" in result.info["findings"]["classes"][0]["reason"]
    with pytest.raises(gpukit.InputError, match="1 usable of 'Lights off'"):
        gpukit.decode(trials, **DECODE | {"event": ["A", "Lights off"]})


def test_a_target_that_only_shares_a_trend_is_not_followed(tmp_path):
    hand = np.random.default_rng(1).normal(0.2, 1, 301).cumsum()
    np.savetxt(
        tmp_path / "t.csv",
        np.c_[np.arange(301) / 10, hand],
        "%g",
        ",",
        header="time,hand",
        comments="",
    )
    signal = noise(30) * np.linspace(1, 2, 7500)
    result = gpukit.decode(signal, sfreq=250, target=tmp_path / "t.csv", step=0.064, **QUIET)
    assert result["r"][0] > 0.8
    assert "a drift would look the same" in (text := words(result))
    assert "Found" not in text


def task(change, n=30):
    """`change(signal, on)` acts from 0.5 to 1.5 s after each cue."""
    signal = noise(4 * n + 3, 6)
    phase = (np.arange(signal.shape[1]) / 250 - 3) % 4
    change(signal, (phase >= 0.5) & (phase < 1.5))
    return cued(signal, 3 + 4 * np.arange(n), "AB" * n)


def test_a_channel_that_only_spreads_or_grows_drives_nothing():
    def change(signal, on):
        bursts = np.random.default_rng(1).normal(size=len(on) // 25).repeat(25)
        signal[0] *= np.exp(on * bursts)
        signal[1] *= 1 + 2 * on

    options = {"span": (0, 1.5), "permutations": 99, "causality_channels": "ch2,ch3,ch4"}
    result = gpukit.network(task(change), event="A,B", **options, **QUIET)
    assert verdicts(result).keys() == {"drivers", "baseline_hubs", "flows", "conditions"}
    assert not result["driver"].any()
    assert "follows each channel's spread" in (text := words(result))
    assert "Found" not in text
    assert "Onset" not in text


def test_an_onset_is_not_early():
    def change(signal, on):
        signal[1:4, on] = (0.2 * signal[1:4] + 0.98 * np.roll(signal[0], 4))[:, on]

    result = gpukit.network(task(change, 60), event="A", span=(0, 1.5), permutations=1, **QUIET)
    assert np.flatnonzero(result["driver"]).tolist() == [0]
    assert 0.25 < result["onset_low"][0, 0] <= 0.5 <= result["onset_high"][0, 0] < 0.9
    assert np.isnan(result["onset"][0, 1:]).all()
    assert verdicts(result)["flows"] == {"cannot tell"}


def test_noise_has_no_hub_and_one_task_state():
    result = gpukit.network(noise(30), sfreq=250, states="auto", repeats=1, **QUIET)
    assert np.unique(result["hidden_state"]).tolist() == [1]
    assert "counted as 1 state" in (text := words(result))
    assert not any(word in text for word in ("Found", "tuned to", "follows each", "stored without"))


def test_welch_s_estimate_is_used_and_named_only_on_request():
    signal = noise(3).astype(np.float32)
    result = gpukit.network(signal, sfreq=250, estimator="welch", line_freq=0, **QUIET)
    expected = gpukit.networks.zscore(gpukit.networks.band_power(signal, 250, estimator="welch"))
    np.testing.assert_allclose(result["power"], expected, atol=1e-4)
    assert "log Welch power" in (text := words(result))
    assert "the test needs 5 blocks" in text
    assert "multitaper" not in text


def test_what_cannot_be_measured_gets_no_number():
    result = gpukit.network(noise(0.7, 3), sfreq=250, **QUIET)
    assert result.info["findings"]["hubs"][0]["effect"] is None
    assert result._page().findings[0].endswith("cannot tell, since the test needs 5 blocks.")


def test_a_channel_that_stands_out_as_much_when_shifted_is_no_hub():
    ranks = np.array([2.5, 0.5, 0.5, 0.5])
    shares = np.random.default_rng(0).normal(ranks, 0.1, (12, 2, 4))
    hub, (said,) = findings.hub_findings("abcd", np.stack([ranks, ranks]), shares)
    assert not hub.any()
    assert "its spread may be why" in said["reason"]
    shares[:, 1] = 1
    assert findings.hub_findings("abcd", np.stack([ranks, ranks]), shares)[0].tolist() == [
        1,
        0,
        0,
        0,
    ]


def test_one_lucky_bin_width_is_no_community():
    modularity = np.random.default_rng(0).normal(0.1, 0.01, (21, 12))
    modularity[0, 0] = modularity[1:, 0].max() + 1e-4
    assert findings.community_finding(modularity)["verdict"] == "cannot tell"
    modularity[0, 0] = 0.3
    assert findings.community_finding(modularity)["verdict"] == "found"


def microstates(trials, **options):
    options = {"window": planted.WINDOW, "restarts": 5, "controls": 0} | options
    return gpukit.microstates(planted.continuous(trials), event="go", **options, **QUIET)


def test_one_constant_network_is_one_microstate_but_for_the_paper_s_rule():
    trials, times = planted.turns(0, 0, 40, 12), planted.TIMES
    phases = np.random.default_rng(1).random((40, 1, 1))
    trials[:, :4] += 2 * np.cos(2 * np.pi * (37 * times + phases)) * (times >= 0)
    result = microstates(trials)
    assert verdicts(result) == {"change": {"not found"}}
    assert "described by 1 state " in (text := words(result))
    assert not any(word in text for word in ("Found", "paper's CV"))
    paper = microstates(trials, criterion="cv")
    assert paper.info["n_states"] == paper["n_states"][paper["cv"].argmin()] > 2
    assert verdicts(paper) == {"change": {"not found"}}
    assert "tends to choose too many" in paper.info["warnings"][0]


def test_noise_is_not_ordered_by_an_event_and_shows_no_absence_of_networks():
    found = verdicts(microstates(planted.turns(1, 0, 20, 12), controls=19))
    assert "found" not in found["order"]
    assert found["change"] == {"cannot tell"}


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr(curves, "_MAPPED", 8)
    monkeypatch.setattr(curves, "_MAP_TOLERANCE", 1e-2)
    return lambda signal: gpukit.cluster_curves(signal, sfreq=250, **QUIET)


def test_one_constant_grouping_is_one_state_of_curves(cluster):
    result = cluster(grouped([0], 250 * 20)[:9])
    assert np.unique(result["state"]).tolist() == [1]
    assert "counted as 1 state" in (text := words(result))
    assert not any(word in text for word in ("Found", "beyond power", "tuned by G3."))


def test_a_step_in_gain_is_not_called_distinct_states(cluster):
    signal = noise(20, 9)
    signal[:3, 2500:] *= 3
    result = cluster(signal)
    assert result.info["n_states"] > 1
    assert "a step in gain" in result.info["findings"]["states"][0]["reason"]
    assert "found" not in verdicts(result)["timing"]
