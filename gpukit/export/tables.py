"""Tables as CSV and Parquet, a batch of rows at a time."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

#: A batch of rows, by column. Text is an array of objects.
Columns = dict[str, np.ndarray]
#: By name, each table's batches: one at least, which may be empty.
Tables = Mapping[str, Iterable[Columns]]

_FEW_VALUES = ("region", "segment", "source")


def text(values: Iterable[str]) -> np.ndarray:
    """A column of strings."""
    return np.array(list(values), object)


def write_tables(tables: Tables, suffix: str, folder: Path) -> None:
    for name, batches in tables.items():
        (write_csv if suffix == "csv" else write_parquet)(folder / f"{name}.{suffix}", batches)


def _arrow(columns: Columns) -> pa.Table:
    """`columns` with NaN as missing."""
    return pa.table(
        {
            name: pa.array(values, pa.string())
            if values.dtype == object
            else pa.array(np.ascontiguousarray(values), from_pandas=True)
            for name, values in columns.items()
        }
    )


def _inert(cell: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    risky = cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(tuple("=+-@＝＋－＠"))
    return f"'{cell}" if risky else cell


def write_csv(path: Path, batches: Iterable[Columns]) -> None:
    """UTF-8, with an empty cell for NaN, and no cell that is a formula."""
    with path.open("wb") as file:
        for columns in batches:
            if not file.tell():
                file.write(f"{','.join(columns)}\n".encode())
            safe = {
                name: text(map(_inert, values)) if values.dtype == object else values
                for name, values in columns.items()
            }
            csv.write_csv(_arrow(safe), file, csv.WriteOptions(include_header=False))


def write_parquet(path: Path, batches: Iterable[Columns]) -> None:
    from pyarrow.parquet import ParquetWriter

    tables = map(_arrow, batches)
    first = next(tables)
    labels = [f.name for f in first.schema if f.type == pa.string() or f.name in _FEW_VALUES]
    with ParquetWriter(path, first.schema, use_dictionary=labels) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
