"""After a pause, events are read on their samples, and MNE finds the exports on theirs."""

import json
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpukit
from gpukit.api.exporting import export
from gpukit.methods.statemap import exports
from gpukit.methods.statemap.summary import summarise
from gpukit.recording import Event
from tests.recording import vendors, writers
from tests.recording.writers import NOON, after, new_segment, noise, table
from tests.report.handmade import watershed_of, write_run

# 6 s at 100 Hz, a pause of 40 s, and 6 s more. Sample 700 stands out.
X = noise(3, 1200)
X[0, 700] = 9000


def brainvision(folder):
    marks = [new_segment(0, NOON), new_segment(600, after(46))]
    return writers.brainvision(folder / "a.vhdr", X, markers=marks)


def edf(folder):
    return writers.edf(folder / "a.edf", X, onsets=np.r_[0:6, 46:52])


def bdf(folder):
    return writers.edf(folder / "a.bdf", X, onsets=np.r_[0:6, 46:52], bdf=True)


def blackrock(folder):
    packets = [(30_000, X[:, :600]), (47 * 30_000, X[:, 600:])]
    return writers.blackrock(folder / "a.ns1", packets, period=300)


def persyst(folder):
    X.T.astype("<i2").tofile(folder / "a.dat")
    (folder / "a.lay").write_text(
        "[FileInfo]\nFile=a.dat\nFileType=Interleaved\nSamplingRate=100\nHeaderLength=0\n"
        "Calibration=1\nWaveformCount=3\nDataType=0\n[Patient]\nFirst=\nMI=\nLast=\nSex=\nHand=\n"
        "ID=\nBirthDate=01/02/60\nTestDate=03/09/2024\nTestTime=12:00:00\n"
        "[ChannelMap]\nA1=1\nA2=2\nA3=3\n[SampleTimes]\n0=43200\n600=43246\n[Comments]\n"
    )
    return folder / "a.lay"


def fif(folder):
    filled = np.insert(X, [600] * 4000, 0, axis=1) / 1e6
    raw = mne.io.RawArray(filled, mne.create_info(3, 100, "seeg"), first_samp=250)
    raw.set_annotations(mne.Annotations([6], [40], ["BAD_ACQ_SKIP"]))
    raw.save(folder / "a_ieeg.fif")
    return folder / "a_ieeg.fif"


def nihon(folder):
    blocks = [(0, X[:, :600]), (46, X[:, 600:])]
    return vendors.nihon(folder / "a.EEG", blocks, [0, 1, 2], names=["A1", "A2", "A3"])


def eeglab(folder):
    return vendors.eeglab(folder / "a.set", X, [("boundary", 600.5, 4000.0)])


def mef(folder):
    pytest.importorskip("pymef")
    return vendors.mef(folder / "a.mefd", {"A1": [(0, X[0, :600]), (46, X[0, 600:])]})


def ant(folder):
    pytest.importorskip("antio")
    return vendors.ant(folder / "a.cnt", X, [(46, 600)])


def egi(folder):
    pytest.importorskip("mffpy")
    x = np.vstack([X, noise(30, 1200, 1)])
    return vendors.egi(folder / "a.mff", [(0, x[:, :600]), (40, x[:, 600:])])


def by_mne(path):
    readers = {".ns1": mne.io.read_raw_nsx, ".cnt": mne.io.read_raw_ant}
    return readers.get(path.suffix, mne.io.read_raw)(path, verbose="error")


@pytest.fixture(autouse=True)
def handmade_runs_count_as_finished(monkeypatch):
    monkeypatch.setattr(exports, "require_finished", lambda folder: None)


def run_of(recording, folder):
    """Region 2 is the five samples from the recording's one event, and its last sample."""
    (event,) = recording.events
    first = np.abs(recording.times(np.arange(recording.n_samples)) - event.onset).argmin()
    labels = np.ones(recording.n_samples, int)
    labels[first : first + 5] = labels[-1] = 2
    run = write_run(folder, labels, watershed_of(2), recording)
    summarise(run, recording)
    return run


