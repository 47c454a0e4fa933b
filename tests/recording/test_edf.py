import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyedflib
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpukit import InputError, read
from tests.recording.writers import NOON, after, edf, noise, spans

X = noise(3, 1000)


@pytest.mark.parametrize("kind", [pyedflib.FILETYPE_EDFPLUS, pyedflib.FILETYPE_BDFPLUS])
def test_any_window_agrees_with_edflib(tmp_path, kind):
    top = 2**23 if kind == pyedflib.FILETYPE_BDFPLUS else 2**15
    path = str(tmp_path / "a.edf")
    headers = pyedflib.highlevel.make_signal_headers(
        ["A1", "ECG", "A2", "A3"], "mV", 100, -3.2, 7.5, -top, top - 1
    )
    digital = np.random.default_rng(0).integers(-top, top, (4, 1000), dtype=np.int32)
    pyedflib.highlevel.write_edf(path, digital, headers, digital=True, file_type=kind)
    expected = 1000 * pyedflib.highlevel.read_edf(path)[0][[0, 2, 3]]
    recording = pickle.loads(pickle.dumps(read(path)))
    windows = np.sort(np.random.default_rng(1).integers(0, 1001, (40, 2)))
    with ThreadPoolExecutor(4) as pool:
        for (a, b), got in zip(windows, pool.map(recording.read, *windows.T), strict=True):
            assert got.dtype == np.float32
            assert_allclose(got, expected[:, a:b], rtol=0, atol=0.5 * 10_700 / (2 * top))


