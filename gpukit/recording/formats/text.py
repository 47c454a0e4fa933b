"""Signals in CSV, TSV and other text tables.

One pass checks every cell and notes where each block of rows begins; blocks are parsed on demand.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, time
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording.clock import UNITS, moments_of, seconds_in, seconds_of
from gpukit.recording.formats.arrays import LAYOUTS, Shape, Sliced, orient, plain_channels
from gpukit.recording.formats.binary import turned
from gpukit.recording.formats.cache import cached
from gpukit.recording.formats.text_head import Head, filled_width, is_numbering, read_head
from gpukit.recording.formats.timestamps import from_time_column
from gpukit.recording.names import listing
from gpukit.recording.source import (
    Hints,
    NoRecording,
    Source,
    Stretch,
    check_channel_count,
    rate_of,
)
from gpukit.recording.tables import Dialect, heading, is_comment, is_missing, sniff, word_of
from gpukit.recording.units import microvolts_in

_BLOCK_CELLS = 2**17
_DAY = 86_400.0
_EPOCH = datetime(2020, 1, 1).toordinal()
_TIME = r"timestamps?|datetime|elapsedtime|elapsed|times?|t|zeit|temps|tiempo"
_TIME_HINT = re.compile(r"time|clock|sec|[ _(\[]m?s[)\]]?$", re.I)
_COUNTER = r"|index|idx|samples?(index|number|no)?|unnamed0|counter|frame"


@dataclass(frozen=True)
class TextRows:
    """A table's values. Block i has `size` rows, and begins at `positions[i]`."""

    dialect: Dialect
    width: int
    size: int
    positions: tuple[int, ...]
    columns: tuple[int, ...]

    def read(self, picks: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        first = start // self.size
        blocks = [
            cached(self.dialect.path, (self.width, at), partial(self._block, at))
            for at in self.positions[first : (stop - 1) // self.size + 1]
        ]
        rows = np.concatenate(blocks)[start - first * self.size : stop - first * self.size]
        return turned(rows, [self.columns[pick] for pick in picks])

    def _block(self, position: int) -> NDArray[np.float64]:
        with self.dialect.open() as file:
            file.seek(position)
            rows = _value_rows(self.dialect, enumerate(self.dialect.rows(file)), self.width, [])
            return _values(self.dialect, [row for _, row in islice(rows, self.size)])[0]


def _has_number(dialect: Dialect, row: Sequence[str]) -> bool:
    return any(not is_missing(cell) and dialect.number(cell) is not None for cell in row)


def _value_rows(
    dialect: Dialect, rows: Iterable[tuple[int, list[str]]], width: int, skipped: list[int]
) -> Iterator[tuple[int, list[str]]]:
    """Rows of `width` cells with their line numbers. Lines that hold no sample go to `skipped`."""
    for line, row in rows:
        if not filled_width(row):
            skipped += [line] * (len(row) > 1)
        elif not (_has_number(dialect, row) or all(map(is_missing, row))) or is_comment(row):
            skipped.append(line)
        elif len(row) < width or filled_width(row) > width:
            if len(row) < width and not any(filled_width(later) for _, later in rows):
                skipped.append(line)
                return
            raise InputError(
                f"{dialect.path.name}, line {line}: it has {len(row)} cells, but the table has "
                f"{width} columns."
            )
        else:
            yield line, row[:width]


def _values(
    dialect: Dialect, rows: list[list[str]]
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The cells as numbers, and which of them are text."""
    if not dialect.decimal_comma:
        with suppress(ValueError):
            values = np.array(rows, np.float64)
            return values, np.zeros(values.shape, bool)
    cells = np.array([[dialect.number(cell) for cell in row] for row in rows], object)
    return cells.astype(np.float64), np.equal(cells, np.array(None))


def _time_column(head: Head) -> int | None:
    if head.names is None:
        return 0 if head.clocked else None
    pattern = f"({_TIME})(in)?({UNITS})?|secs?|seconds?|ms"
    # "T" and "TS" may be contacts anywhere but in front.
    found = [i for i, name in enumerate(head.names) if re.fullmatch(pattern, word_of(name))]
    found = [i for i in found if i == 0 or len(word_of(head.names[i])) > 3]
    return found[0] if found else 0 if head.clocked else None


def _clock_seconds(cells: list[str], name: str) -> NDArray[np.float64]:
    """Seconds of times of day, or of dates, whose day counts only if the year comes first."""
    seconds = []
    for cell in cells:
        if (value := seconds_of(cell)) is None:
            if not (moments := moments_of(cell)):
                raise InputError(f"{name}: {cell[:40]!r} in its time column is not a time.")
            moment = moments[0].replace(tzinfo=None)
            day = moment.toordinal() - _EPOCH if len(moments) == 1 and cell[:4].isdigit() else 0
            value = day * _DAY + (moment - datetime.combine(moment, time())).total_seconds()
        seconds.append(value)
    return np.array(seconds)


@dataclass(frozen=True)
class Scan:
    """What one pass found. `leading` is the time column, or else the first, in full."""

    samples: TextRows
    leading: NDArray[np.float64]
    first_row: list[str]
    is_text: NDArray[np.bool_]
    warnings: list[str]


def _scan(dialect: Dialect, head: Head, clock: int | None) -> Scan:
    name, size = dialect.path.name, max(_BLOCK_CELLS // head.width, 1)
    positions, leading = [head.start], []
    first_row: list[str] = []
    skipped: list[int] = []
    numbers, words = np.zeros((2, head.width), np.int64)
    examples: dict[int, str] = {}
    with dialect.open() as file:
        file.seek(head.start)
        rows = _value_rows(dialect, enumerate(dialect.rows(file), head.line), head.width, skipped)
        while block := list(islice(rows, size)):
            lines, cells = map(list, zip(*block, strict=True))
            values, text = _values(dialect, cells)
            cached(dialect.path, (head.width, positions[-1]), values.copy)
            positions.append(file.tell())
            first_row = first_row or cells[0]
            numbers += np.isfinite(values).sum(axis=0)
            words += text.sum(axis=0)
            for column in np.flatnonzero(text.any(axis=0)).tolist():
                at = int(text[:, column].argmax())
                examples.setdefault(column, f"line {lines[at]}: {cells[at][column][:40]!r}")
            if (
                clock is not None
                and not (timed := np.isfinite(values[:, clock]) | text[:, clock]).all()
            ):
                raise InputError(f"{name}, line {lines[timed.argmin()]}: its time is missing.")
            if clock is not None and dialect.number(first_row[clock]) is None:
                leading.append(_clock_seconds([row[clock] for row in cells], name))
            else:
                leading.append(values[:, clock or 0].copy())
    if not leading:
        raise NoRecording(f"{name} holds no recording: it has no rows of numbers.")
    is_text = 4 * words > numbers
    if stray := [example for column, example in examples.items() if not is_text[column]]:
        raise InputError(f"{name}, {stray[0]} is not a number. Leave the cell empty if it is lost.")
    lines_text = listing([str(line) for line in skipped], 4)
    warnings = [f"lines without a full sample are passed over ({lines_text})."] * bool(skipped)
    samples = TextRows(dialect, head.width, size, tuple(positions), tuple(range(head.width)))
    return Scan(samples, np.concatenate(leading), first_row, is_text, warnings)


def _is_ramp(values: NDArray[np.float64]) -> bool:
    """Whether a column rises in even steps, but for a few gaps, as no signal does."""
    steps = np.diff(values)
    if len(steps) < 8 or not (steps > 0).all():
        return False
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.4) > 0.9)


def _channels_in_rows(dialect: Dialect, head: Head, scan: Scan, hints: Hints) -> Source:
    """A table with a row for each channel, perhaps named in front, perhaps with a row of times."""
    # pandas puts its index under an empty heading.
    name, named = dialect.path.name, bool(scan.is_text[0] or (head.names and not head.names[0]))
    columns = [i for i in range(named, head.width) if not scan.is_text[i]]
    values = scan.samples.read(columns, 0, len(scan.leading)).T
    check_channel_count(len(values), name)
    with dialect.open() as file:
        file.seek(head.start)
        rows = _value_rows(dialect, enumerate(dialect.rows(file)), head.width, [])
        names = [row[0] if named else "" for _, row in rows]
    sfreq, stretches = head.sfreq or hints.sfreq, None
    timed = re.fullmatch(f"({_TIME})({UNITS})?", word_of(names[0]))
    if len(values) > 1 and (timed or (not names[0] and _is_ramp(values[0]))):
        sfreq, stretches = from_time_column(values[0], seconds_in(names[0], _TIME), sfreq, name)
        names, values = names[1:], values[1:]
    sfreq = rate_of(sfreq, hints, name)
    labels, units = zip(*map(_name_and_unit, names), strict=True)
    return Source(
        name=name,
        path=dialect.path,
        channels=plain_channels(len(values), sfreq, labels, units),
        stretches=stretches or [Stretch(0.0, 0.0, len(columns) / sfreq)],
        samples=Sliced(values, Shape(len(values), len(columns), 1, 0, 2)),
        warnings=scan.warnings,
    )


def _name_and_unit(cell: str) -> tuple[str, str]:
    name, unit = heading(cell)
    if not unit and (suffix := re.fullmatch(r"(.+)[ _/]([muµμn]V)", name)):
        name, unit = suffix[1], suffix[2]
    return (name, unit) if microvolts_in(unit) else (cell.strip().lstrip("#%").strip(), "")


def read_text_signal(path: Path, hints: Hints) -> Source:
    """Open a table with a column for each channel, or a row for each."""
    dialect = sniff(path)
    head = read_head(dialect)
    clock = _time_column(head)
    scan = _scan(dialect, head, clock)
    count = len(scan.leading)
    layout = hints.layout
    if layout is None and clock is None and (head.names is None or is_numbering(head.names[1:])):
        shape = orient((count, int((~scan.is_text).sum()) or 1), float, path.name, None)
        layout = LAYOUTS[shape.time_axis == 0]
    if layout == LAYOUTS[0] and not scan.is_text[1:].all():
        return _channels_in_rows(dialect, head, scan, hints)
    check_channel_count(head.width, path.name)
    names = head.names or [""] * head.width
    counters = {i for i, n in enumerate(names) if n and re.fullmatch(_COUNTER, word_of(n))}
    suspect = not names[0] or 0 in counters or _TIME_HINT.search(names[0])
    if clock is None and suspect and _is_ramp(scan.leading):
        last = scan.samples.read([head.width - 1], 0, min(count, scan.samples.size))[0]
        clock = None if _is_ramp(last) else 0
    counters |= {0} if clock and not names[0] else set()
    columns = [i for i in range(head.width) if i != clock and i not in counters]
    if scan.is_text[columns].all():
        raise NoRecording(f"{path.name} holds no recording: it has no column of signal values.")
    sfreq, stretches, start_time = head.sfreq or hints.sfreq, None, None
    if clock is not None:
        times, unit = scan.leading, seconds_in(names[clock], _TIME)
        unit = unit or seconds_in(f"t ({head.units[clock]})", _TIME)
        if scan.is_text[clock]:
            moments = moments_of(scan.first_row[clock])
            start_time = moments[0] if len(moments) == 1 else None
            # A time of day starts again at midnight.
            times, unit = (
                times + _DAY * np.cumsum(np.diff(times, prepend=times[0]) < -_DAY / 2),
                1.0,
            )
        sfreq, stretches = from_time_column(times, unit, sfreq, path.name)
    sfreq = rate_of(sfreq, hints, path.name)
    labels, units = zip(*(_name_and_unit(names[i]) for i in columns), strict=True)
    units = tuple(unit or head.units[i] for unit, i in zip(units, columns, strict=True))
    channels = plain_channels(len(columns), sfreq, labels, units)
    for channel, column in zip(channels, columns, strict=True):
        channel.rejected = "not neural: text" if scan.is_text[column] else None
    return Source(
        name=path.name,
        path=path,
        channels=channels,
        stretches=stretches or [Stretch(0.0, 0.0, count / sfreq)],
        samples=replace(scan.samples, columns=tuple(columns)),
        start_time=start_time,
        warnings=scan.warnings,
    )
