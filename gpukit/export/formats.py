"""The formats of `gpukit export`."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from gpukit.errors import InputError
from gpukit.export.annotations import write_annotations, write_bids
from gpukit.export.files import arrow, exported, write_csv
from gpukit.export.matlab import write_mat
from gpukit.export.tables import Columns, Tables
from gpukit.store.folder import Folder


def _write_parquet(path: Path, batches: Iterable[Columns]) -> None:
    from pyarrow.parquet import ParquetWriter

    tables = map(arrow, batches)
    first = next(tables)
    labels = [name for name in ("region", "segment", "source") if name in first.column_names]
    with ParquetWriter(path, first.schema, use_dictionary=labels) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _write_tables(suffix: str, tables: Tables, folder: Path) -> None:
    write = write_csv if suffix == "csv" else _write_parquet
    write(folder / f"frames.{suffix}", tables.frames())
    write(folder / f"visits.{suffix}", tables.visits())
    for name, columns in tables.small().items():
        write(folder / f"{name}.{suffix}", [columns])


def _write_figures(suffix: str, tables: Tables, folder: Path) -> None:
    from gpukit.methods.statemap.page.figures import StoredRun
    from gpukit.plots.style import encode

    (folder / "figures").mkdir()
    for name, picture in StoredRun.load(tables.folder).pictures().items():
        (folder / "figures" / f"{name}.{suffix}").write_bytes(encode(picture.figure, suffix, 300))


FORMATS: dict[str, Callable[[Tables, Path], None]] = {
    "csv": partial(_write_tables, "csv"),
    "parquet": partial(_write_tables, "parquet"),
    "mat": write_mat,
    "annotations": write_annotations,
    "bids": write_bids,
    "png": partial(_write_figures, "png"),
    "svg": partial(_write_figures, "svg"),
    "pdf": partial(_write_figures, "pdf"),
}


def export(folder: str | os.PathLike[str] | Folder, format: str = "csv") -> list[Path | str]:
    """Write a finished run in one of `FORMATS` into its folder export/, and list the files."""
    if format.lower() not in FORMATS:
        raise InputError(f"There is no format {format!r}. Choose from {', '.join(FORMATS)}.")
    return exported(folder, FORMATS[format.lower()])
