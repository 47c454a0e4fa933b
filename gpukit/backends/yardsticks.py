"""What a search is held against: the bare product, torch's way, and how busy the device was."""

import ctypes
import sys
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from threadpoolctl import threadpool_limits

from gpukit.backends import choice
from gpukit.backends.accelerator import Accelerator, Unavailable
from gpukit.backends.cuda import Cuda
from gpukit.backends.protocol import Backend, Rows


def yardsticks(
    backend: Backend, frames: Rows, references: Rows, k: int
) -> dict[str, Callable[[], object]]:
    """Work on the back end's device, by name. Each is done when its call returns.

    The product is in float16 on a GPU, and else in float32. torch is left out if it is not
    installed, or does not see that device.
    """
    device = backend.device_name if isinstance(backend, Accelerator) else "cpu"
    # Centred and of one size, as a search's operands are: zeros would draw less power.
    first, second = (
        np.pad(np.log(rows / references.mean(axis=0)), [(0, -n % 8) for n in rows.shape])
        for rows in (frames, references)
    )
    found: dict[str, Callable[[], object]] = {}
    if isinstance(backend, Cuda):
        with backend.card.current():
            halves = [backend.card.take(rows, np.float16) for rows in (first, second)]

        def bare() -> None:
            with backend.card.current() as card:
                backend.card.half_product(*halves)
                card.synchronize()

        found["bare float16 product"] = bare
    elif device == "cpu":
        found["bare float32 product"] = lambda: first @ second.T
    try:
        seen = choice.devices("torch")
    except Unavailable:
        return found
    if device in ("cpu", *seen):
        import torch

        kind = torch.float32 if device == "cpu" else torch.float16
        left, right = (torch.from_numpy(rows).to(device, kind) for rows in (first, second))
        if not found:
            found["bare float16 product"] = lambda: (left @ right.T)[0, 0].item()

        def nearest() -> None:
            # On the host, one thread, as the stages beside it have.
            with threadpool_limits(1) if device == "cpu" else nullcontext():
                (left @ right.T).topk(k).values[0, 0].item()

        found["torch matmul and topk"] = nearest
    return found


def utilisation(backend: Backend) -> Callable[[], float] | None:
    """Reads the share of the last moments in which the card ran a kernel, if NVML knows it."""
    address = backend.pci_address() if isinstance(backend, Accelerator) else None
    if address is None:
        return None
    card, rates = ctypes.c_void_p(), (ctypes.c_uint * 2)()
    try:
        nvml = ctypes.CDLL("nvml.dll" if sys.platform == "win32" else "libnvidia-ml.so.1")
    except OSError:
        return None
    if (
        nvml.nvmlInit_v2()
        or nvml.nvmlDeviceGetHandleByPciBusId_v2(address.encode(), ctypes.byref(card))
        or nvml.nvmlDeviceGetUtilizationRates(card, rates)  # A partition of a card has none.
    ):
        return None
    return lambda: np.nan if nvml.nvmlDeviceGetUtilizationRates(card, rates) else rates[0] / 100
