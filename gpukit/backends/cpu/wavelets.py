"""Morlet amplitudes with each octave at its own rate, and the channels in the vector lanes."""

import threading
import weakref
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from gpukit.backends.bank import END_SAMPLES, Bank
from gpukit.backends.cpu import fourier
from gpukit.backends.cpu.simd import (
    LANES,
    F,
    Lanes,
    aligned,
    copy8,
    fma,
    load,
    mirrored_fma,
    prefetch,
    splat,
    sqrt,
    store,
    transpose16,
)
from gpukit.backends.cpu.taps import (
    COUNT,
    FIRST,
    HALVING_REACH,
    NODE_TAPS,
    NODES,
    OCTAVE,
    SECOND,
    SPLINE_TAPS,
    STRIDE,
    TURN,
    taps_of,
)
from gpukit.backends.jit import inlined, kernel
from gpukit.backends.protocol import Mask

Floats = NDArray[np.float32]
Ints = NDArray[np.int64]

_TILE_FRAMES = 16
# The latest nodes of each band are kept in a ring of this many. Its start is repeated after its
# end, so that a filter reads straight on.
_RING = 16
_SLOTS = _RING + NODE_TAPS
# Rows of zeros after each octave, and before the first: as far as any filter reaches.
_GAP = 80
# With fewer channels, SciPy's transform is quicker than one of 16 lanes, and needs less memory.
_FEWEST_IN_LANES = 8
# Rows are fetched this far ahead of their writing.
_AHEAD = 48
_spare = threading.local()


