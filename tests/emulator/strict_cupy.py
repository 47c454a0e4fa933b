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

import ctypes
import sys
import time
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.fft

from tests.emulator.hardware import (
    SPARSE_BYTES,
    CUBLASError,
    CUDARuntimeError,
    CuFFTError,
    Hardware,
    Queue,
    ndarray,
    read,
    write,
)
from tests.emulator.machine import C_TYPES, THREADS, KernelError, Machine

__all__ = ["CUBLASError", "CUDARuntimeError", "CuFFTError", "Hardware", "install", "make"]


def _argument(kernel, parameter, value):
    where, (dtypes, alignment) = f"{kernel}: {parameter.name}", C_TYPES[parameter.c_type]
    if parameter.pointer and isinstance(value, np.uint64) and value == 0:
        return None
    if not isinstance(value, ndarray if parameter.pointer else np.generic):
        raise KernelError(f"{where} is a {type(value).__module__}.{type(value).__name__}")
    if value.dtype.name not in dtypes:
        raise KernelError(f"{where} is {value.dtype}, and the kernel takes {parameter.c_type}")
    if not parameter.pointer:
        return value
    values = read(value) if parameter.const else write(value)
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
            write(array)[...] = 0
        return array

    def asarray(a, dtype=None, order=None):
        if not isinstance(a, ndarray):
            hardware.bytes_to_device += np.asarray(a, dtype).nbytes
            return hardware.computed(np.asarray(a, dtype))
        suits = a.device.id == hardware.current and a.dtype == (dtype or a.dtype)
        if suits and (order != "C" or a._values.flags.c_contiguous):
            return a
        return hardware.computed(read(a, hardware.stream_of(a.device.id)).astype(dtype or a.dtype))

    def copyto(dst, src):
        np.copyto(write(dst), read(src))

    def dot(a, b, out=None):
        left, right = read(a), read(b)
        if a.dtype != b.dtype or not (left.flags.forc and right.flags.forc):
            raise KernelError("CuPy would copy an operand of this product")
        out = empty((len(a), b.shape[1]), a.dtype) if out is None else out
        if out.dtype != a.dtype or not out._values.flags.c_contiguous:
            raise ValueError("Output array must be C-contiguous, and of the operands' type")
        write(out)[...] = left @ right
        return out

    def matmul(a, b):
        return hardware.computed(np.matmul(read(a), read(b)))

    def exp2(x):
        return hardware.computed(np.exp2(read(x)))

    def argsort(a, axis=-1):
        return hardware.computed(np.argsort(read(a), axis, kind="stable"))

    def take_along_axis(a, indices, axis):
        return hardware.computed(np.take_along_axis(read(a), read(indices), axis))

    def get_default_memory_pool():
        return SimpleNamespace(
            total_bytes=lambda: hardware.peak[hardware.current],
            used_bytes=lambda: hardware.used[hardware.current],
            free_all_blocks=lambda: None,
            get_limit=lambda: hardware.limits[hardware.current],
            set_limit=lambda size: hardware.limits.__setitem__(hardware.current, size),
        )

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
                hardware.launches.append((name, hardware.current))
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
        compute_capability, pci_bus_id = "89", "0000:00:00.0"

        def __init__(self, device=None):
            self.id = hardware.current if device is None else device

        def use(self):
            hardware.use(self.id)

        def __enter__(self):
            self._before = hardware.current
            self.use()
            return self

        def __exit__(self, *_):
            hardware.use(self._before)

        @property
        def mem_info(self):
            return hardware.memory - hardware.used[self.id], hardware.memory

        def synchronize(self):
            hardware.streams[self.id].synchronize()

    class Stream(Queue):
        def __init__(self, null=False, non_blocking=False):
            super().__init__(hardware, hardware.current)

    class Event:
        def __init__(self, block=False, disable_timing=False):
            self._mark = None

        @property
        def done(self):
            return self._mark[0].finished >= self._mark[1]

        def record(self, stream=None):
            self._mark, self._time = (stream or hardware.stream)._tick(), time.perf_counter()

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
            (batch, nx), values = self._shape, read(a)
            kinds = np.float32 if self._real else np.complex64, np.complex64
            shapes = self._shape, (batch, nx // 2 + 1 if self._real else nx)
            read(self._work)
            if (a.dtype, out.dtype) != kinds or (a.shape, out.shape) != shapes:
                raise KernelError("these arrays do not fit the FFT's plan")
            if not (values.flags.c_contiguous and out._values.flags.c_contiguous):
                raise KernelError("cuFFT ignores strides")
            if self._real or direction == cufft.CUFFT_FORWARD:
                write(out)[...] = (scipy.fft.rfft if self._real else scipy.fft.fft)(values)
            else:
                write(out)[...] = scipy.fft.ifft(values, norm="forward")

    def gemmEx(handle, transa, transb, m, n, k, alpha, A, Atype, lda, *rest):
        """Column-major, as cuBLAS is. Only float16 into float32 is known."""
        B, Btype, ldb, beta, C, Ctype, ldc, compute, _ = rest
        if handle != get_cublas_handle() or (Atype, Btype, Ctype, compute) != (2, 2, 0, 68):
            raise CUBLASError(15)
        if any(ld % 8 for ld in (lda, ldb, ldc)) or any(address % 16 for address in (A, B, C)):
            raise KernelError("this product's layout would keep it off the tensor cores")

        def matrix(values, dtype, ld, shape, transposed=False):
            rows, columns = shape[::-1] if transposed else shape
            if values.dtype != dtype or not values.flags.c_contiguous or ld < rows:
                raise CUBLASError(7)
            stored = values.reshape(columns, ld)[:, :rows]
            return stored if transposed else stored.T

        left = matrix(read(A.array), np.float16, lda, (m, k), transa).astype(np.float32)
        right = matrix(read(B.array), np.float16, ldb, (k, n), transb).astype(np.float32)
        out = matrix(write(C.array), np.float32, ldc, (m, n))
        scale, kept = (ctypes.c_float.from_address(address).value for address in (alpha, beta))
        out[...] = scale * (left @ right) + (kept * out if kept else 0)

    def get_cublas_handle():
        return 1000 + hardware.current

    def get_elapsed_time(start_event, end_event):
        if not end_event.done:
            raise CUDARuntimeError(600)
        return 1000 * (end_event._time - start_event._time)

    def getDevice():
        return hardware.current

    def ctxGetCurrent():
        return int(hasattr(hardware.local, "device"))

    def deviceGetAttribute(attrib, device):
        return {16: 128, 87: 64}[attrib]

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
    constants = {"CUBLAS_OP_N": 0, "CUBLAS_OP_T": 1, "CUBLAS_COMPUTE_32F": 68}
    cublas = _namespace(gemmEx, CUBLASError, CUBLAS_GEMM_DEFAULT_TENSOR_OP=99, **constants)
    runtime = _namespace(
        *(getDevice, getDeviceCount, getDeviceProperties, deviceGetAttribute, CUDARuntimeError),
        is_hip=False,
        CUDA_R_32F=0,
        CUDA_R_16F=2,
        cudaDevAttrMultiProcessorCount=16,
        cudaDevAttrSingleToDoublePrecisionPerfRatio=87,
    )
    return _namespace(
        *(Device, Stream, Event, get_current_stream, alloc_pinned_memory),
        *(get_cublas_handle, get_elapsed_time),
        cufft=cufft,
        cublas=cublas,
        runtime=runtime,
        driver=_namespace(ctxGetCurrent),
    )


def _namespace(*members, **values):
    return SimpleNamespace(**{member.__name__: member for member in members}, **values)


def install(patch, hardware):
    """Make `import cupy` give a stand-in, until the pytest MonkeyPatch `patch` is undone."""
    import dask.array  # noqa: F401 - on its first import it looks for the real CuPy.

    cupy = make(hardware)
    patch.setitem(sys.modules, "cupy", cupy)
    patch.setattr("gpukit.backends.choice._opened", {})
    return cupy
