"""A table of measurements against time, such as a hand's position."""

import math
import re
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording.decoding import lines_of
from gpukit.recording.tables import (
    IN_DOUBT,
    TOP_LINES,
    decimal_mark,
    heading,
    number,
    separator_of,
    split,
    usual_mark,
    word_of,
)

_TIME = re.compile(r"(t|time|times|timestamps?|onset|seconds|secs?)(s|sec|ms)?")
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0}


def read_series(path: Path) -> tuple[list[str], NDArray[np.float64], NDArray[np.float64]]:
    """The names of the numeric columns, ascending times (n,) in seconds, and values (n, d).

    The header must name a column `time`. An empty cell is NaN.
    """
    if not path.is_file():
        raise InputError(f"{path} does not exist.")
    lines, _ = lines_of(path, 0, sys.maxsize)
    separator = separator_of(lines[:TOP_LINES])
    rows = ((line, split(text, separator)) for line, text in enumerate(lines, 1))
    for _, header in rows:
        clocks = [at for at, cell in enumerate(header) if _TIME.fullmatch(word_of(cell))]
        if clocks and len(header) > 1:
            break
    else:
        raise InputError(
            f"{path.name} needs a header with a column named time, in seconds, and one for "
            "each target."
        )
    # An unnamed column is a row number, or follows a trailing separator.
    named = [at for at, cell in enumerate(header) if cell and at not in clocks]
    columns, table, words = [clocks[0], *named], [], dict[int, tuple[int, str]]()
    padding = [""] * len(header)
    body = [
        (n, row + padding) for n, row in rows if any(row) and row != header and row[0][:1] != "#"
    ]
    usual = usual_mark([cell for _, row in body[:TOP_LINES] for cell in row], separator)
    marks = {at: decimal_mark((row[at] for _, row in body), usual) for at in columns}
    for line, row in body:
        if any(row[len(header) :]):
            raise InputError(f"{path.name}, line {line}: it has more cells than the header.")
        numbers = [number(row[at], marks[at]) for at in columns]
        for index, (at, value) in enumerate(zip(columns, numbers, strict=True)):
            if value is None or math.isinf(value):
                words.setdefault(index, (line, row[at]))
                numbers[index] = math.nan
            elif not marks[at] and "," in row[at]:
                raise InputError(f"{path.name}, line {line}: {row[at]!r} {IN_DOUBT}.")
        table.append(numbers)

    values = np.array(table, np.float64).reshape(-1, len(columns))
    numeric = np.count_nonzero(np.isfinite(values), axis=0) > 0
    for index, (line, cell) in words.items():
        if numeric[index] or not index:
            raise InputError(f"{path.name}, line {line}: {cell[:40]!r} is not a number.")
    values = values[np.isfinite(values[:, 0])]
    if len(values) < 2 or not numeric[1:].any():
        raise InputError(f"{path.name} needs two rows or more, with a time and a number in each.")
    unit = heading(header[clocks[0]])[1].lower() or "ms" * word_of(header[clocks[0]]).endswith("ms")
    if unit not in _SECONDS:
        raise InputError(f"{path.name} gives its times in {unit!r}; use s, ms or min.")
    times, firsts = np.unique(values[:, 0], return_index=True)
    if 2 * len(times) <= len(values) + 1:
        raise InputError(f"{path.name} repeats its times. It needs one row for each time.")
    names = [header[at].strip() for at, kept in zip(named, numeric[1:], strict=True) if kept]
    return names, times * _SECONDS[unit], values[firsts, 1:][:, numeric[1:]]
