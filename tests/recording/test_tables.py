import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpukit import InputError, read
from gpukit.recording.decoding import decode_text
from tests.recording.writers import NOON, after, edf, noise, spans, table

X = noise(3, 300) / 8
TIMES = np.arange(300) / 250
NAMES = ["A1", "A2", "A3"]
ROWS = [["time", *NAMES], *np.vstack([TIMES, X]).T.tolist()]
PLAIN = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def check(recording, names=NAMES, expected=X):
    assert (recording.sfreq, recording.channels, len(recording.segments)) == (250, names, 1)
    assert_allclose(recording.read(), expected, rtol=1e-6)


SAVED = {
    "plain": PLAIN.encode(),
    "semicolons": GERMAN.encode(),
    "tabs and decimal commas": GERMAN.replace(";", "\t").encode(),
    "spaces and decimal commas": GERMAN.replace(";", " ").encode(),
    "quoted decimal commas": ('"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1]).encode(),
    "aligned": PLAIN.replace(",", "   ").encode(),
    "byte-order mark": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": GERMAN.encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "old Mac": PLAIN.replace("\n", "\r").encode(),
    "titles": ("Export für Station 3, Bett 12\nKanäle;3;;\n\n" + GERMAN).encode("cp1252"),
    "Excel's hint": ("sep=;\n" + GERMAN).encode(),
    "empty rows": PLAIN.replace("\n0.1", "\n\n,,,\n0.1").encode(),
    "trailing separators": PLAIN.replace("\n", ",\n").encode(),
    "footer": (PLAIN + "\nEnd of export\n").encode(),
    "NumPy's header": ("# " + PLAIN.replace(",", " ")).encode(),
    "minus signs": PLAIN.replace("-", "−").encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_signal_as_people_save_it(tmp_path, way):
    (tmp_path / "a.csv").write_bytes(SAVED[way])
    check(read(tmp_path / "a.csv"))


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Time (ms)", np.arange(300) * 4),
        ("device clock", TIMES),
        ("time_ms", np.arange(300) * 4),
        ("Timestamp", np.round(1.7e9 + TIMES, 3)),
        ("time", [after(t).isoformat() for t in TIMES]),
        ("Uhr", [f"{after(43_199.5 + t):%H:%M:%S.%f}" for t in TIMES]),
    ],
)
def test_time_columns(tmp_path, heading, cells):
    rows = [[heading, *NAMES], *([cell, *row] for cell, row in zip(cells, X.T, strict=True))]
    check(read(table(tmp_path / "a.csv", rows)))


@pytest.mark.parametrize(("sfreq", "digits"), [(256, 3), (512, 3), (250.5, 6), (2048, 4), (300, 3)])
def test_rounded_times_give_the_rate_and_the_gaps(tmp_path, sfreq, digits):
    times = np.round(np.arange(3000) / sfreq + 5 * (np.arange(3000) >= 2000), digits)
    recording = read(table(tmp_path / "a.csv", [["time", "A1"], *np.c_[times, noise(1, 3000).T]]))
    assert recording.sfreq == sfreq
    assert [segment.first for segment in recording.segments] == [0, 2000]


@pytest.mark.parametrize("heading", ["time", "", "sample"])
def test_counting_column_is_no_channel_and_no_rate(tmp_path, heading):
    path = table(tmp_path / "a.csv", [[heading, *NAMES], *([i, *x] for i, x in enumerate(X.T))])
    with pytest.raises(InputError, match="--sfreq"):
        read(path)
    check(read(path, 250))


def test_tables_without_names_either_way_round(tmp_path):
    numbered = ["ch1", "ch2", "ch3"]
    check(read(table(tmp_path / "a.csv", X.T), 250), numbered)
    check(read(table(tmp_path / "b.csv", X), 250), numbered)
    check(read(table(tmp_path / "c.csv", ROWS[1:])), numbered)
    check(read(table(tmp_path / "d.csv", zip(*ROWS, strict=True))))
    check(read(table(tmp_path / "e.csv", [range(3), *X.T]), 250), ["0", "1", "2"])
    indexed = [["", *range(300)], *([i, *row] for i, row in enumerate(X))]
    check(read(table(tmp_path / "i.csv", indexed), 250), ["0", "1", "2"])
    titled = [["Ward", "three", "bed", "two"], ["time", 1, 2, 3], *ROWS[1:]]
    check(read(table(tmp_path / "j.csv", titled)), ["1", "2", "3"])
    named = [[name, *row] for name, row in zip(NAMES, X, strict=True)]
    check(read(table(tmp_path / "f.csv", named), 250))
    check(read(table(tmp_path / "g.csv", [["", *range(300)], *named]), 250))
    check(read(table(tmp_path / "h.csv", [["", *TIMES], *named]), 250))


