"""What the back ends that compute on a device have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.bank import Bank
from gpukit.backends.protocol import Array, Index, Metric
from gpukit.backends.threads import slices
from gpukit.errors import InputError

Outcome = TypeVar("Outcome")

_MOST_SCRATCH = 2**29
_LEAST_SCRATCH = 2**20
# A frame's amplitudes, features and neighbours, at the thesis shape.
_BYTES_PER_FRAME = 24_000
# A few threads keep a card busy. More would only hold its memory.
_MOST_THREADS = 6
_GRAPH_ROWS = 4096


class Unavailable(InputError):
    """A back end that cannot run here. The message gives the cause and the remedy.

    With `absent`, the machine seems to have no such device, so nothing needs mending.
    """

    def __init__(self, message: str, absent: bool = False) -> None:
        super().__init__(message)
        self.absent = absent


class Accelerator(ABC):
    """A back end with memory of its own, of which `free` bytes were free at the start.

    Attributes
    ----------
    scratch : int
        Bytes that one operation may take for its tiles.
    threads : int
        The most threads that should feed this device at once.
    """

    name: str

    def __init__(self, free: int) -> None:
        self.scratch = max(min(free // 10, _MOST_SCRATCH), _LEAST_SCRATCH)
        self.batch_frames = 2 ** min(max(int(math.log2(1 + free / 12 / _BYTES_PER_FRAME)), 8), 15)
        self.threads = max(
            min(free // (2 * self.batch_frames * _BYTES_PER_FRAME), _MOST_THREADS), 1
        )

    @abstractmethod
    def asarray(self, values: Any) -> Array: ...

    @abstractmethod
    def to_host(self, values: Array) -> NDArray[Any]: ...

    @abstractmethod
    def index(self, references: Array, metric: Metric, n_bands: int = 1) -> Index: ...

    @abstractmethod
    def extremes(self, values: Array) -> tuple[float, float]:
        """The least and the greatest of `values`; NaN if there is one."""

    @abstractmethod
    def synchronize(self) -> None:
        """Wait until the device has done all that it was asked to."""

    @abstractmethod
    def held_bytes(self) -> int | None:
        """Device memory that the allocator holds. It keeps what is freed, so this is the peak."""

    def in_tiles(self, work: Callable[[int], Outcome]) -> Outcome:
        """``work(scratch)``, begun again with half the scratch each time that memory runs out."""
        scratch = self.scratch
        while True:
            try:
                return work(scratch)
            except MemoryError:
                if scratch <= _LEAST_SCRATCH:
                    raise
                scratch //= 2

    def graph(
        self,
        frames: NDArray[np.float32],
        k: int,
        metric: Metric,
        threads: int = 1,
        progress: Callable[[float], None] | None = None,
    ) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
        n, table = len(frames), self.asarray(frames)
        index = self.index(table, metric)
        neighbors, distances = np.empty((n, k), np.int32), np.empty((n, k), np.float32)
        for piece in slices(n, _GRAPH_ROWS):
            found, values = map(self.to_host, index.search(table[piece], k + 1))
            others = found != np.arange(n)[piece, None]
            # Among more than k copies of itself, a frame may not be found.
            others[others.all(axis=1), -1] = False
            neighbors[piece], distances[piece] = (a[others].reshape(-1, k) for a in (found, values))
            if progress:
                progress(piece.stop / n)
        return neighbors, distances


def scaled_gains(bank: Bank, length: int) -> NDArray[np.float64]:
    """The bank at the bins of a real FFT of `length`, with the inverse's 1 / `length` folded in."""
    return bank.gains(np.arange(length // 2 + 1.0) * (bank.sfreq / length)) / length


def window_columns(positions: NDArray[np.int64], bank: Bank, start: int, stop: int) -> NDArray[Any]:
    """Where `positions` lie in ``bank.window``. A device would not notice one out of range."""
    if len(positions) and not start <= positions.min() <= positions.max() < stop:
        raise IndexError(f"Only positions from {start} to {stop} were transformed.")
    return positions - start + bank.margin


def even_tiles(n: int, most: int) -> list[slice]:
    """``range(n)`` in the fewest pieces of up to `most` (at least 1), of nearly equal size."""
    return slices(n, -(-n // -(-n // max(most, 1)))) if n else []