@pytest.mark.parametrize("count", [-1, 0, 4, 99_999_999])
def test_record_count_that_is_unknown_or_wrong(tmp_path, count):
    tracemalloc.start()
    recording = read(edf(tmp_path / "a.edf", X, count=count, notes=[(1, 0, "x")]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(recording.read(), X)
    assert peak < 20e6
    assert ("cut short" in " ".join(recording.warnings)) == (count > 10)


@pytest.mark.parametrize("count", [-1, 10])
def test_last_record_cut_short(tmp_path, count):
    path = edf(tmp_path / "a.edf", X, count=count)
    path.write_bytes(path.read_bytes()[:-151])
    recording = read(path)
    assert_array_equal(recording.read(), X[:, :900])
    assert "cut short" in recording.warnings[0]


@pytest.mark.parametrize(
    ("record", "samples", "sfreq"),
    [(0.5, 128, 256), (9.59375, 1228, 128), (2, 501, 250.5), (0.1, 30, 300)],
)
def test_odd_record_lengths_and_rates(tmp_path, record, samples, sfreq):
    x = noise(2, 3 * samples)
    recording = read(edf(tmp_path / "a.edf", x, sfreq=sfreq, record=record, notes=[(0, 0, "x")]))
    assert recording.sfreq == sfreq
    assert spans(recording) == [(0, round(3 * record, 6))]
    assert_array_equal(recording.read(), x)


def test_start_with_a_fraction_of_a_second(tmp_path):
    recording = read(edf(tmp_path / "a.edf", X, start=after(0.39), notes=[(2, 1.5, "spike")]))
    assert recording.start_time == after(0.39)
    assert spans(recording) == [(0, 10)]
    assert [(e.onset, e.duration, e.label) for e in recording.events] == [(2, 1.5, "spike")]


@pytest.mark.parametrize("date", ["00.00.00", "31.02.24", "", "xx.xx.xx"])
def test_invalid_date(tmp_path, date):
    recording = read(edf(tmp_path / "a.edf", X, date=date))
    assert recording.start_time is None
    assert "not valid" in recording.warnings[0]
    assert_array_equal(recording.read(), X)


@pytest.mark.parametrize("year", [1984, 1985, 1999, 2000, 2084])
def test_century(tmp_path, year):
    start = NOON.replace(year=year)
    assert read(edf(tmp_path / "a.edf", X, start=start)).start_time == start


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_accents_in_label_unit_and_annotation(tmp_path, encoding):
    label, unit, text = (word.encode(encoding) for word in ("Schläfe1", "µV", "éveillé"))
    path = edf(tmp_path / "a.edf", X[:1], [label], units=[unit], notes=[(1, 0, text)])
    recording = read(path)
    assert (recording.channels, recording.events[0].label) == (["Schläfe1"], "éveillé")
    assert_array_equal(recording.read(), X[:1])


def test_units_by_channel(tmp_path):
    scales = {
        "V": 1e6,
        "mV": 1e3,
        "MV": 1e3,
        "UV": 1,
        "nV": 1e-3,
        "": 1,
        "μV".encode(): 1,
        b"\x83\xcaV": 1,
    }
    x = noise(len(scales), 200)
    recording = read(edf(tmp_path / "a.edf", x, units=scales))
    assert_allclose(recording.read(), x * np.array([*scales.values()])[:, None], rtol=1e-6)


def test_physical_minimum_above_maximum_inverts(tmp_path):
    recording = read(edf(tmp_path / "a.edf", X[:1], physical=[(32768, -32767)]))
    assert_array_equal(recording.read(), -X[:1])


def test_dummy_channel_with_an_empty_range(tmp_path):
    full = (-32768, 32767)
    recording = read(edf(tmp_path / "a.edf", X, physical=[full, (0, 0), full]))
    assert "empty range" in recording.excluded["A2"]
    assert_array_equal(recording.read(), X[[0, 2]])


def test_file_over_4_gb(tmp_path):
    x = noise(4, 2000)
    path = edf(tmp_path / "a.edf", x, sfreq=2000, count=300_000)
    record = path.read_bytes()[-16_000:]
    with path.open("r+b") as file:  # Sparse: only the first and the last record take up space.
        file.seek(299_999 * 16_000 + 5 * 256)
        file.write(record)
    recording = read(path)
    assert path.stat().st_size > 2**32
    assert recording.n_samples == 600_000_000
    assert_array_equal(recording.read(recording.n_samples - 1500), x[:, 500:])


def test_gaps_of_edf_plus_d(tmp_path):
    path = edf(tmp_path / "a.edf", X[:, :400], onsets=[0, 1, 2.25, 60], notes=[(60.5, 9, "BAD")])
    recording = read(path)
    assert spans(recording) == [(0, 2), (2.25, 3.25), (60, 61)]
    assert_allclose(recording.times([0, 199, 200, 399]), [0, 1.99, 2.25, 60.99])
    assert recording.bad_spans.tolist() == [[350, 400]]
    assert_array_equal(recording.read(), X[:, :400])


def test_continuous_file_with_senseless_record_times(tmp_path):
    recording = read(edf(tmp_path / "a.edf", X, onsets=[0] * 10, kind="EDF+C"))
    assert spans(recording) == [(0, 10)]


def test_upper_case_extension_spaces_and_accents(tmp_path):
    path = edf(tmp_path / "Hôpital [été] 1" / "nuit n°1.EDF", X)
    for given in (path, str(path.parent), tmp_path / "H*" / "*.EDF"):
        assert read(given).sources == ("nuit n°1.EDF",)


def test_status_channel_gives_events(tmp_path):
    status = np.full(1000, -(2**23) + 2**20)
    status[250:253] += 7
    path = edf(tmp_path / "a.bdf", [X[0], status], ["Cz", "Status"], bdf=True)
    assert [(e.onset, e.label) for e in read(path).events] == [(2.5, "7")]


@pytest.mark.parametrize("size", [0, 100, 300, 1024, 1100])
def test_file_cut_before_its_first_record(tmp_path, size):
    path = edf(tmp_path / "a.edf", X)
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(InputError, match=r"a\.edf"):
        read(path)


def test_file_that_shrinks_later_is_an_os_error(tmp_path):
    path = edf(tmp_path / "a.edf", X)
    recording = read(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(OSError, match=r"a\.edf"):
        recording.read()
