"""One MATLAB file of version 5, which SciPy, Octave and every MATLAB can read.

`scipy.io.savemat` needs each variable whole in memory. So it writes the small ones, and the long
columns are appended as the MAT-File Format (MathWorks) lays out an uncompressed matrix.
"""

import struct
from collections.abc import Iterable, Mapping
from typing import BinaryIO

from scipy.io import savemat

from gpukit.errors import InputError
from gpukit.export.tables import Columns
from gpukit.progress import size

_MOST_BYTES = 2**31 - 256
_MATRIX, _UINT32, _INT32, _INT8 = 14, 6, 5, 1
# The format's codes for the class of an array and for the type of its data.
_CODES = {"float64": (6, 9), "float32": (7, 7), "int32": (12, 5), "int64": (14, 12)}


def require_room(name: str, n_bytes: int) -> None:
    if n_bytes > _MOST_BYTES:
        raise InputError(
            f"The variable {name} takes {size(n_bytes)}, and one in a .mat file holds "
            f"{size(_MOST_BYTES)} at most. Use --format parquet, which MATLAB's parquetread opens."
        )


def write_arrays(file: BinaryIO, arrays: Mapping[str, object]) -> None:
    """Add `arrays` to `file`. One of one dimension becomes a column."""
    savemat(file, arrays, oned_as="column")


def _element(code: int, content: bytes) -> bytes:
    return struct.pack("=II", code, len(content)) + content + bytes(-len(content) % 8)


def write_columns(file: BinaryIO, prefix: str, length: int, batches: Iterable[Columns]) -> None:
    """Reserve a column vector of `length` for each column, and fill them side by side."""
    places: dict[str, int] = {}
    end = file.tell()
    for columns in batches:
        for name, values in columns.items():
            if name not in places:
                kind, code = _CODES[values.dtype.name]
                n_bytes = length * values.itemsize
                head = (
                    _element(_UINT32, struct.pack("=II", kind, 0))
                    + _element(_INT32, struct.pack("=ii", length, 1))
                    + _element(_INT8, f"{prefix}{name}".encode())
                    + struct.pack("=II", code, n_bytes)
                )
                padded = n_bytes + -n_bytes % 8
                file.seek(end)
                file.write(struct.pack("=II", _MATRIX, len(head) + padded) + head)
                places[name] = file.tell()
                end = places[name] + padded
            file.seek(places[name])
            places[name] += file.write(values.tobytes())
    file.truncate(end)
    file.seek(end)
