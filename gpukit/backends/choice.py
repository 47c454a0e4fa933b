"""Choosing a back end, and passing a caller's arrays to it and back."""

from functools import cache
from typing import Any

import numpy as np

from gpukit.backends.protocol import Array, Backend
from gpukit.errors import InputError


@cache
def get_backend(name: str = "auto", device: int | None = None) -> Backend:
    """The back end called `name`. Each process has one for each name and device."""
    if name in ("auto", "cpu"):
        from gpukit.backends.cpu import Cpu

        return Cpu()
    raise InputError(f"There is no back end {name!r}: choose auto or cpu.")


class Exchange:
    """The back end for one call of an array function, whose first argument is `like`."""

    def __init__(self, like: Any, backend: str = "auto") -> None:
        self.backend = get_backend(backend)

    def take(self, values: Any, name: str, *, least: float = -np.inf) -> Array:
        """The argument `name` on the device. It must be real, finite and not below `least`."""
        try:
            if np.iscomplexobj(values):
                raise TypeError("they are complex")
            with np.errstate(over="ignore"):
                array = self.backend.asarray(values)
        except (TypeError, ValueError) as error:
            raise InputError(f"`{name}` must be an array of real numbers: {error}.") from error
        if array.size:
            low, high = float(array.min()), float(array.max())
            if not -np.inf < low <= high < np.inf:
                raise InputError(f"`{name}` holds NaN, or values too large for float32.")
            if low < least:
                raise InputError(f"`{name}` must not be below {least:g}; it holds {low:g}.")
        return array

    def give(self, result: Array) -> Any:
        """`result` as the caller's kind of array."""
        return self.backend.to_host(result)
