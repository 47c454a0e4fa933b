"""Where the values of a text table begin, and what the lines above them say."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from gpukit.recording.clock import moments_of, seconds_of
from gpukit.recording.source import NoRecording
from gpukit.recording.tables import Dialect, is_comment, is_missing
from gpukit.recording.units import microvolts_in

_MAX_ROWS = 200
_MAX_CELLS = 2**18
_NO_UNIT = re.compile(r"^([-–—]+|a\.u\.?|n/a)$", re.I)
_STATED_RATE = re.compile(
    r"\b(?:sampl(?:e|ing)[ _]?(?:rate|frequency)|sfreq|srate|fs)\W*(?:hz\W*)?"
    r"(\d+(?:[.,]\d+)?) ?(khz)?",
    re.I,
)


@dataclass(frozen=True)
class Head:
    """The top of a table of `width` columns.

    Attributes
    ----------
    start, line : int
        The file position and the line number of the first row of values.
    clocked : bool
        Whether rows begin with a time of day or a date.
    """

    names: list[str] | None
    units: list[str]
    sfreq: float | None
    width: int
    start: int
    line: int
    clocked: bool


def filled_width(row: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((len(row) - i for i, cell in enumerate(reversed(row)) if cell.strip()), 0)


def is_numbering(cells: Sequence[str]) -> bool:
    """Whether cells count 0, 1, 2, ... or 1, 2, 3, ..., as headings of unnamed columns do."""
    words = [cell.strip() for cell in cells]
    counts = [str(number) for number in range(len(words) + 1)]
    return len(words) > 1 and words in (counts[:-1], counts[1:])


def _kind(dialect: Dialect, cell: str) -> str:
    """Empty, missing, number, clock or word, by initial."""
    if is_missing(cell):
        return "m" if cell.strip() else "e"
    if dialect.number(cell) is not None:
        return "n"
    return "c" if seconds_of(cell) is not None or moments_of(cell) else "w"


def _first_values(rows: list[list[str]], kinds: list[str]) -> tuple[int, str] | None:
    """The first row of values, and the commonest pattern of kinds among such rows."""
    patterns = Counter(kind for kind in reversed(kinds) if "n" in kind)
    if not patterns:
        return None
    usual = patterns.most_common(1)[0][0]
    headed = False
    for at, (row, kind) in enumerate(zip(rows, kinds, strict=True)):
        if len(kind) < len(usual.rstrip("e")) or not kind.strip("e") or is_comment(row):
            continue
        # Below a header, a row that is mostly numbers is values, even if it is damaged.
        if (
            headed
            and 2 * kind.count("n") > usual.count("n")
            and not (kind[0] != "n" and is_numbering(row[1:]))
        ):
            return at, usual
        headed |= "n" not in kind and kind.count("w") >= max(usual.count("n"), 2)
        # A word above a column of numbers makes a title or a header.
        if any(own == "w" and common in "nc" for own, common in zip(kind, usual, strict=False)):
            continue
        numbered = is_numbering(row) or (kind[0] != "n" and is_numbering(row[1:]))
        if numbered and (len(row) > 2 or any("." in "".join(later) for later in rows[at:])):
            continue
        if "n" in kind or (kind.count("m") >= usual.count("n") and "-" not in row):
            return at, usual
    return None


def _is_unit(cell: str) -> bool:
    return bool(microvolts_in(cell) or _NO_UNIT.match(cell.strip(" ()[]")))


def read_head(dialect: Dialect) -> Head:
    """Tell titles, names and units from values."""
    rows, positions, cells = [], [0], 0
    with dialect.open() as file:
        for row in islice(dialect.rows(file), _MAX_ROWS):
            rows.append(row)
            positions.append(file.tell())
            if (cells := cells + len(row)) > _MAX_CELLS and len(rows) > 4:
                break
    kinds = ["".join(_kind(dialect, cell) for cell in row) for row in rows]
    if (found := _first_values(rows, kinds)) is None:
        raise NoRecording(f"{dialect.path.name} holds no recording: it has no rows of numbers.")
    first, usual = found
    width = len(usual.rstrip("e"))
    width = max([width, *(filled_width(row) for row in rows[first:] if len(row) == len(usual))])
    above = [row[1:] if row[:1] == ["#"] else row for row in rows[:first]]
    above = [row for row in above if len(row) >= width and 0 < filled_width(row) <= len(usual)]
    # A spreadsheet pads a title with empty cells; a header names most columns.
    above = [row for row in above if 2 * sum(bool(c.strip()) for c in row) > width - (not row[0])]
    units: list[str] = []
    if len(above) > 1 and 2 * sum(map(_is_unit, above[-1])) >= width - 1:
        units = [_NO_UNIT.sub("", cell.strip(" ()[]")) for cell in above.pop()]
    names = above[-1] if above else None
    width = max(width, filled_width(names or []))
    rate = _STATED_RATE.search(" ".join(" ".join(row) for row in rows[:first] if row != names))
    return Head(
        names=names and names[:width],
        units=(units + [""] * width)[:width],
        sfreq=float(rate[1].replace(",", ".")) * (1000 if rate[2] else 1) if rate else None,
        width=width,
        start=positions[first],
        line=first + 1,
        clocked=usual[0] == "c",
    )
