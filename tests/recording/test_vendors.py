"""The formats of amplifiers and clinical software: units, names, pauses, events and companions."""

import json
import os
import subprocess
import sys
import time
from datetime import UTC

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpukit import InputError, read
from gpukit.recording.formats import library
from tests.recording import vendors
from tests.recording.test_formats import NAMES, X, same
from tests.recording.vendors import LAYOUT
from tests.recording.writers import NOON, after, brainvision, edf, noise, spans

NIHON_STEP = 6399.902 / 65_535


def marks(recording):
    return [(round(e.onset, 3), round(e.duration, 3), e.label) for e in recording.events]


def test_nihon_kohden_scales_by_input_not_by_name(tmp_path):
    x, names = noise(5, 1000), ["CZ", "LNA1", "Xü", "DCL1", "Pedal"]
    path = vendors.nihon(tmp_path / "a.EEG", [(0, x)], [17, 0, 104, 3, 42], names=names)
    recording = read(path)
    assert (recording.channels, recording.warnings) == (names[:4], ())
    assert recording.excluded == {"Pedal": "not neural: DC input"}
    same(recording, NIHON_STEP * x[:4], atol=1e-3)
    same(read(path, channels="Pedal"), 1000 * 24_005.46 / 65_535 * x[4:], atol=20)


@pytest.mark.parametrize("case", [str.upper, str.lower, str.title])
def test_nihon_kohden_pauses_notes_and_companions(tmp_path, case):
    blocks = [(0, X[:, :400]), (64, X[:, 400:700]), (43_300, X[:, 700:])]
    notes = [(1, "réveil".encode("cp1252")), (5, b"Erika ruft")]
    path = tmp_path / case("a.eeg")
    vendors.nihon(path, blocks, [0, 1, 2], names=NAMES, notes=notes, case=case)
    recording = read(tmp_path)
    assert (recording.channels, recording.start_time, recording.warnings) == (NAMES, NOON, ())
    assert spans(recording) == [(0, 4), (64, 67), (43_300, 43_303)]
    assert marks(recording) == [(1, 0, "réveil"), (65, 0, "[removed] ruft")]
    same(recording, NIHON_STEP * X, atol=1e-3)


def test_nihon_kohden_says_when_names_are_defaults_or_the_size_is_wrong(tmp_path):
    path = vendors.nihon(tmp_path / "a.EEG", [(0, X)], [16, 17, 18])
    recording, whole = read(path), path.read_bytes()
    assert recording.channels == ["FZ", "CZ", "PZ"]
    assert "default names" in recording.warnings[0]
    path.write_bytes(whole[:-800])
    assert (read(path).n_samples, "cut short" in read(path).warnings[0]) == (900, True)
    path.write_bytes(whole * 3)
    assert "The rest is not read" in read(path).warnings[0]


def test_nihon_kohden_1200a(tmp_path):
    options = {"codes": [0, 256, 300], "names": NAMES, "extended": True}
    recording = read(vendors.nihon(tmp_path / "a.EEG", [(0, X)], **options))
    assert (recording.channels, recording.warnings) == (NAMES, ())
    same(recording, NIHON_STEP * X, atol=1e-3)
    with pytest.raises(InputError, match="EEG-1200A with pauses"):
        read(vendors.nihon(tmp_path / "a.EEG", [(0, X), (60, X)], **options))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("01/02/60", ""),
        ("BirthDate=01/02/60\n", ""),
        ("03/09/2024", "2024/03/09"),
        ("03/09/2024", "2024.03.09"),
        ("File=a.dat", "File=D:\\eeg\\A.DAT"),
        ("File=a.dat", "File=renamed.dat"),
        ("=0.2", "=0,2"),
        ("A1-Ref=1\nA2-Ref=2\n", "A2-Ref=2\n\nA1-Ref = 1\n"),
    ],
)
def test_persyst_layouts(tmp_path, old, new):
    vendors.persyst(tmp_path / "a.LAY", X, LAYOUT.replace(old, new))
    recording = read(tmp_path)
    assert (recording.channels, recording.start_time, recording.warnings) == (NAMES, NOON, ())
    same(recording, X / 5, rtol=1e-7)


def test_persyst_with_a_header_wide_samples_and_no_patient(tmp_path):
    layout = LAYOUT.replace("Length=0", "Length=50").replace("DataType=0", "DataType=7")
    path = vendors.persyst(tmp_path / "a.lay", 99 * X, layout.split("[Patient]")[0], 50, "<i4")
    same(read(path), 99 * X / 5, rtol=1e-7)
    assert (read(path).start_time, read(path).channels) == (None, ["ch1", "ch2", "ch3"])


