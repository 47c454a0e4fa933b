"""Launches kernels/wavelets.cu and cuFFT."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.accelerator import even_tiles, window_columns
from gpukit.backends.bank import Bank
from gpukit.backends.cuda.card import blocks, strided_blocks
from gpukit.backends.cuda.source import LANES
from gpukit.backends.protocol import Array

if TYPE_CHECKING:
    from gpukit.backends.cuda.backend import Cuda

_MOST_ROWS = 65_535 * LANES


class CudaTransform:
    """Keeps only the channels' spectra: 18 MB for a minute at the thesis shape, against 312."""

    def __init__(self, backend: "Cuda", samples: Array, bank: Bank, start: int, stop: int) -> None:
        self._backend, self._bank, self._span = backend, bank, (start, stop)
        card, window = backend.card, bank.window(samples.shape[1], start, stop)
        self._length = length = len(window)
        # Only this part is needed, and it holds each end at which the window is reflected.
        low, high = int(window.min()), int(window.max()) + 1
        part = card.take(samples[:, low:high])
        windows = card.empty((len(part), length))
        card.launch(
            "cut_window",
            (len(part), strided_blocks(length)),
            *(part, np.int64(high - low), np.int64(start - bank.margin - low)),
            *(np.int32(length), windows),
        )
        self._spectra = card.empty((len(part), length // 2 + 1), np.complex64)
        card.fft(windows, self._spectra)

    def at(
        self,
        positions: NDArray[np.int64],
        missing: NDArray[np.bool_] | None = None,
        out: Array | None = None,
    ) -> Array:
        card, length = self._backend.card, self._length
        n, n_channels, n_bands = len(positions), len(self._spectra), len(self._bank.freqs)

        def fill(scratch: int) -> None:
            # cuFFT may want as much again as the tile. One shape, so one plan, serves every tile.
            tiles = even_tiles(n_channels * n_bands, min(scratch // (16 * length), _MOST_ROWS))
            bands = card.empty((tiles[0].stop, length), np.complex64)
            for tile in tiles:
                first, n_rows = np.int32(tile.start), tile.stop - tile.start
                card.launch(
                    "apply_bank",
                    (n_rows, strided_blocks(length)),
                    *(self._spectra, gains, np.int32(n_bands), first, np.int32(length), bands),
                )
                card.fft(bands, bands)
                card.launch(
                    "take_moduli",
                    (blocks(n, LANES), blocks(n_rows, LANES)),
                    *(bands, first, np.int32(n_rows), np.int32(length), columns, np.int64(n)),
                    *(absent, np.int32(n_channels), np.int32(n_bands), amplitudes),
                )

        with card.current():
            amplitudes = card.empty((n, n_channels, n_bands)) if out is None else out
            if n:
                columns = card.take(window_columns(positions, self._bank, *self._span), np.int32)
                absent, gains = (
                    card.take(missing, np.bool_),
                    self._backend.gains(self._bank, length),
                )
                with card.turn:
                    self._backend.in_tiles(fill)
        return amplitudes
