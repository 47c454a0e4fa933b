"""What the back ends that compute in NumPy arrays have in common."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpukit.backends.protocol import Array, Backend, Mask, Positions, Rows, Transform
from gpukit.backends.threads import Outcome, cores
from gpukit.backends.whitener import Whitener


class HostArrays(Backend):
    """The operations of `Backend` that are one line of NumPy, or that only a device needs."""

    product_batch = 2**17  # Within the cache.

    def caller_threads(self) -> int:
        return cores()

    def extremes(self, values: Array) -> tuple[float, float]:
        # Each piece is read from memory once, for both.
        pieces = np.array_split(values.reshape(-1), -(-values.size // 100_000))
        lows, highs = np.array([(piece.min(), piece.max()) for piece in pieces]).T
        return float(lows.min()), float(highs.max())

    def asarray(self, values: Array) -> NDArray[np.float32]:
        return np.ascontiguousarray(values, dtype=np.float32)

    def empty(self, shape: tuple[int, ...]) -> NDArray[np.float32]:
        return np.empty(shape, np.float32)

    def to_host(self, values: Array, rows: NDArray[np.int64] | None = None) -> Array:
        return np.asarray(values if rows is None else values[rows])

    def admitted(self, work: Callable[[], Outcome]) -> Outcome:
        return work()

    def may_shrink(self) -> bool:
        return False

    def wavelet_frames(
        self,
        transform: Transform,
        positions: Positions,
        missing: Mask | None = None,
        fill: Rows | None = None,
    ) -> Array:
        amplitudes = transform.at(positions, missing)
        n, n_channels, n_bands = amplitudes.shape
        return self.frames(amplitudes.reshape(n, n_channels * n_bands), fill)

    def whiten(self, levels: Array, whitener: Whitener) -> Array:
        return whitener(levels)

    def medians(self, values: Array, rows: Positions) -> Array:
        windows = np.ascontiguousarray(values.T).take(rows, axis=1)
        windows.sort(axis=2)
        return np.ascontiguousarray(windows[:, :, rows.shape[1] // 2].T)

    def for_products(self, rows: int, length: int, dtype: DTypeLike, returned: int) -> Backend:
        return self

    def products(
        self, first: NDArray[np.floating], second: NDArray[np.floating]
    ) -> NDArray[np.floating]:
        return first @ second.transpose(0, 2, 1)
