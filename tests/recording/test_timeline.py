from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpukit import InputError, read
from gpukit.recording import Part
from tests.recording.writers import after, blackrock, edf, noise, spans, table

X = noise(3, 3000)


def cut(folder, parts, x=X):
    """Files of samples first:stop whose headers say that they start at the given second."""
    return [
        edf(folder / f"{9 - i}.edf", x[:, first:stop], start=after(second))
        for i, (first, stop, second) in enumerate(parts)
    ]


def test_abutting_files_join_across_midnight_whatever_their_names(tmp_path):
    files = cut(tmp_path, [(0, 1000, 43_185), (1000, 2000, 43_195), (2000, 3000, 43_205)])
    for given in (tmp_path, tmp_path / "*.edf", files[::-1]):
        recording = read(given)
        assert (spans(recording), recording.warnings) == ([(0, 30)], ())
        assert recording.sources == ("9.edf", "8.edf", "7.edf")
        assert recording.source_of([0, 999, 1000, 2999]).tolist() == [0, 0, 1, 2]
        assert_array_equal(recording.read(), X)


def test_midnight_in_files_whose_date_was_blanked(tmp_path):
    cut(tmp_path, [(0, 1000, 43_185), (1000, 2000, 43_195), (2000, 3000, 43_205 - 86_400)])
    assert spans(read(tmp_path)) == [(0, 30)]
    assert_array_equal(read(tmp_path).read(), X)


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        (9, [(0, 20)]),
        (11, [(0, 20)]),
        (12, [(0, 10), (12, 22)]),
        (10.25, [(0, 10), (10.25, 20.25)]),
        (4, [(0, 10), (10, 20)]),
        (0, [(0, 10), (10, 20)]),
    ],
)
def test_joining_within_the_clocks_resolution(tmp_path, second, expected):
    recording = read(cut(tmp_path, [(0, 1000, 0), (1000, 2000, second)]))
    assert spans(recording) == expected
    assert_array_equal(recording.read(), X[:, :2000])
    assert ("overlap" in " ".join(recording.warnings)) == (second < 9)


@pytest.mark.parametrize(("first", "second"), [(600, 6), (900, 9), (630, 6), (970, 10), (0, 0)])
def test_repeated_samples_are_read_once(tmp_path, first, second):
    edf(tmp_path / "a.edf", X[:, :1000], notes=[(9.8, 0, "spike")])
    later = [(9.8 - first / 100, 0, "spike"), (12 - first / 100, 0, "wake")]
    edf(tmp_path / "b.edf", X[:, first : first + 2000], start=after(second), notes=later)
    recording = read(tmp_path)
    assert_array_equal(recording.read(), X[:, : first + 2000])
    assert spans(recording) == [(0, 20 + first / 100)]
    assert [(e.onset, e.label) for e in recording.events] == [(9.8, "spike"), (12, "wake")]
    assert "repeat" in recording.warnings[0]


def test_file_inside_another_adds_nothing(tmp_path):
    recording = read(cut(tmp_path, [(0, 2000, 0), (500, 700, 5), (2000, 3000, 20)]))
    assert spans(recording) == [(0, 30)]
    assert_array_equal(recording.read(), X)


def test_repeats_are_found_under_another_scale(tmp_path):
    edf(tmp_path / "a.edf", X[:, :1000])
    coarse = [(-98304, 98301)] * 3
    edf(tmp_path / "b.edf", np.rint(X[:, 700:] / 3), start=after(7), physical=coarse)
    assert_allclose(read(tmp_path).read(), X, atol=1.01)


