"""Launches kernels/distances.cu, nearest.cu and select.cu, and cuBLAS."""

import math
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpukit.backends.accelerator import even_tiles
from gpukit.backends.cuda.card import Card, blocks, strided_blocks
from gpukit.backends.cuda.source import LANES, MOST_NEIGHBORS, SAMPLED_COLUMNS, THREADS
from gpukit.backends.cuda.wavelets import Rounding, WaveletFrames
from gpukit.backends.protocol import Array, Metric
from gpukit.backends.threads import slices

if TYPE_CHECKING:
    from gpukit.backends.cuda.backend import Cuda

# Tensor cores want every leading dimension to be a multiple of 16 bytes.
_ALIGN = 8
_CENTRE_SAMPLE = 2048
# Fewer frames than this in a tile would leave the product waiting for memory.
_LEAST_ROWS = 256
# With fewer features, measuring again costs little, and rounding has less to average out.
_FEWEST_ROUNDED = 128
# If all references tie, `keep_nearest` reads them all for each frame. This much takes a slow card
# a second, and Windows resets one that is busy for two.
_MOST_BYTES_A_LAUNCH = 2**38


class _Encoded(NamedTuple):
    """The outputs of the kernel `encode`."""

    terms: Array
    weights: Array = None
    codes: Array = None
    centred: Array = None
    directions: Array = None


class _Rounded(NamedTuple):
    """The outputs of `round_references`, with its `order`, `stretch` and `unit`."""

    operands: Array
    order: Array
    stretch: float
    unit: float


