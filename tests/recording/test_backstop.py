"""What catches a misread that no reader knows of, and what is kept out of the brain's channels."""

import json
import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpukit
from gpukit import read
from gpukit.recording import names
from gpukit.signal.faults import find_faults
from tests.recording.writers import after, brainvision, edf, noise, table

X = noise(4, 1000)
SMALL = {"rate": 5, "train_size": 150, "regions": 3, "report": False, "progress": False}


@pytest.mark.parametrize(("scale", "way"), [(1e-6, "small"), (1e3, "large")])
def test_a_recording_or_a_channel_in_the_wrong_unit(scale, way):
    (warning,) = read(X * scale, 100).warnings
    assert f"all channels vary by about {370 * scale:.2g} microvolts" in warning
    assert f"too {way}" in warning
    (warning,) = read(X * [[1], [scale], [1], [1]], 100, channels="*").warnings
    assert "channels ch2 vary" in warning


def test_one_file_in_the_wrong_unit_is_named(tmp_path):
    for at, unit in enumerate(["uV", "V", "uV"]):
        edf(tmp_path / f"{at}.edf", noise(4, 1000, at), start=after(10 * at), units=unit)
    (warning,) = read(tmp_path).warnings
    assert warning.startswith("1.edf: all channels")


def test_an_offset_an_artefact_or_a_dropout_is_plausible():
    x = noise(4, 20_000) / 20
    x[0] += 200_000
    x[1, 9000:11_000] *= 5000
    x[2, 3000:18_000] = 0
    x[3, 3000:18_000] = np.nan
    assert read(x, 100).warnings == ()


def test_a_file_far_longer_than_its_header_explains(tmp_path):
    np.save(path := tmp_path / "a.npy", X)
    path.write_bytes(path.read_bytes() * 2)
    assert "64,256 bytes where its header explains 32,128" in read(path, 100).warnings[0]


@pytest.mark.parametrize("value", [-2e6, 1e11, 1e30])
def test_an_absurd_sample_is_absent(value):
    x = X.astype(np.float32)
    x[1, 500] = value
    assert np.argwhere(find_faults(x, 100).absent).tolist() == [[1, 500]]


def test_a_wrong_unit_or_a_stimulus_is_not_absurd():
    x = X.astype(np.float32) / 100
    x[1, 500] = 300_000
    assert find_faults(x, 100) is None
    assert find_faults(1e6 * X.astype(np.float32), 100) is None


def test_an_absurd_sample_does_not_spoil_its_minute(tmp_path):
    x = noise(4, 6000)
    clean = gpukit.features(x, tmp_path / "a", sfreq=100, rate=5, progress=False).amplitude.values
    x[0, 3001] = 1e30
    found = gpukit.features(x, tmp_path / "b", sfreq=100, rate=5, progress=False).amplitude.values
    far = np.abs(np.arange(300) - 150) > 25
    np.testing.assert_allclose(found[far], clean[far], rtol=1e-3, atol=1e-2)
    assert np.isfinite(found).all()


def test_a_bad_mark_on_one_channel_masks_that_channel(tmp_path):
    edf(tmp_path / "a.edf", X[:, :500], notes=[(1, 1, "BAD_pop@@a01")])
    edf(tmp_path / "b.edf", X[::-1, 500:], ["A4", "A3", "A2", "A1"], start=after(5))
    rows = [["onset", "duration", "label"], [4, 2, "bad@@A2"], [8, 1, "bad@@Z"], [9, 1, "hfo@@A3"]]
    recording = read(tmp_path, events=table(tmp_path / ".marks.csv", rows), anonymize=True)
    expected = X.copy()
    expected[0, 100:200] = expected[1, 400:600] = np.nan
    assert_array_equal(recording.read(), expected)
    assert len(recording.bad_spans) == 0
    assert "1 channel(s) that the recording lacks" in recording.warnings[0]


def test_a_column_of_channels_narrows_bad_marks_alone(tmp_path):
    rows = [
        ["onset", "duration", "trial_type", "channel"],
        *([1, 1, "BAD_pop", "A1, A4"], [3, 1, "bad", "A2-A3"], [5, 1, "bad", "n/a"]),
        [7, 1, "ripple", "A1"],
    ]
    table(tmp_path / "a_events.tsv", rows, "\t")
    recording, expected = read(edf(tmp_path / "a.edf", X)), X.copy()
    expected[[0, 3], 100:200] = expected[1:3, 300:400] = np.nan
    assert_array_equal(recording.read(), expected)
    assert (recording.bad_spans.tolist(), recording.events[-1].label) == ([[500, 600]], "ripple")


@pytest.mark.parametrize("reference", [None, "average"])
def test_a_run_or_map_that_has_a_sensor_keeps_it(tmp_path, monkeypatch, reference):
    channels = ["A1", "A2", "A3", "LAT"]
    path, options = edf(tmp_path / "a.edf", noise(4, 6000), channels), {"reference": reference}
    with monkeypatch.context() as earlier:
        earlier.delitem(names._PATTERNS, "sleep-lab sensor")
        first = gpukit.run(path, tmp_path / "run", **SMALL, **options)
        gpukit.features(path, tmp_path / "features", rate=5, progress=False, **options)
    assert read(path).channels == channels[:3]
    record = tmp_path / "run/run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"status": "running"}))
    assert_array_equal(gpukit.run(path, tmp_path / "run", **SMALL, **options).region, first.region)
    again = gpukit.features(path, tmp_path / "features", rate=5, progress=False, **options)
    assert again.channel.values.tolist() == channels
    placed = gpukit.run(path, map=first, report=False, progress=False)
    assert_array_equal(placed.region, first.region)


def test_a_folder_is_listed_no_more_often_for_holding_more_files(tmp_path, monkeypatch):
    listings, counts = [], []
    for name in ("scandir", "listdir"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda at, real=real: listings.append(at) or real(at))
    for number in range(12):
        path = brainvision(tmp_path / f"sub-1_run-{number}_ieeg.vhdr", noise(4, 100, number))
        table(tmp_path / f"sub-1_run-{number}_events.tsv", [["onset"], [0.5]], "\t")
        path.with_suffix(".eeg").rename(path.with_suffix(".EEG"))
        listings.clear()
        assert len(read(tmp_path).events) == number + 1
        counts.append([str(at) for at in listings].count(str(tmp_path)))
    assert counts[0] == counts[-1] > 0
