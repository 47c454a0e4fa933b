"""Tables of events, and what labels mean."""

import math
import re
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.axis import Axis, from_stored, has_pauses, own_at
from gpukit.recording.clock import UNITS, moments_of, seconds_in, seconds_of
from gpukit.recording.model import Event
from gpukit.recording.names import listing
from gpukit.recording.source import MAX_SECONDS, Source
from gpukit.recording.tables import (
    Table,
    filled_rows,
    heading,
    is_comment,
    read_table,
    sniff,
    word_of,
)

_ONSET = "onset(time)?|start(time)?|begin|datetime|timestamp|(clock|elapsed)(time)?|time|t|from"
_END = "end(time)?|stop(time)?|offset|to"
_DURATION = "duration|dur|length"
_COLUMNS = {
    "onset": f"onset({UNITS})? ({_ONSET})(in)?({UNITS})? secs? seconds?",
    "date": "date startdate day",
    "end": f"({_END})(in)?({UNITS})?",
    "duration": f"({_DURATION})(in)?({UNITS})?",
    "label": "trialtype labels? description annotations? events?(type|name)? (sleep)?stage state "
    "behaviou?r condition name type text markers? comments? notes? value code",
}
_STAGE = re.compile(r"(sleep[ _]stage[ _])?(w|wake|n?[0-5]|s[1-4]|r|rem|m|mt|\?|-1)", re.I)
_EPOCH_SECONDS = 30.0
_DAY = 86_400.0
_BAD = re.compile(r"(^|/)(BAD|[Bb]ad($|[^a-z]))")


def is_bad(label: str) -> bool:
    """Whether a label marks bad data: ``BAD_motion``, ``bad``, BrainVision's ``Bad Interval``."""
    return bool(_BAD.search(label))


def holes_of(source: Source) -> list[tuple[int, float, float]]:
    """Where one channel alone is bad. Such labels end in ``@@name``, as MNE writes them."""
    numbers = {channel.name: number for number, channel in enumerate(source.channels)}
    return [
        (numbers[name], event.onset, event.onset + event.duration)
        for event in source.events
        if is_bad(event.label) and (name := event.label.partition("@@")[2] or None) in numbers
    ]


def read_file_events(path: Path, source: Source, warnings: list[str]) -> list[Event]:
    """One file's own table of events, in that file's own seconds.

    Converters write onset = sample / rate, which skips pauses; some copy the file's own seconds.
    """
    axis = Axis([source], [0.0], source.channels[0].sfreq)
    events = read_events(path, axis, warnings)
    warnings += sorted(axis.doubts)
    table = has_pauses(source) and read_table(path, _COLUMNS | {"sample": "sample"}, "onset")
    if not table or any(":" in row["onset"] for _, row in table.rows):
        return events
    moved = [from_stored(event, source) for event in events]
    samples = [table.dialect.number(row.get("sample", "")) or 0.0 for _, row in table.rows]
    sampled = [own_at(source, n / axis.sfreq) for n in samples if abs(n) < MAX_SECONDS]

    def support(reading: list[Event]) -> list[int]:
        """How many onsets meet a marker, lie within the file, and meet their `sample`."""
        onsets = np.round([event.onset * axis.sfreq for event in reading])
        marked, counted = (
            np.isin(onsets, np.round(np.array(times) * axis.sfreq)).sum()
            for times in ([event.onset for event in source.events], sampled)
        )
        return [marked, (onsets <= source.span * axis.sfreq).sum(), counted]

    if support(events) <= support(moved):
        return moved
    warnings.append("the onsets in its table of events seem to count its pauses, and are read so.")
    return events


def read_events(path: Path, axis: Axis, warnings: list[str]) -> list[Event]:
    """Events from a table of onsets, in seconds or by the clock; or from a list of sleep stages."""
    table = read_table(path, _COLUMNS, "onset") or _headless(path, warnings)
    rows = [(line, row) for line, row in table.rows if row["onset"]]
    if untimed := [str(line) for line, row in table.rows if not row["onset"] and any(row.values())]:
        warnings.append(f"Events without an onset are left out (lines {listing(untimed, 4)}).")
    onsets = _times(table, "onset", rows, axis)
    ends = _times(table, "end", rows, axis, onsets) if "end" in table.headings else None
    events = []
    for at, (line, row) in enumerate(rows):
        cell = row.get("duration", "")
        if (duration := seconds_of(cell) if cell.count(":") == 2 or "." in cell else None) is None:
            unit = _unit(table.headings.get("duration", ""), _DURATION, axis)
            duration = table.number(line, cell) * unit
        if math.isnan(duration):
            duration = 0.0 if ends is None or math.isnan(ends[at]) else ends[at] - onsets[at]
        if not (0 <= duration < MAX_SECONDS and abs(onsets[at]) < MAX_SECONDS):
            raise table.error(line, "the event ends before it begins, or lies centuries away")
        events.append(Event(onsets[at], duration, row.get("label") or "event"))
    return events


def _unit(column: str, stems: str, axis: Axis) -> float:
    if heading(column)[1].lower().startswith("sample"):
        return 1 / axis.sfreq
    return seconds_in(column, stems) or 1.0


