"""The `Backend` of one NVIDIA card. It settles types, contiguity and grids; kernels compute."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import layout as descent
from gpukit.backends.accelerator import Accelerator, by_cell
from gpukit.backends.bank import Bank
from gpukit.backends.cuda import channels, search, smoothing, wavelets
from gpukit.backends.cuda.card import Card, blocks
from gpukit.backends.cuda.setup import spills_into_host_memory
from gpukit.backends.cuda.source import LANES, WARPS
from gpukit.backends.cuda.wavelets import CudaTransform, Octave, WaveletFrames
from gpukit.backends.layout import Layout
from gpukit.backends.protocol import (
    FLOOR,
    LEAST_AMPLITUDE,
    Array,
    Curves,
    Forces,
    Least,
    Mask,
    Metric,
    Positions,
    Rows,
    Transform,
)
from gpukit.backends.threads import Outcome, cores
from gpukit.backends.whitener import Whitener

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


# A multiprocessor's float32 operations a second: 64 lanes at 1.5 GHz, the least of any card.
_MULTIPROCESSOR = 2 * 64 * 1.5e9
# A round trip holds Python's lock for as long as one core takes over this many pairs of points.
_PAIRS_A_TRIP = 1_000_000
# With more points, the host's tree is quicker than all pairs on the card.
_MOST_POINTS = 300_000


class Cuda(Accelerator):
    """CUDA device `number`."""

    name = "cuda"

    def __init__(self, number: int) -> None:
        self.card, self.device_name = Card(number), f"cuda:{number}"
        runtime = self.card.cupy.cuda.runtime
        with self.card.current() as device:
            free, self._total = device.mem_info
            self._capability = device.compute_capability
            self._model = runtime.getDeviceProperties(number)["name"].decode()
            pool = self.card.cupy.get_default_memory_pool()
            if spills_into_host_memory() and not pool.get_limit():
                pool.set_limit(size=pool.total_bytes() + free * 9 // 10)
        units = runtime.deviceGetAttribute(runtime.cudaDevAttrMultiProcessorCount, number)
        ratio = runtime.cudaDevAttrSingleToDoublePrecisionPerfRatio
        peak = units * _MULTIPROCESSOR
        super().__init__(free, {4: peak, 8: peak / runtime.deviceGetAttribute(ratio, number)})
        self.card.plan_bytes = self.scratch
        self.octaves = lru_cache(8)(self._upload_octaves)
        self._tables = lru_cache(2)(self._upload_layout)
        self._whiteners = lru_cache(2)(partial(smoothing.upload, self.card))

    def describe(self) -> str:
        return (
            f"{self._model} (device {self.card.number}, sm_{self._capability}, "
            f"{self._total / 2**30:.0f} GiB), CuPy {self.card.cupy.__version__}: "
            "products of float16, summed in float32"
        )

    def asarray(self, values: Array) -> Array:
        with self.card.current():
            return self.card.take(values)

    def empty(self, shape: tuple[int, ...]) -> Array:
        with self.card.current():
            return self.card.empty(shape)

    def to_host(self, values: Array, rows: NDArray[np.int64] | None = None) -> Array:
        with self.card.current():
            return self.card.fetch(values, rows)

    def extremes(self, values: Array) -> tuple[float, float]:
        with self.card.current():
            return float(values.min()), float(values.max())

    def synchronize(self) -> None:
        with self.card.current() as device:
            device.synchronize()

    def make_room(self) -> None:
        self.card.make_room()

    def in_tiles(self, work: Callable[[int], Outcome]) -> Outcome:
        def on_the_card(scratch: int) -> Outcome:
            with self.card.current():
                return work(scratch)

        return super().in_tiles(on_the_card)

    def held_bytes(self) -> int:
        with self.card.current():
            return int(self.card.cupy.get_default_memory_pool().total_bytes())

    def free_bytes(self) -> int:
        with self.card.current() as device:
            pool, free = self.card.cupy.get_default_memory_pool(), device.mem_info[0]
            return min(free, pool.get_limit() - pool.total_bytes()) if pool.get_limit() else free

    def pci_address(self) -> str:
        with self.card.current() as device:
            return device.pci_bus_id

    @contextmanager
    def own_stream(self) -> Iterator[None]:
        with self.card.current(), self.card.cupy.cuda.Stream(non_blocking=True):
            yield

    @contextmanager
    def kernel_seconds(self) -> Iterator[dict[str, float]]:
        seconds: dict[str, float] = {}
        self.card.timings = []
        try:
            yield seconds
            self.synchronize()
            for name, *events in self.card.timings:
                milliseconds = self.card.cupy.cuda.get_elapsed_time(*events)
                seconds[name] = seconds.get(name, 0) + milliseconds / 1000
        finally:
            self.card.timings = None

    def transform(self, samples: Array, bank: Bank, start: int, stop: int) -> CudaTransform:
        with self.card.current():
            return CudaTransform(self, samples, bank, start, stop)

    def frames(self, features: Array, fill: Rows | None = None) -> Array:
        card, (n, n_features) = self.card, features.shape
        with card.current():
            frames = card.empty((n, n_features))
            card.launch(
                "normalise",
                (n,),
                *(card.take(features), np.int32(n_features), card.take(fill)),
                *(np.float32(FLOOR), frames),
            )
        return frames

    def wavelet_frames(
        self,
        transform: Transform,
        positions: Positions,
        missing: Mask | None = None,
        fill: Rows | None = None,
    ) -> WaveletFrames:
        assert isinstance(transform, CudaTransform)
        return WaveletFrames(transform, positions, missing, fill)

    def means(self, values: Array, rows: Positions, weights: Rows) -> Array:
        with self.card.current():
            groups = self.card.take(values).reshape(len(values), 1, values.shape[1])
            return smoothing.means(self.card, groups, rows, weights)

    def levels(
        self,
        transform: Transform,
        readings: Positions,
        missing: Mask | None,
        cells: Positions,
        weights: Rows,
    ) -> Array:
        amplitudes = by_cell(transform, readings, missing)
        with self.card.current():
            return smoothing.means(self.card, amplitudes, cells, weights, LEAST_AMPLITUDE)

    def whiten(self, levels: Array, whitener: Whitener) -> Array:
        with self.card.current():
            tables = self._whiteners(whitener)
            return smoothing.whiten(self.card, self.card.take(levels), whitener, tables)

    def medians(self, values: Array, rows: Positions) -> Array:
        with self.card.current():
            return smoothing.medians(self.card, self.card.take(values), rows)

    def divergence(self, frames: Array, references: Array) -> Array:
        with self.card.current():
            return search.divergence(self, self.card.take(frames), self.card.take(references))

    def index(
        self, references: Array, metric: Metric, n_bands: int = 1, threads: int = 1
    ) -> search.CudaIndex:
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

    def forces(self, affinities: "csr_matrix", threads: int = 1, angle: float = 0.0) -> Forces:
        # Small maps are made on every core at once, and their round trips take turns.
        if not math.sqrt(_PAIRS_A_TRIP * cores()) <= affinities.shape[0] <= _MOST_POINTS:
            return super().forces(affinities, threads, angle)
        return self.device_forces(affinities)

    def device_forces(self, affinities: "csr_matrix") -> Forces:
        """As `forces`, on the card whatever the size."""
        card, n = self.card, affinities.shape[0]
        with card.current():
            rows = card.take(affinities.indptr, np.int64), card.take(affinities.indices, np.int32)
            weights = card.take(affinities.data)

        def sum_forces(places: NDArray[np.floating]) -> NDArray[np.floating]:
            with card.current():
                inputs, sums = (card.take(places), np.int32(n), *rows, weights), card.empty((n, 5))
                card.launch("sum_forces", (blocks(n, LANES),), *inputs, sums)
                return card.fetch(sums)

        return sum_forces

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

    def multiply(self, first: NDArray[np.floating], second: NDArray[np.floating]) -> Array:
        with self.card.current():
            left = self.card.take(first, first.dtype)
            right = left if second is first else self.card.take(second, first.dtype)
            return self.card.cupy.matmul(left, right.transpose(0, 2, 1))

    def add_moduli(self, phasors: NDArray[np.floating], sums: NDArray[np.floating]) -> None:
        sums += channels.moduli(self, phasors)

    def least_squares(self, lagged: Iterable[Curves], mirror: bool, out: Least) -> None:
        with self.card.current():
            channels.least_squares(self, lagged, mirror, out)

    def _upload_octaves(self, bank: Bank, length: int) -> list[Octave]:
        found = []
        for number, bands, *tables in wavelets.octaves(bank, length):
            found.append(Octave(number, bands, *(self.card.take(t, t.dtype) for t in tables)))
        self.card.settle()
        return found

    def _upload_layout(self, layout: Layout) -> list[Array]:
        arrays = [self.card.take(table) for table in (layout.points, layout.field)]
        self.card.settle()
        return arrays
