"""Public recordings against independent readers."""

import shutil

import edfio
import mne
import numpy as np
import pytest
import scipy.io
from neo.rawio import NeuralynxRawIO
from numpy.testing import assert_allclose, assert_array_equal

from gpukit import InputError, read
from tests.recording.writers import spans


def test_every_edf_and_bdf_agrees_with_edfio(real_data):
    paths = [p for p in real_data.rglob("*.[eEbB][dD][fF]") if "Hypnogram" not in p.name]
    paths = [path for path in paths if path.name != "evt.bdf"]
    assert len(paths) >= 30
    for path in paths:
        recording = read(path)
        other = (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path)
        signals = [s for s in other.signals if s.label not in recording.excluded]
        assert [name.split("#")[0] for name in recording.channels] == [s.label for s in signals]
        for got, signal in zip(recording.read(), signals, strict=True):
            if signal.sampling_frequency == recording.sfreq:
                scale = {"V": 1e6, "mV": 1e3, "uV": 1}[signal.physical_dimension]
                step = scale * np.ptp(signal.physical_range) / np.ptp(signal.digital_range)
                assert np.abs(got - scale * signal.data).max() < step, (path, signal.label)


@pytest.mark.parametrize(
    ("pattern", "count"),
    [("*.vhdr", 8), ("test_raw*.set", 4), ("*.fif", 1), ("*.EEG", 1), ("*[Dd]*.ns3", 2)],
)
def test_other_formats_agree_with_mne(real_data, pattern, count):
    paths = list(real_data.rglob(pattern))
    assert len(paths) >= count
    for path in paths:
        recording, raw = read(path), mne.io.read_raw(path, verbose="error")
        names = [name.split("\0")[0] for name in raw.ch_names]
        expected = 1e6 * raw.get_data([names.index(name) for name in recording.channels])
        assert recording.sfreq == raw.info["sfreq"]
        assert_allclose(recording.read(), expected, rtol=2e-7, atol=1e-9, err_msg=str(path))


@pytest.mark.parametrize(
    "name",
    [
        "eeg-motor/S001R03.edf",
        "formats/edf/edfPlusD.edf",
        "formats/edf/multiple_annotation_chans.bdf",
        "formats/edf/test_utf8_annotations.edf",
        "formats/edf/test_edf_overlapping_annotations.edf",
    ],
)
def test_annotations_agree_with_mne(real_data, name):
    events = read(real_data / name).events
    expected = mne.io.read_raw(real_data / name, verbose="error").annotations
    assert [event.label for event in events] == list(expected.description)
    assert_allclose([event.onset for event in events], expected.onset, atol=1e-6)


def test_seizures_agree_with_scipy(real_data):
    paths = sorted((real_data / "ecog-seizures").glob("sz*.mat"))
    arrays = [scipy.io.loadmat(path)[scipy.io.whosmat(path)[0][0]] for path in paths]
    recording = read(real_data / "ecog-seizures", 400)
    assert_array_equal(recording.read(), np.vstack(arrays).T.astype(np.float32))


def test_gaps_of_edf_plus_d(real_data):
    recording = read(real_data / "formats/edf/edfPlusD.edf")
    assert spans(recording) == [(0, 1), (2, 3), (4, 10), (12, 13), (15, 16), (19, 20)]


def test_blackrock_files_that_mne_refuses_or_pads(real_data):
    folder = real_data / "formats/nsx"
    old = np.fromfile(folder / "test_NEURALSG_raw.ns3", "<i2", 12_800, offset=32 + 4 * 128)
    assert_array_equal(read(folder / "test_NEURALSG_raw.ns3").read(), old.reshape(100, 128).T)
    paused = read(folder / "test_BRSMPGRP_raw.ns3")
    padded = 1e6 * mne.io.read_raw(folder / "test_BRSMPGRP_raw.ns3", verbose="error").get_data()
    samples = np.rint(paused.times(np.arange(paused.n_samples)) * 2000).astype(int)
    assert_allclose(paused.read(), padded[:, samples], rtol=2e-7)


