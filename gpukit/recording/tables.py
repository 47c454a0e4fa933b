"""Tables as people save them: any separator and decimal mark, with titles and gaps."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median_high

from gpukit.errors import InputError
from gpukit.recording.decoding import read_text
from gpukit.recording.spreadsheet import is_spreadsheet, sheets_of

Rows = list[tuple[int, list[str]]]
TOP_LINES = 200
_MISSING = frozenset(["", "-", "?", "n/a", "na", "nan", "null", "none", "#n/a", "#num!", "<na>"])
_PLAIN = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("\xa0\u202f\u2009'’"))
_GROUPED = {m: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{m}]\d{{3}})+([^\d{m}]\d*)?") for m in ",. "}
_SHARES = {"\t": 0.5, ";": 0.5, "|": 0.5, ",": 0.49, " ": 0.65}
_COMMA_DECIMALS = re.compile(r"([+-]?\d++(,\d++)?([eE][+-]?\d+)?( +|$))+")


@contextmanager
def warn_on_failure(what: str, flag: str, warnings: list[str]) -> Iterator[None]:
    """Let a table that was found, rather than asked for, fail with only a warning."""
    try:
        yield
    except InputError:
        warnings.append(f"{what} cannot be read, and is not used. Give it with {flag} to see why.")


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_comment(row: Sequence[str]) -> bool:
    """Whether a row begins with # or %, other than as a spreadsheet's #N/A or #DIV/0!."""
    return row[0].startswith(("#", "%")) and not re.fullmatch(r"#N/A|#[A-Z/0]+[!?]", row[0])


