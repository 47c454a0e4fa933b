"""Samples that lie in a file as a plain matrix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from io import FileIO
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording.decoding import decode_text
from gpukit.recording.source import Samples, Stored

Number = TypeVar("Number", bound=np.number)
# Padding and a table of events may follow the samples.
_MAX_TRAILER = 1.1
_TRAILER_BYTES = 4096
# Rows transposed at a time: few enough that both sides of the copy stay in the cache.
_TURN_ROWS = 512


def first_bytes(path: Path, count: int = 32) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def fill(file: FileIO, position: int, out: NDArray[np.generic]) -> None:
    """Fill a contiguous array from a byte position of the file."""
    view = out.reshape(-1).view(np.uint8).data
    file.seek(position)
    while len(view):
        count = file.readinto(view)
        if not count:
            raise OSError(f"{Path(str(file.name)).name} has become shorter since it was opened")
        view = view[count:]


def transposed(block: NDArray[Number], picks: Sequence[int]) -> NDArray[Number]:
    """Columns `picks` of (samples, channels), as contiguous (picks, samples)."""
    columns = slice(None) if list(picks) == list(range(block.shape[1])) else list(picks)
    out = np.empty((len(picks), len(block)), block.dtype)
    for first in range(0, len(block), _TURN_ROWS):
        out[:, first : first + _TURN_ROWS] = block[first : first + _TURN_ROWS, columns].T
    return out


@dataclass(frozen=True)
class FlatFile:
    """A matrix at byte `offset`: sample after sample if `multiplexed`, else channel after channel.

    It is read rather than mapped, so that a day's pages do not count as the process's memory.
    """

    path: Path
    offset: int
    dtype: np.dtype[np.number]
    n_channels: int
    n_samples: int
    multiplexed: bool

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        size = self.dtype.itemsize
        with FileIO(self.path) as file:
            if self.multiplexed:
                block = np.empty((stop - start, self.n_channels), self.dtype)
                fill(file, self.offset + start * self.n_channels * size, block)
                return transposed(block, picks)
            out = np.empty((len(picks), stop - start), self.dtype)
            for row, pick in zip(out, picks, strict=True):
                fill(file, self.offset + (pick * self.n_samples + start) * size, row)
            return out


@dataclass(frozen=True)
class Widened:
    """Integers less their `zero`, as 32 bits, so that they are scaled in double precision."""

    stored: Samples
    zero: int = 0

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        return np.subtract(self.stored.read(picks, start, stop), self.zero, dtype=np.int32)


def size_warnings(path: Path, explained: int) -> list[str]:
    """Tell of a file that is shorter than the bytes that its header explains, or far longer."""
    size = path.stat().st_size
    sizes = f"it has {size:,} bytes where its header explains {explained:,}"
    if size < explained:
        return [f"{sizes}, so it is cut short. The samples that are there are read."]
    if size > _MAX_TRAILER * explained + _TRAILER_BYTES:
        return [f"{sizes}. The rest is not read: check its length and its channels."]
    return []


@lru_cache(4096)
def field_text(field: bytes) -> str:
    """The text of a field of fixed width, without what follows its terminating zero."""
    return decode_text(field.lstrip(b"\0").partition(b"\0")[0])


def header_number(text: str, what: str, path: Path, signed: bool = False) -> float:
    """The value of the field `what` in a header of text."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e15 or (value < 0 and not signed):
        raise InputError(f"{path.name} is damaged: its {what} is {text[:20]!r}.")
    return value
