"""The pretended machine behind the stand-in for CuPy: its memory, streams and arrays."""

import mmap
import threading
import weakref
from types import SimpleNamespace

import numpy as np

from tests.emulator.machine import KernelError

# Larger arrays are not filled, so that tests of 64-bit offsets touch only a few pages.
SPARSE_BYTES = 2**30
_MAP_NORESERVE = 0x4000


class OutOfMemoryError(MemoryError):
    pass


class CuFFTError(RuntimeError):
    def __init__(self, result):
        super().__init__(f"cuFFT result {result}")
        self.result = result


class _Status(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA status {status}")
        self.status = status


class CUDARuntimeError(_Status):
    pass


class CUBLASError(_Status):
    pass


class Hardware:
    """The pretended machine, and what has been done to it."""

    def __init__(self, folder, sanitiser=None, cards=1, memory=6 * 2**30):
        self.folder, self.sanitiser, self.cards, self.memory = folder, sanitiser, cards, memory
        self.used, self.peak = [0] * cards, [0] * cards
        self.streams = [Queue(self, number) for number in range(cards)]
        self.machines, self.launches = {}, []
        self.bytes_to_host = self.bytes_to_device = 0
        # Set to n, only the last n columns of each grid's blocks are run.
        self.last_blocks = None
        self.lock, self.local = threading.RLock(), threading.local()
        # The cards that have a context, and each one's limit on the pool.
        self.opened, self.limits = set(), [0] * cards

    @property
    def current(self):
        return getattr(self.local, "device", 0)

    def use(self, number):
        if not 0 <= number < self.cards:
            raise CUDARuntimeError(101)
        self.local.device = number
        self.opened.add(number)

    @property
    def stream(self):
        return self.stream_of(self.current)

    def stream_of(self, number):
        return getattr(self.local, "streams", {}).get(number) or self.streams[number]

    def allocate(self, shape, dtype):
        n_bytes, number = int(np.prod(shape)) * np.dtype(dtype).itemsize, self.current
        self.use(number)
        with self.lock:
            if self.used[number] + n_bytes > (self.limits[number] or self.memory):
                raise OutOfMemoryError(f"Out of memory allocating {n_bytes:,} bytes.")
            self._account(number, n_bytes)
        if n_bytes > SPARSE_BYTES:
            raw = np.frombuffer(mmap.mmap(-1, n_bytes, mmap.MAP_PRIVATE | _MAP_NORESERVE), np.uint8)
        else:
            raw = np.full(n_bytes, 0xFF, np.uint8)
        block = _Block(self, number)
        weakref.finalize(block, self._account, number, -n_bytes)
        return ndarray(raw.view(dtype).reshape(shape), block)

    def computed(self, values):
        array = self.allocate(values.shape, values.dtype)
        write(array)[...] = values
        return array

    def close(self):
        for machine in self.machines.values():
            machine.close()

    def _account(self, number, n_bytes):
        with self.lock:
            self.used[number] += n_bytes
            self.peak[number] = max(self.peak[number], self.used[number])


class _Block:
    """An allocation. `writer` is the queue that last wrote it, with that work's number."""

    def __init__(self, hardware, device):
        self.hardware, self.device, self.writer = hardware, device, None


class Queue:
    """A stream. Work is done at once, but counts as finished only when someone has waited."""

    def __init__(self, hardware, device):
        self.hardware, self.device_id, self.ptr = hardware, device, id(self)
        self.queued = self.finished = 0
        self.copies = []

    def _tick(self):
        with self.hardware.lock:
            self.queued += 1
            return self, self.queued

    def synchronize(self):
        with self.hardware.lock:
            self.finished = self.queued
            copies, self.copies = self.copies, []
            if any(source.tobytes() != sent for source, sent in copies):
                raise KernelError("a pinned buffer was changed while it was being copied")

    def __enter__(self):
        if self.device_id != self.hardware.current:
            raise RuntimeError("this stream is for another device")
        local = self.hardware.local
        local.outer = [*getattr(local, "outer", []), getattr(local, "streams", {})]
        local.streams = {self.device_id: self}
        return self

    def __exit__(self, *_):
        self.hardware.local.streams = self.hardware.local.outer.pop()


class _Address(int):
    """What a library is given of an array. It remembers the array, so that its use is checked."""


def read(array, stream=None):
    if not isinstance(array, ndarray):
        raise TypeError(f"Unsupported type {type(array)}")
    block, current = array._block, array._block.hardware.current
    if stream is None and block.device != current:
        raise KernelError(f"an array of device {block.device} was used on device {current}")
    if block.writer:
        writer, work = block.writer
        if writer is not (stream or block.hardware.stream) and writer.finished < work:
            raise KernelError("an array was used while another stream may still be writing it")
    return array._values


def write(array, stream=None):
    values = read(array, stream)
    array._block.writer = (stream or array._block.hardware.stream)._tick()
    return values


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values, block):
        self._values, self._block = values, block
        self.shape, self.dtype, self.size = values.shape, values.dtype, values.size
        self.nbytes, self.device = values.nbytes, SimpleNamespace(id=block.device)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __len__(self):
        return len(self._values)

    def __float__(self):
        return float(self.get())

    def __getitem__(self, key):
        if not all(isinstance(k, slice | int) for k in (key if isinstance(key, tuple) else [key])):
            raise TypeError("the stand-in has only basic indexing")
        return ndarray(self._values[key], self._block)

    @property
    def data(self):
        address = _Address(self._values.ctypes.data)
        address.array = self
        return SimpleNamespace(ptr=address)

    def take(self, indices, axis=None):
        return self._block.hardware.computed(read(self).take(read(indices), axis))

    @property
    def T(self):
        return ndarray(self._values.T, self._block)

    def transpose(self, *axes):
        return ndarray(self._values.transpose(*axes), self._block)

    def reshape(self, *shape):
        return ndarray(np.reshape(self._values, shape, copy=False), self._block)

    def min(self):
        return self._block.hardware.computed(np.asarray(read(self).min()))

    def max(self):
        return self._block.hardware.computed(np.asarray(read(self).max()))

    def get(self, stream=None, order="C", out=None):
        hardware = self._block.hardware
        values = read(self, stream or hardware.stream_of(self.device.id))
        out = np.empty(self.shape, self.dtype) if out is None else out
        self._match(out)
        out[...] = values
        hardware.bytes_to_host += self.nbytes
        (stream or hardware.stream).synchronize()
        return out

    def set(self, arr, stream=None):
        self._match(arr)
        if not self._values.flags.c_contiguous:
            raise RuntimeError("Cannot set to non-contiguous array")
        hardware = self._block.hardware
        write(self, stream)[...] = arr
        with hardware.lock:
            (stream or hardware.stream).copies.append((arr, arr.tobytes()))
            hardware.bytes_to_device += self.nbytes

    def _match(self, host):
        if not isinstance(host, np.ndarray) or host.dtype != self.dtype:
            raise TypeError(f"a copy needs a NumPy array of {self.dtype}")
        if host.shape != self.shape:
            raise ValueError("Shape mismatch")