def filled_width(row: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((len(row) - i for i, cell in enumerate(reversed(row)) if cell), 0)


def heading(cell: str) -> tuple[str, str]:
    """A column's name and the unit in brackets after it: ``Fp1 (mV)`` gives ``Fp1`` and ``mV``."""
    text = cell.strip().lstrip("#%").strip()
    match = re.fullmatch(r"(.*?)[(\[]([^()\[\]]*)[)\]]", text)
    return (match[1].strip(), match[2].strip()) if match else (text, "")


def word_of(cell: str) -> str:
    """A column's name without unit, case or separators."""
    return re.sub(r"[\W_]", "", heading(cell)[0].casefold())


def number(cell: str, mark: str = ".") -> float | None:
    """A cell's value under a decimal mark: NaN if it is missing, None if it is not a number."""
    text = cell.strip().translate(_PLAIN)
    mark = max(",.", key=text.rfind) if "," in text and "." in text else mark
    for group in " ." if mark == "," else " ,":
        text = text.replace(group, "") if _GROUPED[group].fullmatch(text) else text
    with suppress(ValueError):
        return None if "_" in text else float(text.replace(",", "."))
    return math.nan if is_missing(cell) else None


def decimal_mark(cells: Iterable[str], usual: str) -> str:
    """A column's own decimal mark. It is `usual` if the cells have none, or are like ``1,234``."""
    texts = [cell.translate(_PLAIN) for cell in cells if number(cell)]
    for mark in sorted(",.", key=lambda mark: -sum(mark in text for text in texts)):
        if any(mark in text and not _GROUPED[mark].fullmatch(text) for text in texts):
            return mark
    return "." if any(text.count(".") == 1 or text.count(",") > 1 for text in texts) else usual


def usual_mark(cells: Sequence[str], separator: str) -> str:
    """The decimal mark of a table's columns that show none of their own; "" if it is in doubt."""
    commas = ["," in cell for cell in cells if number(cell) and not is_missing(cell)]
    return decimal_mark(cells, "," * (separator == ";" or (len(commas) > 8 and all(commas))))


def separator_of(lines: Iterable[str]) -> str:
    """The first of tab, semicolon, bar, comma and blank that most of a table's last lines have."""
    bare = [re.sub('"[^"]*"|(?<=[,;|]) +', "q", x).strip(" \n") for x in lines if x.strip()]
    values = [line for line in bare if _COMMA_DECIMALS.fullmatch(line)]
    # Commas are decimal in "1,5 2,5", in "1,05", and under a heading that has none.
    if 2 * len(values) >= len(bare) > 0:
        above = bare[: bare.index(values[0])][-1:] or values[:-1]
        if " " in values[-1] or any(re.fullmatch(r"[^,]*|.*,0\d+", line) for line in above):
            return " " if " " in values[-1] else "\t"
    bare = [line for line in bare if not is_comment([line])]
    top = (i for i, x in enumerate(bare[: len(bare) // 2 + 1]) if re.search("[\t;|,]", x))
    body = bare[next(top, 0) :][-20:]
    return next((m for m in _SHARES if sum(m in x for x in body) > _SHARES[m] * len(body)), "\t")


def split(line: str, separator: str) -> list[str]:
    """One line's cells. A quote that the line leaves open is an ordinary character."""
    line = re.sub("[ \t]+", " ", line.strip()) if separator == " " else line.rstrip("\n")
    line = '\0"'.join(line.rsplit('"', line.count('"') % 2))
    with suppress(csv.Error):
        (cells,) = csv.reader([line], delimiter=separator, skipinitialspace=True, escapechar="\0")
        return [cell.strip() for cell in cells] or [""]
    return line.split(separator)


def readings_of(path: Path) -> Iterator[tuple[Rows, str]]:
    """A small table's filled, numbered rows and its separator; the likeliest reading first."""
    if is_spreadsheet(path):
        yield from ((rows, "\t") for rows in sheets_of(path))
        return
    if not (text := read_text(path)).strip():
        raise InputError(f"{path.name} is empty.")
    top = text.lstrip().split("\n", TOP_LINES)[:TOP_LINES]
    for mark in dict.fromkeys([separator_of(top), *(m for m in "\t;,|" if m in "".join(top))]):
        # A quoted cell may run over lines, unless one of them is as full as a row.
        usual = max(median_high(line.count(mark) for line in top if line), 1)
        row = re.compile(rf"\n(?=.*\d)([^\n{mark}]*[{mark}]){{{usual}}}")
        parts = re.split(rf'((?<![^\n{mark}])"(?:[^"]++|"")*+"(?![^\n{mark}]))', text)
        parts[1::2] = [p if row.search(p) else p.replace("\n", " ") for p in parts[1::2]]
        rows = enumerate((split(line, mark) for line in "".join(parts).split("\n")), start=1)
        yield [(line, cells) for line, cells in rows if any(cells)], mark


@dataclass(frozen=True)
class TextTable:
    """A small table. `rows` hold their line number and their cells by role."""

    name: str
    separator: str
    headings: dict[str, str]
    rows: list[tuple[int, dict[str, str]]]

    def numbers(self, role: str) -> list[float]:
        """A column's values, in its own format; NaN where they are missing."""
        cells = [row.get(role, "") for _, row in self.rows]
        top = [c for _, row in self.rows[:TOP_LINES] for r, c in row.items() if r != "label"]
        mark = decimal_mark(cells, usual_mark(top, self.separator))
        mixed = mark != "." or decimal_mark((c for c in cells if "," in c), "") == ","
        grouped = any("." in cell and "," in cell for cell in cells)
        other, values = _GROUPED["." if mark == "," else ","], []
        for (line, _), cell in zip(self.rows, cells, strict=True):
            if (value := number(cell, mark)) is None or math.isinf(value):
                raise self.error(line, f"{cell[:40]!r} is not a number")
            if mixed and not grouped and other.fullmatch(cell):
                raise self.error(line, f"{cell!r} {IN_DOUBT}")
            values.append(value)
        return values

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {cause}.")


IN_DOUBT = (
    "may have a decimal comma or point, or a thousands separator. Save the table with decimal "
    "points and without thousands separators"
)


def _columns(header: list[str], roles: Mapping[str, str]) -> dict[str, list[int]]:
    words = list(enumerate(map(word_of, header)))
    found = {
        role: [i for name in names.split() for i, word in words if re.fullmatch(name, word)]
        for role, names in roles.items()
    }
    found = {role: places for role, places in found.items() if places}
    # In "10, start" or "Start time, 22:00", the word is no heading.
    return {} if len(found) < 2 and any(re.fullmatch(r"[\d.,:/ -]+", c) for c in header) else found


def read_table(path: Path, roles: Mapping[str, str], required: str) -> TextTable | None:
    """Read the columns that have a role; None if no row names the `required` one.

    `roles` gives each role's column names as patterns between spaces, the best first. Where a row
    leaves a role's best column empty, the next best counts.
    """
    for rows, separator in readings_of(path):
        headers = [(at, _columns(row, roles)) for at, (_, row) in enumerate(rows[:TOP_LINES])]
        if not (headers := [(at, columns) for at, columns in headers if required in columns]):
            continue
        at, columns = max(headers, key=lambda header: len(header[1]))
        header = rows[at][1]
        table = TextTable(path.name, separator, {r: header[i[0]] for r, i in columns.items()}, [])
        for line, row in rows[at + 1 :]:
            if row == header or (is_comment(row) and not any(row[1:])):
                continue
            if any(row[len(header) :]) and separator != " ":
                raise table.error(line, f"it has {len(row)} cells, but the header {len(header)}")
            row = [*row[: len(header) - 1], " ".join(row[len(header) - 1 :]).strip()]
            cells = {
                role: next((row[i] for i in places if i < len(row) and not is_missing(row[i])), "")
                for role, places in columns.items()
            }
            table.rows.append((line, cells))
        return table
    return None


def read_sections(path: Path) -> dict[str, dict[str, str]]:
    """An INI-like file: section, then key, both in lower case. Other lines are passed over.

    `configparser` refuses the free text that vendors put in such headers.
    """
    sections: dict[str, dict[str, str]] = {}
    entries: dict[str, str] = {}
    for line in map(str.strip, read_text(path).split("\n")):
        if line.startswith("[") and line.endswith("]"):
            entries = sections.setdefault(line[1:-1].strip().lower(), {})
        elif "=" in line and not line.startswith(";"):
            key, _, value = line.partition("=")
            entries.setdefault(key.strip().lower(), value.strip())
    return sections
