"""The sheets of an .xlsx workbook, as rows of text."""

import re
import warnings
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from gpukit.errors import InputError
from gpukit.recording.source import MAX_HEADER_BYTES

_MAX_COLUMNS = 256


def is_spreadsheet(path: Path) -> bool:
    return path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods")


def sheets_of(path: Path) -> list[list[tuple[int, list[str]]]]:
    """For each sheet, the visible ones first: its filled rows, with their numbers."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_HEADER_BYTES:
                raise InputError(
                    f"{path.name} is too large: the limit is {MAX_HEADER_BYTES >> 20} MiB unpacked."
                )
        # openpyxl warns of the styles and extensions that it leaves out.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            sheets = load_workbook(file, read_only=True, data_only=True).worksheets
            return [_rows(s) for s in sorted(sheets, key=lambda s: s.sheet_state != "visible")] or [
                []
            ]
    except InputError:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or "it is no .xlsx workbook, or has a password"
        raise InputError(
            f"{path.name} cannot be read: {cause}. Save it as .xlsx or .csv."
        ) from error


def _rows(sheet: Any) -> list[tuple[int, list[str]]]:
    # Some writers state a wrong size.
    sheet.reset_dimensions()
    rows = [(at, [*map(_text, row[:_MAX_COLUMNS])]) for at, row in enumerate(sheet.rows, start=1)]
    return [(at, row) for at, row in rows if any(row)]


def _text(cell: Any) -> str:
    """A cell in full precision. A time keeps the parts that its format shows: "1:10" stays so."""
    value = cell.value
    if not isinstance(value, datetime | time | timedelta):
        return "" if value is None else " ".join(str(value).split())
    shown = re.sub(r'\[\$[^\]]*\]|"[^"]*"', "", cell.number_format.lower())
    if isinstance(value, datetime):
        return value.isoformat(" ") if "h" in shown or value.time() != time() else str(value.date())
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
    text = f"{minutes // 60:.0f}:{minutes % 60:02.0f}"
    return f"{text}:{seconds:06.3f}" if seconds or "s" in shown else text