def test_folders(real_data):
    grip, hfo = read(real_data / "ecog-gripforce"), read(real_data / "ieeg-hfo")
    assert (list(grip.excluded), len(grip.electrodes)) == (["MOV_RIGHT"], 9)
    assert sum(event.label.startswith("ripple_") for event in hfo.events) == 60
    assert "unit" in hfo.warnings[0]
    assert read(real_data / "sleep").events[0].label == "Sleep stage W"
    assert len(read(real_data / "eeg-motor").segments) == 14
    assert spans(read(real_data / "formats/nihon")) == [(0, 29)]  # One recording in two formats.
    assert len(read(real_data / "formats/eeglab/test_epochs_onefile.set").segments) == 4


def test_trigger_channel_and_nihon_kohdens_annotations(real_data):
    assert len(read(real_data / "formats/edf/test_bdf_stim_channel.bdf").events) == 9
    events = read(real_data / "formats/nihon/MB0400FU.EDF").events
    assert [(e.onset, e.label) for e in events] == [
        (0, "Segment: REC START ALLE EEG"),
        (1.14, "A1+A2 OFF"),
    ]


@pytest.mark.parametrize(
    "name",
    [
        "ecog-seizures/layout_coords_76ch.mat",
        "fly-transitions/transition_data.mat",
        "formats/bids/ieeg_visual",
        "formats/mat/mat_v73.mat",
        "formats/nwb/nwb_sample.nwb",
        "formats/nwb/1.5.1_timeseries_no_unit.nwb",
        "sleep/SC4001EC-Hypnogram.edf",
        "spikes-linear-track/spikes.mat",
        "spikes-linear-track/trajectory.videoPositionTracking",
        "spikes-reach/chewie_demo.mat",
    ],
)
def test_files_that_hold_no_recording(real_data, name):
    with pytest.raises(InputError, match=f"{name.split('/')[-1]} holds no recording"):
        read(real_data / name, 100)


@pytest.fixture
def public(real_data):
    return real_data / "formats/public/mne-testing-data"


def test_nihon_kohdens_notes_and_clock_agree_with_its_own_export(real_data):
    own, exported = (read(real_data / f"formats/nihon/MB0400FU.{s}") for s in ("EEG", "EDF"))
    assert [(e.onset, e.label) for e in own.events] == [
        (0, "REC START ALLE EEG"),
        (1.14, "A1+A2 OFF"),
    ]
    assert (own.start_time, own.warnings) == (exported.start_time, ())


def test_neuroscan_of_unstated_width(public):
    recording = read(public / "CNT/scan41_short.cnt", channels="*")
    raw = mne.io.read_raw_cnt(public / "CNT/scan41_short.cnt", data_format="int16", verbose="error")
    assert_allclose(recording.read(), 1e6 * raw.get_data(), rtol=2e-7)
    assert len(recording.events) == len(raw.annotations) > 0


def test_neuralynx_agrees_with_neo(public):
    reader = NeuralynxRawIO(public / "neuralynx", gap_tolerance_ms=0.1)
    reader.parse_header()
    expected = reader.rescale_signal_raw_to_float(reader.get_analogsignal_chunk(), "float64")
    recording = read(public / "neuralynx")
    assert (recording.channels, recording.sfreq) == (["LAHC1"], 2000)
    assert recording.start_time.isoformat() == "2023-11-02T13:39:55.972475"
    assert_allclose(recording.read(), expected.T, rtol=2e-7)


@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_curry_7_is_its_bdf_original(real_data, public, tmp_path, case):
    pytest.importorskip("curryreader")
    for path in (public / "curry").iterdir():
        shutil.copyfile(path, tmp_path / f"a{case(path.suffix)}")
    recording, original = read(tmp_path), read(real_data / "formats/edf/test_bdf_stim_channel.bdf")
    assert (recording.channels, recording.warnings) == (original.channels, ())
    assert_allclose(recording.read(), original.read(), rtol=1e-6)


def test_fieldtrip_beside_sensor_positions_in_centimetres(public):
    recording = read(public / "fieldtrip")
    assert (recording.channels, recording.sfreq) == (["MEG0112", "MEG0113"], 250)
