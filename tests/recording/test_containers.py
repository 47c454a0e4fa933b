"""FieldTrip, NWB and NumPy archives, and files that hold events alone."""

import warnings
from datetime import UTC

import h5py
import mne
import numpy as np
import pynwb
import pytest
import scipy.io
from pynwb.ecephys import ElectricalSeries

from gpukit import InputError, read
from tests.recording.test_formats import NAMES, X, same
from tests.recording.test_vendors import marks
from tests.recording.writers import NOON, edf, noise, spans


def cells(*items):
    out = np.empty(len(items), object)
    for at, item in enumerate(items):
        out[at] = item
    return out


def fieldtrip(path, cuts=(), starts=(0,), **more):
    trials = np.split(X, cuts, axis=1)
    times = [t + np.arange(x.shape[1]) / 100 for t, x in zip(starts, trials, strict=True)]
    data = {
        "hdr": {"Fs": 1000.0, "label": cells("x", "y", "z"), "chanunit": cells("V", "V", "V")},
        "elec": {"label": cells(*NAMES[::-1]), "elecpos": np.ones((3, 3)), "unit": "mm"},
        **{"label": cells(*NAMES), "trial": cells(*trials), "time": cells(*times), **more},
    }
    scipy.io.savemat(path, {"data": data})
    return path


@pytest.mark.parametrize("more", [{}, {"fsample": 100.0}])
def test_fieldtrip_is_described_by_its_own_fields(tmp_path, more):
    recording = read(fieldtrip(tmp_path / "a.mat", **more))
    assert (recording.sfreq, recording.channels) == (100, NAMES)
    same(recording)


@pytest.mark.parametrize(
    ("starts", "more", "expected"),
    [
        ((-1, -1, -1), {}, [(0, 3), (3, 3.03), (3.03, 10)]),
        ((5, 25, 45), {}, [(0, 3), (20, 20.03), (40, 46.97)]),
        (
            (0, 0, 0),
            {"sampleinfo": [[101, 400], [1101, 1103], [2101, 2797]]},
            [(0, 3), (10, 10.03), (20, 26.97)],
        ),
    ],
)
def test_every_trial_of_fieldtrip(tmp_path, starts, more, expected):
    path = fieldtrip(tmp_path / "a.mat", [300, 303], starts, fsample=100.0, **more)
    for variable in (None, "data", "data.trial"):
        assert spans(read(path, variable=variable)) == expected
        same(read(path, variable=variable))


