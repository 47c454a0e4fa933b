"""The times and lengths in a table of events, as people type them."""

import math
import re
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta

from gpukit.errors import InputError
from gpukit.recording.axis import Axis
from gpukit.recording.clock import DAY, moments_of, seconds_in, seconds_of
from gpukit.recording.names import listing
from gpukit.recording.source import MAX_SECONDS
from gpukit.recording.tables import TextTable, decimal_mark, heading, number, word_of

_OF = "(seizure|sz|event)?"
ONSET = (
    f"{_OF}(onset|start)(time)?|beginn?|datetime|timestamp|(clock|elapsed)(time)?|timeofday|time|t|"
    "from|uhrzeit|heure"
)
END = f"{_OF}(end|stop)(time)?|offset|to"
DURATION = f"{_OF}duration|dur|length|dauer|durée"
_AMOUNT = re.compile(r"(\d+(?:[.,]\d+)?) ?([^\W\d]+\.?|''|['′’\"″”]),? ?")
_ABOUT = re.compile(r"^(~|≈|ca\.?|approx\.?|about) ?")
_SIGNS = {"m": 60.0, "mn": 60.0, "sek": 1.0, "''": 1.0}
_SIGNS |= dict.fromkeys("'′’", 60.0) | dict.fromkeys('"″”', 1.0)
_CLOCK = re.compile(r"clock|uhr|heure|of day|h[:.]m", re.I)
_SERIAL_ZERO = datetime(1899, 12, 30)
_HOURS_MINUTES = re.compile(r"([01]?\d|2[0-3])[.h]([0-5]\d)( ?[ap]\.?m\.?)?", re.I)


def is_time(cell: str) -> bool:
    """Whether a cell is a number, a time of day, or a date and time."""
    return bool(cell) and (
        number(cell) is not None or seconds_of(cell) is not None or bool(moments_of(cell))
    )


def _spelled(cell: str) -> float | None:
    """Seconds in ``55 s``, ``1,5 min``, ``1 min 10 s`` or ``1'10"``; None for anything else."""
    text = _ABOUT.sub("", " ".join(cell.casefold().split()))
    if not text or len(text) > 60 or _AMOUNT.sub("", text):
        return None
    total = 0.0
    for amount, unit in _AMOUNT.findall(text):
        size = _SIGNS.get(unit.rstrip(".")) or seconds_in(unit, "")
        if size is None or re.fullmatch(r"[1-9]\d*,\d{3}", amount):
            return None
        total += float(amount.replace(",", ".")) * size
    return total


def _with_colons(cells: list[str], clocked: bool) -> list[str]:
    """``22.15`` and ``22h15`` as ``22:15``, unless the column may hold numbers."""
    numbers = [cell for cell in cells if cell and number(cell) is not None]
    only_numbers = len(numbers) == sum(map(bool, cells))
    if not all(map(_HOURS_MINUTES.fullmatch, numbers)) or (only_numbers and not clocked):
        return cells
    return [re.sub("[.hH]", ":", c, count=1) if _HOURS_MINUTES.fullmatch(c) else c for c in cells]


