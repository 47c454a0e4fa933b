import pickle
from datetime import UTC

import h5py
import mne
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from gpukit import InputError, read
from gpukit.methods.convert import write_recording
from gpukit.recording.formats import _BY_SUFFIX
from tests.recording import writers
from tests.recording.writers import NOON, after, brainvision, edf, new_segment, noise, spans

X = noise(3, 1000)
NAMES = ["A1", "A2", "A3"]


def same(recording, expected=X, **tolerance):
    recording = pickle.loads(pickle.dumps(recording))
    assert_allclose(recording.read(), expected, **tolerance)
    assert_allclose(recording.read(137, 151), expected[:, 137:151], **tolerance)


@pytest.mark.parametrize("dtype", ["<i2", ">i4", "f2", "f4", ">f8"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("turn", [False, True])
def test_arrays_either_way_round(tmp_path, dtype, order, turn):
    array = np.asarray(X.T if turn else X, dtype, order)
    np.save(tmp_path / "a.npy", array)
    for given in (array, tmp_path / "a.npy"):
        same(read(given, 100))
        same(read(given, 100, exclude="ch2"), X[[0, 2]])


def test_reading_never_hands_out_the_callers_array():
    array = X.astype(np.float32)
    read(array, 100).read()[:] = 0
    assert_array_equal(array, X)


def test_nearly_square_file_names_the_flag(tmp_path):
    x = noise(150, 200)
    np.save(tmp_path / "a.npy", x)
    with pytest.raises(InputError, match="--layout"):
        read(tmp_path / "a.npy", 100)
    assert_array_equal(read(tmp_path / "a.npy", 100, layout="samples-first").read(), x.T)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (X, "--sfreq"),
        (X * 1j, "real numbers"),
        (np.ones((4, 5, 600)), "shape"),
        (np.ones((3, 0)), "no samples"),
        (np.array([{}], object), "real numbers"),
    ],
)
def test_unusable_arrays(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=rf"a\.npy.*{cause}"):
        read(tmp_path / "a.npy")


@pytest.mark.parametrize(
    "contents",
    [
        {"x": X.T, "Fs": 250, "labels": np.array(NAMES, object), "t": np.arange(1000) / 250},
        {
            "EEG": {
                "data": X,
                "srate": 250,
                "chanlocs": np.array([(n,) for n in NAMES], [("labels", "O")]),
            }
        },
        {"ft": {"trial": np.array([X, None], object)[:1], "fsample": 250, "label": NAMES}},
        {"x": X, "time": 5 + np.arange(1000) / 250, "channel_names": NAMES},
    ],
    ids=["plain", "EEGLAB", "FieldTrip", "times"],
)
def test_mat_5(tmp_path, contents):
    scipy.io.savemat(tmp_path / "a.mat", contents, do_compression=True)
    recording = read(tmp_path / "a.mat")
    assert (recording.sfreq, recording.channels) == (250, NAMES)
    same(recording)


def test_times_in_a_mat_file_give_gaps_but_no_rate_that_is_in_doubt(tmp_path):
    milliseconds = 2.5 * np.arange(1000) + np.repeat([0, 500], 500)
    scipy.io.savemat(tmp_path / "a.mat", {"x": X, "times": milliseconds})
    with pytest.raises(InputError, match="--sfreq"):
        read(tmp_path / "a.mat")
    assert spans(read(tmp_path / "a.mat", 400)) == [(0, 1.25), (1.75, 3)]


def test_one_channel_beside_a_small_matrix(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"x": X[0], "fs": 100, "filter": np.ones((2, 6))})
    same(read(tmp_path / "a.mat"), X[:1])


def test_two_matrices_need_variable(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"raw": X, "clean": 2 * X})
    with pytest.raises(InputError, match=r"raw.*clean.*--variable"):
        read(tmp_path / "a.mat", 100)
    same(read(tmp_path / "a.mat", 100, variable="clean"), 2 * X)


