"""How every numba kernel is compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_njit: Callable[..., Any] = partial(
    numba.njit,
    nogil=True,
    error_model="numpy",
    fastmath={"reassoc", "contract", "nsz"},
    no_cfunc_wrapper=True,
)


def kernel(function: Function) -> Function:
    """Compile on first use, to run in one thread without the GIL. Cached on disk if possible."""
    try:
        return _njit(cache=True)(function)
    except RuntimeError:  # Neither the package's folder nor the home folder can be written.
        return _njit()(function)


def inlined(function: Function) -> Function:
    """A helper that becomes part of the kernels that call it."""
    return _njit(forceinline=True, no_cpython_wrapper=True)(function)
