"""The commands, and what a whole run makes of its inputs."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_array_equal

import gpukit
from gpukit.cli import main
from gpukit.recording.privacy import anonymous_label
from gpukit.simulate import Planted
from tests.recording import writers
from tests.recording.writers import after, edf, noise

NAMES = [f"ch{i}" for i in range(1, 9)]
PATIENT = "MCH-0234567 F 02-MAY-1951 Haagse_Harriet"
SECRETS = ["0234567", "02-MAY-1951", "1951-05-02", "02.05.1951", "Haagse", "Harriet"]
NOTES = [(1, 0, "harriet HAAGSE (born 02.05.1951, no. 0234567) eats"), (2, 5, "Sleep stage N2")]


def command(capsys, *words):
    with pytest.raises(SystemExit) as stopped:
        main([str(word) for word in words])
    return stopped.value.code, *capsys.readouterr()


@pytest.fixture(scope="module")
def planted():
    return np.rint(10 * Planted(40, 8, 100, seed=1).whole()[0])


@pytest.fixture(scope="module")
def state_map(planted):
    return gpukit.fit(gpukit.read(planted, 100), train_size=300, regions=12, progress=False)


def test_info_and_convert(tmp_path, capsys):
    x = noise(4, 600)
    edf(tmp_path / "in/a.edf", x[:, :300], ["B1", "ECG", "A1", "A2"])
    edf(tmp_path / "in/b.edf", x[::-1, 300:], ["A2", "A1", "ECG", "B1"], start=after(60))
    choice = ["--exclude", "A2", "--start", 1]
    status, out, _ = command(capsys, "info", tmp_path / "in", "--json", *choice)
    facts = json.loads(out)
    assert (status, facts["sfreq"], facts["channels"]) == (0, 100, ["B1", "A1"])
    assert facts["excluded"] == {"ECG": "not neural: ECG", "A2": "named by --exclude"}
    assert facts["segments"] == [{"start": 1, "duration": 2}, {"start": 60, "duration": 3}]
    assert "ECG (not neural: ECG)" in command(capsys, "info", tmp_path / "in")[1]
    assert (
        command(capsys, "convert", tmp_path / "in", "--out", tmp_path / "a.zarr", *choice)[0] == 0
    )
    signal = xr.open_zarr(tmp_path / "a.zarr").signal
    assert (signal.dims, list(signal.channel.values)) == (("channel", "sample"), ["B1", "A1"])
    assert_array_equal(signal, x[[0, 2], 100:])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["gone.edf"], "gone.edf does not exist"),
        (["*.edf"], "No file matches"),
        (["a.npy"], "a.npy states no sampling rate"),
        (["a.npy", "--sfreq", "0"], "--sfreq"),
        (["a.npy", "--sfreq", "99", "--reference", "car"], "average, bipolar"),
        (["a.npy", "--sfreq", "99", "--events", "e.csv"], "e.csv"),
    ],
)
def test_bad_input_is_one_paragraph(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", noise(2, 100))
    status, out, err = command(capsys, "info", *words)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_info_on_a_terminal_without_accents(tmp_path):
    path = edf(tmp_path / "a.edf", noise(1, 100), ["Schläfe"])
    done = subprocess.run(
        [sys.executable, "-m", "gpukit", "info", path],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
    )
    assert b"Schl\\xe4fe" in done.stdout


def test_same_regions_whole_cut_or_in_another_format(tmp_path, planted, state_map):
    for first, stop in [(0, 1300), (1300, 1400), (1400, 4000)]:
        edf(tmp_path / f"cut/{stop}.edf", planted[:, first:stop], NAMES, start=after(first / 100))
    channels = [f"{name},,1,uV" for name in NAMES]
    scipy.io.savemat(tmp_path / "a.mat", {"x": planted.T})
    inputs = [
        edf(tmp_path / "whole.edf", planted, NAMES),
        tmp_path / "cut",
        edf(tmp_path / "turned.bdf", planted[::-1], NAMES[::-1], bdf=True),
        writers.brainvision(tmp_path / "a.vhdr", planted, channels=channels),
        writers.table(tmp_path / "a.csv", planted.T),
        tmp_path / "a.mat",
    ]
    regions = [
        state_map.apply(gpukit.read(given, 100), report=False, progress=False)["region"]
        for given in inputs
    ]
    assert len(set(regions[0])) > 5
    assert_array_equal(regions, [regions[0]] * len(inputs))


def test_segment_shorter_than_the_longest_wavelet(tmp_path, planted, state_map):
    onsets = [*np.arange(50) / 10, 20, *(30 + np.arange(49) / 10)]
    path = edf(tmp_path / "a.edf", planted[:, :1000], NAMES, record=0.1, onsets=onsets)
    result = state_map.apply(path, report=False, progress=False)
    short = result["segment"] == 1
    assert_array_equal(result["time"][short], 20 + np.arange(10) / 100)
    assert (result["region"] > 0).all()


@pytest.mark.parametrize("anonymize", [False, True])
def test_no_output_holds_the_patient(tmp_path, capsys, planted, state_map, anonymize):
    source = tmp_path / "ward7" / "bed12.edf"
    edf(source, planted[:, :1500], NAMES, patient=PATIENT, notes=NOTES, count=99)
    events = writers.table(tmp_path / "ward7/bed12.csv", [["onset", "label"], [3, "Haagse naps"]])
    given = [source.parent, "--events", events, *["--anonymize"] * anonymize]
    out = tmp_path / "out"
    runs = [
        ["info", *given],
        ["info", *given, "--json"],
        ["convert", *given, "--out", out / "a.zarr"],
        ["run", *given, "--map", state_map.path, "--out", out / "run"],
        *(["export", out / "run", "--format", form] for form in ("csv", "annotations", "bids")),
    ]
    outputs = {}
    for number, words in enumerate(runs):
        status, *printed = command(capsys, *words)
        assert status == 0, printed
        outputs[number] = "".join(printed).encode()
    for path in filter(os.path.isfile, out.rglob("*")):
        # Pictures and scripts in the page are long runs in which any short word turns up.
        outputs[path] = re.sub(rb"[A-Za-z0-9+/=]{200,}", b"", path.read_bytes()) + bytes(path)
    hidden = ["bed12", "ward7", "2024-03-09", "] eats", "naps"]
    for secret in SECRETS + hidden * anonymize:
        pattern = re.compile(rb"(?<![\w.])" + re.escape(secret.encode()), re.I)
        assert not [where for where, text in outputs.items() if pattern.search(text)], secret
    assert b"Sleep stage N2" in outputs[1]
    assert (b"[removed] naps" in outputs[1]) != anonymize


@pytest.mark.parametrize(
    ("label", "kept"),
    [
        *((label, label) for label in ["T0", "Stimulus/S  1", "Sleep stage ?", "254", "Seizure"]),
        *((label, None) for label in ["Bob", "J D", "02/05/51", "19510502", "wife visits", "Li"]),
        ("BAD Bob moves", "bad"),
    ],
)
def test_what_counts_as_free_text(label, kept):
    assert anonymous_label(label) == kept
