"""Launches kernels/wavelets.cu, which explains nodes, octaves and rows, and cuFFT."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.accelerator import even_tiles, scaled_gains, window_columns
from gpukit.backends.bank import Bank, reflect
from gpukit.backends.cuda.card import Deferred, blocks, strided_blocks
from gpukit.backends.cuda.source import LANES
from gpukit.backends.protocol import FLOOR, Array, Mask, Positions, Rows

if TYPE_CHECKING:
    from gpukit.backends.cuda.backend import Cuda

_MOST_ROWS = 65_535 * LANES
# The fewest nodes to a cycle of a band. The spline then errs by 2e-5 of a tone's amplitude at most.
_NODES_A_CYCLE = 4


class Octave(NamedTuple):
    """The `bands` that have a node for every ``2**number`` samples, as `apply_bank` takes them."""

    number: int
    bands: NDArray[np.intp]
    gains: Array
    centres: Array


class Rounding(NamedTuple):
    """The arguments of `round_frames` after the frames. Without them nothing is rounded."""

    centre: Array = None
    kl: np.int32 = np.int32(0)
    unit: np.float32 = np.float32(0)
    pitch: np.int32 = np.int32(0)
    terms: Array = None
    operands: Array = None


class _Nodes(NamedTuple):
    """What gives the amplitudes at the window's columns `first` to `stop`."""

    first: int
    stop: int
    values: Array
    table: Array


def fft_length(least: int) -> int:
    """The next of 2 or 3 times a power of two: segments of any length then share a few plans."""
    power = 1 << (least - 1).bit_length()
    return 3 * power // 4 if 3 * power // 4 >= least else power