def test_fieldtrip_in_mat_73(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:

        def put(name, value, kind="double"):
            file[name] = value
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        file.create_group("data").attrs["MATLAB_class"] = np.bytes_("struct")
        put("data/fsample", [[100.0]])
        put("data/sampleinfo", [[1.0, 1001], [400, 1600]])
        trials = [put(f"#refs#/{i}", part.T) for i, part in enumerate(np.split(X, [400], axis=1))]
        labels = [put(f"#refs#/{n}", np.array([[*map(ord, n)]], "u2").T, "char") for n in NAMES]
        put("data/trial", np.array([trials], h5py.ref_dtype), "cell")
        put("data/label", np.array([labels], h5py.ref_dtype), "cell")
    recording = read(tmp_path / "a.mat")
    assert (recording.channels, spans(recording)) == (NAMES, [(0, 4), (10, 16)])
    same(recording)


def test_a_structures_own_fields_win_over_nested_ones(tmp_path):
    data = {"old": {"fs": 1000}, "place": {"unit": "mm"}, "fs": 100, "signal": X}
    scipy.io.savemat(tmp_path / "a.mat", {"rec": data})
    assert read(tmp_path / "a.mat").sfreq == 100
    same(read(tmp_path / "a.mat"))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("turn", [False, True])
def test_npz(tmp_path, save, turn):
    save(tmp_path / "a.npz", fs=250, ch_names=NAMES, eeg=X.T if turn else X, unit="mV")
    recording = read(tmp_path)
    assert (recording.sfreq, recording.channels) == (250, NAMES)
    same(recording, 1000 * X)


def test_objects_in_an_npz_are_not_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", X, names=cells(*NAMES))
    recording = read(tmp_path / "a.npz", 100)
    assert recording.channels == ["ch1", "ch2", "ch3"]
    assert "names holds Python objects" in recording.warnings[0]


STEPS = noise(4, 1000)


def session(data=None):
    """Two shafts of two contacts, which are named by the amplifier's inputs."""
    file = pynwb.NWBFile("test", "id", NOON.replace(tzinfo=UTC))
    if data is None:
        return file
    file.add_electrode_column("label", "name")
    device = file.create_device("amplifier")
    groups = [file.create_electrode_group(name, "", "brain", device) for name in ("LA", "RH")]
    for number in range(4):
        file.add_electrode(group=groups[number // 2], location="unknown", label=f"CSC{number + 1}")
    rows = file.create_electrode_table_region([0, 1, 2, 3], "all")
    timing = {"rate": 100.0, "starting_time": 2.0, "conversion": 1e-6}
    file.add_acquisition(ElectricalSeries(name="ieeg", data=data, electrodes=rows, **timing))
    return file


def saved(file, path, **options):
    with pynwb.NWBHDF5IO(path, "w", **options) as io:
        io.write(file)
    return path


def annotated(file):
    table = pynwb.event.EventsTable(name="review", description="")
    table.add_row(timestamp=5.0, duration=1.5, annotation="seizure")
    file.add_events_table(table)
    with warnings.catch_warnings(action="ignore"):  # The series is deprecated, and widespread.
        notes = pynwb.misc.AnnotationSeries(name="notes", data=["spike"], timestamps=[8.0])
    file.add_acquisition(notes)
    return file


def test_nwb_events_and_shafts(tmp_path):
    path = saved(annotated(session(STEPS.T)), tmp_path / "a.nwb")
    assert marks(read(path)) == [(3, 1.5, "seizure"), (6, 0, "spike")]
    assert read(path, reference="bipolar").channels == ["CSC1-CSC2", "CSC3-CSC4"]


def test_nwb_that_links_to_samples_in_another_file(tmp_path):
    with pynwb.NWBHDF5IO(saved(session(STEPS.T), tmp_path / "raw.nwb"), "r") as io:
        raw = io.read()
        paths = [
            saved(session(raw.acquisition["ieeg"].data), tmp_path / "data.nwb"),
            saved(raw.copy(), tmp_path / "copy.nwb", manager=io.manager),
        ]
    for given in (*paths, tmp_path):
        assert read(given).channels == ["CSC1", "CSC2", "CSC3", "CSC4"]
        same(read(given), STEPS, rtol=1e-6)
    (tmp_path / "raw.nwb").unlink()
    for path in paths:
        with pytest.raises(InputError, match=r"links to data in raw\.nwb"):
            read(path)


@pytest.mark.parametrize("kind", ["BDF", "NWB", "FIF"])
def test_a_file_of_events_alone_gives_them(tmp_path, kind):
    expected = [(5, 1.5, "seizure"), (8, 0, "spike")]
    if kind == "BDF":
        path = edf(tmp_path / "evt.bdf", [np.zeros(9)], sfreq=1, notes=expected, bdf=True)
    elif kind == "NWB":
        path = saved(annotated(session()), tmp_path / "events.nwb")
    else:
        mne.Annotations(*zip(*expected, strict=True)).save(path := tmp_path / "a-annot.fif")
    with pytest.raises(InputError, match="only annotations"):
        read(path)
    edf(tmp_path / "data.edf", X)
    assert (read(tmp_path).sources, marks(read(tmp_path))) == (("data.edf",), expected)
    assert marks(read(tmp_path / "data.edf", events=path)) == expected