@dataclass(frozen=True)
class Diary:
    """A table whose rows all have an onset, the axis that they go on, and the warnings so far."""

    table: TextTable
    axis: Axis
    warnings: list[str]

    def _cells(self, role: str) -> list[str]:
        return [row.get(role, "") for _, row in self.table.rows]

    def _error(self, at: int, cause: str) -> InputError:
        return self.table.error(self.table.rows[at][0], cause)

    def _lines(self, marked: list[bool]) -> str:
        pairs = zip(self.table.rows, marked, strict=True)
        return listing([str(line) for (line, _), chosen in pairs if chosen], 4)

    def _unit(self, role: str) -> float | None:
        column = self.table.headings.get(role, "")
        if heading(column)[1].lower().startswith("sample"):
            return 1 / self.axis.sfreq
        return seconds_in(column, f"({ONSET}|{END}|{DURATION})(?!i?me)")

    def _amounts(self, role: str, known: list[float | None]) -> list[float]:
        """Seconds: the `known` ones, and elsewhere the column's numbers in the column's unit."""
        pairs = zip(self.table.rows, known, strict=True)
        rows = [(line, row if value is None else {}) for (line, row), value in pairs]
        numbers, unit = replace(self.table, rows=rows).numbers(role), self._unit(role) or 1.0
        marks = {r: decimal_mark(self._cells(r), "") for r in ("onset", "end", "duration")}
        dotted = [cell for cell in self._cells(role) if "." in cell]
        grouped = dotted and all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell) for cell in dotted)
        if grouped and marks[role] == "." and "," in marks.values():
            self.warnings.append(
                f"The {role} {dotted[0]} is read with a decimal point, though another column has "
                "decimal commas. If it is a thousands separator, save the table without those."
            )
        return [
            n * unit if value is None else value for n, value in zip(numbers, known, strict=True)
        ]

    def lengths(self) -> list[float]:
        """The column of durations in seconds; NaN for empty cells."""
        cells, column = self._cells("duration"), self.table.headings.get("duration", "").lower()
        known = [_spelled(cell) if seconds_of(cell) is None else seconds_of(cell) for cell in cells]
        short = [bool(re.fullmatch(r"\d+:[0-5]\d", cell)) for cell in cells]
        if not (re.search(r"h+[:.]m+\W*$", column) or self._unit("duration") == 3600):
            known = [v / 60 if v and two else v for v, two in zip(known, short, strict=True)]
            if any(short) and not (self._unit("duration") or re.search("m[:.]s", column)):
                self.warnings.append(
                    f"A duration such as {cells[short.index(True)]} is read as minutes and "
                    f"seconds (line {self._lines(short)}). Write h:mm:ss if it is hours."
                )
        bare = [v is None and bool(number(cell)) for v, cell in zip(known, cells, strict=True)]
        units = {m[2][0] for cell in cells if (m := _AMOUNT.fullmatch(cell.casefold()))}
        if any(bare) and units and "s" not in units and not self._unit("duration"):
            self.warnings.append(
                f"A duration without a unit is read as seconds (line {self._lines(bare)})."
            )
        return self._amounts("duration", known)

    def times(self, role: str, onsets: list[float] | None = None) -> list[float]:
        """The column of onsets, or of the ends of `onsets`, on the axis; NaN for empty cells."""
        column, cells = self.table.headings[role], self._cells(role)
        dates = [re.sub(r"[ T]0?0:00(:00)?$", "", cell) for cell in self._cells("date")]
        dated = not self._unit(role) and any(moments_of(f"{date} 0:00") for date in dates[:1])
        cells = _with_colons(cells, dated or bool(_CLOCK.search(column)))
        readings = [seconds_of(cell) if cell else math.nan for cell in cells]
        timed = [seconds_of(cell) is not None for cell in cells]
        if any(timed) and not any(dates):
            if None in readings:
                raise self._error(readings.index(None), "the time is not h:mm:ss, as others are")
            if any(cell.lower().endswith(("m", "m.")) for cell in cells):
                column = "clock"
            return self._clock_or_elapsed(column, [r or 0.0 for r in readings], onsets)
        if any(timed) or any(":" in cell or moments_of(cell) for cell in cells):
            return self._dated(cells, dates, timed, onsets)
        seconds = self._amounts(role, [_spelled(cell) for cell in cells])
        if not any(cells) or self._unit(role):
            return seconds
        if days := self._as_serial_dates(seconds):
            self.warnings.append(
                f"An {role} such as {seconds[0]:.5f} is read as a spreadsheet's date."
            )
            return days
        if dated or self._like_a_clock(cells):
            self.warnings.append(
                f"An {role} such as {seconds[0]:g} is read as seconds from the start. Write a "
                "time of day as hh:mm, or put (s) after the column's name."
            )
        return seconds

    def _as_serial_dates(self, values: list[float]) -> list[float]:
        """The times, if all values are days of the recording as a spreadsheet counts them."""
        if (start := self.axis.start_time) is None:
            return []
        first = (start.replace(tzinfo=None) - _SERIAL_ZERO) / timedelta(1)
        given = [value for value in values if not math.isnan(value)]
        if not (
            any(v % 1 for v in given) and all(0 <= v - first <= self.axis.end / DAY for v in given)
        ):
            return []
        return [
            v
            if math.isnan(v)
            else self.axis.time_at(_SERIAL_ZERO + timedelta(0, round(v * DAY, 3)))
            for v in values
        ]

    def _like_a_clock(self, cells: list[str]) -> bool:
        """Whether all cells, such as 22.15, would lie in the recording as times of day."""
        if (start := self.axis.start_time) is None:
            return False
        zero = 3600 * start.hour + 60 * start.minute
        return all(
            m
            and len(m[1]) == 2
            and (3600 * int(m[1]) + 60 * int(m[2]) - zero) % DAY < self.axis.end
            for m in map(_HOURS_MINUTES.fullmatch, cells)
        )

    def _dated(
        self, cells: list[str], dates: list[str], timed: list[bool], onsets: list[float] | None
    ) -> list[float]:
        """Dates and times. A row without a date has that of the row above, or the day after."""
        texts, date = [], ""
        for cell, own, bare in zip(cells, dates, timed, strict=True):
            date = own or date
            texts.append(f"{date} {cell}" if bare else cell)
        moments = [moments_of(text) for text in texts]
        for at, text in enumerate(texts):
            if text and not moments[at]:
                raise self._error(
                    at, f"{text[:40]!r} is not a date and time such as 2024-03-09 12:00:05"
                )
        times = self._in_one_order(texts, moments)
        for at in range(len(times)):
            floor = onsets[at] if onsets else times[at - 1] if at and not dates[at] else -math.inf
            if timed[at] and times[at] < floor:
                times[at] += DAY * (1 if dates[at] else math.ceil((floor - times[at]) / DAY))
        return times

    def _in_one_order(self, texts: list[str], moments: list[list[datetime]]) -> list[float]:
        """A column has day first or month first throughout: as a date shows, or as fits best."""
        parts = [m for text in texts if (m := re.match(r"(\d\d?)[-/](\d\d?)[-/]", text))]
        shown = {-(int(m[2]) > 12) for m in parts if max(int(m[1]), int(m[2])) > 12}
        orders = shown if len(shown) == 1 else [0, -1][: 1 + any(len(m) > 1 for m in moments)]
        readings = [
            [
                self._on_axis(at, found[order]) if found else math.nan
                for at, found in enumerate(moments)
            ]
            for order in orders
        ]
        end = self.axis.end
        readings.sort(
            key=lambda ts: (
                -sum(0 <= t <= end for t in ts),
                sum(max(-t, t - end) for t in ts if t == t),
            )
        )
        fits = [[0 <= t <= end for t in times] for times in readings]
        if len(readings) > 1 and (len(shown) > 1 or sum(fits[0]) == sum(fits[1])):
            for at, (one, other) in enumerate(zip(*readings, strict=True)):
                if fits[1][at] and one != other:
                    cause = f"{texts[at]!r} fits with day or month first; write it as YYYY-MM-DD"
                    raise self._error(at, cause)
        return readings[0]

    def _on_axis(self, at: int, moment: datetime) -> float:
        start = self.axis.start_time
        since_1970 = (moment.replace(tzinfo=None) - datetime(1970, 1, 1)).total_seconds()
        # MNE dates annotations from 1970 when their recording has no date.
        if 0 <= since_1970 <= self.axis.end and (start is None or start.year != 1970):
            return since_1970
        if start is None:
            raise self._error(at, "the recording has no start time, so give onsets in seconds")
        return self.axis.time_at(moment)

    def _clock_or_elapsed(
        self, column: str, readings: list[float], onsets: list[float] | None
    ) -> list[float]:
        """Read h:mm:ss as times of day or as time since the start, whichever fits the recording."""
        axis, doubts = self.axis, set(self.axis.doubts)
        if axis.start_time is None or "elapsed" in word_of(column):
            return readings
        midnight = datetime.combine(axis.start_time, time())
        clocked, floor = [], -1.0
        for at, reading in enumerate(readings):
            if math.isnan(reading) or (onsets and not onsets[at] < MAX_SECONDS):
                clocked.append(reading)
                continue
            # The first such time of day: in a long recording, the first since the row above.
            floor = onsets[at] if onsets else floor if axis.end > DAY else -1.0
            days = range(max(int(floor // DAY), 0), max(int(floor // DAY), 0) + 3)
            times = [axis.time_at(midnight + timedelta(day, reading)) for day in days]
            floor = next((t for t in times if t >= floor), times[-1])
            clocked.append(floor)
        fit, fit_elapsed = (sum(t <= axis.end for t in times) for times in (clocked, readings))
        named = re.search("clock|uhrzeit|heure|timeofday", word_of(column))
        if named or fit > fit_elapsed or axis.start_time.time() == time():
            return clocked
        if fit < fit_elapsed or not fit:
            axis.doubts = doubts
            return readings
        raise InputError(
            f"{self.table.name}: the times under {column!r} fit the recording both as times of day "
            "and as time since its start. Call the column 'clock' or 'elapsed', or add the date."
        )