def exported(run, format):
    paths = export(run, format)
    paths = [path for path in paths if path.parent.name == "by_file"] or paths
    return next(path for path in paths if path.suffix != ".json")


def annotations(run, format):
    if format == "annotations":
        return mne.read_annotations(exported(run, format))
    rows = pd.read_csv(exported(run, format), sep="\t")
    return mne.Annotations(rows["onset"], rows["duration"], rows["trial_type"])


@pytest.mark.parametrize("start", [None, 46.5])
@pytest.mark.parametrize(
    "write", [brainvision, edf, bdf, blackrock, persyst, fif, nihon, eeglab, mef, ant, egi]
)
def test_round_trip_through_mne(tmp_path, write, start):
    path = write(tmp_path)
    raw = by_mne(path)
    sample = raw.get_data()[0].argmax()
    table(tmp_path / "a_events.tsv", [["onset", "duration"], [sample / 100, 0.05]], "\t")
    recording = gpukit.read(path, start=start)
    assert [(e.onset, e.duration) for e in recording.events] == [(47, 0.05)]
    assert recording.times(recording.read()[0].argmax()) == pytest.approx(47)
    run = run_of(recording, tmp_path / "run")
    for format in ("annotations", "bids"):
        raw.set_annotations(annotations(run, format))
        found = mne.events_from_annotations(raw, {"region_2": 2})[0][:, 0] - raw.first_samp
        assert_array_equal(found, [sample, raw.n_times - 1])
        again = gpukit.read(path, events=exported(run, format)).events
        assert_allclose([e.onset for e in again if e.label == "region_2"], [47, 51.99])
    typical = pd.read_csv(next(p for p in export(run, "csv") if p.stem == "typical_visits"))
    assert typical["onset_in_file"][typical["onset"] == 47].tolist() == [sample / 100]


@pytest.mark.parametrize(("write", "onset"), [(edf, 7), (fif, 47)])
def test_a_summary_that_does_not_list_stored_seconds(tmp_path, write, onset):
    recording = replace(gpukit.read(write(tmp_path)), events=(Event(47, 0, "spike"),))
    run = run_of(recording, tmp_path / "run")
    file = tmp_path / "run/result.zarr/summary/zarr.json"
    group = json.loads(file.read_text())
    del group["attributes"]["stored"]
    file.write_text(json.dumps(group))
    found = annotations(run, "bids")
    assert found.onset[found.description == "region_2"][0] == onset


@pytest.mark.parametrize(
    ("rows", "expected", "warned"),
    [
        ([["onset", "duration"], [5, 2], [5.5, 0.5], [6, 0]], [(5, 42), (5.5, 0.5), (46, 0)], 0),
        ([["onset", "duration"], [3, 0], [47, 1]], [(3, 0), (47, 1)], 1),
        ([["onset", "duration"], ["2024-03-09 12:00:47", 1]], [(47, 1)], 0),
    ],
)
def test_which_seconds_an_events_tsv_counts(tmp_path, rows, expected, warned):
    table(tmp_path / "a_events.tsv", rows, "\t")
    recording = gpukit.read(edf(tmp_path))
    assert [(e.onset, e.duration) for e in recording.events] == expected
    assert len(recording.warnings) == warned


@pytest.mark.parametrize(("notes", "sample"), [([(9, 0, "spike")], 900), ([], 700)])
def test_markers_or_samples_show_that_onsets_count_a_short_pause(tmp_path, notes, sample):
    path = writers.edf(tmp_path / "a.edf", X, onsets=np.r_[0:6, 8:14], notes=notes)
    table(tmp_path / "a_events.tsv", [["onset", "sample"], [9, sample]], "\t")
    recording = gpukit.read(path)
    assert [event.onset for event in recording.events] == [9]
    assert "count its pauses" in recording.warnings[0]


def test_an_events_tsv_of_no_one_file_is_on_the_axis_with_a_warning(tmp_path):
    events = table(tmp_path / "scored_events.tsv", [["onset"], [7]])
    recording = gpukit.read(edf(tmp_path), events=events)
    assert [event.onset for event in recording.events] == [7]
    assert "FILE_events.tsv" in recording.warnings[0]
