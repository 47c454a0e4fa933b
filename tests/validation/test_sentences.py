"""Each claim that a report can print: where it must appear, and where it must not."""

import json
from itertools import chain
from types import SimpleNamespace

import numpy as np
import pytest

import gpukit
from benchmarks.claims import levels, statemap, weeks
from gpukit.dynamics import SpeedHistogram
from gpukit.methods.statemap import findings
from gpukit.methods.statemap.page import prose, verdicts
from gpukit.methods.statemap.summary import summarise
from gpukit.methods.statemap.summary_store import Summary
from gpukit.simulate import Planted
from gpukit.store.folder import Folder
from gpukit.validation import meaning, sequences
from gpukit.validation.events import before_events
from gpukit.validation.states import memory
from gpukit.validation.tracks import Track
from gpukit.validation.verdicts import stated
from tests.report import handmade
from tests.validation.conftest import QUIET, SMALL


def own_report(folder, **changes):
    s, record = Summary.load(Folder(folder)), Folder(folder).read_json("run.json") | changes
    parts = prose.findings(s, record), *prose.notices(s, record), verdicts.novelty(record)
    return " ".join([*chain(*parts), prose.methods(s, record)])


def validation(folder):
    return " ".join(json.loads((folder / "validation.json").read_text())["findings"])


@pytest.fixture(scope="module")
def gain(tmp_path_factory):
    """Two files of one noise, labelled rest and task. The second has a higher, rising gain."""
    folder, noise = tmp_path_factory.mktemp("gain"), Planted(120, 6, 100, gain=0).whole()[0]
    np.save(folder / "a.npy", noise[:, :6000])
    np.save(folder / "b.npy", noise[:, 6000:] * np.linspace(1.5, 2.5, 6000, dtype="f4"))
    (folder / "events.csv").write_text("onset,duration,label\n0,60,rest\n60,60,task\n")
    files, events = [folder / "a.npy", folder / "b.npy"], folder / "events.csv"
    result = gpukit.run(files, folder / "run", events=events, **SMALL, **QUIET)
    return result, gpukit.validate(result, surrogates=19, **QUIET)


def test_a_change_of_gain_is_no_finding(gain):
    result, found = gain
    assert found["verdict"] == found["meaning"]["verdict"] == "cannot tell"
    assert found["meaning"]["tests"][0]["effect"] > 0.9 and not found["meaning"]["found"]
    assert min(test["p"] for test in found["surrogates"]["tests"]) <= 0.05
    assert not any(test["found"] for test in found["surrogates"]["tests"])
    assert set(found["dynamics"]["hierarchy"]["metastable"]) == {1}
    assert sum("follows the files" in text for text in result.info["warnings"]) == 1


def with_a_rare_state(rng):
    added = levels.states(rng)
    added[1000:1100] = levels.patterns(rng, 1, 0.5)
    return added


def on_states(make):
    steps, _, distinct = statemap.fitted(make, 0)
    names = [f"s{n}" for n in range(steps.count)]
    text = verdicts._distinct({"distinct": distinct, "names": names, "stand_in": False})
    return f"{text} Then: {stated(memory(steps, distinct, 19))}"


def on_week(timing, **kind):
    track, _, onsets = weeks.week(1, timing, **kind)
    found = before_events(track, onsets, np.zeros(6), (3600, 10), 3600)
    return verdicts._before(found | {"label": "seizure"}, ())


def on_labels(visit):
    rng = np.random.default_rng(0)
    track = Track(np.arange(4000.0), levels.chain(rng, 4, visit, 4000) + 1, 4, 1.0)
    labelled = {"task": levels.chain(rng, 2, visit, 4000) == 1}
    return verdicts._meaning(meaning.enrichment(track, labelled), ())


def on_regions(labels):
    found = sequences.describe([labels.astype("u2")], 5, 1)
    return verdicts._dynamics(found, SimpleNamespace(timed=False))


