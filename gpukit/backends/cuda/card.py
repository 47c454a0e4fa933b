"""One CUDA device: its memory, copies to and from it, and launches.

All computing goes on the caller's current stream, which is CuPy's default unless they chose one.
So the threads of a run feed one queue, and memory that one frees is safely reused by the next.
Copies have a stream of their own, and overlap with whatever is queued.
"""

import math
import threading
from collections import OrderedDict
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpukit.backends.cuda.setup import load_cupy
from gpukit.backends.cuda.source import THREADS, program
from gpukit.backends.protocol import Array
from gpukit.backends.threads import slices

# CuPy keeps pinned buffers for reuse, so large copies are made in pieces.
_PINNED_BYTES = 2**25
_KEPT_PLANS = 4
_CUFFT_ALLOC_FAILED = 2
_PER_THREAD = 2  # cudaStreamPerThread


class Card:
    """Device `number`. Use it inside ``with card.current():``, as each thread starts on 0.

    Attributes
    ----------
    turn : lock
        Held while queueing work that needs scratch, so that one thread's scratch exists at a time.
    """

    def __init__(self, number: int) -> None:
        self.cupy, self.number = load_cupy(), number
        self.turn = threading.RLock()
        with self.current():
            self._copies = self.cupy.cuda.Stream(non_blocking=True)
            self._module = self.cupy.RawModule(code=program())
        self._kernels: dict[str, Any] = {}
        self._plans: OrderedDict[tuple[int, ...], Any] = OrderedDict()
        self._landed: list[tuple[Any, Array]] = []
        self._bookkeeping = threading.Lock()

    def current(self) -> Any:
        """A context in which this is the thread's device."""
        return self.cupy.cuda.Device(self.number)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        return self.cupy.empty(shape, dtype)

    def take(self, values: Any, dtype: DTypeLike = np.float32) -> Array:
        """Host or device `values` on this device, contiguous and of `dtype`. None stays None."""
        if values is None:
            return None
        if isinstance(values, self.cupy.ndarray):
            return self.cupy.asarray(values, dtype, order="C")
        host = np.atleast_1d(values)
        array = self.empty(host.shape, dtype)
        for piece in _pieces(array):
            self._upload(host[piece], array[piece])
        return array

    def fetch(self, array: Array) -> NDArray[Any]:
        """`array` on the host, once the work queued so far is done."""
        array = self.take(array, array.dtype)
        # A blocking event sleeps where a stream would spin, and the host has files to read.
        ready = self.cupy.cuda.Event(block=True, disable_timing=True)
        ready.record()
        ready.synchronize()
        host = np.empty(array.shape, array.dtype)
        for piece in _pieces(array):
            host[piece] = array[piece].get(stream=self._copies, out=self._pinned(array[piece]))
        return host

    def settle(self) -> None:
        """Wait for this stream. What is kept must be whole before another stream asks for it."""
        self.cupy.cuda.get_current_stream().synchronize()

    def launch(self, name: str, grid: tuple[int, ...], *arguments: Any) -> None:
        """Queue a kernel. Arguments are contiguous device arrays, NumPy scalars or None."""
        if 0 in grid:  # CuPy would launch one block.
            return
        with self._bookkeeping:
            if name not in self._kernels:
                self._kernels[name] = self._module.get_function(name)
        self._kernels[name](grid, (THREADS,), arguments)

    def fft(self, rows: Array, out: Array) -> None:
        """Unscaled FFTs of `rows`: forward and one-sided if they are real, and else inverse.

        `cupy.fft` would keep sixteen plans for each thread, with their device memory.
        """
        cufft, real = self.cupy.cuda.cufft, rows.dtype == np.float32
        kind = cufft.CUFFT_R2C if real else cufft.CUFFT_C2C
        # A plan's work area serves one stream, and one handle stands for each thread's own.
        stream = self.cupy.cuda.get_current_stream().ptr
        key = (*rows.shape, kind, threading.get_ident() if stream == _PER_THREAD else stream)
        with self.turn:
            if key not in self._plans:
                if len(self._plans) >= _KEPT_PLANS:
                    self._forget_plans(keep=_KEPT_PLANS - 1)
                try:
                    self._plans[key] = cufft.Plan1d(rows.shape[1], kind, rows.shape[0])
                except (MemoryError, cufft.CuFFTError) as error:
                    if getattr(error, "result", _CUFFT_ALLOC_FAILED) != _CUFFT_ALLOC_FAILED:
                        raise
                    self._forget_plans(keep=0)
                    raise MemoryError(f"The GPU has no room for an FFT: {error}") from error
            self._plans.move_to_end(key)
            self._plans[key].fft(rows, out, cufft.CUFFT_FORWARD if real else cufft.CUFFT_INVERSE)

    def _forget_plans(self, keep: int) -> None:
        self.current().synchronize()  # Queued work may still need a plan's tables.
        while len(self._plans) > keep:
            self._plans.popitem(last=False)

    def _upload(self, host: NDArray[Any], array: Array) -> None:
        """Queued work may still be using the memory of `array`, so the copy lands elsewhere."""
        pinned = self._pinned(array)
        pinned[...] = host
        with self._copies:
            landing = self.empty(array.shape, array.dtype)
            landing.set(pinned)
        self._copies.synchronize()
        self.cupy.copyto(array, landing)
        moved = self.cupy.cuda.Event(disable_timing=True)
        moved.record()
        # Freed any sooner, the landing could be overwritten by the next copy.
        with self._bookkeeping:
            self._landed = [pair for pair in self._landed if not pair[0].done]
            self._landed.append((moved, landing))

    def _pinned(self, like: Array) -> NDArray[Any]:
        memory = self.cupy.cuda.alloc_pinned_memory(like.nbytes)
        return np.frombuffer(memory, like.dtype, like.size).reshape(like.shape)


def blocks(n: int, per_block: int) -> int:
    """The blocks that cover `n` items."""
    return -(-n // per_block)


def strided_blocks(n: int) -> int:
    """The y size of a grid that strides over `n` items, several to a thread."""
    return min(blocks(n, 8 * THREADS), 1024)


def _pieces(array: Array) -> list[slice]:
    row = math.prod(array.shape[1:]) * array.dtype.itemsize
    return slices(len(array), max(_PINNED_BYTES // row, 1)) if array.size else []