@pytest.mark.parametrize("period", [10, 100])
def test_periodic_signal_is_no_repeat(tmp_path, period):
    x = np.tile(X[:, :period], 2000 // period)
    assert_array_equal(read(cut(tmp_path, [(0, 1000, 0), (1000, 2000, 10)], x)).read(), x)


def test_undated_files_are_segments_in_natural_order(tmp_path):
    for number, part in zip((1, 2, 10), np.split(X, [1000, 1030], axis=1), strict=True):
        np.save(tmp_path / f"part{number}.npy", part)
    recording = read(tmp_path, 100)
    assert spans(recording) == [(0, 10), (10, 10.3), (10.3, 30)]
    assert_array_equal(recording.read(), X)


@pytest.mark.parametrize("every", [5, 3600], ids=["abutting", "hourly"])
@pytest.mark.parametrize("change", [3600, -3600])
def test_week_of_exports_with_jitter_and_a_clock_change(tmp_path, every, change):
    """Sample 237 of the 160th file is marked in the signal, the file and a table of clock times."""
    jitter = np.random.default_rng(0).integers(0, 2, 168)
    for hour in range(168):
        x = noise(2, 500, seed=hour)
        start = after(hour * every + int(jitter[hour]) + change * (hour >= 100))
        if hour == 160:
            x[0, 237] = 9999
            moment = start + timedelta(seconds=2.37)
        notes = [(2.37, 0, "in file")] * (hour == 160)
        edf(tmp_path / "week" / f"{hour * 71 % 168}.edf", x, start=start, notes=notes)
    events = table(tmp_path / "log.csv", [["time", "label"], [moment.isoformat(), "in table"]])
    recording = read(tmp_path / "week", events=events)
    assert recording.n_samples == 168 * 500
    time = recording.times(recording.read()[0].argmax())
    assert_allclose([event.onset for event in recording.events], [time, time], rtol=0, atol=1e-6)
    # In files with shuffled names that span minutes, an hour back looks like any gap.
    assert ("clock change" in " ".join(recording.warnings)) == ((every, change) != (5, -3600))
    if every == 5:
        assert len(recording.segments) == 2


def test_hour_that_the_clock_repeats_keeps_the_order_given(tmp_path):
    x = noise(1, 3 * 3600)
    for i, second in enumerate([0, 3601, 3600]):
        edf(tmp_path / f"{i}.edf", x[:, 3600 * i : 3600 * (i + 1)], sfreq=1, start=after(second))
    recording = read(tmp_path)
    assert_array_equal(recording.read(), x)
    assert spans(recording) == [(0, 7200), (7200, 10_800)]
    assert "back an hour at 2.edf" in recording.warnings[-1]


def test_clock_that_goes_back_between_short_files_is_reported(tmp_path):
    files = cut(tmp_path, [(0, 1000, 0), (1000, 2000, 10), (2000, 3000, 20 - 3600)])
    assert "back an hour at 7.edf" in read(files).warnings[0]


@pytest.mark.parametrize("rate", [100, 256, 199.5])
def test_rate_that_changes_between_files(tmp_path, rate):
    def tones(times):
        return 20_000 + 5000 * np.sin(2 * np.pi * np.array([[7], [31]]) * times)

    for i, sfreq in enumerate([200, rate, 200]):
        x = np.rint(tones(10 * i + np.arange(10 * sfreq) / sfreq))
        edf(tmp_path / f"{i}.edf", x, sfreq=sfreq, record=2, start=after(10 * i))
    recording = read(tmp_path)
    assert (recording.sfreq, spans(recording)) == (200, [(0, 30)])
    assert "resampled" in recording.warnings[0]
    whole = recording.read()
    # The filter's ripple is 0.1 %; within its reach of a file's ends, it sees a reflection.
    inner = np.r_[0:2000, 2060:3940, 4000:6000]
    assert_allclose(whole[:, inner], tones(inner / 200), atol=5)
    assert_allclose(recording.read(2777, 3001), whole[:, 2777:3001], rtol=1e-7)


def test_downsampling_does_not_alias(tmp_path):
    fast = np.rint(10_000 * np.sin(2 * np.pi * 70 * np.arange(4000) / 400))
    recording = read(edf(tmp_path / "a.edf", [*X[:2, :1000], fast]), channels="*")
    assert recording.sfreq == 100
    assert np.abs(recording.read(50, 950)[2]).max() < 2


def test_start_and_stop_count_gaps_and_keep_times(tmp_path):
    files = cut(tmp_path, [(0, 1000, 0), (1000, 2000, 100)])
    recording = read(files, start=8, stop=103.5)
    assert spans(recording) == [(8, 10), (100, 103.5)]
    assert_array_equal(recording.read(), X[:, 800:1350])
    assert recording.parts == (Part(8, 2, 0, after(8), 8), Part(100, 3.5, 1, after(100), 0))
    assert spans(read(read(files, stop=1e9), start=50)) == [(100, 110)]
    for start, stop in [(20, 30), (110, None), (5, 5), (-1, None), (np.nan, None), (np.inf, None)]:
        with pytest.raises(InputError, match="--start"):
            read(files, start=start, stop=stop)


def test_digest_follows_content_not_paths(tmp_path):
    first = read(edf(tmp_path / "a.edf", X, ["ch1", "ch2", "ch3"])).digest()
    assert read(X, 100).digest() == first
    changed = X.copy()
    changed[2, 1777] += 1
    others = [read(changed, 100), read(X, 101), read(X, 100, reference="average")]
    assert len({first, *(other.digest() for other in others)}) == 4


@pytest.mark.parametrize(
    ("typed", "onset", "warned"),
    [("2024-03-09 07:00:01-05:00", 1, 0), ("2024-03-09 12:00:01", 1, 1), ("12:00:01", 1, 1)],
)
def test_a_diary_without_a_zone_beside_a_utc_header(tmp_path, typed, onset, warned):
    path = blackrock(tmp_path / "a.ns2", [(0, X)])
    recording = read(path, events=table(tmp_path / "diary.csv", [["onset"], [typed]]))
    assert [event.onset for event in recording.events] == [onset]
    assert ["UTC" in warning for warning in recording.warnings] == [True] * warned


def test_utc_beside_a_header_without_a_zone(tmp_path):
    path = edf(tmp_path / "a.edf", X, start=after(60))
    diary = table(tmp_path / "diary.csv", [["onset"], ["2024-03-09T12:01:01Z"]])
    assert "events are in UTC" in read(path, events=diary).warnings[0]
    other = blackrock(tmp_path / "a.ns1", [(0, X)], period=300)
    assert "clocks are UTC" in read([path, other]).warnings[0]


@pytest.mark.parametrize(
    ("names", "day", "warned"),
    [
        (["p-1", "p-2", "p-10"], (2024, 3, 9), False),
        (["p-2", "p-1", "p-3"], (2024, 3, 9), True),
        (["rest", "task", "nap"], (2024, 3, 9), False),
        (["rest", "task", "nap"], (2016, 1, 1), True),
        (["p-1", "p-2", "p-3"], (1985, 1, 1), True),
    ],
)
def test_files_that_all_carry_one_date(tmp_path, names, day, warned):
    for hour, name in enumerate(names):
        edf(tmp_path / f"{name}.edf", noise(2, 500, hour), start=datetime(*day, 5 * hour))
    for anonymize in (False, True):
        assert ("one date" in " ".join(read(tmp_path, anonymize=anonymize).warnings)) == warned


def test_dated_events_go_by_the_nearest_file_s_clock(tmp_path):
    """The second file overlaps the first with other samples, so later ones lie 6 s late."""
    files = cut(tmp_path, [(0, 1000, 0), (1000, 2000, 4), (2000, 3000, 100)])
    rows = [["onset"], *([after(second)] for second in (5, 10, 20, 99, 105))]
    events = read(files, events=table(tmp_path / "diary.csv", rows)).events
    assert [event.onset for event in events] == [5, 16, 26, 105, 111]
