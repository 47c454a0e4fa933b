"""A strict stand-in for the part of CuPy that gpukit uses. Kernels go to the emulator.

It refuses what CuPy refuses, and also what CuPy would get silently wrong:

- host arrays as device arguments, and implicit conversion to NumPy;
- kernel arguments that are strided, misaligned, or of another type than the kernel declares;
- empty or oversized grids;
- an array that is used while another device is current;
- an array that is used on one stream while another may still be writing it;
- a pinned buffer that changes while it is being copied.

Fresh memory is 0xFF, and each device has only so much. `install` makes a new stand-in.
"""

import mmap
import sys
import threading
import weakref
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.fft

from tests.emulator.machine import C_TYPES, THREADS, KernelError, Machine

# Larger arrays are not filled, so that tests of 64-bit offsets touch only a few pages.
SPARSE_BYTES = 2**30
_MAP_NORESERVE = 0x4000
_local = threading.local()


class OutOfMemoryError(MemoryError):
    pass


class CuFFTError(RuntimeError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA status {status}")
        self.status = status


class Hardware:
    """The pretended machine, and what has been done to it."""

    def __init__(self, folder, sanitiser=None, cards=1, memory=6 * 2**30):
        self.folder, self.sanitiser, self.cards, self.memory = folder, sanitiser, cards, memory
        self.used, self.peak = [0] * cards, [0] * cards
        self.streams = [_Queue(self, number) for number in range(cards)]
        self.machines, self.launches = {}, []
        self.bytes_to_host = self.bytes_to_device = 0
        # Set to n, only the last n columns of each grid's blocks are run.
        self.last_blocks = None
        self.lock = threading.RLock()

    @property
    def stream(self):
        return getattr(_local, "streams", {}).get(_current()) or self.streams[_current()]

    def allocate(self, shape, dtype):
        n_bytes, number = int(np.prod(shape)) * np.dtype(dtype).itemsize, _current()
        with self.lock:
            if self.used[number] + n_bytes > self.memory:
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
        _write(array)[...] = values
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


class _Queue:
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
        if self.device_id != _current():
            raise RuntimeError("this stream is for another device")
        _local.streams = {self.device_id: self}
        return self

    def __exit__(self, *_):
        _local.streams = {}


def _current():
    return getattr(_local, "devices", [0])[-1]


def _read(array, stream=None):
    if not isinstance(array, ndarray):
        raise TypeError(f"Unsupported type {type(array)}")
    block = array._block
    if stream is None and block.device != _current():
        raise KernelError(f"an array of device {block.device} was used on device {_current()}")
    if block.writer:
        writer, work = block.writer
        if writer is not (stream or block.hardware.stream) and writer.finished < work:
            raise KernelError("an array was used while another stream may still be writing it")
    return array._values


def _write(array, stream=None):
    values = _read(array, stream)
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
    def T(self):
        return ndarray(self._values.T, self._block)

    def transpose(self, *axes):
        return ndarray(self._values.transpose(*axes), self._block)

    def reshape(self, *shape):
        return ndarray(np.reshape(self._values, shape, copy=False), self._block)

    def min(self):
        return self._block.hardware.computed(np.asarray(_read(self).min()))

    def max(self):
        return self._block.hardware.computed(np.asarray(_read(self).max()))

    def get(self, stream=None, order="C", out=None):
        hardware = self._block.hardware
        values = _read(self, stream or hardware.streams[self.device.id])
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
        _write(self, stream)[...] = arr
        with hardware.lock:
            (stream or hardware.stream).copies.append((arr, arr.tobytes()))
            hardware.bytes_to_device += self.nbytes

    def _match(self, host):
        if not isinstance(host, np.ndarray) or host.dtype != self.dtype:
            raise TypeError(f"a copy needs a NumPy array of {self.dtype}")
        if host.shape != self.shape:
            raise ValueError("Shape mismatch")


def _argument(kernel, parameter, value):
    where, (dtypes, alignment) = f"{kernel}: {parameter.name}", C_TYPES[parameter.c_type]
    if parameter.pointer and value is None:
        return None
    if not isinstance(value, ndarray if parameter.pointer else np.generic):
        raise KernelError(f"{where} is a {type(value).__module__}.{type(value).__name__}")
    if value.dtype.name not in dtypes:
        raise KernelError(f"{where} is {value.dtype}, and the kernel takes {parameter.c_type}")
    if not parameter.pointer:
        return value
    values = _read(value) if parameter.const else _write(value)
    if not values.flags.c_contiguous or values.ctypes.data % alignment:
        raise KernelError(f"{where} is strided or misaligned")
    return values


def make(hardware):
    """A module that stands in for `cupy`, on `hardware`."""

    def empty(shape, dtype=float):
        return hardware.allocate(shape, dtype)

    def zeros(shape, dtype=float):
        array = empty(shape, dtype)
        if array.nbytes <= SPARSE_BYTES:
            _write(array)[...] = 0
        return array

    def asarray(a, dtype=None, order=None):
        if not isinstance(a, ndarray):
            hardware.bytes_to_device += np.asarray(a, dtype).nbytes
            return hardware.computed(np.asarray(a, dtype))
        suits = a.device.id == _current() and a.dtype == (dtype or a.dtype)
        if suits and (order != "C" or a._values.flags.c_contiguous):
            return a
        return hardware.computed(_read(a, hardware.streams[a.device.id]).astype(dtype or a.dtype))

    def copyto(dst, src):
        np.copyto(_write(dst), _read(src))

    def dot(a, b, out=None):
        """As cuBLAS does under CuPy: float32 sums, rounded to the operands' type."""
        left, right = _read(a), _read(b)
        if a.dtype != b.dtype or not (left.flags.forc and right.flags.forc):
            raise KernelError("CuPy would copy an operand of this product")
        if a.dtype == np.float16 and any(n % 8 for n in b.shape):
            raise KernelError("this product's shape would keep it off the tensor cores")
        out = empty((len(a), b.shape[1]), a.dtype) if out is None else out
        if out.dtype != a.dtype or not out._values.flags.c_contiguous:
            raise ValueError("Output array must be C-contiguous, and of the operands' type")
        _write(out)[...] = left.astype(np.float32) @ right.astype(np.float32)
        return out

    def matmul(a, b):
        return hardware.computed(np.matmul(_read(a), _read(b)))

    def exp2(x):
        return hardware.computed(np.exp2(_read(x)))

    def argsort(a, axis=-1):
        return hardware.computed(np.argsort(_read(a), axis, kind="stable"))

    def take_along_axis(a, indices, axis):
        return hardware.computed(np.take_along_axis(_read(a), _read(indices), axis))

    def get_default_memory_pool():
        return SimpleNamespace(total_bytes=lambda: hardware.peak[_current()])

    class RawModule:
        def __init__(self, *, code=None):
            if code not in hardware.machines:
                hardware.machines[code] = Machine(code, hardware.sanitiser, hardware.folder)
            self._machine = hardware.machines[code]

        def get_function(self, name):
            parameters = self._machine.kernels[name]

            def kernel(grid, block, args):
                nx, ny = (*grid, 1)[:2]
                if block != (THREADS,) or len(grid) > 2 or not (0 < nx < 2**31 and 0 < ny < 2**16):
                    raise KernelError(f"{name}: cannot launch {grid} blocks of {block}")
                values = [_argument(name, *pair) for pair in zip(parameters, args, strict=True)]
                hardware.launches.append((name, _current()))
                first = max(nx - (hardware.last_blocks or nx), 0)
                self._machine.launch(name, (int(nx), int(ny)), values, int(first))

            return kernel

    cupy = ModuleType("cupy")
    functions = empty, zeros, asarray, copyto, dot, matmul, exp2, argsort, take_along_axis
    for member in (*functions, get_default_memory_pool, RawModule, ndarray):
        setattr(cupy, member.__name__, member)
    cupy.cuda, cupy.__version__ = _cuda(hardware), "stand-in"
    return cupy


def _cuda(hardware):
    class Device:
        compute_capability = "89"

        def __init__(self, device=None):
            self.id = _current() if device is None else device

        def __enter__(self):
            if not 0 <= self.id < hardware.cards:
                raise CUDARuntimeError(101)
            _local.devices = [*getattr(_local, "devices", [0]), self.id]
            return self

        def __exit__(self, *_):
            _local.devices.pop()

        @property
        def mem_info(self):
            return hardware.memory - hardware.used[self.id], hardware.memory

        def synchronize(self):
            hardware.streams[self.id].synchronize()

    class Stream(_Queue):
        def __init__(self, null=False, non_blocking=False):
            super().__init__(hardware, _current())

    class Event:
        def __init__(self, block=False, disable_timing=False):
            self._mark = None

        @property
        def done(self):
            return self._mark[0].finished >= self._mark[1]

        def record(self, stream=None):
            self._mark = (stream or hardware.stream)._tick()

        def synchronize(self):
            with hardware.lock:
                stream, work = self._mark
                stream.finished = max(stream.finished, work)

    class Plan1d:
        """Like cuFFT, it scales nothing, and takes a work area as large as its data."""

        def __init__(self, nx, fft_type, batch):
            self._shape, self._real = (batch, nx), fft_type == cufft.CUFFT_R2C
            self._work = hardware.allocate(self._shape, np.complex64)

        def fft(self, a, out, direction):
            (batch, nx), values = self._shape, _read(a)
            kinds = np.float32 if self._real else np.complex64, np.complex64
            shapes = self._shape, (batch, nx // 2 + 1 if self._real else nx)
            _read(self._work)
            if (a.dtype, out.dtype) != kinds or (a.shape, out.shape) != shapes:
                raise KernelError("these arrays do not fit the FFT's plan")
            if not (values.flags.c_contiguous and out._values.flags.c_contiguous):
                raise KernelError("cuFFT ignores strides")
            if self._real or direction == cufft.CUFFT_FORWARD:
                _write(out)[...] = (scipy.fft.rfft if self._real else scipy.fft.fft)(values)
            else:
                _write(out)[...] = scipy.fft.ifft(values, norm="forward")

    def get_current_stream():
        return hardware.stream

    def alloc_pinned_memory(size):
        return bytearray(b"\xff") * size

    def getDeviceCount():
        if not hardware.cards:
            raise CUDARuntimeError(100)
        return hardware.cards

    def getDeviceProperties(device):
        return {"name": b"Emulated GPU"}

    constants = {"CUFFT_R2C": 0x2A, "CUFFT_C2C": 0x29, "CUFFT_FORWARD": -1, "CUFFT_INVERSE": 1}
    cufft = _namespace(Plan1d, CuFFTError, **constants)
    runtime = _namespace(getDeviceCount, getDeviceProperties, CUDARuntimeError, is_hip=False)
    members = Device, Stream, Event, get_current_stream, alloc_pinned_memory
    return _namespace(*members, cufft=cufft, runtime=runtime)


def _namespace(*members, **values):
    return SimpleNamespace(**{member.__name__: member for member in members}, **values)


def install(patch, hardware):
    """Make `import cupy` give a stand-in, until the pytest MonkeyPatch `patch` is undone."""
    cupy = make(hardware)
    patch.setitem(sys.modules, "cupy", cupy)
    patch.setattr("gpukit.backends.choice._opened", {})
    return cupy
