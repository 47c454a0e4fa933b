"""Signals in text tables. One pass checks every cell; blocks of lines are then parsed on demand."""

import io
import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording import source, tables
from gpukit.recording.clock import DAY, moments_of, seconds_in, seconds_of
from gpukit.recording.decoding import lines_of
from gpukit.recording.exclusions import not_neural
from gpukit.recording.formats import text_head as top
from gpukit.recording.formats.arrays import LAYOUTS, Shape, Sliced, orient, plain_channels
from gpukit.recording.formats.binary import transposed
from gpukit.recording.formats.cache import cached
from gpukit.recording.formats.timestamps import from_time_column
from gpukit.recording.names import listing
from gpukit.recording.source import MAX_CHANNELS, Hints, InputFile, NoRecording, unbroken
from gpukit.recording.units import microvolts_in

Floats = NDArray[np.float64]
_BLOCK_CELLS = 2**17
_TIME_HINT = re.compile(r"time|clock|sec|[ _(\[]m?s[)\]]?$", re.I)
_COUNTER = r"|index|idx|samples?(index|number|no)?|unnamed0|counter|frame"


@dataclass
class Notes:
    """The lines that hold no sample, each column's first word, and each row's first cell."""

    skipped: list[str] = field(default_factory=list)
    words: dict[int, str] = field(default_factory=dict)
    fronts: list[str] = field(default_factory=list)


def _clock_seconds(cell: str) -> float | None:
    """Seconds of a time of day, or of a date, whose day counts only if the year comes first."""
    for moment in moments_of(cell):
        day = moment.replace(2020, 1, 1) if not cell[:4].isdigit() else moment
        return (day.replace(tzinfo=None) - datetime(2020, 1, 1)).total_seconds()
    return seconds_of(cell)


def _all_numbers(head: top.Head, lines: list[str]) -> Floats | None:
    """The values, if every line is a full row of numbers; pandas reads those quickly."""
    import pandas as pd

    width, (mark, *others) = len(head.names), set(head.marks)
    if others or width > 64 * len(lines) or "w" in map(top.kind_of, head.row):
        return None
    with suppress(ValueError, OverflowError, IndexError):
        text, sep = io.StringIO("".join(lines)), head.separator.replace(" ", r"\s+")
        values = pd.read_csv(text, sep=sep, header=None, decimal=mark, dtype=float).to_numpy()
        full = np.isfinite(values[:, [head.clock or 0, width - 1]]).all() and len(values) == len(
            lines
        )
        if full and np.isnan(values[:, width:]).all() and not np.isinf(values).any():
            return values[:, :width]
    return None


def _parse(head: top.Head, lines: list[str], first: int, ends: bool, notes: Notes) -> Floats:
    """The values (rows, columns) of the lines from `first` on. A word is infinite."""
    width, name, room = len(head.names), head.path.name, max(MAX_CHANNELS - len(notes.fronts), 0)
    if (values := _all_numbers(head, lines)) is not None:
        notes.fronts += [line.split(head.separator, 1)[0] for line in lines[:room]]
        return values
    readers: list[Callable[[str], float | None]] = [
        partial(tables.number, mark=mark) for mark in head.marks
    ]
    if head.clocked:
        readers[head.clock or 0] = _clock_seconds
    rows = [(at, tables.split(line, head.separator)) for at, line in enumerate(lines, first)]
    notes.skipped += [str(at) for at, row in rows if len(row) > 1 and not any(row)]
    rows, table = [(at, row) for at, row in rows if any(row)], []
    for at, row in rows:
        cut = len(row) < width and ends and at == rows[-1][0]
        wordy = "n" not in map(top.kind_of, row) and not all(map(tables.is_missing, row))
        if cut or wordy or tables.is_comment(row):
            notes.skipped.append(str(at))
            continue
        if len(row) < width or tables.filled_width(row) > width:
            raise InputError(f"{name}, line {at}: it has {len(row)} cells, not {width}.")
        found = [read(cell) for read, cell in zip(readers, row, strict=False)]
        if head.clock is not None and tables.is_missing(row[head.clock]):
            raise InputError(f"{name}, line {at}: its time is missing.")
        for column in (i for i, value in enumerate(found) if value is None):
            notes.words.setdefault(column, f"line {at}: {row[column][:40]!r}")
        table.append([np.inf if v is None else v if abs(v) < np.inf else np.nan for v in found])
        notes.fronts += row[:1] * bool(room)
    return np.array(table, np.float64).reshape(-1, width)


