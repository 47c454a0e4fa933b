"""Tables as people save them: any encoding, separator and decimal mark, with titles and gaps."""

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from gpukit.errors import InputError
from gpukit.recording.source import MAX_HEADER_BYTES

_SNIFF_BYTES = 2**18
_SNIFF_LINES = 200
_SEPARATORS = ("\t", ";", ",", "|", " ")
_MISSING = frozenset(["", "-", "?", "n/a", "na", "nan", "null", "none", "#n/a", "#num!", "<na>"])
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_PLAIN = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("\xa0\u202f\u2009'’"))
_COMMA_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_DOT_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?")
_SPACE_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}( \d{3})+([.,]\d*)?")


def encoding_of(head: bytes) -> str:
    """The encoding of a text that begins with these bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if 4 * head.count(0) > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def read_text(path: Path) -> str:
    """A header or sidecar, whole, with Unix line ends."""
    try:
        if path.stat().st_size > MAX_HEADER_BYTES:
            raise InputError(
                f"{path.name} is too large: the limit is {MAX_HEADER_BYTES >> 20} MiB."
            )
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    return re.sub("\r\n?", "\n", data.decode(encoding_of(data), "replace"))


@contextmanager
def dispensable(what: str, flag: str, warnings: list[str]) -> Iterator[None]:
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


@dataclass(frozen=True)
class Dialect:
    """How one table is written. A separator of " " stands for any run of blanks."""

    path: Path
    encoding: str
    separator: str
    decimal_comma: bool

    def open(self) -> TextIO:
        return self.path.open(encoding=self.encoding, errors="replace")

    def rows(self, file: TextIO) -> Iterator[list[str]]:
        """The rows from the file's position on. `file.tell()` stays valid between them."""
        lines = iter(lambda: file.readline(MAX_HEADER_BYTES), "")
        try:
            yield from _split(lines, self.separator)
        except csv.Error as error:
            raise InputError(f"{self.path.name} is not a table: {error}.") from error

    def number(self, cell: str) -> float | None:
        """A cell's value: NaN if it is missing, None if it is not a number."""
        if is_missing(cell):
            return math.nan
        text = cell.strip().translate(_PLAIN)
        if _SPACE_GROUPS.fullmatch(text):
            text = text.replace(" ", "")
        if self.decimal_comma:
            text = (text.replace(".", "") if _DOT_GROUPS.fullmatch(text) else text).replace(
                ",", "."
            )
        elif _COMMA_GROUPS.fullmatch(text):
            text = text.replace(",", "")
        try:
            return None if "_" in text else float(text)
        except ValueError:
            return None


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    clean = (line.replace("\0", "").replace("\x1a", "").lstrip("\ufeff") for line in lines)
    if separator == " ":
        clean = (line.strip().replace("\t", " ") for line in clean)
    return csv.reader(clean, delimiter=separator, skipinitialspace=True)


def sniff(path: Path) -> Dialect:
    """Work out how a table is written from its first lines."""
    try:
        with path.open("rb") as file:
            encoding = encoding_of(file.read(_SNIFF_BYTES))
        lines: list[str] = []
        with path.open(encoding=encoding, errors="replace") as text:
            while len(lines) < _SNIFF_LINES and (line := text.readline(MAX_HEADER_BYTES)):
                lines += [line] * bool(line.strip())
                if len(line) > _SNIFF_BYTES and len(lines) > 2:
                    break
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if not lines:
        raise InputError(f"{path.name} is empty.")
    told = re.fullmatch(r'"?sep=([\t;,|])"?\s*', lines[0])
    separator = told[1] if told else max(_SEPARATORS, key=lambda s: _fitness(lines, s))
    if separator == "," and _one_column_of_decimals(lines):
        separator = ";"
    cells = [c.strip().translate(_PLAIN) for row in _tried(lines, separator) for c in row[:4096]]
    return Dialect(path, encoding, separator, _has_decimal_comma(cells, separator, path.name))


def _tried(lines: list[str], separator: str) -> list[list[str]]:
    try:
        return list(_split(lines, separator))
    except csv.Error:
        return []


def _fitness(lines: list[str], separator: str) -> float:
    """The share of lines that split into the usual number of cells, if that is over one."""
    widths = Counter(len(row) for row in _tried(lines, separator))
    split = {width: count for width, count in widths.items() if width > 1}
    if not split:
        return 0.0
    # Decimal commas also split every line evenly, and so do spaces inside cells; so a tab or a
    # semicolon wins wherever most lines have one.
    if separator in "\t;" and sum(split.values()) > 0.6 * widths.total():
        return 2.0 + sum(split.values()) / widths.total()
    if separator == " " and all(
        re.fullmatch(r"(\s*[-+]?\d+,\d+\s){2,}", f"{x.strip()} ") for x in lines[-3:]
    ):
        return 1.5
    share = max(split.values()) / widths.total()
    return share / 2 if separator == " " else share + 0.3 * sum(split.values()) / widths.total()