def test_persyst_with_a_pause(tmp_path):
    times = "[SampleTimes]\n0=43200\n400=43204.01\n600=43299.99\n"
    comments = "[Comments]\n5.0,2.0,0,65543,réveil, agité\n7.0,0.0,0,65543,Erika wakes\n"
    recording = read(vendors.persyst(tmp_path / "a.lay", X, LAYOUT + times + comments))
    assert spans(recording) == [(0, 6), (99.98, 103.98)]
    assert marks(recording) == [(5, 95.98, "réveil, agité"), (100.98, 0, "[removed] wakes")]


@pytest.mark.parametrize("width", [2, 4])
def test_nicolet(tmp_path, width):
    vendors.nicolet(tmp_path / "a.data", X, width)
    for path in list(tmp_path.iterdir()):
        path.rename(tmp_path / path.name.upper())
    recording = read(tmp_path)
    assert (recording.channels, recording.warnings) == (NAMES, ())
    assert recording.start_time == after(0.25)
    same(recording, X / 2)


def test_micromed(tmp_path):
    path = vendors.micromed(
        tmp_path / "EEG_1.TRC",
        X,
        parts=[(1000, 0), (7400, 400)],
        notes=[(500, "Erika crisi è\0junk".encode("cp1252"))],
        triggers=[(100, 7)],
        units=(0, 1, 2),
    )
    recording = read(path)
    assert (recording.channels, recording.start_time) == (NAMES, after(10))
    assert spans(recording) == [(0, 4), (64, 70)]
    assert marks(recording) == [(1, 0, "7"), (65, 0, "[removed] crisi è")]
    same(recording, X / 2 * [[1], [1e3], [1e6]], rtol=1e-3)  # A thousandth of a step.


def test_micromed_without_a_pause(tmp_path):
    recording = read(vendors.micromed(tmp_path / "a.trc", X))
    assert (spans(recording), recording.start_time, recording.events) == ([(0, 10)], NOON, ())
    same(recording, X / 2)


def test_neuralynx_channels_are_one_recording_with_their_own_gaps(tmp_path):
    for name, row in zip(NAMES[:2], X, strict=False):
        vendors.ncs(tmp_path / f"{name}.ncs", name, [(0, row[:600]), (66, row[600:])])
    vendors.ncs(tmp_path / "A3.NCS", "A3", [(0, X[2, :100]), (2, X[2, 200:600]), (66, X[2, 600:])])
    vendors.ncs(tmp_path / "unused.ncs", "A4", [])
    vendors.nev(tmp_path / "Events.nev", [(67, b"seizure\0junk")])
    expected = -X / 2
    expected[2, 100:200] = np.nan
    for given in (tmp_path, sorted(tmp_path.iterdir())):
        recording = read(given)
        assert (recording.channels, recording.start_time, recording.warnings) == (NAMES, NOON, ())
        assert (spans(recording), marks(recording)) == ([(0, 6), (66, 70)], [(67, 0, "seizure")])
        same(recording, expected)


def test_neuralynx_files_that_continue_each_other_and_a_faster_channel(tmp_path):
    wave = 4000 * np.sin(np.arange(4000) * np.pi / 100)
    for tag, start in (("", 0), ("_0001", 5)):
        for name, row in zip(NAMES[:2], X, strict=False):
            vendors.ncs(tmp_path / f"{name}{tag}.ncs", name, [(start, row[100 * start :][:500])])
        vendors.ncs(tmp_path / f"u{tag}.ncs", "u", [(start, wave[400 * start :][:2000])], 400)
    recording = read(tmp_path)
    assert (recording.channels, spans(recording)) == (["A1", "A2", "u"], [(0, 10)])
    assert_array_equal(recording.read()[:2], -X[:2] / 2)
    assert_allclose(recording.read(600, 900)[2], -wave[2400:3600:4] / 2, atol=10)


def test_mef_pauses_notes_and_a_channel_that_begins_late(tmp_path):
    pytest.importorskip("pymef")
    runs = {name: [(0, row[:400]), (604, row[400:])] for name, row in zip(NAMES, X, strict=True)}
    runs["A3"][0] = (1, X[2, 100:400])
    recording = read(vendors.mef(tmp_path / "a.mefd", runs, [(608, "Erika wakes")]))
    assert spans(recording) == [(0, 4), (604, 610)]
    assert marks(recording) == [(608, 0, "Note: [removed] wakes")]
    assert recording.start_time.isoformat() == "2024-03-09T13:00:00+01:00"
    expected = X / 2
    expected[2, :100] = np.nan
    same(recording.aligned_to(NAMES), expected)


