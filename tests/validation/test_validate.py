import html
import json
import shutil
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import gpukit
from gpukit import InputError
from gpukit.api.exporting import export
from gpukit.methods.statemap import examining, findings, kept_signal
from gpukit.methods.statemap.joining.summaries import FROM_A_MEMBER
from gpukit.methods.statemap.page import evidence
from gpukit.methods.statemap.states.naming import name_states
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.methods.statemap.summary_store import Summary
from gpukit.signal.kept import KeptSignal
from gpukit.store.folder import Folder
from tests.validation.conftest import HOSTILE, QUIET


def test_the_command_puts_its_findings_in_the_report_and_the_export(validated):
    folder, printed = validated
    found = json.loads((folder / "validation.json").read_text(), parse_constant=pytest.fail)
    assert found["verdict"] == "found" and not found["states"]["stand_in"]
    assert found["surrogates"]["tests"][0]["found"]
    assert min(found["stability"]["seeds"]) > 0.7
    assert found["meaning"]["held_out"]["accuracy"] > found["meaning"]["held_out"]["commonest"]
    assert "p" not in found["before"] and found["before"]["verdict"] == "cannot tell"
    assert found["notes"] == ["Lights off"] and "Lights off" not in found["meaning"]["labels"]
    page = (folder / "report.html").read_text()
    for paragraph in found["findings"]:
        assert paragraph in html.unescape(page) and paragraph.replace(" ", "") in printed
    for absent in (HOSTILE, "An older gpukit", "appear even in noise", "were not tested against"):
        assert absent not in page
    export(folder)
    table = pd.read_csv(folder / "export/validation_findings.csv")
    assert table.loc[0, "effect"] == pytest.approx(found["states"]["distinct"]["effect"])
    assert set(table["claim"]) >= {"distinct", "memory", "label", "before", "comparison"}
    drawn = evidence.figures(findings.load(Folder(folder)), Summary.load(Folder(folder)))
    assert {"validation-states", "validation-states-before"} <= drawn.keys()


def test_findings_lapse_with_the_names_or_the_frames(validated, tmp_path):
    folder = Folder(shutil.copytree(validated[0], tmp_path / "run"))
    name_states(folder, {1: "rest"}, report=False)
    assert findings.load(folder) is None
    name_states(folder, undo=True, report=False)
    assert findings.load(folder)
    folder.remove("records/summary.json")
    assert findings.load(folder) is None


@pytest.fixture
def copy(planted, tmp_path, monkeypatch):
    """Of the planted run, whose validation makes no small maps."""
    monkeypatch.setattr(examining, "beyond_surrogates", lambda *_, **__: None)
    return shutil.copytree(planted.path, tmp_path / "run")


def test_names_reach_every_test(copy):
    name_states(
        copy, {1: "both", 2: "both"}, drop=RunStates.open(copy).naming.names[2:], report=False
    )
    asked = {"before": "state 2,state 3", "window": (20, 3), "recovery": 0}
    found = gpukit.validate(copy, against=copy, **asked, **QUIET)
    states = found["states"]
    assert states["names"] == ["both"] and found["verdict"] == "cannot tell"
    shares = dict(zip(states["meaning"]["labels"], states["meaning"]["share"], strict=True))
    assert shares["state 2"][0] + shares["state 3"][0] > 0.95
    assert np.shape(states["before"]["occupancy"])[2] == 1 and len(states["before"]["onsets"]) > 12
    assert states["comparison"]["occupancy"]["ours"] == [1]


def test_labels_that_shaped_the_states_do_not_vouch_for_them(copy, monkeypatch):
    name_states(copy, {1: "both", 2: "both"}, report=False)
    asked, test = [], examining.meaning.enrichment
    monkeypatch.setattr(examining.meaning, "enrichment", lambda *a: asked.append(a) or test(*a))
    stored = SimpleNamespace(settings=SimpleNamespace(reserve=("State 2",)))
    reserved = partial(examining._reserved_here, stored=stored)
    fitted = {"map": {"fitted": True}}
    assert reserved({"map": {"fitted": False, "from": "day1"}}) == set()
    assert reserved({"map": {"fitted": False, "from": FROM_A_MEMBER}}) == reserved(fitted) != set()
    monkeypatch.setattr(examining, "_reserved_here", lambda record, _: reserved(record))
    found = gpukit.validate(copy, surrogates=19, **QUIET)
    for part in (found["meaning"], found["states"]["meaning"]):
        doubted = [one["verdict"] != "found" and "p" not in one for one in part["tests"]]
        assert doubted == [label == "state 2" for label in part["labels"]]
    track, *_, unmerged, _ = asked[-1]
    assert set(unmerged[track.classes == 1]) == {1, 2}


def test_a_run_without_states_is_tested_through_a_stand_in(copy, monkeypatch):
    monkeypatch.setattr(RunStates, "open", lambda folder: None)
    found = gpukit.validate(copy, surrogates=19, **QUIET)
    assert found["verdict"] == "found" and found["states"]["stand_in"]
    assert "a stand-in was tested" in found["findings"][0]
    tables = evidence.exported_tables(findings.load(Folder(copy)), Summary.load(Folder(copy)))
    assert tables["validation_findings"][0]["about"][0] == "stand-in"
    with pytest.raises(InputError, match="has no states"):
        gpukit.validate(copy, before="state 2", match_state=True)


@pytest.mark.parametrize("n", [12, 400])
def test_features_are_validated_without_surrogates(n):
    table = np.random.default_rng(0).random((n, 4))
    table[5] = np.nan
    found = gpukit.validate(
        gpukit.run(features=table, regions=4, train_size=min(n - 1, 60), **QUIET), **QUIET
    )
    assert found["surrogates"] is found["hours"] is None
    assert found["verdict"] == ("not found" if n > 100 else "cannot tell")
    assert "need a recording" in found["findings"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surrogates": 5}, "from 19"),
        ({"before": "fit"}, "no event of that name"),
        ({"before": "state 2", "window": (60, 1)}, "leaks"),
        ({"against": "nowhere"}, "does not exist"),
    ],
)
def test_bad_questions_are_refused(planted, options, message):
    with pytest.raises(InputError, match=message):
        gpukit.validate(planted, **options)


def test_the_kept_signal_is_bounded_spread_out_and_free_of_failing_channels(tmp_path):
    signal = np.random.default_rng(0).standard_normal((5, 200_000), np.float32)
    signal *= np.linspace(10, 100, 200_000, dtype=np.float32)
    signal[2, 90_000:] = np.nan
    recording = gpukit.read(signal, sfreq=20)
    taken = KeptSignal.take(recording, np.array([[0, 100], [200, 200_000]]), 10)
    kept_signal.save(Folder(tmp_path), taken)
    kept = kept_signal.load(Folder(tmp_path))
    assert len(kept.signal) == 4 and 1000 < kept.edges[-1] / 20 <= 1200
    steps = [np.diff(part).std() / 2**0.5 for part in np.split(kept.signal, kept.edges[1:-1], 1)]
    np.testing.assert_allclose(steps, [21, 44, 66, 89], atol=3)
