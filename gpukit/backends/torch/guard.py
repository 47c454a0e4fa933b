"""Keeps the caller's torch settings away from our arithmetic."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress

import torch

from gpukit.backends.threads import process_wide

# Metal's command queue is not safe to feed from several threads.
_metal = threading.RLock()


@contextmanager
def guarded(device: torch.device) -> Iterator[None]:
    """No gradients, no autocast and true float32 products. Lack of memory is a MemoryError."""
    turn: AbstractContextManager[object] = _metal if device.type == "mps" else nullcontext()
    try:
        with turn, _true_products(), torch.no_grad(), torch.autocast(device.type, enabled=False):
            yield
    except RuntimeError as error:
        # Metal and the CPU have no error of their own for it.
        if any(words in str(error) for words in ("out of memory", "can't allocate memory")):
            raise MemoryError(str(error)) from error
        raise


@process_wide
def _true_products(restore: ExitStack) -> None:
    """No TF32 or bfloat16. torch has an older and a newer flag, and raises if they disagree."""
    libraries = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    if all(library.fp32_precision in ("none", "ieee") for library in libraries):
        return
    for library in libraries:
        restore.callback(setattr, library, "fp32_precision", library.fp32_precision)
    with suppress(RuntimeError):  # The caller set only the newer one.
        restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")
    for library in libraries:
        library.fp32_precision = "ieee"
