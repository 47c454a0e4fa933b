"""Each claim that a report can print: where it must appear, and where it must not."""

import json
from dataclasses import replace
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
from gpukit.validation.states import distinct, memory
from gpukit.validation.tracks import Track
from gpukit.validation.verdicts import stated
from tests.report import handmade
from tests.validation.conftest import QUIET, SMALL


def own_report(folder, **changes):
    s, record = Summary.load(Folder(folder)), Folder(folder).read_json("run.json") | changes
    parts = prose.findings(s, record), *prose.notices(s, record), verdicts.novelty(record)
    regions = (prose.describe_region(s, row) for row in range(s.n_regions))
    return " ".join([*chain(*parts), *regions, prose.methods(s, record)])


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


def on_states(make, first=None, stand_in=False, seed=0):
    """Of all the steps, or only the `first` so many."""
    steps, _, found = statemap.fitted(make, seed)
    if first:
        names = "points", "shapes", "states", "fresh"
        steps = replace(steps, **{name: getattr(steps, name)[:first] for name in names})
        found = distinct(steps, 19)
    names = [f"s{n}" for n in range(steps.count)]
    text = verdicts._distinct({"distinct": found, "names": names, "stand_in": stand_in})
    return f"{text} Then: {stated(memory(steps, found, 19))}"


def on_week(timing, change=lambda regions: regions, **kind):
    track, _, onsets = weeks.week(1, timing, **kind)
    track = replace(track, classes=change(track.classes))
    found = before_events(track, onsets, np.zeros(6), (3600, 10), 3600)
    return verdicts._before(found | {"label": "seizure"}, ())


def in_two(regions):
    """The warning's frames go to two regions in turn."""
    return np.where(regions == 19, 18, regions) - (regions == 20) * (np.arange(len(regions)) % 2)


def on_labels(visit, count=1, **options):
    rng = np.random.default_rng(0)
    track = Track(np.arange(4000.0), levels.chain(rng, 4, visit, 4000) + 1, 4, 1.0)
    labelled = {f"task {n}": levels.chain(rng, 2, visit, 4000) == 1 for n in range(count)}
    if options:
        labelled = {"task 0": track.classes == 1}
    return verdicts._meaning(meaning.enrichment(track, labelled, **options), ())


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
    changes = np.flatnonzero(np.diff(statemap.fitted(levels.states, 0)[0].states))
    audit = {"exact": False, "frames_audited": 64, "affinity_kept": 0.999, "same_place": 1}
    options = {"line_freq": 50, "reference": "average", "reserve": ["a"], "withhold": ["b"]}
    eventful = {
        "settings": gain[0].info["settings"] | options,
        "audit": audit | {"same_place": 0.5},
        "masked_s": {"kept_filled": 1, "kept_clipped": 1},
        "quality": [{"channel": "1"}],
        "novel": {"frames": 9, "stretches": [[1, 2]], "n_stretches": 1},
    }
    reused = {
        "settings": gain[0].info["settings"] | {"reference": "bipolar"},
        "states": gain[0].info["states"] | {"found_here": False},
        "audit": audit,
    }
    return {
        "eventful": own_report(gain[0].path, **eventful),
        "reused": own_report(gain[0].path, **reused),
        "invalid": made(0 * brief),
        "one region": made(0 * brief + 1),
        "no states": verdicts._distinct(None),
        "split by drift": on_states(levels.states_in_drift, seed=18),
        "stand-in": on_states(levels.states, stand_in=True),
        "one visit": on_states(levels.states, changes[0]),
        "three visits": on_states(levels.states, changes[2]),
        "a few visits": on_states(levels.states, changes[16]),
        "two warnings": on_week(weeks.at_any_time, in_two, warning=True),
        "no valid time": on_week(weeks.at_any_time, np.zeros_like),
        "many labels": on_labels(4, 11),
        "some bouts": on_labels(100),
        "its own label": on_labels(4, reserved=()),
        "reserved": on_labels(4, reserved=["task 0"]),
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
        ("Found, against Markov chains", "regular", ["chain", "cycle", "split by drift"]),
        ("shares may drift", "split by drift", ["chain", "regular"]),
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
        ("is masked and has no region", "saved map", ["brief"]),
        ("channel left out", "saved map", ["brief"]),
        ("No frame of this recording is valid", "invalid", ["brief", "saved map"]),
        ("never enters it", "one region", ["brief"]),
        ("too few regions or transitions", "one region", ["brief"]),
        ("The map was cut into", "brief", ["saved map", "invalid"]),
        ("On a saved map", "saved map", ["brief"]),
        ("from an earlier run", "saved map", ["brief"]),
        ("in an earlier run", "reused", ["gain"]),
        ("The longest novel stretch", "eventful", ["saved map"]),
        ("missing or flat", "eventful", ["gain"]),
        ("were clipped", "eventful", ["gain"]),
        ("Audit of the fast search", "reused", ["brief", "saved map"]),
        ("Run with --exact", "eventful", ["reused"]),
        ("found by exhaustive search", "brief", ["reused"]),
        ("found by a shortlist search", "reused", ["brief"]),
        ("common average", "eventful", ["gain", "reused"]),
        ("between neighbouring contacts", "reused", ["gain", "eventful"]),
        ("notched", "eventful", ["gain"]),
        ("(the robust preset)", "gain", ["brief"]),
        ("were given more training frames", "eventful", ["gain"]),
        ("were not fitted", "eventful", ["gain"]),
        ("one for each reserved label", "eventful", ["gain", "set"]),
        ("faults of 1 contact", "eventful", ["planted"]),
        ("cannot be told whether there are", "gain", ["planted", "cycle", "noise"]),
        ("too little signal", "no states", ["chain", "stand-in"]),
        ("a stand-in was tested", "stand-in", ["chain", "planted"]),
        ("the state never changes", "one visit", ["chain", "noise", "three visits"]),
        ("The test needs 4 other changes", "three visits", ["chain", "one visit"]),
        ("little but the gain", "gain steps", ["chain", "cycle"]),
        ("changes of state are too few", "a few visits", ["chain", "regular"]),
        ("the states were not shown to be distinct", "cycle", ["chain", "regular"]),
        ("drift or a step in gain does as much", "gain", ["planted"]),
        ("nowhere clear of its sampling floor", "memoryless", ["planted"]),
        ("Left out of the implied time scales", "unvisited", ["memoryless"]),
        ("The table has 1 more label", "many labels", ["many bouts"]),
        ("too few or too regular", "some bouts", ["many bouts", "few bouts", "reserved"]),
        ("so drift or a change of gain could match", "few bouts", ["many bouts", "reserved"]),
        ("): found", "its own label", ["reserved", "many labels"]),
        ("On held-out time", "its own label", ["reserved"]),
        ("it was reserved", "reserved", ["its own label", "planted"]),
        ("one is unlabelled time", "its own label", ["planted"]),
        ("Raised too", "two warnings", ["warning", "no warning"]),
        ("no valid time precedes", "no valid time", ["warning", "planted"]),
        ("can show very little", "planted", ["warning", "one day"]),
        ("in the same state", "planted", ["warning"]),
        ("spends less time in", "unlike", ["alike", "too short", "planted"]),
        ("too few visits", "too short", ["alike", "unlike"]),
    ],
)
def test_a_claim_is_made_only_where_it_holds(said, claim, true, false):
    assert claim in said[true]
    assert [case for case in false if claim in said[case]] == []


