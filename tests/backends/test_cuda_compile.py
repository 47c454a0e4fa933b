"""The kernels against the real compilers, and the stand-in against the real CuPy."""

import inspect
import re
import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path

import pytest

from gpukit.backends.cuda import source
from tests.emulator import strict_cupy
from tests.emulator.machine import signatures
from tests.emulator.nvrtc import compile_as_cupy_would

DUNDERS = "__enter__", "__len__", "__float__"
# CuPy takes these functions' arguments by place alone.
VARIADIC = "exp2", "matmul", "reshape", "transpose"


@pytest.fixture(scope="module")
def cupy(need):
    need("cupy")
    import cupy

    return cupy


@pytest.mark.parametrize("arch", [75, 86, 89, 90, 120])
def test_nvrtc_compiles_every_kernel_without_spills(cupy, arch):
    cubin, usage = compile_as_cupy_would(source.program(), arch)
    assert cubin.startswith(b"\x7fELF")
    assert usage.keys() == signatures(source.program()).keys()
    for name, used in usage.items():
        assert used.local_bytes == 0, f"{name} spills, or keeps an array in local memory"
        assert used.registers <= 128, f"two blocks of {name} would not fit on a multiprocessor"
        assert used.shared_bytes <= 32 * 1024


def test_an_array_in_local_memory_would_be_noticed(cupy):
    code = """extern "C" __global__ void f(int* a) {
        int kept[512];
        for (int i = 0; i < 512; ++i) kept[i] = a[i];
        a[0] = kept[a[1]];
    }"""
    assert compile_as_cupy_would(code, 89)[1]["f"].local_bytes >= 2048


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
@pytest.mark.parametrize("path", sorted(source.folder().glob("*.cu")), ids=lambda path: path.name)
def test_each_file_compiles_alone(path, tmp_path):
    command = ["nvcc", "-cubin", "-I", source.folder(), "-Werror=all-warnings", path]
    subprocess.run([*command, "-o", tmp_path / "out.cubin"], check=True)
    assert (tmp_path / "out.cubin").read_bytes().startswith(b"\x7fELF")


def members(stand_in, path=()):
    """Every public name under the stand-in, with its path."""
    for name in dir(stand_in):
        if name.startswith("_") and name not in DUNDERS:
            continue
        member = getattr(stand_in, name)
        yield (*path, name), member
        if name in ("cuda", "runtime", "driver") or (
            inspect.isclass(member) and "Error" not in name
        ):
            yield from members(member, (*path, name))


def real_parameters(function):
    """From the signature, or else from the one that Cython writes into the docstring."""
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:
        listed = re.match(r"[\w.]+\((.*)\)", function.__doc__)[1]
        return [part.split("=")[0].split(":")[0].split()[-1] for part in listed.split(", ") if part]


def test_the_stand_in_has_nothing_that_cupy_lacks(cupy):
    compared = 0
    for path, member in members(strict_cupy.make(strict_cupy.Hardware(None))):
        if path[-1] in ("cufft", "cublas"):
            continue
        real = cupy
        for name in path:
            real = getattr(real, name)
        if isinstance(member, int):
            assert member == real, path
        skipped = path[-1].startswith("__") or "Error" in path[-1] or path == ("ndarray",)
        if not callable(member) or skipped or path[-1] in VARIADIC:
            continue
        own = inspect.signature(member).parameters
        theirs = [name for name in real_parameters(real) if name != "self"]
        by_place = [n for n, p in own.items() if p.kind != p.KEYWORD_ONLY and n != "self"]
        assert by_place == theirs[: len(by_place)], path
        assert set(own) - {"self"} <= set(theirs), path
        compared += 1
    assert compared > 20


def test_the_stand_in_plans_ffts_as_cupy_does(cupy):
    """CuPy's module needs the cuFFT library to load, so its source is read instead."""
    folder = Path(find_spec("cupy").origin).parent / "cuda"
    text = (folder / "cufft.pyx").read_text() + (folder / "cufft.pxd").read_text()
    assert "def __init__(self, int nx, int fft_type, int batch, *" in text
    assert "def fft(self, a, out, direction):" in text
    assert re.search(r"class CuFFTError.*\s+def __init__\(self, int result\):\s+self.result", text)
    cufft = strict_cupy.make(strict_cupy.Hardware(None)).cuda.cufft
    for name in ("CUFFT_R2C", "CUFFT_C2C", "CUFFT_FORWARD", "CUFFT_INVERSE"):
        assert int(re.search(rf"{name} = (\S+)", text)[1], 0) == getattr(cufft, name)
