"""Passing a caller's NumPy, CuPy or torch arrays to a back end, and its results back."""

import math
import sys
from typing import NamedTuple

import numpy as np

from gpukit.backends.choice import devices, get_backend, on_device
from gpukit.backends.protocol import Array
from gpukit.errors import InputError

_BACKEND_OF = {"numpy": "cpu", "cupy": "cuda", "torch": "torch"}


class _Location(NamedTuple):
    """An array's library, and its device as torch would name it."""

    library: str = "numpy"
    device: str = "cpu"

    @classmethod
    def of(cls, values: Array) -> "_Location":
        # A library that has not been imported cannot have made the array.
        cupy, torch = sys.modules.get("cupy"), sys.modules.get("torch")
        if cupy and isinstance(values, cupy.ndarray):
            return cls("cupy", f"cuda:{values.device.id}")
        if torch and isinstance(values, torch.Tensor):
            return cls("torch", str(values.device))
        return cls()

    @property
    def on_cuda(self) -> bool:
        return self.device.startswith("cuda")


class Exchange:
    """The back end for one call of an array function, whose first argument is `like`.

    "auto" computes where that array is: cpu for NumPy, cuda for CuPy and torch for torch. Array
    back end that can use the array's device does, so that nothing passes through the host.
    """

    def __init__(self, like: Array, backend: str = "auto") -> None:
        self._location = location = _Location.of(like)
        name = _BACKEND_OF[location.library] if backend == "auto" else backend
        if name == location.library == "torch" or (
            location.on_cuda and location.device in devices(name)
        ):
            self.backend = on_device(name, location.device)
        else:
            self.backend = get_backend(name)

    def take(self, values: Array, name: str, *, least: float = -math.inf) -> Array:
        """The argument `name` on the device. It must be real, finite and not below `least`."""
        try:
            with np.errstate(over="ignore"):
                array = self.backend.asarray(self._readable(values))
        except (TypeError, ValueError) as error:
            raise InputError(f"`{name}` must be an array of real numbers: {error}.") from error
        if 0 not in array.shape:
            low, high = self.backend.extremes(array)
            if not -math.inf < low <= high < math.inf:
                raise InputError(f"`{name}` holds NaN, or values too large for float32.")
            if low < least:
                raise InputError(f"`{name}` must not be below {least:g}; it holds {low:g}.")
        return array

    def on_host(self, values: Array, name: str) -> Array:
        """The argument `name` as a real NumPy array, in its own precision if NumPy has that."""
        library = _Location.of(values).library
        try:
            if library == "torch":
                values = values.detach().cpu()
                values = values.float() if values.element_size() < 4 else values
            host = values.get() if library == "cupy" else np.asarray(values)
            if host.dtype.kind not in "buif":
                raise TypeError(f"they are {host.dtype}")
        except (TypeError, ValueError) as error:
            raise InputError(f"`{name}` must be an array of real numbers: {error}.") from error
        return host

    def give(self, result: Array) -> Array:
        """`result` as the caller's kind of array, on the caller's device."""
        source, location = _Location.of(result), self._location
        if source == location:
            return result
        if source.on_cuda and source.device == location.device:
            return _shared(result, location.library)
        host = result if source.library == "numpy" else self.backend.to_host(result)
        if location.library == "torch":
            return sys.modules["torch"].from_numpy(host).to(location.device)
        if location.library == "cupy":
            cupy = sys.modules["cupy"]
            with cupy.cuda.Device(int(location.device.partition(":")[2])):
                return cupy.asarray(host)
        return host

    def _readable(self, values: Array) -> Array:
        """`values` in the back end's own library, or else in NumPy."""
        location, name = _Location.of(values), self.backend.name
        if location.library == "numpy":
            values = np.asarray(values)
        if values.is_complex() if location.library == "torch" else values.dtype.kind == "c":
            raise TypeError("they are complex")
        if location.library == "torch":
            values = values.detach().float()
        if location.library == "numpy" or _BACKEND_OF[location.library] == name:
            return values
        if location.on_cuda and name != "cpu" and _Location.of(self.backend.empty((1,))).on_cuda:
            return _shared(values, "cupy" if name == "cuda" else "torch")
        return values.get() if location.library == "cupy" else values.cpu().numpy()


def _shared(values: Array, library: str) -> Array:
    """The same device memory in the other library. DLPack orders the two libraries' streams."""
    cupy = sys.modules["cupy"]
    with cupy.cuda.Device(int(_Location.of(values).device.partition(":")[2])):
        if library == "cupy":
            return cupy.from_dlpack(values)
        # torch has no negative strides.
        return sys.modules["torch"].from_dlpack(cupy.asarray(values, order="C"))