@pytest.mark.parametrize("claim", ["falls into", "rejects a Markov", "0 chance", "No region is"])
def test_a_setting_or_a_weak_test_is_never_a_finding(said, claim):
    assert [case for case, text in said.items() if claim in text] == []


def test_a_state_is_called_gradual_only_if_its_own_changes_are():
    found = statemap.fitted(levels.states, 0)[2]
    states = {"distinct": found, "names": [*"abcdef"], "stand_in": False}
    assert "Not shown" not in verdicts._distinct(states)
    weak = found | {"by_state": np.array([[3, 2, 4], [1.2, 0.9, 1.5]])}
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
    text = prose._movement(s)
    assert ("count as resting" in text, "has one hump" in text) == (bool(apart), not apart)


@pytest.mark.parametrize(("n_regions", "cut_short"), [(8, False), (1000, True)])
def test_lags_are_said_to_be_cut_short_only_for_many_regions(gain, n_regions, cut_short):
    s = Summary.load(Folder(gain[0].path))
    s = replace(s, frames_in=np.ones(n_regions, int), frames=SimpleNamespace(lags=np.ones(1, int)))
    assert ("no lag beyond" in " ".join(prose.notices(s, gain[0].info)[0])) == cut_short


def test_an_absent_warning_is_denied_only_if_a_modest_one_would_have_shown():
    onsets, rng = weeks.DAY_S * np.arange(0.3, 7, 1.2), np.random.default_rng(0)
    texts = []
    for visit in (0.5, 100):
        track = Track(weeks.TIMES, levels.chain(rng, 3, visit, len(weeks.TIMES)) + 1, 3, 60.0)
        found = before_events(track, onsets, 0 * onsets, (4 * 3600, 10), 3600)
        texts.append(verdicts._before(found | {"label": "seizure"}, ()))
    assert [("Not found" in text, "leave room" in text) for text in texts] == [
        (True, False),
        (False, True),
    ]
