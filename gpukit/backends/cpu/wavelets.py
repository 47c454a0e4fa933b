"""Morlet amplitudes with each octave at its own rate.

One FFT applies the filters, and gives the signal again at half the rate, a quarter, and so on. At
the lowest rate that holds its band, a wavelet is some 45 taps long whatever its frequency. An
amplitude is then one short sum, for any sample alone, with the channels in the vector lanes.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from gpukit.backends.bank import GAIN, OMEGA0, Bank
from gpukit.backends.cpu.simd import LANES, F, aligned, fma, load, splat, sqrt, store, transpose16
from gpukit.backends.jit import kernel

# A band's gain is under 1e-5 beyond 1.9 times its frequency, so this rate holds all of it.
_RATE_OVER_FREQ = 4.2
# The envelope is cut at this many scales, which leaves out 7e-6 of its area.
_REACH = 4.5
_GROUP = 16
_TILE_FRAMES = 8


@dataclass(frozen=True)
class _Taps:
    """The wavelets in time. Octave e has one sample for each 2**e half-samples of the signal."""

    octaves: NDArray[np.int64]
    counts: NDArray[np.int64]
    # Where each band's table (2**octave phases, count, real and imaginary) starts in `values`.
    starts: NDArray[np.int64]
    values: NDArray[np.float32]


@lru_cache(maxsize=8)
def _taps(bank: Bank) -> _Taps:
    octaves, counts, tables = [], [], []
    for freq, scale in zip(bank.freqs, bank.scales, strict=True):
        octave = max(math.floor(math.log2(2 * bank.sfreq / (_RATE_OVER_FREQ * freq))), 0)
        width = scale * 2 * bank.sfreq / 2**octave
        half = math.ceil(_REACH * width)
        phases = np.arange(2**octave)[:, None] / 2**octave
        eta = (phases + half - 1 - np.arange(2 * half)) / width
        wavelet = GAIN / (width * math.sqrt(2 * math.pi)) * np.exp(1j * OMEGA0 * eta - eta**2 / 2)
        octaves.append(octave)
        counts.append(2 * half)
        tables.append(wavelet.astype(np.complex64).view(np.float32).ravel())
    starts = np.cumsum([0, *map(len, tables[:-1])])
    return _Taps(np.array(octaves), np.array(counts), starts, np.concatenate(tables))


@lru_cache(maxsize=8)
def _filter(bank: Bank, n: int) -> NDArray[np.float32]:
    return (bank.common_gain(fft.rfftfreq(n, 1 / bank.sfreq)) / n).astype(np.float32)


class Pyramid:
    """A `Transform`: the filtered signal from `start` to `stop`, at each octave's rate."""

    def __init__(self, samples: NDArray[np.floating], bank: Bank, start: int, stop: int) -> None:
        self._taps = taps = _taps(bank)
        self._span, self._n_channels = (start, stop), len(samples)
        self._shift = bank.margin - start
        window = bank.window(samples.shape[1], start, stop, 2 ** int(taps.octaves.max()))
        n, low = len(window), int(window.min())
        inside, window = samples[:, low : int(window.max()) + 1], window - low

        # Only the rows that a tap can reach are kept, octave after octave.
        kept, rows = {}, 0
        self._origins = np.empty(len(bank.freqs), np.int64)
        for octave in np.unique(taps.octaves).tolist():
            half = int(taps.counts[taps.octaves == octave].max()) // 2
            first = (2 * bank.margin >> octave) - half + 1
            count = (2 * (stop + self._shift) >> octave) + half + 1 - first
            kept[octave] = first, count, rows
            self._origins[taps.octaves == octave] = rows - first
            rows += count
        self._rows = aligned((-(-len(samples) // LANES), rows, LANES), np.float32)

        level = np.empty((_GROUP, n), np.float32)
        for channel in range(0, len(samples), _GROUP):
            group = np.ascontiguousarray(inside[channel : channel + _GROUP], np.float32)
            _detrend(group, window, level)
            spectrum = fft.rfft(level[: len(group)])
            spectrum *= _filter(bank, n)
            for octave, (first, count, row) in kept.items():
                octave_signal = fft.irfft(spectrum, 2 * n >> octave, norm="forward")
                target = self._rows[channel // LANES, row : row + count]
                _interleave(octave_signal, first, target, channel % LANES)

    def at(
        self, positions: NDArray[np.int64], missing: Any = None, out: Any = None
    ) -> NDArray[np.float32]:
        start, stop = self._span
        if len(positions) and not start <= positions.min() <= positions.max() < stop:
            raise IndexError(f"Positions must lie from {start} to {stop}, as prepared.")
        taps = self._taps
        if out is None:
            out = np.empty((len(positions), self._n_channels, len(taps.counts)), np.float32)
        stage = aligned((_TILE_FRAMES, max(len(taps.counts), 16), LANES), np.float32)
        halves = 2 * (np.asarray(positions, np.int64) + self._shift)
        layout = np.stack([taps.octaves, taps.counts, taps.starts, self._origins], axis=1)
        _amplitudes(self._rows, halves, layout, taps.values, stage, out)
        if missing is not None:
            out[missing] = np.nan
        return out


@kernel
def _detrend(samples: NDArray[np.float32], window: NDArray[np.int64], out: Any) -> None:
    """Gather `window`, less the line through its ends, so that it wraps round without a step."""
    n = len(window)
    for channel in range(len(samples)):
        row, target = samples[channel], out[channel]
        for i in range(n):
            target[i] = row[np.uintp(window[i])]
        base, slope = np.float64(target[0]), (np.float64(target[n - 1]) - target[0]) / (n - 1)
        for i in range(n):
            target[i] = target[i] - (base + slope * i)


@kernel
def _interleave(signal: NDArray[np.float32], first: int, target: Any, lane: int) -> None:
    """Copy `signal` (channels, time), from time `first`, into lanes of `target` (time, lanes)."""
    n_channels, length = signal.shape
    whole = len(target) // 16 * 16 if n_channels == 16 else 0
    for time in range(0, whole, 16):
        transpose16(signal, first + time, length, target, time * LANES + lane, LANES)
    for time in range(whole, len(target)):
        for channel in range(n_channels):
            target[time, lane + channel] = signal[channel, first + time]


@kernel
def _amplitudes(
    rows: NDArray[np.float32],
    halves: NDArray[np.int64],
    layout: NDArray[np.int64],
    taps: NDArray[np.float32],
    stage: NDArray[np.float32],
    out: NDArray[np.float32],
) -> None:
    n_frames, n_channels, n_bands = out.shape
    for first in range(0, n_frames, _TILE_FRAMES):
        frames = min(_TILE_FRAMES, n_frames - first)
        for group in range(len(rows)):
            for band in range(n_bands):
                octave, count = layout[band, 0], layout[band, 1]
                origin = group * rows.shape[1] + layout[band, 3] - count // 2 + 1
                for frame in range(frames):
                    half = halves[first + frame]
                    at = (origin + (half >> octave)) * LANES
                    tap = layout[band, 2] + (half & ((1 << octave) - 1)) * 2 * count
                    real = imaginary = splat(F(0))
                    for i in range(count):
                        sample = load(rows, at + i * LANES)
                        real = fma(splat(taps[np.uintp(tap + 2 * i)]), sample, real)
                        imaginary = fma(splat(taps[np.uintp(tap + 2 * i + 1)]), sample, imaginary)
                    power = fma(real, real, fma(imaginary, imaginary, splat(F(0))))
                    store(stage, (frame * stage.shape[1] + band) * LANES, sqrt(power))

            # From (band, channel) to (channel, band). The last block of each axis steps back.
            lanes = min(LANES, n_channels - group * LANES)
            for frame in range(frames):
                source = frame * stage.shape[1] * LANES
                target = ((first + frame) * n_channels + group * LANES) * n_bands
                if lanes < 16 or n_bands < 16:
                    for lane in range(lanes):
                        for band in range(n_bands):
                            channel = group * LANES + lane
                            out[first + frame, channel, band] = stage[frame, band, lane]
                    continue
                for lane_block in range(0, lanes, 16):
                    lane = min(lane_block, lanes - 16)
                    for band_block in range(0, n_bands, 16):
                        band = min(band_block, n_bands - 16)
                        at, to = source + band * LANES + lane, target + lane * n_bands + band
                        transpose16(stage, at, LANES, out, to, n_bands)