def on_runs(theirs):
    ours = handmade.wandering(40_000, 5, 5)
    found = sequences.compare([ours], [theirs(np.roll(ours, 999))], 5)
    return verdicts._comparison(found | {"sources": ["b.edf"]}, ())


@pytest.fixture(scope="module")
def said(gain, validated, tmp_path_factory):
    def made(labels, rate=100, **record):
        recording = gpukit.read(np.random.default_rng(0).normal(size=(2, len(labels))), rate)
        where, shed = tmp_path_factory.mktemp("made"), handmade.watershed_of(6)
        summarise(handmade.write_run(where, labels, shed, recording, **record), recording)
        return own_report(where)

    brief = handmade.wandering(6000, 6, 5)
    stale = {"states": gain[0].info["states"] | {"set": ["states", "timescale"]}}
    novel = {"novel": {"frames": 9, "stretches": []}, "frames": {"valid": 90}, "audit": None}
    novel["inputs"] = {"sfreq": 100, "excluded": {"ECG": "not neural"}}
    return {
        "planted": f"{own_report(validated[0])} {validation(validated[0])}",
        "gain": f"{own_report(gain[0].path)} {' '.join(gain[1]['findings'])}",
        "set": own_report(gain[0].path, **stale),
        "brief": made(brief),
        "two moods": made(np.where(np.arange(6000) // 500 % 2, brief, brief % 2 + 1)),
        "one way": made(np.arange(6000, dtype="u2") // 1000 + 1),
        "apart": made(np.r_[brief % 3 + 1, 0, brief % 3 + 4].astype("u2")),
        "saved map": made(np.r_[brief, 0].astype("u2"), map={"fitted": False}, **novel),
        "unvisited": on_regions(np.r_[1, brief[:300] % 2 + 2, 4]),
        "memoryless": on_regions(np.random.default_rng(0).integers(1, 6, 300)),
        "chain": on_states(levels.states),
        "regular": on_states(levels.regular_states),
        "cycle": on_states(levels.cycle),
        "noise": on_states(levels.noise),
        "one rare state": on_states(with_a_rare_state),
        "gain steps": on_states(levels.gain_steps),
        "warning": on_week(weeks.at_any_time, warning=True),
        "no warning": on_week(weeks.at_any_time),
        "one day": on_week(weeks.on_one_day, warning=True),
        "many bouts": on_labels(4),
        "few bouts": on_labels(400),
        "alike": on_runs(lambda labels: labels),
        "unlike": on_runs(lambda labels: np.where(labels == 2, 1, labels)),
        "too short": on_runs(lambda labels: labels[:100]),
    }


@pytest.mark.parametrize(
    ("claim", "true", "false"),
    [
        ("jumps between distinct states", "planted", ["gain", "cycle", "noise", "gain steps"]),
        ("No distinct states were found", "cycle", ["planted", "gain", "gain steps"]),
        ("Too seldom visited", "one rare state", ["chain"]),
        ("none emerges", "noise", ["chain", "cycle"]),
        ("no more than cuts of a continuum", "cycle", ["chain", "noise"]),
        ("Found, against Markov chains", "regular", ["chain", "cycle"]),
        ("Not found, against Markov chains", "chain", ["regular", "cycle"]),
        ("has structure beyond noise", "planted", ["gain"]),
        ("Found, against noise", "planted", ["gain"]),
        ("metastable groups", "planted", ["gain"]),
        ("): found", "planted", ["gain", "many bouts", "few bouts"]),
        ("): not found", "many bouts", ["planted", "gain", "few bouts"]),
        ("On held-out time", "planted", ["gain", "many bouts"]),
        ("Taken for notes", "planted", ["gain"]),
        ("Found, against the same hours", "warning", ["no warning", "one day", "planted"]),
        ("can show little", "one day", ["warning"]),
        ("was tested for a warning", "no warning", ["one day", "planted"]),
        ("spends more time in", "unlike", ["alike", "too short", "planted"]),
        ("Transitions whose share differs", "unlike", ["alike", "too short", "planted"]),
        ("Not found, against resampled", "alike", ["unlike", "too short", "planted"]),
        ("as with another gain", "planted", ["unlike"]),
        ("follows the files", "gain", ["planted"]),
        ("tuned to give the 8 regions", "gain", ["brief"]),
        ("tuned to the autocorrelation", "gain", ["set", "brief"]),
        ("was found, by joining", "gain", ["set", "brief"]),
        ("Visits so brief", "brief", ["planted"]),
        ("stretches of time, not states", "one way", ["brief"]),
        ("never forgets", "apart", ["brief"]),
        ("outlast that model, even", "two moods", ["brief"]),
        ("does not clearly outlast", "brief", ["two moods"]),
        ("frames are novel", "saved map", ["planted"]),
        ("Never visited", "unvisited", ["memoryless"]),
        ("Never left", "unvisited", ["memoryless"]),
        ("Never entered", "unvisited", ["memoryless"]),
        ("| is clear of its sampling floor", "planted", ["memoryless"]),
        ("Every frame was compared", "brief", ["saved map"]),
        ("No channel is left out", "brief", ["saved map"]),
        ("No time is masked", "brief", ["saved map"]),
    ],
)
def test_a_claim_is_made_only_where_it_holds(said, claim, true, false):
    assert claim in said[true]
    assert [case for case in false if claim in said[case]] == []


@pytest.mark.parametrize("claim", ["falls into", "rejects a Markov", "0 chance", "No region is"])
def test_a_setting_or_a_weak_test_is_never_a_finding(said, claim):
    assert [case for case, text in said.items() if claim in text] == []


def test_a_state_is_called_gradual_only_if_its_own_changes_are():
    distinct = statemap.fitted(levels.states, 0)[2]
    states = {"distinct": distinct, "names": [*"abcdef"], "stand_in": False}
    assert "Not shown" not in verdicts._distinct(states)
    weak = distinct | {"by_state": np.array([[3, 2, 4], [1.2, 0.9, 1.5]])}
    assert verdicts._distinct(states | {"distinct": weak}).endswith("by a jump: “b”.")


def test_the_robust_steps_are_advised_only_where_they_find_more(validated):
    part = findings.load(Folder(validated[0]))["surrogates"]
    found, missed = part["tests"][0], part["tests"][0] | {"found": False}
    for tests, advised in (([missed, missed, found, missed], True), ([found] * 4, False)):
        assert ("--preset robust" in verdicts._surrogates(part | {"tests": tests}, None)) == advised


def test_only_a_likely_synonym_is_said_to_be_left_out():
    s = SimpleNamespace(event_labels=["Seizure", "Sz", "spike"])
    assert ["“Sz”" in text for text in verdicts._left_out({"label": "seizure"}, s)] == [True]
    assert verdicts._left_out({"label": "seizure,sz"}, s) == []


@pytest.mark.parametrize(("ratio", "quiet"), [(0.9, True), (1.5, False)])
def test_a_region_is_called_quiet_or_raised_but_not_both(ratio, quiet):
    text = prose._spectrum(SimpleNamespace(raised=[("C3", 10, ratio)], n_regions=2), 0)
    assert ("quieter" in text, "most raised" in text) == (quiet, not quiet)


@pytest.mark.parametrize("apart", [0, 6])
def test_frames_rest_and_move_only_if_speed_has_two_humps(apart):
    rng, speeds = np.random.default_rng(0), SpeedHistogram()
    speeds.add(np.exp(rng.normal(apart * rng.integers(2, size=5000))))
    s = SimpleNamespace(
        frames_in=np.array([9]), visits_to=np.array([1]), timed=False, freqs=[], n_regions=1
    )
    s.speeds = speeds
    assert ("count as resting" in prose._movement(s)) == bool(apart)
