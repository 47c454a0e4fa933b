"""Launches cuBLAS and kernels/pairs.cu: products between channels, and what follows them."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.accelerator import even_tiles
from gpukit.backends.protocol import CANCELLED, Array, Curves, Least

if TYPE_CHECKING:
    from gpukit.backends.cuda.backend import Cuda


def moduli(backend: "Cuda", phasors: NDArray[np.floating]) -> NDArray[np.floating]:
    """What `Backend.add_moduli` adds. Only the pairs come back, an eighth of the products."""
    card, (batch, rows, length) = backend.card, phasors.shape
    n = rows // 2
    out = np.empty((batch, n * (n - 1) // 2), phasors.dtype)
    kernel = "moduli_of_floats" if phasors.dtype == np.float32 else "moduli_of_doubles"

    def fill(scratch: int) -> None:
        for tile in even_tiles(batch, scratch // (2 * phasors.itemsize * rows * (rows + length))):
            part, found = phasors[tile], card.empty(out[tile].shape, out.dtype)
            grid = len(part), n - 1
            card.launch(kernel, grid, backend.multiply(part, part), np.int32(n), found)
            out[tile] = card.fetch(found)

    backend.in_tiles(fill)
    return out


def least_squares(backend: "Cuda", lagged: Iterable[Curves], mirror: bool, out: Least) -> None:
    """As `Backend.least_squares`. The least so far stays on the device from lag to lag."""
    card = backend.card
    least = [card.empty(array.shape, array.dtype) for array in out]

    def upload(curves: NDArray[np.float64]) -> tuple[Array, Array]:
        batch, size, n = curves.shape
        held, squares = card.take(curves, np.float64), card.empty((batch, n), np.float64)
        card.launch("square_curves", (batch,), held, np.int32(size), np.int32(n), squares)
        return held, squares

    for lag, (early, late) in enumerate(lagged):
        batch, size, n = early.shape
        first, before = upload(early)
        second, after = (first, before) if late is early else upload(late)
        card.launch(
            "keep_least",
            (batch, n - 1),
            *(card.cupy.matmul(first.transpose(0, 2, 1), second), first, second, before, after),
            *(*map(np.int32, (size, n, lag, mirror)), np.float64(CANCELLED), *least),
        )
    out[0][...], out[1][...], out[2][...] = map(card.fetch, least)
