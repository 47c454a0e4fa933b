"""What the back ends that compute on a device have in common."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpukit.backends.bank import Bank
from gpukit.backends.gate import Gate
from gpukit.backends.protocol import (
    Array,
    Backend,
    Forces,
    Mask,
    Metric,
    OnProgress,
    Positions,
    QuickGraph,
    Rows,
    Transform,
)
from gpukit.backends.threads import Outcome, cores, slices
from gpukit.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


_MOST_SCRATCH = 2**29
_LEAST_SCRATCH = 2**20
# A frame's amplitudes, features and neighbours, at the thesis shape.
_BYTES_PER_FRAME = 24_000
_GRAPH_ROWS = 4096
# The roofline of products whose operands start on the host: the bytes a second that reach a
# device by way of a pinned buffer, and one core's operations a second in float32.
_LINK, _CORE = 8e9, 50e9


class Unavailable(InputError):
    """A back end that cannot run here. The message gives the cause and the remedy.

    With `absent`, the machine seems to have no such device, so nothing needs mending.
    """

    def __init__(self, message: str, absent: bool = False) -> None:
        super().__init__(message)
        self.absent = absent


class Accelerator(Backend):
    """A back end with memory of its own, of which `free` bytes were free at the start.

    Attributes
    ----------
    scratch : int
        Bytes that one operation may take for its tiles.
    gate : Gate
        Lets in as many threads as the memory has room for.
    device_name : str
        The device, as `choice.devices` names it.
    shortages : int
        How often memory has run out.
    peaks : dict
        Operations a second in a matrix product, by the size of a value in bytes: 4 and 8.
    """

    device_name: str
    shortages = 0
    product_batch = 2**24

    def __init__(self, free: int, peaks: dict[int, float]) -> None:
        self.scratch = max(min(free // 10, _MOST_SCRATCH), _LEAST_SCRATCH)
        self.batch_frames = 2 ** min(max(int(math.log2(1 + free / 12 / _BYTES_PER_FRAME)), 8), 15)
        # Half is for the threads: each holds a batch, and a transform of up to one scratch.
        each = self.batch_frames * _BYTES_PER_FRAME + self.scratch
        self.gate, self.peaks = Gate(max(free // 2 // each, 1)), peaks

    @abstractmethod
    def multiply(self, first: NDArray[np.floating], second: NDArray[np.floating]) -> Array:
        """As `Backend.products`, in one piece, and left on the device."""

    @abstractmethod
    def make_room(self) -> None:
        """Give back the device memory that is only kept for reuse."""

    @abstractmethod
    def synchronize(self) -> None:
        """Wait until the device has done all that it was asked to."""

    @abstractmethod
    def held_bytes(self) -> int | None:
        """Device memory that the allocator holds. It keeps what is freed, so this is the peak."""

    @abstractmethod
    def free_bytes(self) -> int:
        """Device memory that nothing holds."""

    @abstractmethod
    def pci_address(self) -> str | None:
        """Where an NVIDIA card sits, as NVML spells it."""

    @abstractmethod
    def own_stream(self) -> AbstractContextManager[object]:
        """A context in which a new CUDA stream is current, as a caller's might be."""

    @contextmanager
    def kernel_seconds(self) -> Iterator[dict[str, float]]:
        """Waits at its end for the work inside it, and then has each of our kernels' time."""
        yield {}
        self.synchronize()

    @contextmanager
    def filled(self, left: int) -> Iterator[None]:
        """A context in which all but `left` bytes of the device's memory are taken."""
        self.make_room()
        ballast = self.empty((max(self.free_bytes() - left, 0) // 4,))
        yield
        del ballast

    def caller_threads(self) -> int:
        return 1

    def admitted(self, work: Callable[[], Outcome]) -> Outcome:
        return self.gate.run(work)

    def may_shrink(self) -> bool:
        self.shortages += 1
        self.make_room()
        return not self.gate.shared

    def in_tiles(self, work: Callable[[int], Outcome]) -> Outcome:
        """``work(scratch)``, begun again with half the scratch each time that memory runs out."""
        scratch = self.scratch
        while True:
            try:
                return work(scratch)
            except MemoryError:
                if not self.may_shrink() or scratch <= _LEAST_SCRATCH:
                    raise
                scratch //= 2

    def forces(self, affinities: "csr_matrix", threads: int = 1, angle: float = 0.0) -> Forces:
        return _cpu().forces(affinities, threads, angle)

    def for_products(self, rows: int, length: int, dtype: DTypeLike, returned: int) -> Backend:
        size, operations = np.dtype(dtype).itemsize, 2 * rows * rows * length
        # The host takes only half of a symmetric product.
        host = operations / 2 / (cores() * _CORE * 4 / size)
        copies = size * (rows * length + returned) / _LINK
        return self if operations < (host - copies) * self.peaks[size] else _cpu()

    def products(
        self, first: NDArray[np.floating], second: NDArray[np.floating]
    ) -> NDArray[np.floating]:
        (batch, m, length), n = first.shape, second.shape[1]
        out = np.empty((batch, m, n), first.dtype)

        def fill(scratch: int) -> None:
            room = scratch // first.itemsize
            # The widest square tile that fits with its two operands.
            side = max(math.isqrt(length**2 + room) - length, 1)
            height, width = min(m, side), min(n, side)
            items = room // max(height * width + (height + width) * length, 1)
            for part, rows, columns in product(*map(even_tiles, out.shape, (items, side, side))):
                left = first[part, rows]
                right = left if second is first and rows == columns else second[part, columns]
                out[part, rows, columns] = self.to_host(self.multiply(left, right))

        self.in_tiles(fill)
        return out

    def graph(
        self,
        frames: Rows,
        k: int,
        metric: Metric,
        threads: int = 1,
        progress: OnProgress = None,
        quick: QuickGraph | None = None,
    ) -> tuple[NDArray[np.int32], Rows]:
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


def _cpu() -> Backend:
    from gpukit.backends.cpu import Cpu

    return Cpu()


def scaled_gains(bank: Bank, length: int) -> NDArray[np.float64]:
    """The bank at the bins of a real FFT of `length`, with the inverse's 1 / `length` folded in."""
    return bank.gains(np.arange(length // 2 + 1.0) * (bank.sfreq / length)) / length


def by_cell(transform: Transform, readings: Positions, missing: Mask | None) -> Array:
    """The amplitudes of which `Backend.levels` takes means: (n_cells, each, n_features)."""
    absent = None if missing is None else missing.reshape(readings.size, -1)
    amplitudes = transform.at(readings.ravel(), absent)
    return amplitudes.reshape(*readings.shape, math.prod(amplitudes.shape[1:]))


def window_columns(positions: Positions, bank: Bank, start: int, stop: int) -> NDArray[np.int64]:
    """Where `positions` lie in ``bank.window``. A device would not notice one out of range."""
    if len(positions) and not start <= positions.min() <= positions.max() < stop:
        raise IndexError(f"Only positions from {start} to {stop} were transformed.")
    return positions - start + bank.margin


def even_tiles(n: int, most: int) -> list[slice]:
    """``range(n)`` in the fewest pieces of up to `most` (at least 1), of nearly equal size."""
    return slices(n, -(-n // -(-n // max(most, 1)))) if n else []