class _Space:
    """A metric, with the centre of some references."""

    def __init__(self, card: Card, references: Array, metric: Metric) -> None:
        n, n_features = references.shape
        self._card, self.kl = card, np.int32(metric == "kl")
        self.pitch = _aligned(n_features)
        self.centre = card.empty((n_features, 2))
        card.launch(
            "find_centre",
            (blocks(n_features, LANES),),
            *(references, np.int64(n), np.int64(blocks(n, _CENTRE_SAMPLE))),
            *(np.int32(n_features), self.kl, self.centre),
        )

    def for_screen(self, frames: Array, *, reference: bool) -> _Encoded:
        card, shape = self._card, (len(frames), self.pitch)
        if reference:
            directions = card.cupy.zeros((_aligned(len(frames)), self.pitch), np.float16)
        else:
            directions = card.empty(shape, np.float16)
        weights = card.empty(shape) if self.kl and not reference else None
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
            *(own.terms, references.terms, np.int64(n), self.kl, out),
        )

    def _encode(self, frames: Array, reference: bool, outputs: _Encoded) -> _Encoded:
        self._card.launch(
            "encode",
            (len(frames),),
            *(frames, np.int32(frames.shape[1]), np.int32(self.pitch), self.centre),
            *(self.kl, np.int32(reference), *outputs),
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

    with card.scratch_lock:
        backend.in_tiles(fill)
    return out


class CudaIndex:
    """References on the device, in float32 and as float16 directions: 6 bytes a feature.

    The first search with an effort adds 2 more, for references that carry their own terms.
    """

    def __init__(self, backend: "Cuda", references: Array, metric: Metric) -> None:
        self._backend, self._shape, self._metric = backend, references.shape, metric
        self._space = _Space(backend.card, references, metric)
        self._encoded = self._space.for_screen(references, reference=True)
        self._slack = np.float32(screen_slack(self._space.pitch))
        self.efforts = int(references.shape[1] >= _FEWEST_ROUNDED)
        self._rounded: _Rounded | None = None
        backend.card.settle()

    def search(self, frames: Array, k: int, effort: int | None = None) -> tuple[Array, Array]:
        card, (n_references, n_features) = self._backend.card, self._shape
        if frames.shape[1] != n_features or not 1 <= k <= n_references:
            raise ValueError(f"Cannot find {k} of {self._shape} for frames {frames.shape}.")
        with card.current():
            found = card.empty((len(frames), k), np.int32), card.empty((len(frames), k))
            if effort is not None and k <= MOST_NEIGHBORS:
                work = partial(self._select, *self._round(frames))
            else:
                method = self._screen if k <= MOST_NEIGHBORS else self._sort
                work = partial(method, card.take(frames))
            with card.scratch_lock:
                self._backend.in_tiles(partial(work, *found))
        return found

    def _round_references(self) -> _Rounded:
        card, space, (n, n_features) = self._backend.card, self._space, self._shape
        terms, longest = np.abs(card.fetch(self._encoded.terms)).max(axis=0).tolist()
        # Powers of two round nothing. They keep the operands, terms included, within 2**15.
        longest = longest or terms or 1.0
        stretch, unit = (
            2.0 ** math.floor(math.log2(x)) for x in (2**14 / longest, (terms or longest) / longest)
        )
        order = card.take(np.random.default_rng(0).permutation(n), np.int32)
        operands = card.cupy.zeros((_aligned(n), _aligned(n_features + 2)), np.float16)
        card.launch(
            "round_references",
            (n,),
            *(self._encoded.codes, np.int32(space.pitch), np.int32(n_features)),
            *(self._encoded.terms, order, space.centre, space.kl, np.float32(stretch)),
            *(np.float32(unit), np.int32(operands.shape[1]), operands),
        )
        card.settle()
        return _Rounded(operands, order, stretch, unit)

    def _round(self, frames: Array) -> tuple[_Rounded, Array, Rounding]:
        card, space, (n, n_features) = self._backend.card, self._space, frames.shape
        with card.scratch_lock:
            references = self._rounded = self._rounded or self._round_references()
        pitch = references.operands.shape[1]
        constants = space.centre, space.kl, np.float32(references.unit), np.int32(pitch)
        rounding = Rounding(*constants, card.empty((n, 2)), card.empty((n, pitch), np.float16))
        if isinstance(frames, WaveletFrames):
            return references, frames.compute(rounding), rounding
        frames = card.take(frames)
        card.launch("round_frames", (n,), frames, np.int32(n_features), *rounding)
        return references, frames, rounding

    def _select(
        self,
        references: _Rounded,
        frames: Array,
        own: Rounding,
        neighbors: Array,
        distances: Array,
        scratch: int,
    ) -> None:
        card, (n, n_features), k = self._backend.card, self._shape, neighbors.shape[1]
        for tile in even_tiles(len(frames), scratch // (4 * _aligned(n))):
            products = card.half_product(own.operands[tile], references.operands)
            card.launch(
                "select_nearest",
                (len(products),),
                *(products, np.int32(_aligned(n) // 4), np.int32(n), references.order),
                *(own.terms[tile], np.float32(1 / references.stretch)),
                *(np.int32(sampled_rank(k, n)), np.int32(k), frames[tile], np.int32(n_features)),
                *(self._encoded.codes, np.int32(self._space.pitch), self._space.kl),
                *(neighbors[tile], distances[tile]),
            )
            del products  # So that the next tile takes the same memory.

    def _screen(self, frames: Array, neighbors: Array, distances: Array, scratch: int) -> None:
        card, references, pitch = self._backend.card, self._encoded, self._space.pitch
        n, k = self._shape[0], neighbors.shape[1]
        width = min(_aligned(max(scratch // (4 * _LEAST_ROWS), k)), _aligned(n))
        rows = min(scratch // (4 * width + 10 * pitch), _MOST_BYTES_A_LAUNCH // (4 * width * pitch))
        for tile in even_tiles(len(frames), rows):
            own = self._space.for_screen(frames[tile], reference=False)
            for columns in slices(_aligned(n), width):
                products = card.half_product(own.directions, references.directions[columns])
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

    Rounding costs 2**-11 for each operand. The rest is for adding in float32, which tensor cores
    truncate.
    """
    return 2.0**-10 + n_features * 2.0**-23


def sampled_rank(k: int, n: int) -> int:
    """The rank among the sampled columns that nearly always lies beyond the `k` nearest of `n`.

    The sample holds a binomial number of those, and this is over 4.5 deviations above its mean.
    It is 0, for no limit, where the block has too few threads to offer that many.
    """
    mean = k * SAMPLED_COLUMNS / n
    rank = min(k, math.ceil(mean + 4.5 * math.sqrt(mean) + 3))
    return rank if rank <= THREADS else 0


def _aligned(n: int) -> int:
    return blocks(n, _ALIGN) * _ALIGN
