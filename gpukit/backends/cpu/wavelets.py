"""Morlet amplitudes with each octave at its own rate, and the channels in the vector lanes."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from gpukit.backends.bank import END_SAMPLES, Bank
from gpukit.backends.cpu.simd import (
    LANES,
    F,
    aligned,
    fma,
    load,
    prefetch,
    splat,
    sqrt,
    store,
    transpose16,
)
from gpukit.backends.cpu.taps import (
    COUNT,
    DOUBLING_REACH,
    FIRST,
    HALVING_REACH,
    NODE_TAPS,
    OCTAVE,
    SECOND,
    STRIDE,
    TURN,
    taps_of,
)
from gpukit.backends.jit import inlined, kernel

Floats = NDArray[np.float32]
Ints = NDArray[np.int64]

_GROUP = 16
_TILE_FRAMES = 16
# The latest nodes of each band are kept in a ring of this many.
_RING = 16
# Rows of zeros after each octave, and before the first: as far as any filter reaches.
_GAP = 80


@lru_cache(maxsize=8)
def _cleaning(bank: Bank, n: int) -> Floats:
    return bank.cleaning(fft.rfftfreq(n, 1 / bank.sfreq)).astype(np.float32)


class Pyramid:
    """A `Transform`: the cleaned signal from `start` to `stop`, at each octave's rate."""

    def __init__(self, samples: NDArray[np.floating], bank: Bank, start: int, stop: int) -> None:
        self._taps = taps = taps_of(bank)
        self._span, self._n_channels = (start, stop), len(samples)
        self._shift = bank.margin - start
        window = bank.window(samples.shape[1], start, stop)
        n, low = len(window), int(window.min())
        inside, window = samples[:, low : int(window.max()) + 1], window - low

        octaves = taps.bands[:, OCTAVE]
        lengths = [2 * -(-n // 2**octave) for octave in range(max(octaves.max(), 1) + 1)]
        lengths[0] *= 0 in octaves
        origins = np.cumsum([_GAP] + [length + _GAP for length in lengths])
        self._origins = origins[octaves]
        self._rows = aligned((-(-len(samples) // LANES), origins[-1], LANES), np.float32)

        level = np.empty((_GROUP, n), np.float32)
        for channel in range(0, len(samples), _GROUP):
            group = np.ascontiguousarray(inside[channel : channel + _GROUP], np.float32)
            _detrend(group, window, level)
            signal = level[: len(group)]
            if bank.highpass or bank.line_freq:
                spectrum = fft.rfft(signal)
                spectrum *= _cleaning(bank, n)
                signal = fft.irfft(spectrum, n)
            _interleave(signal, self._rows[channel // LANES, origins[1] :], channel % LANES)

        for rows in self._rows:
            if lengths[0]:
                # Only what the first filters can reach from the span.
                skip = bank.margin - _GAP
                source, pairs = origins[1] + skip - DOUBLING_REACH, stop - start + 2 * _GAP
                _resample(rows, source, 1, taps.doubling, origins[0] + 2 * skip, pairs)
            for octave in range(2, len(lengths)):
                source, pairs = origins[octave - 1] - HALVING_REACH, lengths[octave] // 2
                _resample(rows, source, 4, taps.halving, origins[octave], pairs)

    def at(self, positions: Ints, missing: Any = None, out: Any = None) -> Floats:
        start, stop = self._span
        if len(positions) and not start <= positions.min() <= positions.max() < stop:
            raise IndexError(f"Positions must lie from {start} to {stop}, as prepared.")
        bands, values = self._taps.bands, self._taps.values
        if out is None:
            out = np.empty((len(positions), self._n_channels, len(bands)), np.float32)
        stage = aligned((_TILE_FRAMES, len(bands) | 1, LANES), np.float32)
        rings = aligned((len(self._rows), len(bands), _RING, 2, LANES), np.float32)
        halves = 2 * (np.asarray(positions, np.int64) + self._shift)
        _amplitudes(self._rows, self._origins, halves, bands, values, rings, stage, out)
        if missing is not None:
            out[missing] = np.nan
        return out


@kernel
def _detrend(samples: Floats, window: Ints, out: Floats) -> None:
    """Gather `window`, less the line between its ends, so that a drift makes no step there."""
    n = len(window)
    for channel in range(len(samples)):
        row, target = samples[channel], out[channel]
        base = slope = 0.0
        for i in range(END_SAMPLES):
            base += row[window[i]] / END_SAMPLES
            slope += (np.float64(row[window[n - 1 - i]]) - row[window[i]]) / (END_SAMPLES * (n - 1))
        total = 0.0
        for i in range(n):
            value = row[np.uintp(window[i])] - (base + slope * i)
            target[i], total = value, total + value
        # A wavelet cut off in time passes 1e-5 of a constant.
        mean = F(total / n)
        for i in range(n):
            target[i] -= mean


@kernel
def _interleave(signal: Floats, target: Floats, lane: int) -> None:
    """Copy `signal` (channels, time) into `target` (time, lanes), from `lane` on."""
    n_channels, length = signal.shape
    whole = length // 16 * 16 if n_channels == 16 else 0
    for time in range(0, whole, 16):
        transpose16(signal, time, length, target, time * LANES + lane, LANES)
    for time in range(whole, length):
        for channel in range(n_channels):
            target[time, lane + channel] = signal[channel, time]


@inlined
def _filter_pair(
    rows: Floats, row: int, taps: Floats, tap: int, count: int, out: Floats, to: int
) -> None:
    """Two sums over `count` rows from `row`, into rows `to` and ``to + 1`` of `out`."""
    first = second = splat(F(0))
    for i in range(count):
        sample = load(rows, (row + i) * LANES)
        first = fma(splat(taps[np.uintp(tap + 2 * i)]), sample, first)
        second = fma(splat(taps[np.uintp(tap + 2 * i + 1)]), sample, second)
    store(out, to * LANES, first)
    store(out, (to + 1) * LANES, second)


@kernel
def _resample(rows: Floats, source: int, stride: int, taps: Floats, to: int, pairs: int) -> None:
    flat = taps.ravel()
    for pair in range(pairs):
        _filter_pair(rows, source + stride * pair, flat, 0, len(taps), rows, to + 2 * pair)


@kernel
def _amplitudes(
    rows: Floats,
    origins: Ints,
    halves: Ints,
    bands: Ints,
    taps: Floats,
    rings: Floats,
    stage: Floats,
    out: Floats,
) -> None:
    n_frames, n_channels, n_bands = out.shape
    # One past the last node in each ring.
    ends = np.full((len(rows), n_bands), -(2**60))
    for first in range(0, n_frames, _TILE_FRAMES):
        frames = min(_TILE_FRAMES, n_frames - first)
        for group in range(len(rows)):
            lanes = min(LANES, n_channels - group * LANES)
            for band in range(n_bands):
                stride, count = bands[band, STRIDE], bands[band, COUNT]
                period = np.uint64(stride << bands[band, OCTAVE])
                origin = group * rows.shape[1] + origins[band] - count // 2
                ring, end = (group * n_bands + band) * _RING, ends[group, band]
                for frame in range(frames):
                    half = np.uint64(halves[first + frame])
                    node = np.int64(half // period) - (NODE_TAPS // 2 - 1)
                    known = end if node < end <= node + NODE_TAPS else node
                    end = node + NODE_TAPS
                    for new in range(known, end):
                        tap = bands[band, FIRST] + (new & (TURN - 1)) * 2 * count
                        slot = 2 * (ring + (new & (_RING - 1)))
                        _filter_pair(rows, origin + new * stride, taps, tap, count, rings, slot)

                    tap = bands[band, SECOND] + np.int64(half % period) * NODE_TAPS
                    real = imaginary = splat(F(0))
                    for i in range(NODE_TAPS):
                        weight = splat(taps[np.uintp(tap + i)])
                        slot = 2 * (ring + ((node + i) & (_RING - 1)))
                        real = fma(weight, load(rings, slot * LANES), real)
                        imaginary = fma(weight, load(rings, (slot + 1) * LANES), imaginary)
                    power = fma(real, real, fma(imaginary, imaginary, splat(F(0))))
                    store(stage, (frame * stage.shape[1] + band) * LANES, sqrt(power))
                    # Meanwhile, fetch the lines that this tile's result will go to.
                    target = ((first + frame) * n_channels + group * LANES) * n_bands
                    for line in range(0, LANES, 16):
                        prefetch(out, target + band * lanes + line)
                ends[group, band] = end
            for frame in range(frames):
                _write(stage, frame, lanes, out, first + frame, group * LANES)


@inlined
def _write(stage: Floats, frame: int, lanes: int, out: Floats, row: int, channel: int) -> None:
    """From (band, lane) to (channel, band). The last block of each axis steps back to fit."""
    n_bands = out.shape[2]
    if lanes < 16 or n_bands < 16:
        for lane in range(lanes):
            for band in range(n_bands):
                out[row, channel + lane, band] = stage[frame, band, lane]
        return
    for lane_block in range(0, lanes, 16):
        lane = min(lane_block, lanes - 16)
        for band_block in range(0, n_bands, 16):
            band = min(band_block, n_bands - 16)
            source = (frame * stage.shape[1] + band) * LANES + lane
            target = (row * out.shape[1] + channel + lane) * n_bands + band
            transpose16(stage, source, LANES, out, target, n_bands)
