"""One CUDA device: its memory, copies to and from it, launches, FFTs and tensor-core products.

All computing goes on the caller's current stream, which is CuPy's default unless they chose one.
So the threads of a run feed one queue, and memory that one frees is safely reused by the next.
Copies have a stream of their own, and overlap with whatever is queued.
"""

import math
import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpukit.backends.cuda.setup import load_cupy, one_line
from gpukit.backends.cuda.source import THREADS, program
from gpukit.backends.protocol import Array
from gpukit.backends.threads import slices

if TYPE_CHECKING:
    from cupy import RawKernel
    from cupy.cuda import Device, Event
    from cupy.cuda.cufft import Plan1d


# CuPy keeps pinned buffers for reuse, so large copies are made in pieces.
_PINNED_BYTES = 2**25
_MOST_PLANS = 32
_PER_THREAD = 2  # cudaStreamPerThread
# What each library reports when the card is full: ALLOC_FAILED, and also cuFFT's INTERNAL_ERROR
# and cuBLAS's NOT_INITIALIZED.
_FULL = {
    "CuFFTError": (2, 5),
    "CUBLASError": (1, 3),
    "CUDARuntimeError": (2,),
    "CUDADriverError": (2,),
}
_ONE, _ZERO = np.ones(1, np.float32), np.zeros(1, np.float32)


class Deferred(ABC):
    """A float32 array that is computed when it is taken, so that its user can fuse work with it."""

    shape: tuple[int, ...]

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def compute(self) -> Array: ...


