"""Diaries and hypnograms as people and their tools write them."""

from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pytest

from gpukit import InputError, read
from tests.recording.writers import edf, noise

START = datetime(2025, 3, 10, 22)


@pytest.fixture(scope="module")
def stay(tmp_path_factory):
    """Two nights, each from 22:00 to 02:00."""
    folder = tmp_path_factory.mktemp("stay")
    for n in range(2):
        start = START + timedelta(n)
        edf(folder / f"{n}.edf", noise(2, 14_400, n), sfreq=1, record=600, start=start)
    return read(folder)


@pytest.fixture(scope="module")
def nap(tmp_path_factory):
    """240 s from 22:00."""
    return read(
        edf(tmp_path_factory.mktemp("nap") / "a.edf", noise(2, 2400), sfreq=10, start=START)
    )


@pytest.fixture
def given(tmp_path):
    def events_of(recording, text, name="e.csv"):
        if text is not None:
            (tmp_path / name).write_text(text, "utf-8")
        found = read(recording, events=tmp_path / name)
        return [(e.onset, e.duration, e.label) for e in found.events], " ".join(found.warnings)

    return events_of


def test_a_diary_as_it_is_typed(stay, given):
    events, warned = given(
        stay,
        "Date,Time,Duration,Type\n10/03/2025,23:00:05,1 min,Seizure\n"
        "11/03/2025,01:00,55 s,seizure\n11/03/2025,22:30:00,1:10,Sz\n"
        "12/03/2025,00:00:01,58,seizure \n",
    )
    assert events == [
        (3605, 60, "Seizure"),
        (10_800, 55, "seizure"),
        (88_200, 70, "Sz"),
        (93_601, 58, "seizure"),
    ]
    assert "1:10 is read as minutes and seconds (line 4)" in warned


@pytest.mark.parametrize(
    ("column", "typed", "seconds"),
    [
        *(
            ("length", typed, 70)
            for typed in ["1 min 10 s", "1m10s", "1′10″", "0:01:10", "~70 sec."]
        ),
        ("length", "1,5 Minutes", 90),
        ("length", "1:10.5", 70.5),
        ("length", "2h", 7200),
        ("length", "500 ms", 0.5),
        ("duration (min)", "1.5", 90),
        ("duration (min)", "40 s", 40),
        ("duration (mm:ss)", "1:10", 70),
        ("duration (hh:mm)", "1:10", 4200),
    ],
)
def test_lengths(stay, given, column, typed, seconds):
    assert given(stay, f"onset;{column}\n10;{typed}\n") == ([(10, seconds, "event")], "")


@pytest.mark.parametrize(
    "text",
    [
        "time of day\n23.15.00\n",
        "heure\n23h15\n",
        "clock\n23.15\n",
        "time\n11.15 pm\n",
        "Datum;Uhrzeit\n10.03.2025;23.15\n",
        "time\n10.03.25 23.15.00\n",
        "time\n2025-03-10 23.15.00\n",
        'Seizure onset\n"Monday, 10 March 2025, 11:15 PM"\n',
        "date,time\n2025-03-10 00:00:00,23:15\n",
        "onset\n75 min\n",
    ],
)
def test_clock_times(stay, given, text):
    assert given(stay, text) == ([(4500, 0, "event")], "")


@pytest.mark.parametrize(
    ("text", "onset", "warning"),
    [
        ("time\n23.15\n", 23.15, "23.15 is read as seconds"),
        ("start\n45726.96875\n", 4500, "a spreadsheet's date"),
        ("onset,duration\n5,2 min\n6,3\n", 5, "without a unit is read as seconds (line 3)"),
        ("onset;duration\n1.200;2,5\n", 1.2, "1.200 is read with a decimal point"),
    ],
)
def test_what_may_mean_two_things_gets_a_warning(stay, given, text, onset, warning):
    events, warned = given(stay, text)
    assert events[0][0] == onset
    assert warning in warned


def test_a_date_holds_for_the_rows_below_it(stay, given):
    events, _ = given(stay, "date,start,end\n10.3.2025,23:00,23:01\n,23:59,00:01\n,01:00,\n")
    assert [event[:2] for event in events] == [(3600, 60), (7140, 120), (10_800, 0)]


def test_day_and_month_keep_one_order_in_a_column(tmp_path, given):
    for n, day in enumerate([datetime(2025, 1, 2), datetime(2025, 2, 1)]):
        edf(tmp_path / "files" / f"{n}.edf", noise(2, 1000, n), start=day)
    files = read(tmp_path / "files")
    assert given(files, "time\n01/02/2025 0:00:05\n01/13/2025 0:00\n")[0][0][0] == 5
    assert given(files, "time\n13/01/2025 0:00\n01/02/2025 0:00:05\n")[0][1][0] == 30 * 86_400 + 5
    with pytest.raises(InputError, match=r"line 2.*day or month first"):
        given(files, "time\n01/02/2025 0:00:05\n")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("onset\tduration\tlabel\tcontacts\n2.125\t1.500\tstim\t1,2\n", [(2.125, 1.5, "stim")]),
        ("onset;duration;label\n2.125;1;1,2\n", [(2.125, 1, "1,2")]),
        ("onset;duration\n1.200,5;0.25\n", [(1200.5, 0.25, "event")]),
        ('onset,label\n1,"open\n2,b\n3,shut"\n', [(1, 0, '"open'), (2, 0, "b"), (3, 0, 'shut"')]),
        ('onset,label,duration\n1,"open,4\n2,"a, b",5\n', [(1, 4, '"open'), (2, 5, "a, b")]),
        ('onset,label\n1,"two\nlines"\n2,"say ""a"""\n', [(1, 0, "two lines"), (2, 0, 'say "a"')]),
        ("onset,label\n1,a;b\n2,c;d\n3,e;f\n", [(1, 0, "a;b"), (2, 0, "c;d"), (3, 0, "e;f")]),
        ("10,start\n20,C:\\new\n", [(10, 0, "start"), (20, 0, "C:\\new")]),
        ("onset,value\n0,1\n30,2\n60,1\n", [(0, 0, "1"), (30, 0, "2"), (60, 0, "1")]),
    ],
)
def test_no_cell_changes_another(stay, given, text, expected):
    assert given(stay, text) == (expected, "")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("onset;label\n2.125;a\n3,5;b\n", "line 2.*thousands"),
        ("onset,duration\n1,2-3 min\n", "line 2.*not a number"),
        ("time\n03/2025 23:15\n", "line 2.*not a date"),
        ("W\nN1\nN7\nR\n", "line 3.*not a sleep stage"),
        ("epoch,stage\n1,W\n1,N1\n", "line 3.*repeated"),
    ],
)
def test_what_cannot_be_settled_is_refused(stay, given, text, cause):
    with pytest.raises(InputError, match=rf"e\.csv, {cause}"):
        given(stay, text)


