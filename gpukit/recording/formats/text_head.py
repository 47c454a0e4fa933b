"""Where the values of a text table begin, and what the lines above them say."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from pathlib import Path

from gpukit.errors import InputError
from gpukit.recording import tables
from gpukit.recording.clock import UNITS, moments_of, seconds_of
from gpukit.recording.decoding import lines_of
from gpukit.recording.source import MAX_CHANNELS, NoRecording
from gpukit.recording.units import microvolts_in

TIME = r"timestamps?|datetime|elapsedtime|elapsed|times?|t|zeit|temps|tiempo"
_NO_UNIT = re.compile(r"^([-–—]+|a\.u\.?|n/a)$", re.I)
_RATE = (
    r"(?i)\b(?:sampl(?:e|ing)[ _]?(?:rate|frequency)|sfreq|srate|fs)\W*(?:hz\W*)?"
    r"(\d+(?:[.,]\d+)?) ?(khz)?"
)


@dataclass(frozen=True)
class Head:
    """Each column's name, unit and decimal mark; the first `line` and `row` of values."""

    path: Path
    separator: str
    names: list[str]
    units: list[str]
    marks: list[str]
    sfreq: float | None
    line: int
    row: list[str]

    @cached_property
    def clock(self) -> int | None:
        """The column of times."""
        named = time_among(self.names)
        return 0 if named is None and kind_of(self.row[0]) == "c" else named

    @property
    def clocked(self) -> bool:
        """Whether the times are dates or times of day."""
        return self.clock is not None and kind_of((self.row + self.names)[self.clock]) == "c"


def time_among(names: list[str]) -> int | None:
    pattern = f"({TIME})(in)?({UNITS})?|secs?|seconds?|ms"
    # "T" and "TS" may be contacts anywhere but in front.
    words = ((i, w) for i, w in enumerate(map(tables.word_of, names)) if i == 0 or len(w) > 3)
    return next((i for i, word in words if re.fullmatch(pattern, word)), None)


def is_numbering(cells: list[str]) -> bool:
    """Whether cells count 0, 1, 2, ... or 1, 2, 3, ..., as headings of unnamed columns do."""
    counts = [str(number) for number in range(len(cells) + 1)]
    return len(cells) > 1 and cells in (counts[:-1], counts[1:])


def kind_of(cell: str) -> str:
    """Empty, missing, number, clock or word, by initial."""
    if tables.is_missing(cell):
        return "m" if cell else "e"
    if tables.number(cell) is not None:
        return "n"
    return "c" if seconds_of(cell) is not None or moments_of(cell) else "w"


def _first_values(rows: list[list[str]], kinds: list[str], usual: str) -> int | None:
    """The first row of values, given the `usual` kinds of their cells."""
    headed, count = False, usual.count("n")
    for at, (row, kind) in enumerate(zip(rows, kinds, strict=True)):
        if len(kind) < len(usual.rstrip("e")) or not any(row) or tables.is_comment(row):
            continue
        indexed = kind[0] != "n" and is_numbering(row[1:])
        # Below a header, a row that is mostly numbers is values, even if it is damaged.
        if headed and 2 * kind.count("n") > count and not indexed:
            return at
        headed |= "n" not in kind and kind.count("w") >= max(count, 2)
        titled = any(a == "w" and b in "nc" for a, b in zip(kind, usual, strict=False))
        numbered = (indexed or is_numbering(row)) and (len(row) > 2 or "." in str(rows[at:]))
        valued = "n" in kind or (kind.count("m") >= count and "-" not in row)
        if valued and not (titled or numbered):
            return at
    return None


def read_head(path: Path) -> Head:
    """Tell titles, names and units from values."""
    lines, _ = lines_of(path, 0, tables.TOP_LINES, 2**21)
    separator = tables.separator_of(lines)
    rows = [tables.split(line, separator) for line in lines]
    kinds = ["".join(map(kind_of, row)) for row in rows]
    usual = Counter(kind for kind in reversed(kinds) if "n" in kind).most_common(1)
    if not usual or (first := _first_values(rows, kinds, usual[0][0])) is None:
        raise NoRecording(f"{path.name} holds no recording: it has no rows of numbers.")
    body = [row for row in rows[first:] if len(row) == len(usual[0][0])] or rows[first:]
    width = max(map(tables.filled_width, body))
    above = [row[1:] if row[0] == "#" else row for row in rows[:first]]
    above = [r for r in above if len(r) >= width and 0 < tables.filled_width(r) <= len(body[0])]
    # A spreadsheet pads a title with empty cells; a header names most columns.
    above = [row for row in above if 2 * sum(map(bool, row)) > width - (not row[0])]
    above = [row for row in above if width > 1 or re.fullmatch("[^:,]{1,20}", row[0])]
    units = [cell.strip(" ()[]") for cell in above[-1]] if len(above) > 1 else []
    known = sum(bool(microvolts_in(unit) or _NO_UNIT.match(unit)) for unit in units)
    units = [_NO_UNIT.sub("", unit) for unit in units if 2 * known >= max(width - 1, 1)]
    names = above[-1 - bool(units)] if above else []
    width = max(width, tables.filled_width(names))
    rate = re.search(_RATE, " ".join(" ".join(row) for row in rows[:first] if row != names))
    sfreq = float(rate[1].replace(",", ".")) * (1000 if rate[2] else 1) if rate else None
    cells = [cell for row in body for cell in row[:4096]]
    mark = tables.usual_mark(cells, separator)
    if not mark and (commas := [cell for cell in cells if "," in cell and kind_of(cell) == "n"]):
        raise InputError(f"{path.name}: {commas[0]!r} {tables.IN_DOUBT}.")
    columns = zip_longest(*body, fillvalue="") if width <= MAX_CHANNELS else []
    marks = [tables.decimal_mark(column, mark or ".") for column in columns]
    marks = (marks + [mark or "."] * width)[:width]
    names, units = ((row + [""] * width)[:width] for row in (names, units))
    return Head(path, separator, names, units, marks, sfreq, first + 1, rows[first])