@dataclass(frozen=True)
class TextRows:
    """A table's `columns`. Block i begins at file position `positions[i]` and row `firsts[i]`."""

    head: top.Head
    positions: list[int]
    firsts: list[int]
    columns: Sequence[int]

    @property
    def size(self) -> int:
        """Lines in a block."""
        return max(_BLOCK_CELLS // len(self.head.names), 2)

    def parse(self, block: int, notes: Notes) -> tuple[Floats, int]:
        """A block's values, and the file position after it: 0 at the end."""
        lines, after = lines_of(self.head.path, self.positions[block], self.size)
        return _parse(self.head, lines, self.head.line + block * self.size, not after, notes), after

    def _values(self, block: int) -> Floats:
        return self.parse(block, Notes())[0]

    def read(self, picks: Sequence[int], start: int, stop: int) -> Floats:
        low, high = bisect_right(self.firsts, start) - 1, bisect_left(self.firsts, stop)
        path, places = self.head.path, self.positions
        blocks = [cached(path, places[i], partial(self._values, i)) for i in range(low, high)]
        rows = np.concatenate(blocks, dtype=np.float64)[
            start - self.firsts[low] : stop - self.firsts[low]
        ]
        return transposed(rows, [self.columns[pick] for pick in picks])


def _scan(head: top.Head, notes: Notes) -> tuple[TextRows, Floats, NDArray[np.bool_]]:
    """The rows, the time column or else the first in full, and which columns are text."""
    width, start = len(head.names), lines_of(head.path, 0, head.line - 1)[1]
    rows, balance = TextRows(head, [start], [0], range(width)), np.zeros(width)
    leading: list[Floats] = []
    while not leading or rows.positions[-1]:
        values, after = rows.parse(len(leading), notes)
        cached(head.path, rows.positions[-1], values.copy)
        rows.positions.append(after)
        rows.firsts.append(rows.firsts[-1] + len(values))
        leading.append(values[:, head.clock or 0].copy())
        balance += 4 * np.isinf(values).sum(axis=0) - np.isfinite(values).sum(axis=0)
    for column, word in notes.words.items():
        if balance[column] <= 0 or column == head.clock:
            raise InputError(f"{head.path.name}, {word} is not a number. Leave a lost cell empty.")
    return rows, np.concatenate(leading), balance > 0


def _is_ramp(values: Floats) -> bool:
    """Whether a column rises in even steps, but for a few gaps, as no signal does."""
    if len(values) < 9 or not np.isfinite(values).all() or (steps := np.diff(values)).min() <= 0:
        return False
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.4) > 0.9)


def _name_and_unit(cell: str, below: str) -> tuple[str, str]:
    name, unit = tables.heading(cell)
    if not unit and (suffix := re.fullmatch(r"(.+)[ _/]([muµμn]V)", name)):
        name, unit = suffix[1], suffix[2]
    return (name, unit) if microvolts_in(unit) else (cell.lstrip("#%").strip(), below)


def read_text_signal(path: Path, hints: Hints) -> InputFile:
    """Open a table with a column for each channel, or a row for each."""
    head, notes = top.read_head(path), Notes()
    names, units, clock = head.names, head.units, head.clock
    rows, times, is_text = _scan(head, notes)
    count, layout, start_time = len(times), hints.layout, None
    if layout is None and clock is None and (not any(names) or top.is_numbering(names[1:])):
        shape = orient((count, int((~is_text).sum()) or 1), float, path.name, None)
        layout = LAYOUTS[shape.time_axis == 0]
    if count and layout == LAYOUTS[0] and not is_text[1:].all():
        # pandas puts its index under an empty heading.
        named = bool(is_text[0] or (any(names) and not names[0]))
        values = rows.read([i for i in range(named, len(names)) if not is_text[i]], 0, count).T
        source.check_channel_count(count, path.name)
        names, units = notes.fronts if named else [""] * count, [""] * count
        timed = top.time_among(names[:1]) == 0 or (not names[0] and _is_ramp(values[0]))
        clock, times, count = 0 if timed and count > 1 else None, values[0], values.shape[1]
        kept, is_text = list(range(clock == 0, len(values))), np.zeros(len(values), bool)
        samples: Sliced | TextRows = Sliced(values[kept], Shape(len(kept), count, 1, 0, 2))
    else:
        counters = {
            i for i, n in enumerate(names) if n and re.fullmatch(_COUNTER, tables.word_of(n))
        }
        suspect = not names[0] or 0 in counters or _TIME_HINT.search(names[0])
        if clock is None and suspect and _is_ramp(times):
            clock = None if _is_ramp(rows.read([-1], 0, min(count, rows.size))[0]) else 0
        counters |= {0} if clock and not names[0] else set()
        kept = [i for i in range(len(names)) if i != clock and i not in counters]
        samples = replace(rows, columns=kept)
    if not count or is_text[kept].all():
        raise NoRecording(f"{path.name} holds no recording: it has no column of signal values.")
    sfreq, stretches = head.sfreq or hints.sfreq, None
    if clock is not None:
        unit = seconds_in(names[clock], top.TIME) or seconds_in(f"t ({units[clock]})", top.TIME)
        if head.clocked:
            start_time = moments[0] if len(moments := moments_of(head.row[clock])) == 1 else None
            # A time of day starts again at midnight.
            times, unit = times + DAY * np.cumsum(np.diff(times, prepend=times[0]) < -DAY / 2), 1.0
        sfreq, stretches = from_time_column(times, unit, sfreq, path.name)
    sfreq = source.rate_of(sfreq, hints, path.name)
    source.check_channel_count(len(kept), path.name)
    labels, own = zip(*(_name_and_unit(names[i], units[i]) for i in kept), strict=True)
    channels = plain_channels(len(kept), sfreq, labels, own)
    for channel, column in zip(channels, kept, strict=True):
        channel.rejected = not_neural("text") if is_text[column] else None
    skipped = f"lines without a full sample are passed over ({listing(notes.skipped, 4)})."
    return InputFile(
        path,
        channels,
        stretches or unbroken(count, sfreq),
        samples,
        start_time=start_time,
        warnings=[skipped] * bool(notes.skipped),
    )
