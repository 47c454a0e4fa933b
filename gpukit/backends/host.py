"""What the back ends that compute in NumPy arrays have in common."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class HostArrays:
    """The operations of `Backend` that are one line of NumPy."""

    def asarray(self, values: Any) -> NDArray[np.float32]:
        return np.ascontiguousarray(values, dtype=np.float32)

    def empty(self, shape: tuple[int, ...]) -> NDArray[np.float32]:
        return np.empty(shape, np.float32)

    def to_host(self, values: Any) -> NDArray[Any]:
        return np.asarray(values)

    def products(self, first: NDArray[np.floating], second: NDArray[np.floating]) -> NDArray[Any]:
        return first @ second.transpose(0, 2, 1)

    def histogram(
        self, places: NDArray[np.floating], low: tuple[float, float], step: float, size: int
    ) -> NDArray[np.int64]:
        kept = places[np.isfinite(places[:, 0]) & np.isfinite(places[:, 1])].astype(np.float64)
        ix, iy = np.clip(np.floor((kept - low) / step), 0, size - 1).astype(np.intp).T
        return np.bincount(ix * size + iy, minlength=size**2).reshape(size, size)

    def count_pairs(
        self, first: NDArray[np.integer], second: NDArray[np.integer], n_states: int
    ) -> NDArray[np.int64]:
        side = n_states + 1
        pairs = first.astype(np.intp) * side + second.astype(np.intp)
        return np.bincount(pairs, minlength=side**2).reshape(side, side)[1:, 1:]
