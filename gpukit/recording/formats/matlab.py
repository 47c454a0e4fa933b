"""MAT files up to version 7, which SciPy reads a whole variable at a time. 7.3 is HDF5."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit.recording.formats.arrays import Shape
from gpukit.recording.formats.cache import cached
from gpukit.recording.formats.fieldtrip import from_fieldtrip, structure_in
from gpukit.recording.formats.hdf5 import is_hdf5, read_hdf5
from gpukit.recording.formats.variables import Variable, from_variables
from gpukit.recording.source import Hints, Source

_MAX_DEPTH = 4


def _leaves(key: str, value: Any, depth: int = 0) -> Iterator[tuple[str, NDArray[Any]]]:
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


def _load(path: Path, only: list[str] | None = None) -> dict[str, NDArray[Any]]:
    from scipy.io import loadmat

    contents = loadmat(path, variable_names=only, appendmat=False)
    named = {name: value for name, value in contents.items() if not name.startswith("__")}
    return {key: leaf for name, value in named.items() for key, leaf in _leaves(name, value)}


def _joined(arrays: dict[str, NDArray[Any]], keys: Sequence[str]) -> NDArray[Any]:
    return arrays[keys[0]] if len(keys) == 1 else np.hstack([arrays[key] for key in keys])


@dataclass(frozen=True)
class MatVariable:
    """One array of a MAT file, or the trials of one structure side by side."""

    path: Path
    keys: tuple[str, ...]
    shape: Shape

    def read(self, picks: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        top = self.keys[0].partition("/")[0]
        array = cached(self.path, self.keys, lambda: _joined(_load(self.path, [top]), self.keys))
        return self.shape.take(array, picks, start, stop)


def read_mat(path: Path, hints: Hints) -> Source:
    """Open a MAT file of any version."""
    if is_hdf5(path):
        return read_hdf5(path, hints)
    arrays = _load(path)
    variables = {key: Variable.of(array) for key, array in arrays.items()}

    def samples(keys: Sequence[str], shapes: Sequence[Shape]) -> MatVariable:
        cached(path, tuple(keys), lambda: _joined(arrays, keys))
        return MatVariable(path, tuple(keys), shapes[0])

    if (prefix := structure_in(variables, path.name, hints.variable)) is not None:
        return from_fieldtrip(path, variables, prefix, hints, samples, transposed=False)
    return from_variables(path, variables, hints, lambda key, shape: samples([key], [shape]))