def test_mef_with_a_password(tmp_path):
    pytest.importorskip("pymef")
    with pytest.raises(InputError, match=r"a\.mefd needs a password"):
        read(vendors.mef(tmp_path / "a.mefd", {"A1": [(0, X[0])]}, password="secret"))


def test_ant_pauses(tmp_path):
    pytest.importorskip("antio")
    path = vendors.ant(tmp_path / "a.cnt", X, [(30.25, 300), (90, 300)], [(500, b"7")])
    path.rename(tmp_path / "a.CNT")
    recording = read(tmp_path)
    assert (recording.channels, recording.warnings) == (NAMES, ())
    assert spans(recording) == [(0, 4), (30.25, 33.25), (90, 93)]
    assert (recording.start_time, marks(recording)) == (NOON.replace(tzinfo=UTC), [(31.25, 0, "7")])
    same(recording)


def test_ant_triggers_in_a_file_of_their_own_and_a_table_of_pauses_that_is_cut(tmp_path):
    pytest.importorskip("antio")
    vendors.ant(tmp_path / "a.cnt", X)
    (tmp_path / "a.TRG").write_text("0.01 6\n2.5 0 12\n")
    (tmp_path / "a.SEG").write_text("NumberSegments= 2\n")
    recording = read(tmp_path)
    assert marks(recording) == [(2.5, 0, "12")]
    assert recording.warnings == (
        "a.cnt: its .seg file does not fit it, so its pauses are unknown.",
    )
    same(recording)


def _abort(path):
    os.write(1, b"noise")
    os._exit(1)


def test_a_reader_that_ends_its_process_gives_an_error_and_the_next_file_opens(tmp_path, capfd):
    with pytest.raises(InputError, match=r"a\.cnt cannot be read: its reader crashes"):
        library.in_subprocess(_abort, tmp_path / "a.cnt")
    assert library.in_subprocess(os.fspath, tmp_path) == str(tmp_path)
    assert capfd.readouterr().out == ""


def test_json_is_all_that_info_prints(tmp_path):
    pytest.importorskip("antio")
    vendors.ant(tmp_path / "a.cnt", X)
    vendors.eeglab(tmp_path / "b.set", X, [("go", 5.0, 0.0), ("late", 5000.0, 0.0)])
    command = [sys.executable, "-m", "gpukit", "info", "--json", tmp_path]
    told = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert told["sources"] == ["a.cnt", "b.set"]
    assert any("events lie outside" in warning for warning in told["warnings"])


@pytest.mark.parametrize(
    ("name", "extra"), [("a.cnt", "ant"), ("a.mefd", "mef"), ("a.cdt", "curry"), ("a.nedf", "nedf")]
)
def test_a_missing_reader_is_named_with_its_extra(tmp_path, monkeypatch, name, extra):
    monkeypatch.setattr(library, "find_spec", lambda module: None)
    path = tmp_path / name
    path.mkdir() if extra == "mef" else path.write_bytes(b"RIFF")
    with pytest.raises(InputError, match=rf"{name} .* gpukit\[{extra}\]. Run: pip install"):
        read(path)


@pytest.mark.parametrize("embedded", [False, True])
@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_eeglab_boundaries_have_their_lengths(tmp_path, embedded, case):
    events = [("boundary", 0.5, 900.0), ("boundary", 400.5, 6000.0), ("go", 501.0, 50.0)]
    vendors.eeglab(tmp_path / "a.set", X, [*events, ("boundary", 800.5, np.nan)], embedded=embedded)
    for path in list(tmp_path.iterdir()):
        path.rename(tmp_path / case(path.name))
    recording = read(tmp_path)
    assert spans(recording) == [(0, 4), (64, 68), (68, 70)]
    assert marks(recording) == [(65, 0.5, "go")]
    same(recording)


@pytest.fixture
def far_east(monkeypatch):
    monkeypatch.setenv("TZ", "JST-9")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


@pytest.mark.parametrize("dtype", ["<i2", "<i4"])
@pytest.mark.parametrize("declared", [1000, 0, 77])
def test_neuroscan_of_either_width(tmp_path, far_east, dtype, declared):
    names = ["A1", "A2", "Hippo3"]
    recording = read(vendors.neuroscan(tmp_path / "a.CNT", X, names, dtype, declared))
    assert (recording.channels, recording.start_time) == (names, NOON)
    same(recording, X / 4, rtol=1e-6)


