"""Keeps the caller's torch settings away from our arithmetic."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

_lock = threading.Lock()
# Metal's command queue is not safe to feed from several threads.
_metal = threading.RLock()
_holders = 0
_saved: list[str] = []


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


@contextmanager
def _true_products() -> Iterator[None]:
    """TF32 and bfloat16 are process-wide settings, so the last thread to leave restores them."""
    global _holders
    libraries = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    with _lock:
        if not _holders:
            _saved[:] = [library.fp32_precision for library in libraries]
            for library, precision in zip(libraries, _saved, strict=True):
                if precision not in ("none", "ieee"):
                    library.fp32_precision = "ieee"
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            for library, precision in zip(libraries, _saved, strict=True):
                if not _holders and library.fp32_precision != precision:
                    library.fp32_precision = precision
