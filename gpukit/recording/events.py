"""Tables of events, and what labels mean."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.axis import Axis, from_stored, has_pauses, own_at
from gpukit.recording.clock import UNITS
from gpukit.recording.diary import DURATION, END, ONSET, Diary, is_time
from gpukit.recording.hypnogram import is_stage, listed_stages, with_lengths
from gpukit.recording.model import Event
from gpukit.recording.names import listing
from gpukit.recording.source import MAX_SECONDS, InputFile
from gpukit.recording.tables import TextTable, is_comment, number, read_table, readings_of

_COLUMNS = {
    "onset": f"onset({UNITS})? ({ONSET})(in)?({UNITS})? secs? seconds?",
    "date": "date (start|onset|seizure)date datum day",
    "end": f"({END})(in)?({UNITS})?",
    "duration": f"({DURATION})(in)?({UNITS})?",
    "label": "trialtype labels? description annotations? events?(type|name)? (sleep)?stage state "
    "behaviou?r condition name (seizure)?type text markers? comments? notes? value code",
    "channel": "channels? ch(an|annel)?names? contacts? electrodes?",
}
_BAD = re.compile(r"(^|/)(BAD|[Bb]ad($|[^a-z]))")


def is_bad(label: str) -> bool:
    """Whether a label marks bad data: ``BAD_motion``, ``bad``, BrainVision's ``Bad Interval``."""
    return bool(_BAD.search(label))


def holes_of(source: InputFile) -> list[tuple[int, float, float]]:
    """Where one channel alone is bad. Such labels end in ``@@name``, as MNE writes them."""
    numbers = {channel.name: number for number, channel in enumerate(source.channels)}
    return [
        (numbers[name], event.onset, event.onset + event.duration)
        for event in source.events
        if is_bad(event.label) and (name := event.label.partition("@@")[2] or None) in numbers
    ]


def read_file_events(path: Path, source: InputFile, warnings: list[str]) -> list[Event]:
    """One file's own table of events, in that file's own seconds.

    Converters write onset = sample / rate, which skips pauses; some copy the file's own seconds.
    """
    axis = Axis([source], [0.0], source.channels[0].sfreq)
    events = read_events(path, axis, warnings)
    warnings += sorted(axis.doubts)
    table = has_pauses(source) and read_table(path, _COLUMNS | {"sample": "sample"}, "onset")
    if not table or any(number(row["onset"]) is None for _, row in table.rows):
        return events
    moved = [from_stored(event, source) for event in events]
    samples = [number(row.get("sample", "")) or 0.0 for _, row in table.rows]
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
    if (table := read_table(path, _COLUMNS, "onset")) is None:
        if stages := listed_stages(path, axis, warnings):
            return stages
        table = _headless(path)
    if untimed := [str(line) for line, row in table.rows if not row["onset"] and any(row.values())]:
        warnings.append(f"Events without an onset are left out (lines {listing(untimed, 4)}).")
    table = replace(table, rows=[(line, row) for line, row in table.rows if row["onset"]])
    diary = Diary(table, axis, warnings)
    onsets = diary.times("onset")
    ends = diary.times("end", onsets) if "end" in table.headings else [math.nan] * len(onsets)
    events = []
    for (line, row), onset, end, length in zip(
        table.rows, onsets, ends, diary.lengths(), strict=True
    ):
        duration = length if not math.isnan(length) else 0.0 if math.isnan(end) else end - onset
        if not (0 <= duration < MAX_SECONDS and abs(onset) < MAX_SECONDS):
            raise table.error(line, "the event ends before it begins, or lies centuries away")
        events += [Event(onset, duration, label) for label in _labels(row)]
    if any(row.get("duration") or row.get("end") for _, row in table.rows):
        return events
    return with_lengths(events, table.headings.get("label", ""), axis.end)


def _labels(row: dict[str, str]) -> list[str]:
    """A row's label; for a bad mark that names channels, one for each, ending in ``@@name``."""
    label, names = row.get("label") or "event", row.get("channel", "")
    if not is_bad(label) or "@@" in label or names.lower() in ("", "all", "*", "0"):
        return [label]
    return [f"{label}@@{name.strip()}" for name in re.split("[,;:|]", names) if name.strip()]


def _headless(path: Path) -> TextTable:
    """Rows of onset, perhaps duration, and label. Only a hypnogram may have lines above them."""
    rows, separator = next(readings_of(path))
    rows = [(line, row) for line, row in rows if not is_comment(row)]
    top = next((at for at, (_, row) in enumerate(rows) if is_time(row[0])), 0)
    if all(len(row) == 2 and is_stage(row[1]) for _, row in rows[top : top + 3]):
        rows = rows[top:]
    first = rows[0][1] if rows else [""]
    if not is_time(first[0]) or not 2 <= len(first) <= 3:
        raise InputError(
            f"{path.name} has no column called 'onset'. A table of events needs that, in seconds "
            "or by the clock, and may have 'duration' and 'label'."
        )
    roles = ["onset", "duration", "label"] if len(first) == 3 else ["onset", "label"]
    cells = [(line, dict(zip(roles, row, strict=False))) for line, row in rows]
    return TextTable(path.name, separator, {"onset": "onset"}, cells)