def test_nedf_from_any_sample(tmp_path):
    pytest.importorskip("defusedxml")
    path = vendors.nedf(tmp_path / "a.nedf", X[:, :998])
    recording, expected = read(path), X[:, :998] * 2.4e6 / 6 / (2**23 - 1)
    assert (recording.channels, recording.start_time) == (NAMES, NOON.replace(tzinfo=UTC))
    for start, stop in [(0, 998), (3, 8), (4, 9), (993, 997), (996, 998)]:
        assert_allclose(recording.read(start, stop), expected[:, start:stop], rtol=1e-6)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match=r"a\.nedf is cut short"):
        read(path)


def test_gdf(tmp_path):
    recording = read(vendors.gdf(tmp_path / "a.GDF", X, [(501, 769)]))
    assert (recording.channels, marks(recording)) == (NAMES, [(5, 0.01, "769")])
    same(recording, X / 2, atol=1e-6)


def test_egi_with_a_pause_and_a_time_zone(tmp_path):
    pytest.importorskip("mffpy")
    x = noise(33, 1000)
    recording = read(vendors.egi(tmp_path / "a.mff", [(0, x[:, :400]), (60, x[:, 400:])]))
    assert spans(recording) == [(0, 4), (64, 70)]
    assert recording.start_time.isoformat() == "2024-03-09T12:00:00-05:00"
    same(recording, x, rtol=1e-6)


def test_eximia_is_in_microvolts(tmp_path):
    x = noise(64, 1000)
    x.T.astype("<i2").tofile(tmp_path / "a.nxe")
    same(read(tmp_path), x[4:] * 5000 / 65_535, rtol=1e-6)


def test_brainvision_as_text(tmp_path):
    path = brainvision(tmp_path / "a.vhdr", X)
    header = path.read_text().replace("=BINARY", "=ASCII\nDataPoints=1000")
    path.write_text(f"{header}\n[ASCII Infos]\nDecimalSymbol=.\nSkipLines=0\nSkipColumns=0\n")
    np.savetxt(path.with_suffix(".eeg"), X.T, "%.1f")
    same(read(path), rtol=1e-6)


def test_bci2000_is_named(tmp_path):
    (tmp_path / "a.dat").write_bytes(b"HeaderLen= 99 SourceCh= 3 StatevectorLen= 1\r\n")
    with pytest.raises(InputError, match="does not read: BCI2000"):
        read(tmp_path)


def raw_of(values):
    return mne.io.RawArray(values * 1e-6, mne.create_info(NAMES, 100, "seeg"), verbose="error")


def test_a_split_fif_is_read_once_and_a_lost_part_is_told(tmp_path):
    x = noise(3, 200_000)
    parts = raw_of(x).save(tmp_path / "a_raw.fif", split_size="2MB", verbose="error")
    assert len(parts) == 3
    for given in (tmp_path, sorted(parts), parts[0]):
        recording = read(given)
        assert (recording.sources, recording.warnings) == (("a_raw.fif",), ())
        assert_allclose(recording.read(), x, rtol=1e-6)
    parts[2].unlink()
    assert "another file, which is missing" in read(parts[0]).warnings[0]


@pytest.mark.parametrize("saved", [False, True])
def test_mne_epochs(tmp_path, saved):
    events, kinds = np.array([[150, 0, 1], [650, 0, 2]]), {"left": 1, "right": 2}
    given = mne.Epochs(raw_of(X), events, kinds, -0.5, 1.49, baseline=None, verbose="error")
    if saved:
        given.save(tmp_path / "a-epo.fif", verbose="error")
        given.average().save(tmp_path / "a-ave.fif", verbose="error")
    recording = read(tmp_path if saved else given)
    assert spans(recording) == [(0, 2), (2, 4)]
    assert marks(recording) == [(0.5, 0, "left"), (2.5, 0, "right")]
    same(recording, np.hstack([X[:, 100:300], X[:, 600:800]]), rtol=1e-6)


@pytest.mark.parametrize(
    ("names", "kind"),
    [
        (["b.E"], "NicoletOne"),
        (["b.eeg", "b.erd", "b.stc"], "Natus NeuroWorks"),
        (["b.rhd"], "Intan"),
        (["node/continuous.dat", "node/timestamps.npy"], "Open Ephys"),
    ],
)
def test_other_known_formats_are_named(tmp_path, names, kind):
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        with (tmp_path / name).open("wb") as file:
            np.save(file, X) if name.endswith(".npy") else file.write(b"\1" * 999)
    for given in (tmp_path, tmp_path / names[0]):
        with pytest.raises(InputError, match=f"does not read: .*{kind}"):
            read(given, 100)
    edf(tmp_path / "a.edf", X)
    (warning,) = read(tmp_path).warnings
    assert kind in warning
    assert "no recording" not in warning
