"""Choosing a back end. A device is checked against the CPU before its first use."""

import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from numbers import Integral
from pathlib import Path
from types import ModuleType

from gpukit.backends import cuda
from gpukit.backends.accelerator import Unavailable
from gpukit.backends.check import require_agreement
from gpukit.backends.cuda.setup import one_line, remedy
from gpukit.backends.protocol import Backend
from gpukit.errors import InputError
from gpukit.progress import warn

NAMES = ("cpu", "cuda", "torch")

_lock = threading.RLock()
_opened: dict[tuple[str, str | int | None], Backend] = {}


def get_backend(name: str = "auto", device: int | None = None) -> Backend:
    """The back end called `name`, on GPU `device`. Each process has one for each device.

    "auto" is cuda if that works, else torch on a discrete GPU, else cpu.
    """
    if name not in ("auto", *NAMES):
        raise InputError(f"There is no back end {name!r}: choose auto, cpu, cuda or torch.")
    if device is not None and not (isinstance(device, Integral) and device >= 0):
        raise InputError(f"--device must be a GPU's number, from 0; got {device!r}.")
    with _lock:
        if (name, device) not in _opened:
            found = _automatic(device) if name == "auto" else on_device(name, pick(name, device))
            _opened[name, device] = found
        return _opened[name, device]


def share_out(name: str, device: int | None, worker: Callable[[], int]) -> Backend:
    """As `get_backend`; but of several GPUs, with none asked for, each worker takes the next.

    ``worker()`` gives the caller's number, and no other GPU is opened unless its own is unusable.
    """
    kind, gpus = seen_gpus(name) if device is None else (name, [])
    if len(gpus) < 2:
        return get_backend(name, device)
    own = gpus[worker() % len(gpus)]
    with _lock:
        if (f"{kind} worker", own) not in _opened:
            try:
                backend = on_device(kind, own)
            except Unavailable as problem:
                warn(f"Leaving one GPU out. {problem}")
                backend = get_backend(name)
            _opened[f"{kind} worker", own] = backend
        return _opened[f"{kind} worker", own]


def rehearsal_of(backend: Backend) -> str | None:
    """What a second process could call to compile the kernels that `backend` lacks, if any."""
    if backend.name != "cpu":
        return None
    from gpukit.backends.cpu import ahead

    return f"{ahead.__name__}:rehearse" if ahead.is_due() else None


def seen_gpus(name: str) -> tuple[str, list[str]]:
    """The first back end that `name` allows and that sees GPUs, and those. None is opened."""
    for kind in _worth_trying() if name == "auto" else [name]:
        with suppress(Unavailable):
            if (found := devices(kind)) != ["cpu"]:
                return kind, found
    return name, []


def devices(name: str) -> list[str]:
    """What the back end can run on, named as torch names devices. It raises if there is none."""
    if name == "cuda":
        return [f"cuda:{number}" for number in range(cuda.count_cards())]
    if name == "torch":
        torch = _load_torch()
        kind = torch.accelerator.current_accelerator(check_available=True)
        if kind is not None and kind.type in ("cuda", "mps", "xpu"):
            return [f"{kind.type}:{number}" for number in range(torch.accelerator.device_count())]
    return ["cpu"]


def on_device(name: str, device: str) -> Backend:
    """The process's back end `name` on one of its `devices`, which has passed the check."""
    with _lock:
        if (name, device) not in _opened:
            backend = start(name, device)
            if device != "cpu":
                with explained(name, device):
                    require_agreement(backend)
            _opened[name, device] = backend
        return _opened[name, device]


def start(name: str, device: str) -> Backend:
    """A new back end, which has not been checked."""
    if name == "cpu":
        from gpukit.backends.cpu import Cpu

        return Cpu()
    with explained(name, device):
        if name == "cuda":
            return cuda.Cuda(int(device.partition(":")[2]))
        _load_torch()
        from gpukit.backends.torch import Torch

        return Torch(device)


@contextmanager
def explained(name: str, device: str) -> Iterator[None]:
    """Turns whatever a GPU library raises on first use into `Unavailable`, with a remedy."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, MemoryError) or "out of memory" in str(error):
            advice = (
                "Its memory is full: `nvidia-smi` shows who holds it, and --device picks another."
            )
        elif name == "cuda":
            advice = f"CuPy may lack its CUDA libraries, or be the wrong build. {remedy()}"
        else:
            advice = "Check that this build of torch supports the device."
        raise Unavailable(
            f"The {name} back end cannot run on {device} ({one_line(error)}). {advice}"
        ) from error


def pick(name: str, number: int | None) -> str:
    """The one of `devices` that ``--device number`` means."""
    found = devices(name)
    if number is None or name == "cpu":
        return found[0]
    gpus = [device for device in found if device != "cpu"]
    if number >= len(gpus):
        seen = f"{len(gpus)}, numbered from 0" if gpus else "none"
        raise InputError(f"There is no GPU {number}: the {name} back end sees {seen}.")
    return gpus[number]


def _worth_trying() -> list[str]:
    """Importing a GPU library takes seconds, so one is tried only where it may find a device."""
    nvidia = cuda.driver_version() is not None
    names = ["cuda"] * (nvidia or sys.modules.get("cupy") is not None)
    return names + ["torch"] * _torch_may_have_gpu(nvidia)


def _automatic(device: int | None) -> Backend:
    problems = []
    for name in _worth_trying():
        try:
            if devices(name) != ["cpu"]:
                return get_backend(name, device)
        except Unavailable as problem:
            problems += [] if problem.absent else [str(problem)]
    if device is not None:
        cause = " ".join(problems) or "`gpukit doctor` says why."
        raise InputError(f"--device {device} asks for a GPU, and none can be used. {cause}")
    for message in problems:
        warn(f"Using the CPU. {message}")
    return get_backend("cpu")


def _torch_may_have_gpu(nvidia: bool) -> bool:
    """By the build's own record. An Apple GPU does not count: it must be asked for."""
    try:
        spec = find_spec("torch")
        record = Path(spec.origin or "").with_name("version.py").read_text("utf-8") if spec else ""
    except (OSError, ValueError):
        return False
    kinds = "cuda|hip|xpu" if nvidia else "hip|xpu"
    return bool(re.search(rf"^({kinds})\b[^=\n]*= *['\"]", record, re.MULTILINE))


def _load_torch() -> ModuleType:
    advice = "Install the build for your device, 2.9 or later, as pytorch.org says."
    try:
        import torch
    except (ImportError, OSError) as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "torch"
        cause = "is not installed" if missing else f"fails to load ({one_line(error)})"
        message = f"The torch back end needs PyTorch, which {cause}. {advice}"
        raise Unavailable(message, absent=missing) from error
    if tuple(map(int, re.findall(r"\d+", torch.__version__)[:2])) < (2, 9):
        raise Unavailable(f"torch {torch.__version__} is too old for the torch back end. {advice}")
    return torch
