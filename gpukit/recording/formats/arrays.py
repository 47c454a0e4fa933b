"""Bare matrices, in memory or in .npy files, and what all formats that hold one have in common."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from gpukit.errors import InputError
from gpukit.recording.formats.binary import FlatFile, size_warnings, transposed
from gpukit.recording.source import (
    Channel,
    Hints,
    InputFile,
    NoRecording,
    Samples,
    Stored,
    check_channel_count,
    rate_of,
    unbroken,
)
from gpukit.recording.units import channel_in

LAYOUTS = ("channels-first", "samples-first")


@dataclass(frozen=True)
class Shape:
    """How an array's axes are to be read. An axis is None where a single channel has none."""

    n_channels: int
    n_samples: int
    time_axis: int
    channel_axis: int | None
    ndim: int

    def take(self, array: Any, picks: Sequence[int], start: int, stop: int) -> Stored:
        """(picks, samples) from anything that slices like a NumPy array."""
        index: list[int | slice] = [0] * self.ndim
        index[self.time_axis] = slice(start, stop)
        if self.channel_axis is None:
            return np.asarray(array[tuple(index)])[None]
        low, high = min(picks), max(picks) + 1
        index[self.channel_axis] = slice(low, high)
        block, rows = np.asarray(array[tuple(index)]), [pick - low for pick in picks]
        if self.time_axis < self.channel_axis:
            return transposed(block, rows)
        return block if rows == list(range(high - low)) else block[rows]


def orient(
    shape: Sequence[int],
    dtype: DTypeLike,
    name: str,
    layout: str | None,
    n_names: int | None = None,
) -> Shape:
    """Tell channels from samples: by `layout`, else by the number of names, else by length."""
    if np.dtype(dtype).kind not in "iuf":
        raise NoRecording(f"{name} holds no recording: its values are {dtype}, not real numbers.")
    if not shape or min(shape) < 1:
        raise InputError(f"{name} holds no samples: its shape is {tuple(shape)}.")
    axes = [i for i, n in enumerate(shape) if n > 1 or len(shape) == 2] or [0]
    if len(axes) > 2:
        raise NoRecording(
            f"{name} holds no recording: its shape is {tuple(shape)}, not channels by samples."
        )
    if len(axes) == 1:
        return Shape(1, shape[axes[0]], axes[0], None, len(shape))
    rows, columns = (shape[i] for i in axes)
    if layout is not None:
        channels_first = layout == LAYOUTS[0]
    elif rows != columns and n_names in (rows, columns):
        channels_first = rows == n_names
    elif max(rows, columns) >= 2 * min(rows, columns):
        channels_first = rows < columns
    else:
        raise InputError(
            f"{name} is {rows:,} by {columns:,}, so either axis could be time. Say which with "
            f"--layout {LAYOUTS[0]} or --layout {LAYOUTS[1]}."
        )
    channel_axis, time_axis = axes if channels_first else axes[::-1]
    check_channel_count(shape[channel_axis], name)
    return Shape(shape[channel_axis], shape[time_axis], time_axis, channel_axis, len(shape))


def plain_channels(
    count: int,
    sfreq: float,
    names: Sequence[str] | None = None,
    units: Sequence[str] = ("",),
    gain: float = 1.0,
    offset: float = 0.0,
) -> list[Channel]:
    """A matrix's channels, numbered ch1, ch2, ... unless each has a name."""
    if names is None or len(names) != count:
        names = [f"ch{i + 1}" for i in range(count)]
    if len(units) != count:
        units = [units[0] if len(units) == 1 else ""] * count
    return [channel_in(u, n, sfreq, gain, offset) for n, u in zip(names, units, strict=True)]


def _bare(name: str, path: Path | None, shape: Shape, samples: Samples, hints: Hints) -> InputFile:
    sfreq = rate_of(None, hints, name)
    return InputFile(
        path,
        plain_channels(shape.n_channels, sfreq),
        unbroken(shape.n_samples, sfreq),
        samples,
        name=name,
    )


@dataclass(frozen=True)
class Sliced:
    """An array that the caller holds: NumPy, zarr, dask or the like."""

    array: Any
    shape: Shape

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        return self.shape.take(self.array, picks, start, stop)


def from_array(array: Any, name: str, hints: Hints) -> InputFile:
    """Wrap an array without copying it. One that could be either way round is channels first."""
    if not hasattr(array, "dtype"):
        raise InputError(
            f"Cannot read a {type(array).__name__}: give its signal columns as a NumPy array."
        )
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
    if not isinstance(array.dtype, np.dtype):
        array = np.asarray(array)
    tall = len(array.shape) == 2 and array.shape[0] >= 2 * array.shape[1]
    shape = orient(array.shape, array.dtype, name, hints.layout or LAYOUTS[tall])
    return _bare(name, None, shape, Sliced(array, shape), hints)


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[np.number]]:
    """The shape, whether it is in Fortran's order, and the type. The values follow in `file`."""
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    return (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(file)


def flat_npy(path: Path, file: IO[bytes], shape: Shape) -> FlatFile:
    """The array whose header begins where `file` stands."""
    dims, fortran, dtype = npy_header(file)
    if file.tell() + math.prod(dims) * dtype.itemsize > path.stat().st_size:
        raise InputError(f"{path.name} is cut short: it is too small for its shape, {dims}.")
    multiplexed = (shape.time_axis < (shape.channel_axis or 0)) != fortran
    return FlatFile(path, file.tell(), dtype, shape.n_channels, shape.n_samples, multiplexed)


def read_npy(path: Path, hints: Hints) -> InputFile:
    """Open a NumPy file."""
    with path.open("rb") as file:
        dims, _, dtype = npy_header(file)
        shape = orient(dims, dtype, path.name, hints.layout)
        file.seek(0)
        samples = flat_npy(path, file, shape)
    source = _bare(path.name, path, shape, samples, hints)
    source.warnings += size_warnings(path, samples.offset + math.prod(dims) * dtype.itemsize)
    return source