@lru_cache(maxsize=8)
def _gains(bank: Bank, n: int, step: int) -> tuple[Floats, NDArray[np.complex64]]:
    """What makes a spectrum give every `step`-th cleaned sample, and move half a sample."""
    hz = fft.rfftfreq(n, 1 / bank.sfreq)[: n // step // 2 + 1]
    gains = bank.cleaning(hz) * bank.roll_off(hz) / step
    return gains.astype(np.float32), np.exp(1j * np.pi * hz / bank.sfreq).astype(np.complex64)


@lru_cache(maxsize=4)
def _paired_gains(bank: Bank, n: int) -> Floats:
    """In digit-reversed order: the cleaning, plus i times the cleaning half a sample on."""
    hz = fft.fftfreq(n, 1 / bank.sfreq)[fourier.butterflies_of(n).order]
    gains = bank.cleaning(abs(hz)) * bank.roll_off(abs(hz)) / n
    return (gains * (1 + 1j * np.exp(1j * np.pi * hz / bank.sfreq))).astype(np.complex64).view(F)


class Pyramid:
    """A `Transform`: the cleaned signal from `start` to `stop`, at each octave's rate."""

    def __init__(self, samples: NDArray[np.floating], bank: Bank, start: int, stop: int) -> None:
        self._taps = taps = taps_of(bank)
        self._span, self._n_channels = (start, stop), len(samples)
        self._shift = bank.margin - start
        octaves = taps.bands[:, OCTAVE]
        # At a high sample rate the inverse FFT goes straight to the first octave that has a band.
        top = int(octaves.min()) if octaves.min() > 2 else 1
        step = 2 ** (top - 1)
        window = bank.window(samples.shape[1], start, stop, step)
        n, low = len(window), int(window.min())
        inside, window = samples[:, low : int(window.max()) + 1], window - low

        lengths = [2 * -(-n // 2**octave) for octave in range(max(octaves.max(), 1) + 1)]
        # Every other row of octave 0 is one of octave 1, so only those in between are kept.
        lengths[0] = lengths[1] * (0 in octaves)
        lengths[1:top] = [0] * (top - 1)
        origins = np.cumsum([_GAP] + [length + _GAP for length in lengths])
        self._origins = origins
        shape = -(-len(samples) // LANES), origins[-1], LANES
        self._rows = _rows_for(self, (len(samples), n, *lengths), shape)

        channels, gather = np.asarray(inside, np.float32), _Window(window)
        if step == 1 and len(samples) >= _FEWEST_IN_LANES:
            filled = self._clean_in_lanes(channels, gather, bank, bool(lengths[0]))
        else:
            filled = self._clean(channels, gather, bank, top, bool(lengths[0]))
        for rows in filled:
            for octave in range(top + 1, len(lengths)):
                source, pairs = origins[octave - 1] - HALVING_REACH, lengths[octave] // 2
                _halve(rows, source, taps.halving, origins[octave], pairs)

    def _clean(
        self, samples: Floats, window: "_Window", bank: Bank, top: int, halves: bool
    ) -> Iterator[Floats]:
        """Fill the octave `top`, and with `halves` the half-samples.

        Yields the rows of each vector of channels while they are in the cache.
        """
        n, step = len(window.samples), 2 ** (top - 1)
        gains, half_step = _gains(bank, n, step)
        level = np.empty((min(len(samples), LANES), n), F)
        for rows, channel in zip(self._rows, range(0, len(samples), LANES), strict=True):
            spectrum = fft.rfft(window.levelled(samples[channel : channel + LANES], level))
            spectrum = spectrum[:, : len(gains)]
            spectrum *= gains
            _interleave(fft.irfft(spectrum, n // step), rows[self._origins[top] :])
            if halves:
                spectrum *= half_step
                _interleave(fft.irfft(spectrum, n, overwrite_x=True), rows[self._origins[0] :])
            yield rows

    def _clean_in_lanes(
        self, samples: Floats, window: "_Window", bank: Bank, halves: bool
    ) -> Iterator[Floats]:
        """The same at the full rate. The half-samples are the imaginary part of one result."""
        n, width, origins = len(window.samples), fourier.CHANNELS, self._origins
        plan, gains = fourier.butterflies_of(n), _paired_gains(bank, n)
        level, lanes = np.empty((width, n), F), aligned((n, 2 * width), F, zeros=False)
        for channel in range(0, len(samples), width):
            count = len(window.levelled(samples[channel : channel + width], level))
            level[count:] = 0
            lanes.view(np.uint8).fill(0)  # NumPy fills bytes more quickly than floats.
            _interleave(level, lanes)
            fourier.filter_in_place(lanes, plan.steps, plan.twiddles.view(F), gains)
            _scatter(lanes, self._rows, channel, count, origins[1], origins[0] if halves else -1)
            stop = (
                len(self._rows) if channel + count == len(samples) else (channel + count) // LANES
            )
            yield from self._rows[channel // LANES : stop]

    def at(
        self,
        positions: Ints,
        missing: Mask | None = None,
        out: Floats | None = None,
        merged: int = 1,
    ) -> Floats:
        """A row of the result is the mean at `merged` consecutive positions."""
        start, stop = self._span
        if len(positions) and not start <= positions.min() <= positions.max() < stop:
            raise IndexError(f"Positions must lie from {start} to {stop}, as prepared.")
        bands, values = self._taps.bands, self._taps.values
        if out is None:
            out = np.empty((len(positions) // merged, self._n_channels, len(bands)), np.float32)
        stage = aligned((_TILE_FRAMES, len(bands) | 1, LANES), np.float32)
        rings = aligned((len(self._rows), len(bands), _SLOTS, 2, LANES), np.float32)
        halves = 2 * (np.asarray(positions, np.int64) + self._shift).reshape(-1, merged)
        _amplitudes(self._rows, self._origins, halves, bands, values, rings, stage, out)
        if missing is not None:
            out[missing] = np.nan
        return out


def _rows_for(owner: Pyramid, layout: tuple[int, ...], shape: tuple[int, ...]) -> Floats:
    """Rows that are zero wherever a pyramid of this `layout` does not write.

    A thread keeps those of its last pyramid for the next: new pages cost a sixth of a transform.
    """
    spare: dict[tuple[int, ...], Floats] = vars(_spare).setdefault("rows", {})
    rows = spare.pop(layout, None)
    spare.clear()
    if rows is None:
        rows = aligned(shape, F)
    weakref.finalize(owner, spare.__setitem__, layout, rows)
    return rows


class _Window:
    """The `samples` that a transform takes, which turn back at the ends of the signal."""

    def __init__(self, samples: Ints) -> None:
        self.samples, self._turns = samples, (np.flatnonzero(np.diff(samples, 2)) + 2).tolist()

    def levelled(self, signal: Floats, out: Floats) -> Floats:
        """Gather them, less the line between their ends, so that a drift makes no step there."""
        window, out = self.samples, out[: len(signal)]
        if len(self._turns) > 4:
            np.take(signal, window, axis=1, out=out, mode="clip")
        else:  # Slices are several times as quick.
            for first, stop in pairwise([0, *self._turns, len(window)]):
                low, high = sorted((window[first], window[stop - 1]))
                way = 1 if window[first] == low else -1
                out[:, first:stop] = signal[:, low : high + 1][:, ::way]
        _detrend(out)
        return out


@kernel
def _detrend(rows: Floats) -> None:
    n = rows.shape[1]
    for channel in range(len(rows)):
        row = rows[channel]
        base = slope = total = 0.0
        for i in range(END_SAMPLES):
            base += row[i] / END_SAMPLES
            slope += (np.float64(row[n - 1 - i]) - row[i]) / (END_SAMPLES * (n - 1))
        for i in range(n):
            total += row[i] - base
        # A wavelet cut off in time passes 1e-5 of a constant, so the mean goes too.
        base += total / n - slope * (n - 1) / 2
        for i in range(n):
            row[i] = row[i] - (base + slope * np.int32(i))


@kernel
def _interleave(signal: Floats, target: Floats) -> None:
    """Copy `signal` (channels, time) into the first columns of `target` (time, lanes)."""
    (n_channels, length), lanes = signal.shape, target.shape[1]
    whole = length // 16 * 16 if n_channels >= 16 else 0
    for time in range(0, whole, 16):
        for block in range(0, n_channels, 16):
            lane = min(block, n_channels - 16)
            transpose16(signal, lane * length + time, length, target, time * lanes + lane, lanes)
    for time in range(whole, length):
        for channel in range(n_channels):
            target[time, channel] = signal[channel, time]


@kernel
def _scatter(
    lanes: Floats, rows: Floats, channel: int, count: int, whole: int, halves: int
) -> None:
    """Real parts go to `rows` from `whole` on, and imaginary ones from `halves`, if it is a row."""
    width = fourier.CHANNELS
    for time in range(len(lanes)):
        for lane in range(0, count, 8):
            group, column = (channel + lane) // LANES, (channel + lane) % LANES
            at, to = 2 * width * time + lane, (group * rows.shape[1] + time) * LANES + column
            copy8(lanes, at, rows, to + whole * LANES)
            # The processor does not see a stream in one line of every few.
            prefetch(rows, to + (whole + _AHEAD) * LANES)
            if halves >= 0:
                prefetch(rows, to + (halves + _AHEAD) * LANES)
                copy8(lanes, at + width, rows, to + halves * LANES)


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
def _halve(rows: Floats, source: int, taps: Floats, to: int, pairs: int) -> None:
    flat = taps.ravel()
    for pair in range(pairs):
        _filter_pair(rows, source + 4 * pair, flat, 0, len(taps), rows, to + 2 * pair)


@inlined
def _single_filter(
    rows: Floats, at: tuple[int, int, int], taps: Floats, tap: int, count: int
) -> tuple[Lanes, Lanes]:
    """A symmetric filter, `at` a row, the distance to the half-samples' rows, and an octave."""
    middle, to_halves, octave = at
    sums = splat(F(0)), splat(F(0))
    step = 2 - octave
    for odd in range(step):
        late, early = middle + odd * to_halves, middle + odd * (to_halves - 1)
        for i in range((count - odd + step - 1) >> (step - 1)):
            own = np.uintp(tap + 2 * (step * i + odd))
            pair = taps[own], taps[own + np.uintp(1)]
            sums = mirrored_fma(rows, (late + i) * LANES, (early - i) * LANES, pair, sums)
    return sums


@inlined
def _turn(real: Lanes, imaginary: Lanes, cos: float, sin: float, out: Floats, to: int) -> None:
    """Their product with ``cos + i sin``, into rows `to` and ``to + 1`` of `out`."""
    zero = splat(F(0))
    store(out, to * LANES, fma(splat(cos), real, fma(splat(-sin), imaginary, zero)))
    store(out, (to + 1) * LANES, fma(splat(cos), imaginary, fma(splat(sin), real, zero)))


@inlined
def _from_nodes(
    rings: Floats, first: int, taps: Floats, tap: int, count: int
) -> tuple[Lanes, Lanes]:
    """A band's second filter, on its nodes from slot `first`."""
    real = imaginary = splat(F(0))
    for i in range(count):
        weight, slot = splat(taps[np.uintp(tap + i)]), 2 * (first + i)
        real = fma(weight, load(rings, slot * LANES), real)
        imaginary = fma(weight, load(rings, (slot + 1) * LANES), imaginary)
    return real, imaginary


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
    """Fill `out` (frames, channels, bands), 16 frames and one vector of channels at a time.

    A frame is the mean at the positions in its row of `halves`, which count half-samples.

    `taps.py` explains the filters. Take a band in octave 3 with a stride of 2 and 10 nodes. It has
    a row every 8 half-samples, and a node every 16. A frame at 1,000 lies 8 half-samples after
    node 62, so it needs nodes 58 to 67:

    1. Those that are not yet in the band's ring are made from the rows, by the first filter. Most
       frames need none: this band takes a new node only every eighth sample.
    2. The second filter's row 8 weighs the ten nodes into a complex value.
    3. Its modulus goes to `stage`, (frame, band, channel), which `_write` transposes into `out`.

    A band with a stride of 0 is too fast for nodes, and is filtered at the frame itself.
    """
    n_frames, n_channels, n_bands = out.shape
    merged, share = halves.shape[1], F(1 / halves.shape[1])
    # One past the last node in each ring.
    ends = np.full((len(rows), n_bands), -(2**60))
    for first in range(0, n_frames, _TILE_FRAMES):
        frames = min(_TILE_FRAMES, n_frames - first)
        for group in range(len(rows)):
            lanes = min(LANES, n_channels - group * LANES)
            for band in range(n_bands):
                octave, stride, count = bands[band, OCTAVE], bands[band, STRIDE], bands[band, COUNT]
                nodes = bands[band, NODES]
                origin = group * rows.shape[1] + origins[max(octave, 1)]
                ring, end = (group * n_bands + band) * _SLOTS, ends[group, band]
                frame = done = 0
                while frame < frames:
                    half = halves[first + frame, done]
                    if stride:
                        before = np.int64(np.uint32(half >> octave) // np.uint32(stride))
                        node = before - (nodes // 2 - 1)
                        known = end if node < end <= node + nodes else node
                        end = node + nodes
                        for new in range(known, end):
                            slot = 2 * (ring + (new & (_RING - 1)))
                            row, tap = origin + new * stride, bands[band, FIRST]
                            real, imaginary = _single_filter(rows, (row, 0, 1), taps, tap, count)
                            turn = np.uintp(tap + 2 * (count + (new & (TURN - 1))))
                            _turn(
                                real, imaginary, taps[turn], taps[turn + np.uintp(1)], rings, slot
                            )
                            for part in range(slot, slot + 2 * (new & (_RING - 1) < nodes)):
                                store(rings, (part + 2 * _RING) * LANES, load(rings, part * LANES))
                        tap = bands[band, SECOND] + (half - (before * stride << octave)) * nodes
                        slot = ring + (node & (_RING - 1))
                        # With a constant length, each loop is unrolled.
                        if nodes == SPLINE_TAPS:
                            real, imaginary = _from_nodes(rings, slot, taps, tap, SPLINE_TAPS)
                        else:
                            real, imaginary = _from_nodes(rings, slot, taps, tap, NODE_TAPS)
                    else:
                        at = origin + (half >> 1), origins[0] - origins[1], octave
                        real, imaginary = _single_filter(rows, at, taps, bands[band, FIRST], count)
                    power = fma(real, real, fma(imaginary, imaginary, splat(F(0))))
                    at_stage = (frame * stage.shape[1] + band) * LANES
                    mean = load(stage, at_stage) if done else splat(F(0))
                    store(stage, at_stage, fma(splat(share), sqrt(power), mean))
                    done += 1
                    if done < merged:
                        continue
                    # Meanwhile, fetch the lines that this tile's result will go to.
                    target = ((first + frame) * n_channels + group * LANES) * n_bands
                    for line in range(0, LANES, 16):
                        prefetch(out, target + band * lanes + line)
                    frame, done = frame + 1, 0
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
