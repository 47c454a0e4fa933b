"""HDF5 files, among them MAT files of version 7.3."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.formats.arrays import LAYOUTS, Shape
from gpukit.recording.formats.fieldtrip import from_fieldtrip, structure_in
from gpukit.recording.formats.pieces import Joined
from gpukit.recording.formats.variables import FileVariable, from_variables
from gpukit.recording.source import MAX_CHANNELS, Hints, InputFile, NoRecording, Stored

if TYPE_CHECKING:
    import h5py


_MAX_DEPTH = 8


def is_hdf5(path: Path) -> bool:
    import h5py

    return h5py.is_hdf5(path)


def open_hdf5(path: Path) -> "h5py.File":
    """Open for reading, without the lock that network drives often refuse."""
    import h5py

    return h5py.File(path, "r", locking="best-effort")


@dataclass(frozen=True)
class Dataset:
    """A matrix in an HDF5 file."""

    path: Path
    key: str
    shape: Shape

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        with open_hdf5(self.path) as file:
            return self.shape.take(file[self.key], picks, start, stop)


def check_written(dataset: "h5py.Dataset", name: str) -> None:
    """Refuse a dataset whose shape promises values that the file does not hold."""
    if dataset.is_virtual or dataset.external:
        return
    if dataset.chunks:
        needed = math.prod(-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
        written = dataset.id.get_num_chunks() / needed
    else:
        written = dataset.id.get_storage_size() / dataset.nbytes
    if written < 0.01:
        raise InputError(
            f"{name} is unfinished: {dataset.name} has a shape, but next to no values."
        )


def _matlab_class(node: "h5py.HLObject") -> bytes:
    kind = node.attrs.get("MATLAB_class", b"")
    return kind.encode() if isinstance(kind, str) else bytes(kind)


def _characters(dataset: "h5py.Dataset") -> list[str]:
    """The rows of a MATLAB character array."""
    if dataset.attrs.get("MATLAB_empty"):
        return [""]
    rows = np.atleast_2d(dataset[()].T).astype("<u2")
    return [row.tobytes().decode("utf-16-le", "replace") for row in rows]


def _walk(
    node: "h5py.HLObject", key: str, places: dict[str, str], depth: int = 0
) -> Iterator[tuple[str, FileVariable]]:
    """Every array and attribute below a node. `places` collects each array's path in the file."""
    import h5py

    if node is None or depth > _MAX_DEPTH or node.name in places.values():
        return
    prefix = f"{key}/" if key else ""
    for name in node.attrs:
        if not name.startswith(("MATLAB_", "DIMENSION_", "REFERENCE_")) and name != "NAME":
            yield prefix + name, FileVariable.of(node.attrs[name])
    if isinstance(node, h5py.Group):
        for name in node:
            if not name.startswith("#"):
                yield from _walk(node.get(name), prefix + name, places, depth + 1)
    elif not isinstance(node, h5py.Dataset) or not node.size:
        return
    elif _matlab_class(node) == b"char":
        if node.size <= 256 * MAX_CHANNELS:
            yield key, FileVariable.of(_characters(node))
    elif h5py.check_ref_dtype(node.dtype):
        cells = [node.file[r] for r in np.ravel(node[()]) if r] if node.size <= MAX_CHANNELS else []
        if all(_matlab_class(cell) == b"char" and cell.size <= 256 for cell in cells):
            yield key, FileVariable.of(["".join(_characters(cell)) for cell in cells])
        else:
            for number, cell in enumerate(cells):
                yield from _walk(cell, f"{prefix}{number}", places, depth + 1)
    elif _matlab_class(node) != b"logical" and "MATLAB_object_decode" not in node.attrs:
        places[key] = node.name
        yield key, FileVariable(node.shape, node.dtype, lambda: node)


def read_hdf5(path: Path, hints: Hints) -> InputFile:
    """Open the one long matrix of an HDF5 file."""
    with open_hdf5(path) as file:
        matlab = any(_matlab_class(node) for node in file.values() if node is not None)
        if hints.layout and matlab:
            # MATLAB's rows are HDF5's columns.
            hints = replace(hints, layout=LAYOUTS[hints.layout == LAYOUTS[0]])
        places: dict[str, str] = {}
        variables = dict(_walk(file, "", places))

        def samples(key: str, shape: Shape) -> Dataset:
            if key not in places:
                raise NoRecording(f"{path.name} holds no recording: {key} is only an attribute.")
            check_written(file[places[key]], path.name)
            return Dataset(path, places[key], shape)

        def trials(keys: Sequence[str], shapes: Sequence[Shape]) -> Joined:
            return Joined(list(map(samples, keys, shapes)), [own.n_samples for own in shapes])

        if matlab and (prefix := structure_in(variables, path.name, hints.variable)) is not None:
            return from_fieldtrip(path, variables, prefix, hints, trials, transposed=True)
        return from_variables(path, variables, hints, samples)
