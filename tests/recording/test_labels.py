"""Labels that differ only in case or spaces match as one, and keep their spelling."""

import numpy as np
import pytest

import gpukit
from gpukit.plots.sequences import event_rows
from gpukit.signal.trials import events_named
from gpukit.simulate import Planted
from tests.recording.writers import table

LABELS = ["Seizure", "seizure", "Sz", "sei zure ", "rest"]
QUIET = {"report": False, "progress": False, "workers": 1}


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    rows = [["onset", "duration", "label"], *([20 * n + 15, 2, x] for n, x in enumerate(LABELS))]
    diary = table(tmp_path_factory.mktemp("labels") / "diary.csv", rows)
    return gpukit.read(Planted(120, 4, 50).whole()[0], 50, events=diary)


def test_spellings_are_kept_and_a_synonym_is_reported(recording):
    assert [event.label for event in recording.events] == [label.strip() for label in LABELS]
    assert recording.warnings == (
        "The labels 'seizure', 'Sz' count as different events. If they mean the same, spell them "
        "alike.",
    )


def test_trials_and_rows(recording, caplog):
    assert [event.onset for event in events_named(recording, "SEIZURE")] == [15, 35, 75]
    assert [event.onset for event in events_named(recording, "seizure")] == [35]
    assert "without 'Seizure', 'sei zure'" in caplog.text
    assert event_rows(LABELS) == (["Seizure", "Sz", "rest"], [0, 0, 1, 0, 2])


def test_a_run_withholds_and_validates_every_spelling(recording, tmp_path):
    options = {"preset": "robust", "train_size": 200, "regions": 4, **QUIET}
    result = gpukit.run(recording, tmp_path / "run", withhold="SEIZURE", **options)
    trained = result.time[result.map._stored.array("frame")]
    near = [(np.abs(trained - middle) < 3).any() for middle in (16, 36, 56, 76)]
    assert near == [False, False, True, False]
    found = gpukit.validate(result, surrogates=19, before="SEIZURE", window=(12, 3), **QUIET)
    assert sorted(found["meaning"]["labels"]) == ["Seizure", "Sz", "rest"]
    with pytest.raises(gpukit.InputError, match="both reserved and withheld"):
        gpukit.run(recording, reserve="seizure", withhold="Seizure", **options)