def _one_column_of_decimals(lines: list[str]) -> bool:
    """Whether one name stands above lines like ``-12,5``."""
    values = all(re.fullmatch(r"\s*[+-]?\d+(,\d+)?\s*", line) for line in lines[1:])
    return values and "," not in lines[0]


def _has_decimal_comma(cells: list[str], separator: str, name: str) -> bool:
    numbers = [cell for cell in cells if re.fullmatch(r"[+-]?[\d.,]*\d([eE][+-]?\d+)?", cell)]
    commas = [cell for cell in numbers if "," in cell]
    dots = [cell for cell in numbers if "." in cell]
    if any(not _COMMA_GROUPS.fullmatch(cell) for cell in commas):
        return True
    if any(not _DOT_GROUPS.fullmatch(cell) for cell in dots) or not commas:
        return False
    if separator == ";" or (not dots and len(commas) == len(numbers) > 8):
        return True
    raise InputError(
        f"{name}: {commas[0]!r} could have a decimal comma or a thousands separator. "
        "Save the table with decimal points and without thousands separators."
    )


def heading(cell: str) -> tuple[str, str]:
    """A column's name and the unit in brackets after it: ``Fp1 (mV)`` gives ``Fp1`` and ``mV``."""
    text = cell.strip().lstrip("#%").strip()
    match = re.fullmatch(r"(.*?)[(\[]([^()\[\]]*)[)\]]", text)
    return (match[1].strip(), match[2].strip()) if match else (text, "")


def word_of(cell: str) -> str:
    """A column's name without unit, case or separators."""
    return re.sub(r"[\W_]", "", heading(cell)[0].casefold())


@dataclass(frozen=True)
class Table:
    """A small table. `rows` hold their line number and their cells by role."""

    dialect: Dialect
    headings: dict[str, str]
    rows: list[tuple[int, dict[str, str]]]

    def number(self, line: int, cell: str) -> float:
        """A cell's value, NaN if it is missing."""
        value = self.dialect.number(cell)
        if value is None or math.isinf(value):
            raise self.error(line, f"{cell[:40]!r} is not a number")
        return value

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.dialect.path.name}, line {line}: {cause}.")


def filled_rows(dialect: Dialect) -> list[tuple[int, list[str]]]:
    """The rows of a small table that are not empty, each with its line number."""
    if dialect.path.stat().st_size > MAX_HEADER_BYTES:
        raise InputError(
            f"{dialect.path.name} is too large: the limit is {MAX_HEADER_BYTES >> 20} MiB."
        )
    with dialect.open() as file:
        rows = ([cell.strip() for cell in row] for row in dialect.rows(file))
        return [(line, row) for line, row in enumerate(rows, start=1) if any(row)]


def read_table(path: Path, roles: Mapping[str, str], required: str) -> Table | None:
    """Read the columns that have a role; None if no row names the `required` one.

    `roles` gives each role's column names as patterns between spaces, the best first. Where a row
    leaves a role's best column empty, the next best counts.
    """
    dialect = sniff(path)
    rows = filled_rows(dialect)

    def columns_of(header: list[str]) -> dict[str, list[int]]:
        words = [word_of(cell) for cell in header]
        found = {
            role: [
                i for p in names.split() for i, word in enumerate(words) if re.fullmatch(p, word)
            ]
            for role, names in roles.items()
        }
        return {role: places for role, places in found.items() if places}

    candidates = [(at, columns_of(row)) for at, (_, row) in enumerate(rows[:_SNIFF_LINES])]
    candidates = [(at, columns) for at, columns in candidates if required in columns]
    if not candidates:
        return None
    at, columns = max(candidates, key=lambda candidate: len(candidate[1]))
    header = rows[at][1]
    table = Table(dialect, {role: header[places[0]] for role, places in columns.items()}, [])
    for line, row in rows[at + 1 :]:
        if row == header or (is_comment(row) and not any(row[1:])):
            continue
        if any(row[len(header) :]):
            if dialect.separator != " ":
                raise table.error(line, f"it has {len(row)} cells, but the header {len(header)}")
            row = [*row[: len(header) - 1], " ".join(row[len(header) - 1 :])]
        cells = {
            role: next((row[i] for i in places if i < len(row) and not is_missing(row[i])), "")
            for role, places in columns.items()
        }
        table.rows.append((line, cells))
    return table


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
