"""One MATLAB file of version 5, which SciPy, Octave and every MATLAB can read.

`scipy.io.savemat` needs each variable whole in memory. So it writes the small ones, and the long
columns are appended as the MAT-File Format (MathWorks) lays out an uncompressed matrix.
"""

import struct
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy.io import savemat

from gpukit.errors import InputError
from gpukit.export.tables import Columns, Tables

_MOST_BYTES = 2**31 - 256
_MATRIX, _UINT32, _INT32, _INT8 = 14, 6, 5, 1
# The format's codes for the class of an array and for the type of its data.
_CODES = {"float64": (6, 9), "float32": (7, 7), "int32": (12, 5), "int64": (14, 12)}
_PREFIXES = {"regions": "region", "typical_visits": "typical", "events": "event"}


def write_mat(tables: Tables, folder: Path) -> None:
    s, path = tables.summary, folder / "result.mat"
    if 8 * s.n_frames > _MOST_BYTES:
        raise InputError(
            f"{tables.folder} has {s.n_frames:,} frames, and a variable of a .mat file holds "
            f"{_MOST_BYTES // 8:,} at most. Use --format parquet, which MATLAB's parquetread opens."
        )
    variables: dict[str, Any] = {
        "frame_rate": s.frame_rate,
        "channels": np.array(s.channels, object),
        "freqs": np.array(s.freqs, float),
        "sources": np.array(s.sources, object),
        "profiles": s.profiles,
    }
    for table, prefix in _PREFIXES.items():
        columns = getattr(tables, table)()
        variables |= {f"{prefix}_{name}": values for name, values in columns.items()}
    del variables["region_region"]
    with path.open("wb") as file:
        savemat(file, variables, oned_as="column")
        _append(file, "", s.n_frames, tables.frames())
        _append(file, "visit_", int(s.visits_to.sum()), tables.visits())


def _element(code: int, content: bytes) -> bytes:
    return struct.pack("=II", code, len(content)) + content + bytes(-len(content) % 8)


def _append(file: BinaryIO, prefix: str, length: int, batches: Iterable[Columns]) -> None:
    """Reserve a column vector of `length` for each column, and fill them side by side."""
    places: dict[str, int] = {}
    end = file.tell()
    for columns in batches:
        for name, values in columns.items():
            if name not in places:
                kind, code = _CODES[values.dtype.name]
                size = length * values.itemsize
                head = (
                    _element(_UINT32, struct.pack("=II", kind, 0))
                    + _element(_INT32, struct.pack("=ii", length, 1))
                    + _element(_INT8, f"{prefix}{name}".encode())
                    + struct.pack("=II", code, size)
                )
                padded = size + -size % 8
                file.seek(end)
                file.write(struct.pack("=II", _MATRIX, len(head) + padded) + head)
                places[name] = file.tell()
                end = places[name] + padded
            file.seek(places[name])
            places[name] += file.write(values.tobytes())
    file.truncate(end)
    file.seek(end)
