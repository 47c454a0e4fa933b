"""Launches kernels/distances.cu, kernels/nearest.cu and cuBLAS."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpukit.backends.accelerator import even_tiles
from gpukit.backends.cuda.card import Card, blocks, strided_blocks
from gpukit.backends.cuda.source import LANES, MOST_NEIGHBORS
from gpukit.backends.protocol import Array, Metric
from gpukit.backends.threads import slices

if TYPE_CHECKING:
    from gpukit.backends.cuda.backend import Cuda

# Tensor cores want every leading dimension to be a multiple of 16 bytes.
_ALIGN = 8
_CENTRE_SAMPLE = 2048
# Fewer frames than this in a tile would leave the product waiting for memory.
_LEAST_ROWS = 256


class _Encoded(NamedTuple):
    """The outputs of the kernel `encode`."""

    terms: Array
    weights: Array = None
    codes: Array = None
    centred: Array = None
    directions: Array = None


class _Space:
    """A metric, with the centre of some references."""

    def __init__(self, card: Card, references: Array, metric: Metric) -> None:
        n, n_features = references.shape
        self._card, self._kl = card, np.int32(metric == "kl")
        self.pitch = _aligned(n_features)
        self._centre = card.empty((n_features, 2))
        card.launch(
            "find_centre",
            (blocks(n_features, LANES),),
            *(references, np.int64(n), np.int64(blocks(n, _CENTRE_SAMPLE))),
            *(np.int32(n_features), self._kl, self._centre),
        )

    def for_screen(self, frames: Array, *, reference: bool) -> _Encoded:
        card, shape = self._card, (len(frames), self.pitch)
        if reference:
            directions = card.cupy.zeros((_aligned(len(frames)), self.pitch), np.float16)
        else:
            directions = card.empty(shape, np.float16)
        weights = card.empty(shape) if self._kl and not reference else None
        terms = card.empty((len(frames), 2))
        outputs = _Encoded(terms, weights, card.empty(shape), directions=directions)
        return self._encode(frames, reference, outputs)

    def for_matrix(self, frames: Array, *, reference: bool) -> _Encoded:
        terms, centred = (self._card.empty((len(frames), width)) for width in (2, self.pitch))
        return self._encode(frames, reference, _Encoded(terms, centred=centred))

    def fill_matrix(self, frames: Array, references: _Encoded, out: Array) -> None:
        """Every distance into `out`, by a float32 product."""
        own, n = self.for_matrix(frames, reference=False), len(references.terms)
        self._card.cupy.dot(own.centred, references.centred.T, out=out)
        self._card.launch(
            "finish_distances",
            (len(frames), strided_blocks(n)),
            *(own.terms, references.terms, np.int64(n), self._kl, out),
        )

    def _encode(self, frames: Array, reference: bool, outputs: _Encoded) -> _Encoded:
        self._card.launch(
            "encode",
            (len(frames),),
            *(frames, np.int32(frames.shape[1]), np.int32(self.pitch), self._centre),
            *(self._kl, np.int32(reference), *outputs),
        )
        return outputs


def divergence(backend: "Cuda", frames: Array, references: Array) -> Array:
    """The whole KL matrix. It is a result and not a screen, so its product is float32."""
    card = backend.card
    out = card.empty((len(frames), len(references)))
    if not out.size:
        return out
    space = _Space(card, references, "kl")
    encoded = space.for_matrix(references, reference=True)

    def fill(scratch: int) -> None:
        for tile in even_tiles(len(frames), scratch // (4 * space.pitch)):
            space.fill_matrix(frames[tile], encoded, out[tile])

    with card.turn:
        backend.in_tiles(fill)
    return out


class CudaIndex:
    """References on the device, in float32 and as float16 directions: 6 bytes a feature."""

    efforts = 0

    def __init__(self, backend: "Cuda", references: Array, metric: Metric) -> None:
        self._backend, self._shape, self._metric = backend, references.shape, metric
        self._space = _Space(backend.card, references, metric)
        self._encoded = self._space.for_screen(references, reference=True)
        self._slack = np.float32(screen_slack(self._space.pitch))
        backend.card.settle()

    def search(self, frames: Array, k: int, effort: int | None = None) -> tuple[Array, Array]:
        card, (n_references, n_features) = self._backend.card, self._shape
        if frames.shape[1] != n_features or not 1 <= k <= n_references:
            raise ValueError(f"Cannot find {k} of {self._shape} for frames {frames.shape}.")
        with card.current():
            frames = card.take(frames)
            found = card.empty((len(frames), k), np.int32), card.empty((len(frames), k))
            method = self._screen if k <= MOST_NEIGHBORS else self._sort
            with card.turn:
                self._backend.in_tiles(partial(method, frames, *found))
        return found

    def _screen(self, frames: Array, neighbors: Array, distances: Array, scratch: int) -> None:
        card, references, pitch = self._backend.card, self._encoded, self._space.pitch
        n, k = self._shape[0], neighbors.shape[1]
        width = min(_aligned(max(scratch // (2 * _LEAST_ROWS), k)), _aligned(n))
        for tile in even_tiles(len(frames), scratch // (2 * width + 10 * pitch)):
            own = self._space.for_screen(frames[tile], reference=False)
            for columns in slices(_aligned(n), width):
                products = card.cupy.dot(own.directions, references.directions[columns].T)
                card.launch(
                    "keep_nearest",
                    (len(products),),
                    *(products, np.int32(products.shape[1]), np.int32(columns.start)),
                    *(np.int32(min(columns.stop, n) - columns.start), np.int32(columns.stop >= n)),
                    *(own.terms, references.terms, self._slack),
                    *(own.weights, own.codes, references.codes, np.int32(pitch // 4)),
                    *(np.int32(k), neighbors[tile], distances[tile]),
                )
                del products  # So that the next tile takes the same memory.
            del own

    def _sort(self, frames: Array, neighbors: Array, distances: Array, scratch: int) -> None:
        """More neighbours than shared memory holds: sort whole rows of the float32 matrix."""
        card, cupy, k = self._backend.card, self._backend.card.cupy, neighbors.shape[1]
        n, n_features = self._shape
        codes = self._encoded.codes[:, :n_features]
        references = card.take(cupy.exp2(codes) if self._metric == "kl" else codes)
        encoded = self._space.for_matrix(references, reference=True)
        # The sort copies the matrix, adds two 64-bit arrays, and buffers all three.
        for tile in even_tiles(len(frames), scratch // (44 * n + 4 * self._space.pitch)):
            matrix = card.empty((tile.stop - tile.start, n))
            self._space.fill_matrix(frames[tile], encoded, matrix)
            order = cupy.argsort(matrix, axis=1)[:, :k]
            cupy.copyto(neighbors[tile], order)
            cupy.copyto(distances[tile], cupy.take_along_axis(matrix, order, axis=1))


def screen_slack(n_features: int) -> float:
    """The most that a float16 product errs, over the product of its operands' lengths.

    Rounding costs 2**-11 for each operand and for the result. The fourth 2**-11 is for partial
    sums, which cuBLAS may round too, and the rest is for adding in float32.
    """
    return 2.0**-9 + n_features * 2.0**-24


def _aligned(n: int) -> int:
    return blocks(n, _ALIGN) * _ALIGN
