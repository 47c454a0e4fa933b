"""The emulator and the stand-in must refuse what is wrong, or their passes would mean nothing."""

import sys

import numpy as np
import pytest

from gpukit.backends.cuda import source
from tests.emulator.machine import KernelError

FAULTY = (
    (source.folder() / "common.cuh").read_text()
    + """
KERNEL reverse(const float* in, int last, int waiting, float* out) {
    __shared__ float tile[THREADS];
    tile[threadIdx.x] = in[threadIdx.x];
    if (threadIdx.x < waiting) __syncthreads();
    out[threadIdx.x] = tile[last - threadIdx.x];
}
"""
)


@pytest.fixture
def cupy(emulation, request):
    with emulation(getattr(request, "param", None), cards=2, memory=2**20):
        yield sys.modules["cupy"]


def reverse(cupy, given=None, last=np.int32(255), waiting=256, grid=(1,)):  # noqa: B008
    given = cupy.asarray(np.arange(256), np.float32) if given is None else given
    out = cupy.empty((256,), np.float32)
    kernel = cupy.RawModule(code=FAULTY).get_function("reverse")
    kernel(grid, (256,), (given, last, np.int32(waiting), out))
    return out.get()


def test_a_barrier_makes_the_difference(cupy):
    assert reverse(cupy).tolist() == list(range(256))[::-1]
    assert np.isnan(reverse(cupy, waiting=0)).sum() == 128
    with pytest.raises(KernelError, match="others skip"):
        reverse(cupy, waiting=255)
    assert reverse(cupy)[0] == 255


@pytest.mark.parametrize("cupy", ["thread"], indirect=True)
def test_the_thread_sanitiser_sees_a_missing_barrier(cupy):
    assert reverse(cupy)[0] == 255
    with pytest.raises(KernelError, match="data race"):
        reverse(cupy, waiting=0)


@pytest.mark.parametrize("cupy", ["address"], indirect=True)
def test_the_address_sanitiser_sees_one_element_too_many(cupy):
    with pytest.raises(KernelError, match="heap-buffer-overflow"):
        reverse(cupy, cupy.zeros((256,), np.float32)[1:])
    with pytest.raises(KernelError, match="index 256 out of bounds"):
        reverse(cupy, last=np.int32(256))


def test_wrong_arguments_are_refused(cupy):
    for wrong, complaint in [
        ({"given": np.zeros(256, np.float32)}, "numpy.ndarray"),
        ({"given": cupy.zeros((256,), np.float64)}, "float64"),
        ({"given": cupy.zeros((512,), np.float32)[::2]}, "strided"),
        ({"last": 255}, "builtins.int"),
        ({"last": np.int64(255)}, "int64"),
        ({"grid": (0,)}, "cannot launch"),
        ({"grid": (1, 65_536)}, "cannot launch"),
    ]:
        with pytest.raises(KernelError, match=complaint):
            reverse(cupy, **wrong)
    with pytest.raises(TypeError, match="Implicit conversion"):
        np.asarray(cupy.zeros((3,)))
    with pytest.raises(MemoryError):
        cupy.empty((2**20 + 1,), np.uint8)


def test_devices_and_streams_are_kept_apart(cupy):
    array, pinned, stream = cupy.empty((256,), np.float32), np.ones(256, "f4"), cupy.cuda.Stream()
    with cupy.cuda.Device(1), pytest.raises(KernelError, match="used on device 1"):
        reverse(cupy, array)
    array.set(pinned, stream)
    with pytest.raises(KernelError, match="still be writing"):
        reverse(cupy, array)
    pinned[0] = 2
    with pytest.raises(KernelError, match="pinned buffer was changed"):
        stream.synchronize()