def octaves(bank: Bank, length: int) -> list[Octave]:
    """The bank for a window of `length` samples, on the host."""
    whole = scaled_gains(bank, length)
    freqs = np.array(bank.freqs)
    numbers = np.floor(np.log2(bank.sfreq / (_NODES_A_CYCLE * freqs))).clip(0).astype(int)
    found = []
    for number in np.unique(numbers).tolist():
        bands, n_nodes = np.flatnonzero(numbers == number), length >> number
        centres = np.round(freqs[bands] * length / bank.sfreq).astype(np.int32)
        offsets = np.fft.ifftshift(np.arange(n_nodes) - n_nodes // 2)
        gains = whole[bands[:, None], (centres[:, None] + offsets).clip(0, length // 2)]
        blur = np.sinc(offsets / n_nodes) ** 4 if number else 1
        found.append(Octave(number, bands, (gains / blur).astype(np.float32), centres))
    return found


class CudaTransform:
    """Keeps the channels' spectra, and the nodes of as much of the span as fits in the scratch.

    A minute at the thesis shape has 20 MB of spectra and 250 MB of nodes.
    """

    def __init__(self, backend: "Cuda", samples: Array, bank: Bank, start: int, stop: int) -> None:
        self.backend, self._bank, self._span = backend, bank, (start, stop)
        self.shape = len(samples), len(bank.freqs)
        self._length = length = fft_length(stop - start + 2 * bank.margin)
        self._nodes: _Nodes | None = None
        card, first = backend.card, start - bank.margin
        window = reflect(np.arange(first, first + length), samples.shape[1])
        # Only this part is needed, and it holds each end at which the window is reflected.
        low, high = int(window.min()), int(window.max()) + 1
        part = card.take(samples[:, low:high])
        self._spectra = card.empty((len(part), length // 2 + 1), np.complex64)

        def forward(scratch: int) -> None:
            for tile in even_tiles(len(part), scratch // (12 * length)):
                windows = card.empty((tile.stop - tile.start, length))
                card.launch(
                    "cut_window",
                    (len(windows), strided_blocks(length)),
                    *(part[tile], np.int64(high - low), np.int64(first - low)),
                    *(np.int32(length), windows),
                )
                card.fft(windows, self._spectra[tile])

        backend.in_tiles(forward)

    def at(self, positions: Positions, missing: Mask | None = None, out: Array = None) -> Array:
        with self.backend.card.current():
            out = self.backend.card.empty((len(positions), *self.shape)) if out is None else out
            self.launch_at("take_amplitudes", positions, missing, lambda rows: (out[rows],))
        return out

    def launch_at(
        self,
        kernel: str,
        positions: Positions,
        missing: Mask | None,
        rest: Callable[[slice], tuple[object, ...]],
    ) -> None:
        """Run `kernel` at `positions`. ``rest(rows)`` gives its last arguments for some of them."""
        card, columns = self.backend.card, window_columns(positions, self._bank, *self._span)
        samples, absent = card.take(columns, np.int32), card.take(missing, np.bool_)

        def take(scratch: int) -> None:
            done = 0
            while done < len(columns):
                nodes = self._nodes_at(int(columns[done]), scratch)
                rows = slice(done, int(np.searchsorted(columns, nodes.stop)))
                card.launch(
                    kernel,
                    (rows.stop - done,),
                    *(nodes.values, nodes.table, *map(np.int32, self.shape), samples[rows]),
                    *(None if absent is None else absent[rows], *rest(rows)),
                )
                done = rows.stop
                del nodes

        self.backend.in_tiles(take)

    def _nodes_at(self, column: int, scratch: int) -> _Nodes:
        if self._nodes and self._nodes.first <= column < self._nodes.stop:
            return self._nodes
        self._nodes = None
        bank = self.backend.octaves(self._bank, self._length)
        each = 8 * self.shape[0] * sum(len(one.bands) / 2**one.number for one in bank)
        first = self._bank.margin
        stop, reach = first + self._span[1] - self._span[0], max(int(scratch / each), 1)
        if stop - first > reach:
            first, stop = column, min(column + reach, stop)
        self._nodes = self._invert(bank, first, stop, scratch)
        return self._nodes

    def _invert(self, bank: list[Octave], first: int, stop: int, scratch: int) -> _Nodes:
        card, n_channels = self.backend.card, self.shape[0]
        table, parts, total = np.empty((self.shape[1], 3), np.int64), [], 0
        for number, bands, *_ in bank:
            # The spline reads one node before a sample's own, and two after.
            kept = range((first >> number) - 1, (stop - 1 >> number) + 3)
            width = len(bands) * n_channels
            table[bands, 0] = total - kept.start * width + np.arange(0, width, n_channels)
            table[bands, 1:] = width, number
            parts.append((kept, slice(total, total + len(kept) * width)))
            total += len(kept) * width
        nodes = _Nodes(first, stop, card.empty((total,), np.complex64), card.take(table, np.int64))
        with card.scratch_lock:
            for octave, (kept, part) in zip(bank, parts, strict=True):
                self._invert_octave(octave, kept, nodes.values[part], scratch)
        return nodes

    def _invert_octave(self, octave: Octave, kept: range, nodes: Array, scratch: int) -> None:
        card, length = self.backend.card, self._length >> octave.number
        width = len(octave.bands) * self.shape[0]
        # cuFFT may want as much again as the tile. One shape, so one plan, serves every tile.
        tiles = even_tiles(width, min(scratch // (16 * length), _MOST_ROWS))
        rows = card.empty((tiles[0].stop, length), np.complex64)
        for tile in tiles:
            n_rows = tile.stop - tile.start
            card.launch(
                "apply_bank",
                (n_rows, strided_blocks(length)),
                *(self._spectra, *map(np.int32, self._spectra.shape), octave.gains),
                *(octave.centres, np.int32(tile.start), np.int32(length), rows),
            )
            card.fft(rows, rows)
            sizes = tile.start, n_rows, length, kept.start, len(kept), width
            grid = blocks(len(kept), LANES), blocks(n_rows, LANES)
            card.launch("keep_nodes", grid, rows, *map(np.int32, sizes), nodes)


class WaveletFrames(Deferred):
    """The frames of `transform` at `positions`. A search has them rounded in the same kernel."""

    def __init__(
        self,
        transform: CudaTransform,
        positions: Positions,
        missing: Mask | None,
        fill: Rows | None,
    ) -> None:
        self.shape = len(positions), transform.shape[0] * transform.shape[1]
        self._card, self._fill = transform.backend.card, fill
        self._launch = partial(transform.launch_at, "take_frames", positions, missing)

    def compute(self, rounding: Rounding | None = None) -> Array:
        frames, fill = self._card.empty(self.shape), self._card.take(self._fill)
        *constants, terms, operands = rounding or Rounding()

        def rest(rows: slice) -> tuple[object, ...]:
            rounded = (terms[rows], operands[rows]) if rounding else (None, None)
            return fill, np.float32(FLOOR), frames[rows], *constants, *rounded

        self._launch(rest)
        return frames
