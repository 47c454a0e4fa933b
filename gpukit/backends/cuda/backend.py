"""The `Backend` of one NVIDIA card. It settles types, contiguity and grids; kernels compute."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import layout as descent
from gpukit.backends.accelerator import Accelerator, scaled_gains
from gpukit.backends.bank import Bank
from gpukit.backends.cuda import search
from gpukit.backends.cuda.card import Card, blocks
from gpukit.backends.cuda.source import THREADS, WARPS
from gpukit.backends.cuda.wavelets import CudaTransform
from gpukit.backends.layout import Layout
from gpukit.backends.protocol import FLOOR, Array, Metric


class Cuda(Accelerator):
    """CUDA device `number`."""

    name = "cuda"

    def __init__(self, number: int) -> None:
        self.card = Card(number)
        with self.card.current() as device:
            free, self._total = device.mem_info
            self._capability = device.compute_capability
            self._model = self.card.cupy.cuda.runtime.getDeviceProperties(number)["name"].decode()
        super().__init__(free)
        self.gains = lru_cache(8)(self._upload_gains)
        self._tables = lru_cache(2)(self._upload_layout)

    def describe(self) -> str:
        return (
            f"{self._model} (device {self.card.number}, sm_{self._capability}, "
            f"{self._total / 2**30:.0f} GiB), CuPy {self.card.cupy.__version__}: "
            "screens in float16, ranks in float32"
        )

    def asarray(self, values: Any) -> Array:
        with self.card.current():
            return self.card.take(values)

    def empty(self, shape: tuple[int, ...]) -> Array:
        with self.card.current():
            return self.card.empty(shape)

    def to_host(self, values: Array) -> NDArray[Any]:
        with self.card.current():
            return self.card.fetch(values)

    def extremes(self, values: Array) -> tuple[float, float]:
        with self.card.current():
            return float(values.min()), float(values.max())

    def synchronize(self) -> None:
        self.card.current().synchronize()

    def held_bytes(self) -> int:
        with self.card.current():
            return int(self.card.cupy.get_default_memory_pool().total_bytes())

    def transform(self, samples: Array, bank: Bank, start: int, stop: int) -> CudaTransform:
        with self.card.current():
            return CudaTransform(self, samples, bank, start, stop)

    def frames(
        self,
        features: Array,
        scale: NDArray[np.float32] | None = None,
        fill: NDArray[np.float32] | None = None,
    ) -> Array:
        card, (n, n_features) = self.card, features.shape
        with card.current():
            frames = card.empty((n, n_features))
            card.launch(
                "normalise",
                (n,),
                *(card.take(features), np.int32(n_features), card.take(scale), card.take(fill)),
                *(np.float32(FLOOR), frames),
            )
        return frames

    def divergence(self, frames: Array, references: Array) -> Array:
        with self.card.current():
            return search.divergence(self, self.card.take(frames), self.card.take(references))

    def index(self, references: Array, metric: Metric, n_bands: int = 1) -> search.CudaIndex:
        with self.card.current():
            return search.CudaIndex(self, self.card.take(references), metric)

    def affinities(self, distances: Array, perplexity: float) -> Array:
        card, (n, k) = self.card, distances.shape
        with card.current():
            affinities = card.empty((n, k))
            card.launch(
                "find_affinities",
                (blocks(n, WARPS),),
                *(card.take(distances), np.int64(n), np.int32(k)),
                *(np.float32(math.log(perplexity)), affinities),
            )
        return affinities

    def place(self, neighbors: Array, affinities: Array, layout: Layout) -> Array:
        card, (n, k) = self.card, neighbors.shape
        lengths = [*layout.low, layout.step]
        rule = [descent.FIRST_RADIUS, descent.WIDEST_RADIUS, descent.TRUSTED_STEP]
        rule += [descent.LAST_STEP, descent.LEAST_CURVATURE]
        with card.current():
            places = card.empty((n, 2))
            card.launch(
                "place_frames",
                (blocks(n, WARPS),),
                *(card.take(neighbors, np.int32), card.take(affinities), np.int64(n), np.int32(k)),
                *self._tables(layout),
                *map(np.int32, layout.field.shape),
                *map(np.float32, lengths),
                *(np.int32(descent.DESCENT_STEPS), *map(np.float32, rule), places),
            )
        return places

    def products(self, first: NDArray[np.floating], second: NDArray[np.floating]) -> NDArray[Any]:
        card = self.card
        with card.current():
            left = card.take(first, first.dtype)
            right = left if second is first else card.take(second, first.dtype)
            return card.fetch(card.cupy.matmul(left, right.transpose(0, 2, 1)))

    def histogram(
        self, places: NDArray[np.floating], low: tuple[float, float], step: float, size: int
    ) -> NDArray[np.int64]:
        with self.card.current():
            inputs = self.card.take(places, np.float64), np.int64(len(places))
            return self._count(
                "count_places", len(places), size, *inputs, *map(np.float64, (*low, step))
            )

    def count_pairs(
        self, first: NDArray[np.integer], second: NDArray[np.integer], n_states: int
    ) -> NDArray[np.int64]:
        if len(first) != len(second):
            raise ValueError(f"Cannot pair {len(first)} labels with {len(second)}.")
        with self.card.current():
            labels = self.card.take(first, np.int32), self.card.take(second, np.int32)
            return self._count("count_pairs", len(first), n_states, *labels, np.int64(len(first)))

    def _count(self, kernel: str, n: int, side: int, *inputs: Any) -> NDArray[np.int64]:
        counts = self.card.cupy.zeros((side, side), np.uint64)
        self.card.launch(kernel, (blocks(n, THREADS),), *inputs, np.int32(side), counts)
        return self.card.fetch(counts).view(np.int64)

    def _upload_gains(self, bank: Bank, length: int) -> Array:
        return self._constants(scaled_gains(bank, length))[0]

    def _upload_layout(self, layout: Layout) -> list[Array]:
        return self._constants(layout.points, layout.field)

    def _constants(self, *tables: NDArray[Any]) -> list[Array]:
        arrays = [self.card.take(table) for table in tables]
        self.card.settle()
        return arrays