def _times(
    table: Table,
    role: str,
    rows: list[tuple[int, dict[str, str]]],
    axis: Axis,
    onsets: list[float] | None = None,
) -> list[float]:
    """A column of times as seconds on the axis; NaN for empty cells."""
    column = table.headings[role]
    cells = [
        f"{row['date']} {row[role]}"
        if row.get("date") and seconds_of(row[role]) is not None
        else row[role]
        for _, row in rows
    ]
    if any(seconds_of(cell) is not None for cell in cells):
        readings = [seconds_of(cell) if cell else math.nan for cell in cells]
        if None in readings:
            raise table.error(
                rows[readings.index(None)][0], "the time is not h:mm:ss, as others are"
            )
        return _clock_or_elapsed(table, column, [r or 0.0 for r in readings], axis, onsets)
    if not any(":" in cell or moments_of(cell) for cell in cells):
        unit = _unit(column, f"{_ONSET}|{_END}", axis)
        return [table.number(row[0], cell) * unit for row, cell in zip(rows, cells, strict=True)]
    times = []
    for at, ((line, _), cell) in enumerate(zip(rows, cells, strict=True)):
        time_ = _dated(table, line, cell, axis) if cell else math.nan
        if onsets and time_ < onsets[at] and rows[at][1].get("date"):
            time_ += _DAY  # The row's date is that of its onset.
        times.append(time_)
    return times


def _dated(table: Table, line: int, cell: str, axis: Axis) -> float:
    moments = moments_of(cell)
    if not moments:
        raise table.error(line, f"{cell[:40]!r} is not a date and time such as 2024-03-09 12:00:05")
    since_1970 = (moments[0].replace(tzinfo=None) - datetime(1970, 1, 1)).total_seconds()
    # MNE dates annotations from 1970 when their recording has no date.
    if 0 <= since_1970 <= axis.end and (axis.start_time is None or axis.start_time.year != 1970):
        return since_1970
    if axis.start_time is None:
        raise table.error(line, "the recording has no start time, so give onsets in seconds")
    times = sorted(map(axis.time_at, moments), key=lambda t: max(-t, t - axis.end, 0))
    if len(times) > 1 and 0 <= times[1] <= axis.end:
        raise table.error(line, f"{cell!r} fits with day or month first; write it as YYYY-MM-DD")
    return times[0]


def _clock_or_elapsed(
    table: Table, column: str, readings: list[float], axis: Axis, onsets: list[float] | None
) -> list[float]:
    """Read h:mm:ss as times of day or as time since the start, whichever fits the recording."""
    if axis.start_time is None or "elapsed" in word_of(column):
        return readings
    midnight = datetime.combine(axis.start_time, time())
    clocked, floor = [], -1.0
    for at, reading in enumerate(readings):
        if math.isnan(reading) or (onsets and not onsets[at] < MAX_SECONDS):
            clocked.append(reading)
            continue
        # The first such time of day: in a long recording, the first since the row above.
        floor = onsets[at] if onsets else floor if axis.end > _DAY else -1.0
        days = range(max(int(floor // _DAY), 0), max(int(floor // _DAY), 0) + 3)
        times = [axis.time_at(midnight + timedelta(day, reading)) for day in days]
        floor = next((t for t in times if t >= floor), times[-1])
        clocked.append(floor)
    fit, fit_elapsed = (sum(t <= axis.end for t in times) for times in (clocked, readings))
    if "clock" in word_of(column) or fit > fit_elapsed or axis.start_time.time() == time():
        return clocked
    if fit < fit_elapsed or not fit:
        return readings
    raise InputError(
        f"{table.dialect.path.name}: the times under {column!r} fit the recording both as times of "
        "day and as time since its start. Call the column 'clock' or 'elapsed', or add the date."
    )


def _headless(path: Path, warnings: list[str]) -> Table:
    """Rows of onset, perhaps duration, and label; or one sleep stage a row."""
    dialect = sniff(path)
    rows = [(line, row) for line, row in filled_rows(dialect) if not is_comment(row)]
    stages = [(line, " ".join(row).strip()) for line, row in rows]
    if len(stages) > 1 and all(_STAGE.fullmatch(stage) for _, stage in stages[1:]):
        stages = stages[not _STAGE.fullmatch(stages[0][1]) :]
        warnings.append(f"A list of sleep stages is read as epochs of {_EPOCH_SECONDS:g} s from 0.")
        cells = [
            (
                line,
                {
                    "onset": f"{at * _EPOCH_SECONDS:.0f}",
                    "duration": f"{_EPOCH_SECONDS:.0f}",
                    "label": stage,
                },
            )
            for at, (line, stage) in enumerate(stages)
        ]
        return Table(dialect, {"onset": "onset"}, cells)
    first = rows[0][1] if rows else [""]
    timed = dialect.number(first[0]) is not None or moments_of(first[0]) or ":" in first[0][:3]
    if not timed or not 2 <= len(first) <= 3:
        raise InputError(
            f"{path.name} has no column called 'onset'. A table of events needs that, in seconds "
            "or by the clock, and may have 'duration' and 'label'."
        )
    roles = ["onset", "duration", "label"] if len(first) == 3 else ["onset", "label"]
    cells = [(line, dict(zip(roles, row, strict=False))) for line, row in rows]
    return Table(dialect, {"onset": "onset"}, cells)