def test_units_rate_holes_and_text_columns(tmp_path):
    rows = [["Sampling rate: 250 Hz"], ["A1 (mV)", "A2", "A3", "note"], ["", "nV", "uV", ""]]
    rows += [[*x, "blink" * (i == 280)] for i, x in enumerate(X.T)]
    rows[10][1], rows[11][0] = "", "#N/A"
    expected = X * [[1e3], [1e-3], [1]]
    expected[1, 7] = expected[0, 8] = np.nan
    recording = read(table(tmp_path / "a.tsv", rows, "\t"))
    check(recording, expected=expected)
    assert recording.excluded == {"note": "not neural: text"}


@pytest.mark.parametrize("line", [2, 50, 301])
@pytest.mark.parametrize("cells", [["1.2x", 0, 0], [1, 2, 3, 4]])
def test_a_damaged_row_is_named(tmp_path, line, cells):
    rows = [NAMES, *X.T.tolist()]
    rows[line - 1] = cells
    with pytest.raises(InputError, match=rf"a\.csv, line {line}:"):
        read(table(tmp_path / "a.csv", rows), 250)


def test_long_table_is_read_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("gpukit.recording.formats.text._BLOCK_CELLS", 28)
    monkeypatch.setattr("gpukit.recording.formats.cache._MAX_BYTES", 0)
    (tmp_path / "a.csv").write_bytes(SAVED["empty rows"].decode().encode("utf-16"))
    recording = read(tmp_path / "a.csv")
    check(recording)
    assert_array_equal(recording.read(20, 57), X[:, 20:57])


@pytest.fixture
def night(tmp_path):
    """100 s from noon, then a gap, then 100 s from 12:10."""
    for i in range(2):
        edf(tmp_path / "night" / f"{i}.edf", noise(2, 1000, i), sfreq=10, start=after(600 * i))
    return tmp_path / "night"


@pytest.mark.parametrize(
    "text",
    [
        "onset\tduration\ttrial_type\n610.5\t2\tseizure\n",
        "Ward 3\n\nStart (s);End (s);Label\n610,5;612,5;seizure\n;;\n",
        "onset_ms,duration_ms,description\n610500,2000,seizure\n",
        "# MNE-Annotations\n# onset, duration, description\n610.5,2.0,seizure\n",
        "onset,duration,description\n1970-01-01 00:10:10.500,2.0,seizure\n",
        "start,end,event\n2024-03-09T12:10:10.5,2024-03-09T12:10:12.5,seizure\n",
        "Date;Time;Duration;Event\n09.03.2024;12:10:10,5;00:00:02;seizure\n",
        "time,duration,label\n03/09/2024 12:10:10.5 PM,2,seizure\n",
        "time,duration,label\n9-Mar-2024 12:10:10.5,2,seizure\n",
        'time,duration,label\n"March 9, 2024 12:10:10.5",2,seizure\n',
        "time,duration,label\n12:10:10.5,2,seizure\n",
        "time,duration,label\n00:10:10.5,2,seizure\n",
        "610.5,2,seizure\n",
    ],
)
def test_users_events(night, tmp_path, text):
    (tmp_path / "e.csv").write_text(text)
    events = read(night, events=tmp_path / "e.csv").events
    assert [(e.onset, e.duration, e.label) for e in events] == [(610.5, 2, "seizure")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\nx,y\n", "no column called 'onset'"),
        ("onset,label\n1,a\nsoon,b\n", "line 3"),
        ("onset,end\n5,4\n", "line 2"),
        ('onset,label\n"1,234",a\n', "decimal comma"),
    ],
)
def test_unusable_events(night, tmp_path, text, cause):
    (tmp_path / "e.csv").write_text(text)
    with pytest.raises(InputError, match=rf"e\.csv.*{cause}"):
        read(night, events=tmp_path / "e.csv")


