"""Where exported files are written, and delimited text."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from gpukit.errors import InputError
from gpukit.export.tables import Columns, Tables, text
from gpukit.methods.statemap.results import require_finished
from gpukit.methods.statemap.summary_store import Summary
from gpukit.store.folder import PARTIAL, Folder


def exported(
    where: str | os.PathLike[str] | Folder, write: Callable[[Tables, Path], None]
) -> list[Path | str]:
    """Let `write` fill a scratch folder, then move its files into the run's export/.

    So an export that fails or is stopped leaves no file that looks whole.
    """
    folder = Folder(where)
    require_finished(folder)
    tables = Tables(folder, Summary.load(folder))
    scratch = Path(tempfile.mkdtemp(PARTIAL, ".export", str(folder) if folder.local else None))
    try:
        write(tables, scratch)
        paths = sorted(path for path in scratch.rglob("*") if path.is_file())
        names = [f"export/{path.relative_to(scratch).as_posix()}" for path in paths]
        for path, name in zip(paths, names, strict=True):
            _move(path, folder, name)
    except OSError as error:
        raise InputError(f"{folder.url('export')} cannot be written: {error}.") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return [folder.location(name) for name in names]


def _move(path: Path, folder: Folder, name: str) -> None:
    if folder.local:
        target = Path(folder.url(name))
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(path, target)
    else:
        import fsspec

        filesystem, remote = fsspec.url_to_fs(folder.url(name))
        filesystem.put_file(str(path), remote)


def arrow(columns: Columns) -> pa.Table:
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
            csv.write_csv(arrow(safe), file, csv.WriteOptions(include_header=False))