def test_mat_73(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:

        def put(name, value, kind):
            file[name] = value
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        put("x", X.T, "double")
        put("fs", [[250.0]], "double")
        cells = [put(f"#refs#/{n}", np.array([[*map(ord, n)]], "u2").T, "char") for n in NAMES]
        put("labels", np.array([cells], h5py.ref_dtype), "cell")
    recording = read(tmp_path / "a.mat", layout="channels-first")
    assert (recording.sfreq, recording.channels) == (250, NAMES)
    same(recording)


def test_hdf5_with_attributes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("night/lfp", data=X.T, chunks=(64, 3), compression="gzip")
        data.attrs.update(sampling_rate=250, unit="mV", ch_names=NAMES)
        file.create_dataset("night/force", data=X[0]).attrs.update(fs=10, unit="V")
    recording = read(tmp_path / "a.h5", exclude="A2")
    assert (recording.sfreq, recording.channels) == (250, ["A1", "A3"])
    same(recording, 1000 * X[[0, 2]])


def test_hdf5_that_promises_terabytes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (100, 10**11), "f4", chunks=(100, 1000))
    with pytest.raises(InputError, match="unfinished"):
        read(tmp_path / "a.h5", 100)


@pytest.mark.parametrize("version", [2, 3])
def test_foreign_zarr(tmp_path, version):
    zarr.save_array(tmp_path / "bare.zarr", X.T, zarr_format=version)
    same(read(tmp_path / "bare.zarr", 100))
    data = xr.Dataset(
        {"v": (("channel", "time"), X, {"units": "mV"})}, {"time": np.arange(1000) / 250}
    )
    packed = {"v": {"dtype": "i2", "scale_factor": 0.5, "add_offset": 3.0, "_FillValue": -32768}}
    data.to_zarr(tmp_path / "x.zarr", zarr_format=version, consolidated=False, encoding=packed)
    assert read(tmp_path / "x.zarr").sfreq == 250
    same(read(tmp_path / "x.zarr"), 1000 * X)


def test_store_keeps_all_that_a_run_needs(tmp_path):
    path = edf(tmp_path / "a.edf", X[:, :300], onsets=[0, 1, 7], notes=[(7.25, 0.5, "BAD_x")])
    places = writers.table(
        tmp_path / "p.csv", [["name", "x", "y", "z"], ["A1", 0, 0, 0], ["A2", 2, 4, 6]]
    )
    original = read(path, electrodes=places, reference="bipolar")
    write_recording(original, tmp_path / "a.zarr")
    for copy in (read(tmp_path / "a.zarr"), read(tmp_path / "a.zarr", reference="bipolar")):
        assert copy.digest() == original.digest()
        assert (copy.start_time, copy.reference) == (NOON, "bipolar")
        assert (copy.events, copy.electrodes) == (original.events, original.electrodes)


def test_int16_store_with_states_and_holes(tmp_path):
    x, states = X / 4, np.arange(1000, dtype="u1")
    x[1, 5] = np.nan
    writers.signal_store(tmp_path / "a.zarr", x, NAMES, 100, states=states, step=0.25)
    store = xr.open_zarr(tmp_path / "a.zarr")
    assert_array_equal(store.signal, x)
    assert_array_equal(store.state, states)
    same(read(tmp_path / "a.zarr"), x)


def test_store_that_lost_a_chunk_is_refused(tmp_path):
    x = noise(64, 40_000)
    x[:, 16_384:32_768] = np.nan
    write_recording(read(x, 100), tmp_path / "a.zarr")
    assert_array_equal(read(tmp_path / "a.zarr").read(), x)
    (tmp_path / "a.zarr/signal/c/0/2").unlink()
    with pytest.raises(InputError, match="2 of its 3 chunks"):
        read(tmp_path / "a.zarr")