def test_what_else_lies_in_a_folder(night):
    (night / "events.csv").write_text("onset,label\n605,wakes\n")
    (night / "0_events.tsv").write_text("no such\tcolumns\n")
    (night / "doses.csv").write_text("1,2\n3,4\n")
    (night / "._0.edf").write_text("left by macOS")
    recording = read(night)
    assert recording.sources == ("0.edf", "1.edf")
    assert [(e.onset, e.label) for e in recording.events] == [(605, "wakes")]
    assert "doses.csv" in recording.warnings[0]
    assert "0.edf: its events.tsv cannot be read" in recording.warnings[1]
    (night / "2.edf").write_text("a damaged hour")
    with pytest.raises(InputError, match=r"2\.edf"):
        read(night)


def test_list_of_sleep_stages(night, tmp_path):
    events = read(night, events=table(tmp_path / "h.txt", [["stage"], ["W"], ["N1"], ["R"]])).events
    assert [(e.onset, e.duration, e.label) for e in events] == [
        (0, 30, "W"),
        (30, 30, "N1"),
        (60, 30, "R"),
    ]


def test_bad_annotations_merge_and_skip_gaps(night, tmp_path):
    rows = [[90, 515, "BAD_x"], [604, 2, "bad"], [10, 1, "badminton"], [20, 0, "BAD"]]
    recording = read(night, events=table(tmp_path / "e.csv", rows), start=5)
    assert recording.bad_spans.tolist() == [[850, 1010]]


@pytest.mark.parametrize(
    "text",
    [
        "name\tx\ty\tz\tanatomy\na1\t1.5\t-2\t3\tInsula\nA2\tn/a\tn/a\tn/a\tn/a\n",
        "Implantation\n\nContact;X (mm);Y (mm);Z (mm);Region\nA01;1,5;-2;3;Insula\n",
        "channel,mni_x,mni_y,mni_z,label\nA1,1.5,-2,3,Insula\nZ9,0,0,0,Pons\n",
        "A1 1.5 -2 3 Insula\n",
    ],
)
def test_electrode_tables(night, tmp_path, text):
    (tmp_path / "e.tsv").write_text(text, "utf-16")
    ((name, electrode),) = read(night, electrodes=tmp_path / "e.tsv").electrodes.items()
    assert (name, electrode.position, electrode.anatomy) == ("A1", (1.5, -2, 3), "Insula")


def test_electrode_table_of_another_patient(night, tmp_path):
    with pytest.raises(InputError, match=r"e\.csv.*none of"):
        read(night, electrodes=table(tmp_path / "e.csv", [["name", "anatomy"], ["Z1", "Pons"]]))


def test_bids_folder(tmp_path):
    x, folder = noise(5, 1000), tmp_path / "sub-1" / "ieeg"
    blank = NOON.replace(1985, 1, 1, 0)
    for run in (1, 2):
        stem = f"sub-1_task-rest_run-{run}"
        part = x[:, 500 * run - 500 : 500 * run]
        edf(folder / f"{stem}_ieeg.edf", part, ["A1", "A2", "A3", "DC1", "X1"], start=blank)
        table(
            folder / f"{stem}_events.tsv",
            [["onset", "duration", "trial_type"], [1, "n/a", run]],
            "\t",
        )
        rows = [["name", "type", "units", "status"], ["A1", "SEEG", "mV", "good"]]
        rows += [["A2", "SEEG", "uV", "bad"], ["A3", "SEEG", "uV", ["good", "bad"][run - 1]]]
        rows += [["DC1", "SEEG", "uV", "good"], ["X1", "ECG", "uV", "good"]]
        table(folder / f"{stem}_channels.tsv", rows, "\t")
    scans = [[f"ieeg/sub-1_task-rest_run-{r}_ieeg.edf", after(60 * r).isoformat()] for r in (1, 2)]
    table(folder.parent / "sub-1_scans.tsv", [["filename", "acq_time"], *scans], "\t")
    table(folder / "sub-1_space-ACPC_electrodes.tsv", [["name", *"xyz"], ["A1", 1, 2, 3]], "\t")
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "task-rest_ieeg.json").write_text('{"SamplingFrequency": 128}')
    edf(tmp_path / "derivatives" / "clean.edf", x)
    recording = read(tmp_path)
    assert recording.excluded == {"A2": "marked bad in channels.tsv", "X1": "not neural: ECG"}
    x[2, 500:] = np.nan
    assert_array_equal(recording.read(), x[[0, 2, 3]])
    assert spans(recording) == [(0, 5), (60, 65)]
    assert [(e.onset, e.label) for e in recording.events] == [(1, "1"), (61, "2")]
    assert recording.electrodes["A1"].position == (1, 2, 3)
    assert "header's unit is used" in recording.warnings[0]
    assert "128 Hz" in recording.warnings[1]


