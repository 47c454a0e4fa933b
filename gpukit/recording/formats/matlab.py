"""MAT files up to version 7, which SciPy reads a whole variable at a time. 7.3 is HDF5."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from gpukit.recording.formats.arrays import Shape
from gpukit.recording.formats.cache import DecodedWhole, cached
from gpukit.recording.formats.fieldtrip import from_fieldtrip, structure_in
from gpukit.recording.formats.hdf5 import is_hdf5, read_hdf5
from gpukit.recording.formats.variables import FileVariable, from_variables
from gpukit.recording.source import Hints, InputFile, Stored

_MAX_DEPTH = 4


def _leaves(key: str, value: object, depth: int = 0) -> Iterator[tuple[str, Stored]]:
    """The arrays inside structs and cells, under paths such as ``data/trial/0``."""
    if not isinstance(value, np.ndarray) or depth > _MAX_DEPTH:
        return
    if value.dtype.names:
        for name in value.dtype.names:
            inner = value[name].item() if value.size == 1 else value[name]
            yield from _leaves(f"{key}/{name}", inner, depth + 1)
    elif value.dtype != object:
        yield key, value
    elif all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" for cell in value.flat):
        yield key, np.array(["".join(cell.flat) for cell in value.flat], str)
    else:
        for number, cell in enumerate(value.flat):
            yield from _leaves(f"{key}/{number}", cell, depth + 1)


def _load(path: Path, only: list[str] | None = None) -> dict[str, Stored]:
    from scipy.io import loadmat

    contents = loadmat(path, variable_names=only, appendmat=False)
    named = {name: value for name, value in contents.items() if not name.startswith("__")}
    return {key: leaf for name, value in named.items() for key, leaf in _leaves(name, value)}


def _joined(arrays: dict[str, Stored], keys: Sequence[str]) -> Stored:
    return arrays[keys[0]] if len(keys) == 1 else np.hstack([arrays[key] for key in keys])


def _load_joined(path: Path, keys: Sequence[str]) -> Stored:
    """One array, or the trials of one structure side by side."""
    return _joined(_load(path, [keys[0].partition("/")[0]]), keys)


def read_mat(path: Path, hints: Hints) -> InputFile:
    """Open a MAT file of any version."""
    if is_hdf5(path):
        return read_hdf5(path, hints)
    arrays = _load(path)
    variables = {key: FileVariable.of(array) for key, array in arrays.items()}

    def samples(keys: Sequence[str], shapes: Sequence[Shape]) -> DecodedWhole:
        cached(path, tuple(keys), lambda: _joined(arrays, keys))
        return DecodedWhole(path, tuple(keys), _load_joined, shapes[0])

    if (prefix := structure_in(variables, path.name, hints.variable)) is not None:
        return from_fieldtrip(path, variables, prefix, hints, samples, transposed=False)
    return from_variables(path, variables, hints, lambda key, shape: samples([key], [shape]))