def test_a_workbook(stay, given, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Ward 3"])
    sheet = book.create_sheet("diary")
    for row in [
        ["Seizure diary"],
        [],
        ["Date", "Time", "Duration", "Type"],
        [date(2025, 3, 10), time(23, 0, 5), 61.125, "focal\naware"],
        [date(2025, 3, 11), time(0, 0), time(1, 10), "b"],
        ["11/03/2025", "22.30.00", timedelta(seconds=75), 7],
    ]:
        sheet.append(row)
    # What Excel makes of a typed 1:10.
    sheet["C5"].number_format = "h:mm"
    book.save(tmp_path / "e.xlsx")
    events, _ = given(stay, None, "e.xlsx")
    assert events == [(3605, 61.125, "focal aware"), (7200, 70, "b"), (88_200, 75, "7")]
    with pytest.raises(InputError, match=r"e\.xls cannot be read.*\.xlsx"):
        given(stay, "no workbook", "e.xls")


STAGES = ["W", "W", "N1", "N2", "N2", "N3", "R", "R"]
CODES = ["0", "0", "1", "-2", "9", "3", "4", "-1"]


def lines(form, stages=STAGES, epoch=30):
    clocks = (START + timedelta(seconds=epoch * n) for n in range(len(stages)))
    rows = enumerate(zip(stages, clocks, strict=True))
    return "".join(form.format(s=s, n=n, m=n + 1, t=epoch * n, c=c) + "\n" for n, (s, c) in rows)


@pytest.mark.parametrize("epoch", [30, 20])
@pytest.mark.parametrize(
    ("top", "form"),
    [
        ("# epoch length: {} s\n", "{s}"),
        ("Stage ({} s)\n", "{s}"),
        ("{}-s epochs\nEpoch,Stage,Confidence\n", "{n},{s},0.9"),
        ("Epoch duration,{}\nEpoch No.,Scorer 1\n", "{m},{s}"),
        ("Time,Stage\n", "{c},{s}"),
        ("epoch,onset,duration,value,description\n", "{n},{t}.0,EPOCH,0,{s}"),
        ("No.,StartTime,Label\n", "{m},{c:%H:%M:%S},{s}"),
        ("Time [hh:mm:ss]\tEvent\tDuration[s]\n", "{c:%H.%M.%S}\t{s}\tEPOCH"),
        ("Signal ID: profile\nStart Time: 10.03.2025 22:00:00\nRate: {} s\n\n", "{c:%X},000; {s}"),
        ("", "{t}\t{s}"),
    ],
)
def test_hypnograms(nap, given, top, form, epoch):
    text = top.format(epoch) + lines(form.replace("EPOCH", str(epoch)), epoch=epoch)
    assert given(nap, text)[0] == [(epoch * n, epoch, s) for n, s in enumerate(STAGES)]


def test_hypnograms_of_numbers(nap, given, tmp_path):
    expected = [(30 * n, 30, code) for n, code in enumerate(CODES)]
    np.savetxt(tmp_path / "h.txt", np.array(CODES, float))
    assert given(nap, None, "h.txt")[0] == expected
    assert given(nap, ",Stage\n" + lines("{n},{s}", CODES))[0] == expected
    stages = lines("<SleepStage>{s}</SleepStage>", "0125")
    text = f"<CMPStudyConfig><EpochLength>20</EpochLength><SleepStages>{stages}</SleepStages>"
    assert given(nap, text, "h.xml")[0] == [(20 * n, 20, code) for n, code in enumerate("0125")]


@pytest.mark.parametrize(("count", "epoch"), [(12, 20), (60, 4), (240, 1), (5, 30)])
def test_an_unstated_epoch_is_the_one_that_fills_the_recording(nap, given, count, epoch):
    events, warned = given(nap, lines("{m} {s}", (STAGES * 30)[:count]))
    assert [event[:2] for event in events] == [(epoch * n, epoch) for n in range(count)]
    assert f"epochs of {epoch} s" in warned


def test_epochs_that_were_counted_on_samples_skip_a_pause(tmp_path, given):
    path = edf(tmp_path / "a.edf", noise(2, 1200), sfreq=10, onsets=np.r_[0:45, 145:220])
    events, _ = given(read(path), "W\nN1\nN2\nN3\n")
    assert [event[:2] for event in events] == [(0, 30), (30, 130), (160, 30), (190, 30)]


def test_a_list_of_changes_among_other_events(nap, given):
    events, _ = given(nap, "onset,label\n0,Wake\n5,Lights off\n60,N1\n90,N2\n")
    assert events == [(0, 60, "Wake"), (5, 0, "Lights off"), (60, 30, "N1"), (90, 150, "N2")]
