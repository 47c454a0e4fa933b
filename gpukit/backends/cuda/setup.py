"""Whether CuPy, a driver and a card are there and agree, and the remedy where they do not."""

import ctypes
import platform
import re
import sys
from importlib import import_module, metadata
from types import ModuleType

from gpukit.backends.accelerator import Unavailable
from gpukit.errors import install_advice

_NO_DRIVER = (
    "no NVIDIA driver was found. If this machine has an NVIDIA card, install its driver, so that "
    "`nvidia-smi` lists the card; in a container, pass `--gpus all`"
)
_NO_DEVICE = 100  # cudaErrorNoDevice
_MAJOR, _MINOR = 75, 76  # CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_*
# CUDA 13 compiles for nothing older.
_TURING = (7, 5)


def driver_version() -> tuple[int, int] | None:
    """The newest CUDA that the installed driver runs, or None. This starts no CUDA context."""
    version = ctypes.c_int()
    try:
        failed = _driver().cuDriverGetVersion(ctypes.byref(version))
    except (OSError, AttributeError):
        return None
    return None if failed else (version.value // 1000, version.value % 1000 // 10)


def oldest_capability() -> tuple[int, int] | None:
    """The lowest compute capability among the cards, or None. This starts no CUDA context."""
    count, major, minor, found = ctypes.c_int(), ctypes.c_int(), ctypes.c_int(), []
    try:
        driver = _driver()
    except OSError:
        return None
    if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)):
        return None
    for number in range(count.value):
        driver.cuDeviceGetAttribute(ctypes.byref(major), _MAJOR, number)
        driver.cuDeviceGetAttribute(ctypes.byref(minor), _MINOR, number)
        found.append((major.value, minor.value))
    return min(found, default=None)


def spills_into_host_memory() -> bool:
    """Whether a full card pages to the host, slowly, and does not fail: on Windows and in WSL."""
    return sys.platform == "win32" or "microsoft" in platform.release().lower()


def _driver() -> ctypes.CDLL:
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")


def installed_wheels() -> list[str]:
    """The distributions that provide CuPy. More than one overwrite each other's files."""
    names = {(found.metadata["Name"] or "").lower() for found in metadata.distributions()}
    return sorted(name for name in names if re.fullmatch(r"cupy([-_](cuda|rocm).*)?", name))


def remedy() -> str:
    """How to install the CuPy that suits the driver and the cards, with its CUDA libraries."""
    driver, wheels = driver_version(), installed_wheels()
    if driver is None:
        return (
            f"Install gpukit's extra `cuda13` ({install_advice('cuda13')}), "
            "or `cuda12` for a driver older than 580 or a card older than Turing."
        )
    if driver[0] < 12:
        return f"The driver runs CUDA {driver[0]}.{driver[1]} at most: update it to 525 or later."
    major, cause = min(driver[0], 13), f"The driver runs CUDA {driver[0]}.{driver[1]}"
    if (card := oldest_capability()) and card < _TURING:
        major, cause = 12, f"CUDA 13 does not compile for a card of capability {card[0]}.{card[1]}"
    removal = f"run `pip uninstall {' '.join(wheels)}`, then " if wheels else ""
    return (
        f"{cause}, so {removal}install gpukit's extra "
        f"`cuda{major}` ({install_advice(f'cuda{major}')})."
    )


def load_cupy() -> ModuleType:
    """The module `cupy`."""
    try:
        cupy = import_module("cupy")
    except (ImportError, OSError) as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "is not installed" if missing else f"fails to load ({one_line(error)})"
        driverless = driver_version() is None
        also = f" Also, {_NO_DRIVER}." if driverless else ""
        raise Unavailable(
            f"The cuda back end needs CuPy, which {cause}. {remedy()}{also}", absent=driverless
        ) from error
    if cupy.cuda.runtime.is_hip:
        raise Unavailable("This CuPy is built for ROCm. AMD cards use `--backend torch`.", True)
    return cupy


def count_cards() -> int:
    """The number of CUDA devices that this process sees, which is at least 1."""
    runtime = load_cupy().cuda.runtime
    try:
        count, status, detail = runtime.getDeviceCount(), _NO_DEVICE, "none is visible"
    except runtime.CUDARuntimeError as error:
        count, status, detail = 0, error.status, one_line(error)
    if count:
        return int(count)
    problem = "CuPy is installed, but the cuda back end has no CUDA device"
    if status == _NO_DEVICE:
        raise Unavailable(f"{problem}: check `nvidia-smi` and CUDA_VISIBLE_DEVICES.", absent=True)
    driver = driver_version()
    if driver is None:
        raise Unavailable(f"{problem}: {_NO_DRIVER}.", absent=True)
    if driver[0] < 12 or (driver[0] == 12 and "cupy-cuda13x" in installed_wheels()):
        raise Unavailable(f"{problem}: this CuPy is built for a newer driver. {remedy()}")
    raise Unavailable(f"{problem} ({detail}). Check that `nvidia-smi` works, or restart.")


def one_line(error: BaseException) -> str:
    """The error's type and the start of its message."""
    text = " ".join(re.sub("={3,}", " ", str(error)).split())
    return f"{type(error).__name__}: {text[:300]}"