@pytest.mark.parametrize("kind", ["INT_16", "INT_32", "IEEE_FLOAT_32"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_brainvision_agrees_with_mne(tmp_path, kind, vectorized):
    channels = ["A1,,0.5,mV", "A\\12,REF,,", "A3,,100,nV"]
    path = brainvision(tmp_path / "a.vhdr", X, kind=kind, vectorized=vectorized, channels=channels)
    raw = mne.io.read_raw(path, verbose="error")
    assert read(path).channels == raw.ch_names
    same(read(path), 1e6 * raw.get_data(), rtol=1e-6)


def test_brainvision_pauses_and_markers(tmp_path):
    markers = [
        new_segment(0, NOON),
        new_segment(200, after(2)),
        new_segment(400, after(30.5)),
        "Stimulus,S  1,451,1,0",
        "Bad Interval,,391,20,0",
        "Bad Interval,,601,50,2",
    ]
    recording = read(brainvision(tmp_path / "a.vhdr", X, markers=markers))
    assert spans(recording) == [(0, 4), (30.5, 36.5)]
    assert [e.onset for e in recording.events if e.label == "Stimulus/S  1"] == [31]
    assert recording.bad_spans.tolist() == [[390, 410]]
    expected = X.copy()
    expected[1, 600:650] = np.nan
    same(recording, expected)


def test_renamed_brainvision_files(tmp_path):
    brainvision(tmp_path / "a.vhdr", X)
    for path in list(tmp_path.iterdir()):
        path.rename(tmp_path / f"B{path.suffix.upper()}")
    same(read(sorted(tmp_path.iterdir())))
    (tmp_path / "B.EEG").unlink()
    with pytest.raises(InputError, match=r"B\.VHDR.*a\.eeg"):
        read(tmp_path)


def test_nwb_conversion_factors_and_electrodes(tmp_path):
    factors = {"conversion": 1e-7, "channel_conversion": [1.0, 2.0, 0.5], "offset": 1e-5}
    recording = read(writers.nwb(tmp_path / "a.nwb", X, rate=250.0, starting_time=5.0, **factors))
    same(recording, 0.1 * X * [[1], [2], [0.5]] + 10, atol=1e-4)
    assert (recording.sfreq, recording.channels) == (250, NAMES)
    assert recording.start_time == after(5).replace(tzinfo=UTC)
    assert recording.electrodes["A3"].position == (2, 2, 3)
    assert recording.electrodes["A3"].anatomy == "insula"
    assert recording.bad_spans.tolist() == [[250, 375]]


@pytest.mark.parametrize("jitter", [0, 2e-4])
def test_nwb_timestamps_give_rate_and_gaps(tmp_path, jitter):
    times = np.arange(1000) / 250 + np.repeat([0, 20, 20.008], [300, 400, 300])
    times += np.random.default_rng(0).uniform(0, jitter, 1000)
    recording = read(writers.nwb(tmp_path / "a.nwb", X, timestamps=times, conversion=1e-6))
    assert recording.sfreq == 250
    assert [s.first for s in recording.segments] == [0, 300, 700]
    assert_allclose(recording.times(np.arange(1000)), times - times[0], atol=jitter + 1e-8)


def test_blackrock_pause_is_timed_in_clock_ticks(tmp_path):
    packets = [(0, X[:, :300]), (9000, X[:, 300:400]), (60_000, X[:, 400:])]
    recording = read(writers.blackrock(tmp_path / "a.ns2", packets))
    assert spans(recording) == [(0, 0.4), (2, 2.6)]
    same(recording, X / 4)


def test_blackrock_with_a_packet_for_each_sample(tmp_path):
    ticks = [17 * 10**17 + 10**6 * (i + 500 * (i >= 400)) for i in range(1000)]
    packets = [(tick, X[:, i : i + 1]) for i, tick in enumerate(ticks)]
    recording = read(writers.blackrock(tmp_path / "a.ns2", packets, precise=True))
    assert spans(recording) == [(0, 0.4), (0.9, 1.5)]
    same(recording, X / 4)


@pytest.mark.parametrize("name", [None, "a_raw.fif", "A.FIF"])
def test_mne_raw(tmp_path, name):
    x = noise(5, 1100)
    info = mne.create_info(
        ["A1", "DC1", "A3", "X", "B1"], 100, ["eeg", "seeg", "ecog", "ecg", "eeg"]
    )
    info["bads"] = ["B1"]
    raw = mne.io.RawArray(x * 1e-6, info, verbose="error").set_meas_date(NOON.replace(tzinfo=UTC))
    raw.set_annotations(mne.Annotations([3, 5], [1, 0], ["BAD_move", "EDGE boundary"])).crop(1)
    if name:
        raw.save(tmp_path / "a_raw.fif", verbose="error")
        raw = (tmp_path / "a_raw.fif").rename(tmp_path / name)
    recording = read(raw)
    same(recording, x[:3, 100:], rtol=1e-6)
    assert recording.excluded == {"X": "not neural: ECG", "B1": "marked bad"}
    assert (recording.start_time, spans(recording)) == (after(1), [(0, 4), (4, 10)])
    assert recording.bad_spans.tolist() == [[200, 300]]


@pytest.mark.parametrize("suffix", sorted({*_BY_SUFFIX, ".pdf"} - {".nxe"}))  # .nxe has no header.
@pytest.mark.parametrize("contents", [b"", b"This is no recording.\n" * 40])
def test_empty_and_foreign_files_are_named(tmp_path, suffix, contents):
    (tmp_path / f"odd{suffix}").write_bytes(contents)
    with pytest.raises(InputError, match=rf"odd{suffix}"):
        read(tmp_path / f"odd{suffix}", 100)
