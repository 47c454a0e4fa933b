"""Samples that lie in a file as a plain matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Rows turned at a time: few enough that both sides of the copy stay in the cache.
_TURN_ROWS = 512


def fill(file: FileIO, position: int, out: NDArray[Any]) -> None:
    """Fill a contiguous array from a byte position of the file."""
    view = out.reshape(-1).view(np.uint8).data
    file.seek(position)
    while len(view):
        count = file.readinto(view)
        if not count:
            raise OSError(f"{Path(str(file.name)).name} has become shorter since it was opened")
        view = view[count:]


def turned(block: NDArray[Any], picks: Sequence[int]) -> NDArray[Any]:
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
    dtype: np.dtype[Any]
    n_channels: int
    n_samples: int
    multiplexed: bool

    def read(self, picks: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        size = self.dtype.itemsize
        with FileIO(self.path) as file:
            if self.multiplexed:
                block = np.empty((stop - start, self.n_channels), self.dtype)
                fill(file, self.offset + start * self.n_channels * size, block)
                return turned(block, picks)
            out = np.empty((len(picks), stop - start), self.dtype)
            for row, pick in zip(out, picks, strict=True):
                fill(file, self.offset + (pick * self.n_samples + start) * size, row)
            return out


def decode(text: bytes) -> str:
    """Text that should be ASCII or UTF-8, but that many writers save as Latin-1."""
    try:
        return text.decode("utf-8")
    except UnicodeDecodeError:
        return text.decode("latin-1")