@pytest.mark.parametrize("units", ["-,-,-", "s,[-],[-]", "s,a.u.,a.u."])
def test_a_row_that_says_no_unit_is_not_the_names(tmp_path, units):
    rows = "".join(f"{i / 100},{i % 7}.5,{i % 5}.25\n" for i in range(50))
    (tmp_path / "a.csv").write_text(f"time,Fp1,Cz\n{units}\n{rows}")
    recording = read(tmp_path / "a.csv")
    assert (recording.channels, recording.sfreq) == (["Fp1", "Cz"], 100)
    assert recording.read(0, 2).tolist() == [[0.5, 1.5], [0.25, 1.25]]


@pytest.mark.parametrize("mark", [".", ","])
@pytest.mark.parametrize(
    ("top", "name"), [("", "ch1"), ("Fp1 (µV)\n", "Fp1"), ("EEG Cz\n", "EEG Cz")]
)
def test_one_bare_column(tmp_path, top, name, mark):
    text = top + "".join(f"{value:g}\n".replace(".", mark) for value in X[0])
    (tmp_path / "a.txt").write_text(text, "utf-8")
    check(read(tmp_path / "a.txt", 250), [name], X[:1])


def test_a_signal_s_column_has_its_own_number_format(tmp_path):
    values = np.abs(X[0]) + 1
    rows = [["A1", "A2"], *([f"{v:.3f}", f"{-v / 10:.4f}".replace(".", ",")] for v in values)]
    check(read(table(tmp_path / "a.tsv", rows, "\t"), 250), NAMES[:2], [values, -values / 10])


def test_one_decimal_comma_does_not_scale_a_signal_s_column(tmp_path):
    rows = [NAMES, *([f"{value:.3f}" for value in x] for x in X.T)]
    rows[5][0] = rows[5][0].replace(".", ",") + "0"
    check(read(table(tmp_path / "a.tsv", rows, "\t"), 250))


def test_an_open_quote_in_a_signal_swallows_no_row(tmp_path):
    notes = {5: '"moved', 9: 'still"'}
    rows = [[*NAMES, "note"], *([*x, notes.get(i, "")] for i, x in enumerate(X.T))]
    check(read(table(tmp_path / "a.csv", rows), 250))


@pytest.mark.parametrize("option", ["events", "electrodes", None])
def test_a_line_of_a_gigabyte_is_refused_unread(night, tmp_path, option):
    with (tmp_path / "line.csv").open("wb") as file:
        file.write(b"1.5," * 1000)
        file.truncate(2**30)
    inputs, options = (night, {option: file.name}) if option else (file.name, {})
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"line\.csv.*64 MiB"):
            read(inputs, **options)
        assert tracemalloc.get_traced_memory()[1] < 2**28
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("text", ["", "µV", "°C", "Crise généralisée;§§§\n" * 900], ids=len)
def test_decoding(text, encoding):
    assert decode_text(text.encode(encoding)) == text


def test_an_electrode_that_matches_no_channel_is_reported(night, tmp_path):
    rows = [["name", "anatomy"], ["A1", "Insula"], ["A'2", "Pons"]]
    recording = read(night, electrodes=table(tmp_path / "e.csv", rows))
    assert recording.warnings == ("Electrodes that match no channel are not used: A'2.",)