class Card:
    """Device `number`. Use it inside ``with card.current():``, as each thread starts on 0.

    Attributes
    ----------
    scratch_lock : lock
        Held while queueing work that needs scratch, so that one thread's scratch exists at a time.
    plan_bytes : int
        The most memory that FFT plans may keep between them, beyond the newest.
    timings : list or None
        While it is a list, each launch adds its name and the events before and after it.
    """

    def __init__(self, number: int) -> None:
        self.cupy, self.number = load_cupy(), number
        self.scratch_lock = threading.RLock()
        self.plan_bytes = 0
        self.timings: list[tuple[str, Event, Event]] | None = None
        self._kernels: dict[str, RawKernel] = {}
        self._plans: OrderedDict[tuple[int, ...], tuple[Plan1d, int]] = OrderedDict()
        self._landed: list[tuple[Event, Array]] = []
        self._bookkeeping = threading.Lock()
        with self.current():
            self._copies = self.cupy.cuda.Stream(non_blocking=True)
            self._module = self.cupy.RawModule(code=program())

    @contextmanager
    def current(self) -> Iterator["Device"]:
        """A context in which this is the thread's device, and a full card raises MemoryError.

        ``with Device(1)`` would end by selecting device 0 in a new thread, which opens that card.
        """
        cuda = self.cupy.cuda
        device, before = cuda.Device(self.number), cuda.runtime.getDevice()
        restore = before != self.number and cuda.driver.ctxGetCurrent()
        device.use()
        try:
            yield device
        except RuntimeError as error:
            status = getattr(error, "result", getattr(error, "status", None))
            if status not in _FULL.get(type(error).__name__, ()):
                raise
            raise MemoryError(f"The GPU is out of memory ({one_line(error)}).") from error
        finally:
            if restore:
                cuda.Device(before).use()

    def make_room(self) -> None:
        """Give back what is only kept for reuse. cuFFT and cuBLAS cannot draw on CuPy's pool."""
        with self.current(), self.scratch_lock:
            self._forget_plans(keep=0)
            with self._bookkeeping:
                self._landed = [pair for pair in self._landed if not pair[0].done]
            self.cupy.get_default_memory_pool().free_all_blocks()

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        return self.cupy.empty(shape, dtype)

    def take(self, values: Array, dtype: DTypeLike = np.float32) -> Array:
        """Host or device `values` on this device, contiguous and of `dtype`. None stays None."""
        if values is None:
            return None
        if isinstance(values, Deferred):
            return values.compute()
        if isinstance(values, self.cupy.ndarray):
            return self.cupy.asarray(values, dtype, order="C")
        host = np.atleast_1d(values)
        array = self.empty(host.shape, dtype)
        for piece in _pieces(array.shape, array.dtype.itemsize):
            self._upload(host[piece], array[piece])
        return array

    def fetch(self, array: Array, rows: NDArray[np.int64] | None = None) -> NDArray[Any]:
        """`array`, or just its `rows`, on the host, once the work queued so far is done."""
        array = self.take(array, getattr(array, "dtype", np.float32))
        if rows is not None:
            array = array.take(self.take(rows, np.int64), axis=0)
        # A blocking event sleeps where a stream would spin, and the host has files to read.
        ready = self.cupy.cuda.Event(block=True, disable_timing=True)
        ready.record()
        ready.synchronize()
        host = np.empty(array.shape, array.dtype)
        for piece in _pieces(array.shape, array.dtype.itemsize):
            host[piece] = array[piece].get(stream=self._copies, out=self._pinned(array[piece]))
        return host

    def settle(self) -> None:
        """Wait for this stream. What is kept must be whole before another stream asks for it."""
        self.cupy.cuda.get_current_stream().synchronize()

    def launch(self, name: str, grid: tuple[int, ...], *arguments: object) -> None:
        """Queue a kernel. Arguments are contiguous device arrays, NumPy scalars or None."""
        if 0 in grid:  # CuPy would launch one block.
            return
        with self._bookkeeping:
            if name not in self._kernels:
                self._kernels[name] = self._module.get_function(name)
        # CuPy 13 does not make a null pointer of None.
        arguments = tuple(np.uint64(0) if one is None else one for one in arguments)
        with self._timed(name):
            self._kernels[name](grid, (THREADS,), arguments)

    def half_product(self, first: Array, second: Array) -> Array:
        """``first @ second.T`` in float32, of contiguous float16 rows, on the tensor cores.

        `cupy.dot` would round the result to float16, and might add partial sums in it.
        """
        cuda, (m, pitch), n = self.cupy.cuda, first.shape, len(second)
        cublas, half, out = cuda.cublas, cuda.runtime.CUDA_R_16F, self.empty((m, n))
        with self._timed("float16 product"):
            # cuBLAS reads by columns, so to it the result is second @ first.T.
            cublas.gemmEx(
                *(cuda.get_cublas_handle(), cublas.CUBLAS_OP_T, cublas.CUBLAS_OP_N, n, m, pitch),
                *(_ONE.ctypes.data, second.data.ptr, half, pitch, first.data.ptr, half, pitch),
                *(_ZERO.ctypes.data, out.data.ptr, cuda.runtime.CUDA_R_32F, n),
                *(cublas.CUBLAS_COMPUTE_32F, cublas.CUBLAS_GEMM_DEFAULT_TENSOR_OP),
            )
        return out

    def fft(self, rows: Array, out: Array) -> None:
        """Unscaled FFTs of `rows`: forward and one-sided if they are real, and else inverse.

        `cupy.fft` would keep sixteen plans for each thread, with their device memory.
        """
        cufft, real = self.cupy.cuda.cufft, rows.dtype == np.float32
        kind = cufft.CUFFT_R2C if real else cufft.CUFFT_C2C
        # A plan's work area serves one stream, and one handle stands for each thread's own.
        stream = self.cupy.cuda.get_current_stream().ptr
        key = (*rows.shape, kind, threading.get_ident() if stream == _PER_THREAD else stream)
        with self.scratch_lock:
            if key not in self._plans:
                kept = np.cumsum([size for _, size in reversed(self._plans.values())])
                self._forget_plans(min(int((kept <= self.plan_bytes).sum()), _MOST_PLANS - 1))
                # A work area may be as large as the data.
                self._plans[key] = cufft.Plan1d(rows.shape[1], kind, rows.shape[0]), out.nbytes
            self._plans.move_to_end(key)
            direction = cufft.CUFFT_FORWARD if real else cufft.CUFFT_INVERSE
            with self._timed("forward FFT" if real else "inverse FFT"):
                self._plans[key][0].fft(rows, out, direction)

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        if self.timings is None:
            yield
            return
        before, after = self.cupy.cuda.Event(), self.cupy.cuda.Event()
        before.record()
        yield
        after.record()
        self.timings.append((name, before, after))

    def _forget_plans(self, keep: int) -> None:
        if len(self._plans) > keep:
            self.cupy.cuda.Device(self.number).synchronize()  # Queued work may need their tables.
        while len(self._plans) > keep:
            self._plans.popitem(last=False)

    def _upload(self, host: NDArray[np.generic], array: Array) -> None:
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

    def _pinned(self, like: Array) -> NDArray[np.generic]:
        try:
            memory = self.cupy.cuda.alloc_pinned_memory(like.nbytes)
        except self.cupy.cuda.runtime.CUDARuntimeError:
            # The system has no more pages to lock. An ordinary buffer is only slower.
            return np.empty(like.shape, like.dtype)
        return np.frombuffer(memory, like.dtype, like.size).reshape(like.shape)


def blocks(n: int, per_block: int) -> int:
    """The blocks that cover `n` items."""
    return -(-n // per_block)


def strided_blocks(n: int) -> int:
    """The y size of a grid that strides over `n` items, several to a thread."""
    return min(blocks(n, 8 * THREADS), 1024)


def _pieces(shape: tuple[int, ...], itemsize: int) -> list[tuple[int | slice, ...]]:
    """Indices of contiguous parts of an array, none larger than a pinned buffer."""
    row = math.prod(shape[1:]) * itemsize
    if row > _PINNED_BYTES:
        return [(i, *rest) for i in range(shape[0]) for rest in _pieces(shape[1:], itemsize)]
    return [(rows,) for rows in slices(shape[0], _PINNED_BYTES // row)] if row else []
