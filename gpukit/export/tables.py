"""Tables as CSV and Parquet, a batch of rows at a time."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

#: A batch of rows, by column. Each is an array, of objects if it is text; or `Coded`.
Columns = dict[str, Any]
#: By name, each table's batches: one at least, which may be empty.
Tables = Mapping[str, Iterable[Columns]]

_FEW_VALUES = ("region", "segment", "source", "state")


@dataclass(frozen=True)
class Coded:
    """A long column of few `texts`: row n holds ``texts[codes[n]]``."""

    texts: list[str]
    codes: np.ndarray


def text(values: Iterable[str]) -> np.ndarray:
    """A column of strings."""
    return np.array(list(values), object)


def write_tables(tables: Tables, suffix: str, folder: Path) -> None:
    for name, batches in tables.items():
        (write_csv if suffix == "csv" else write_parquet)(folder / f"{name}.{suffix}", batches)


def arrow(columns: Columns, spell: Callable[[str], str] = str) -> pa.Table:
    """`columns` with NaN as missing, and each text as `spell` gives it."""

    def column(values: np.ndarray | Coded) -> pa.Array:
        if isinstance(values, Coded):
            return column(text(values.texts)).take(values.codes)
        if values.dtype == object:
            return pa.array(list(map(spell, values)), pa.string())
        return pa.array(np.ascontiguousarray(values), from_pandas=True)

    return pa.table({name: column(values) for name, values in columns.items()})


def inert(cell: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    risky = cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(tuple("=+-@＝＋－＠"))
    return f"'{cell}" if risky else cell


def write_csv(path: Path, batches: Iterable[Columns]) -> None:
    """UTF-8, with an empty cell for NaN, and no cell that is a formula."""
    with path.open("wb") as file:
        for columns in batches:
            if not file.tell():
                file.write(f"{','.join(columns)}\n".encode())
            csv.write_csv(arrow(columns, inert), file, csv.WriteOptions(include_header=False))


def write_parquet(path: Path, batches: Iterable[Columns]) -> None:
    from pyarrow.parquet import ParquetWriter

    tables = map(arrow, batches)
    first = next(tables)
    labels = [f.name for f in first.schema if f.type == pa.string() or f.name in _FEW_VALUES]
    with ParquetWriter(path, first.schema, use_dictionary=labels) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
