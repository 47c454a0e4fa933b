"""The default back end: numba kernels that each run in one thread, without the GIL."""

import math
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.bank import Bank
from gpukit.backends.cpu import channels, narrow, pairs, placing, simd, smoothing
from gpukit.backends.cpu.centring import WORD, Rows
from gpukit.backends.cpu.forces import TreeForces
from gpukit.backends.cpu.frames import normalise
from gpukit.backends.cpu.search import BATCH, Search
from gpukit.backends.cpu.wavelets import Pyramid
from gpukit.backends.host import HostArrays
from gpukit.backends.layout import Layout
from gpukit.backends.protocol import (
    Curves,
    Forces,
    Index,
    Least,
    Mask,
    Metric,
    OnProgress,
    Positions,
    QuickGraph,
    Transform,
)

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Cpu(HostArrays):
    """A `Backend`. Callers spread chunks over threads."""

    name = "cpu"
    batch_frames = BATCH

    def describe(self) -> str:
        vectors = "AVX-512" if simd.AVX512 else "AVX2" if simd.AVX2 else "portable vectors"
        return f"CPU, {vectors}: shortlists in {np.dtype(WORD)}, exact searches in float32"

    def transform(
        self, samples: NDArray[np.floating], bank: Bank, start: int, stop: int
    ) -> Pyramid:
        return Pyramid(samples, bank, start, stop)

    def frames(self, features: Rows, fill: Rows | None = None) -> Rows:
        return self._normalised(self.asarray(features), fill, self.empty(features.shape))

    def wavelet_frames(
        self,
        transform: Transform,
        positions: Positions,
        missing: Mask | None = None,
        fill: Rows | None = None,
    ) -> Rows:
        amplitudes = transform.at(positions, missing)
        rows = amplitudes.reshape(len(positions), math.prod(amplitudes.shape[1:]))
        return self._normalised(rows, fill, rows)

    def _normalised(self, features: Rows, fill: Rows | None, out: Rows) -> Rows:
        fills = np.full(features.shape[1], np.nan if fill is None else fill, np.float32)
        normalise(features, fills, out)
        return out

    def means(self, values: Rows, rows: Positions, weights: Rows) -> Rows:
        return smoothing.means(self.asarray(values), rows, weights)

    def levels(
        self,
        transform: Transform,
        readings: Positions,
        missing: Mask | None,
        cells: Positions,
        weights: Rows,
    ) -> Rows:
        assert isinstance(transform, Pyramid)
        return smoothing.levels(transform, readings, missing, cells, weights)

    def divergence(self, frames: Rows, references: Rows) -> Rows:
        return pairs.divergence(self.asarray(frames), self.asarray(references))

    def index(self, references: Rows, metric: Metric, n_bands: int = 1, threads: int = 1) -> Index:
        if metric == "euclidean" and references.shape[1] <= narrow.MOST_FEATURES:
            return narrow.NarrowSearch(self.asarray(references))
        return Search(self.asarray(references), metric, n_bands, threads)

    def feature_index(self, features: Rows, threads: int = 1) -> Index:
        return Search(features, "kl", 1, threads, self.frames)

    def graph(
        self,
        frames: Rows,
        k: int,
        metric: Metric,
        threads: int = 1,
        progress: OnProgress = None,
        quick: QuickGraph | None = None,
    ) -> tuple[NDArray[np.int32], Rows]:
        index = self.index(frames, metric, quick.n_bands if quick else 1, threads)
        weigh = partial(self.affinities, perplexity=quick.perplexity) if quick else None
        return pairs.graph(index, self.asarray(frames), k, threads, progress, weigh)

    def affinities(self, distances: Rows, perplexity: float) -> Rows:
        out = self.empty(distances.shape)
        placing.affinities(self.asarray(distances), float(perplexity), out)
        return out

    def forces(self, affinities: "csr_matrix", threads: int = 1, angle: float = 0.0) -> Forces:
        rows = affinities.indptr, affinities.indices, np.asarray(affinities.data, np.float32)
        return TreeForces(rows, threads, angle)

    def place(self, neighbors: NDArray[np.int32], affinities: Rows, layout: Layout) -> Rows:
        out = self.empty((len(neighbors), 2))
        indices = np.ascontiguousarray(neighbors, np.int32)
        table = layout.field, *layout.low, layout.step
        placing.place(indices, self.asarray(affinities), layout.points, table, out)
        return out

    def add_moduli(self, phasors: NDArray[np.floating], sums: NDArray[np.floating]) -> None:
        channels.add_moduli(self.products(phasors, phasors), sums)

    def least_squares(self, lagged: Iterable[Curves], mirror: bool, out: Least) -> None:
        for lag, (early, late) in enumerate(lagged):
            channels.keep_least(early.transpose(0, 2, 1) @ late, early, late, lag, mirror, *out)
