"""Blackrock's continuous files (.ns1 to .ns6), versions 2.1 to 3.0.

MNE refuses version 2.1, and takes a packet's time stamp for a sample number, which stretches every
pause of a file that is not sampled at the clock's own rate. Hence this reader.
"""

import struct
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from io import FileIO
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording.formats.binary import field_text, fill, turned
from gpukit.recording.formats.timestamps import from_timestamps
from gpukit.recording.names import tidy
from gpukit.recording.source import (
    Channel,
    Hints,
    Source,
    Stretch,
    check_channel_count,
    check_rate,
    stretches_from,
)
from gpukit.recording.units import channel_in

_PERIOD_HZ = 30_000
_OLD_HEADER = struct.Struct("<8s16xII")
_HEADER = struct.Struct("<8s2xI272xII8HI")
_CHANNEL = struct.Struct("<2sH16s2x4h16s20x")
_PACKETS = {b"NEURALCD": struct.Struct("<BII"), b"BRSMPGRP": struct.Struct("<BQI")}
# Hardware with a precision clock puts each sample in a packet of its own.
_SINGLE_PACKET_HEAD = 13


@dataclass(frozen=True)
class Packets:
    """Packet i holds samples ``firsts[i]:firsts[i + 1]`` from byte `offsets[i]` on.

    Each sample is `padding` bytes of something else, then an int16 for each channel.
    """

    path: Path
    n_channels: int
    offsets: tuple[int, ...]
    firsts: tuple[int, ...]
    padding: int = 0

    def read(self, picks: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        rows = np.empty((stop - start, self.padding + 2 * self.n_channels), np.uint8)
        with FileIO(self.path) as file:
            for i in range(
                bisect_right(self.firsts, start) - 1, bisect_right(self.firsts, stop - 1)
            ):
                low, high = max(start, self.firsts[i]), min(stop, self.firsts[i + 1])
                position = self.offsets[i] + (low - self.firsts[i]) * rows.shape[1]
                fill(file, position, rows[low - start : high - start])
        return turned(rows[:, self.padding :].view("<i2"), picks)


def _unpack(layout: struct.Struct, file: FileIO, path: Path) -> tuple[Any, ...]:
    data = file.read(layout.size)
    if len(data) < layout.size:
        raise InputError(f"{path.name} is cut short: it ends inside its header.")
    return layout.unpack(data)


def read_blackrock(path: Path, hints: Hints) -> Source:
    """Open an NSx file."""
    with FileIO(path) as file:
        kind = file.read(8)
        file.seek(0)
        if kind == b"NEURALSG":
            return _read_old(file, path)
        if kind not in _PACKETS:
            raise InputError(f"{path.name} does not begin with a Blackrock NSx header.")
        _, size, period, ticks_hz, *origin, count = _unpack(_HEADER, file, path)
        check_channel_count(count, path.name)
        sfreq = check_rate(_PERIOD_HZ / period if period else 0.0, path.name)
        if size != _HEADER.size + count * _CHANNEL.size or not ticks_hz:
            raise InputError(f"{path.name} is damaged: its header contradicts itself.")
        channels = [_channel(_unpack(_CHANNEL, file, path), sfreq) for _ in range(count)]
        warnings: list[str] = []
        samples, stretches, lead = _packets(file, path, kind, count, sfreq, ticks_hz, warnings)
    year, month, _, day, hour, minute, second, millisecond = origin
    try:
        start_time = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
        # A precision clock counts from 1970, not from the header's time.
        start_time += timedelta(seconds=millisecond / 1000 + lead * (not samples.padding))
    except (ValueError, OverflowError):
        start_time = None
    return Source(
        name=path.name,
        path=path,
        channels=channels,
        stretches=stretches,
        samples=samples,
        start_time=start_time,
        padded=not samples.padding,
        warnings=warnings,
    )


def _read_old(file: FileIO, path: Path) -> Source:
    _, period, count = _unpack(_OLD_HEADER, file, path)
    check_channel_count(count, path.name)
    sfreq = check_rate(_PERIOD_HZ / period if period else 0.0, path.name)
    numbers = _unpack(struct.Struct(f"<{count}I"), file, path)
    n_samples = (path.stat().st_size - file.tell()) // (2 * count)
    return Source(
        name=path.name,
        path=path,
        channels=[Channel(f"chan{number}", sfreq, step=1.0) for number in numbers],
        stretches=[Stretch(0.0, 0.0, n_samples / sfreq)],
        samples=Packets(path, count, (file.tell(),), (0, n_samples)),
        warnings=["NSx 2.1 states no scale, so one digital step is read as a microvolt."],
    )


def _channel(fields: tuple[Any, ...], sfreq: float) -> Channel:
    _, number, label, digital_low, digital_high, low, high, unit = fields
    name = tidy(field_text(label)) or f"chan{number}"
    if low == high or digital_low == digital_high:
        return Channel(name, sfreq, rejected="dead: the header gives it an empty range")
    gain = (high - low) / (digital_high - digital_low)
    unit = tidy(field_text(unit))
    return channel_in(unit, name, sfreq, gain, low - gain * digital_low, integer=True)


def _packets(
    file: FileIO,
    path: Path,
    kind: bytes,
    count: int,
    sfreq: float,
    ticks_hz: int,
    warnings: list[str],
) -> tuple[Packets, list[Stretch], float]:
    """The samples, their stretches, and the first one's time stamp in seconds."""
    layout, size, at = _PACKETS[kind], path.stat().st_size, file.tell()
    offsets: list[int] = []
    lengths, times = [], []
    while at + layout.size <= size:
        file.seek(at)
        flag, ticks, declared = layout.unpack(file.read(layout.size))
        if flag != 1:
            raise InputError(f"{path.name} is damaged: no data packet begins at byte {at:,}.")
        held = (size - at - layout.size) // (2 * count)
        if kind == b"BRSMPGRP" and declared == 1 < held and not offsets and ticks_hz == 10**9:
            return _single_packets(path, at, count, sfreq)
        if declared > held:
            warnings.append(f"it is cut short: {held:,} of its last {declared:,} samples are read.")
        # A recording that crashed leaves a length of zero before its samples.
        crashed = declared == 0 and file.read(1) != b"\x01"
        length = held if crashed else min(declared, held)
        if length:
            offsets.append(at + layout.size)
            lengths.append(length)
            times.append(ticks / ticks_hz)
        at = size if crashed or declared > held else at + layout.size + 2 * count * length
    if not offsets:
        raise InputError(f"{path.name} holds no samples.")
    firsts = (0, *accumulate(lengths))
    breaks = [
        (firsts[i], times[i] - times[0])
        for i in range(1, len(times))
        if abs((times[i] - times[i - 1]) * sfreq - lengths[i - 1]) > 0.5
    ]
    samples = Packets(path, count, tuple(offsets), firsts)
    return samples, stretches_from(breaks, firsts[-1], sfreq), times[0]


@dataclass(frozen=True)
class _Stamps:
    """The seconds since the first of many one-sample packets, sliced like an array."""

    packets: Packets
    dtype = np.dtype(np.float64)

    def __len__(self) -> int:
        return self.packets.firsts[-1]

    def __getitem__(self, span: slice) -> NDArray[np.float64]:
        start, stop, _ = span.indices(len(self))
        ticks = [self._ticks(at, min(at + 2**14, stop)) for at in range(start, stop, 2**14)]
        return (np.concatenate(ticks) - self._ticks(0, 1)) / 1e9

    def _ticks(self, start: int, stop: int) -> NDArray[np.int64]:
        rows = np.empty(
            (stop - start, self.packets.padding + 2 * self.packets.n_channels), np.uint8
        )
        with FileIO(self.packets.path) as file:
            fill(file, self.packets.offsets[0] + start * rows.shape[1], rows)
        return rows[:, 1:9].copy().view("<i8")[:, 0]


def _single_packets(
    path: Path, at: int, count: int, sfreq: float
) -> tuple[Packets, list[Stretch], float]:
    n_samples = (path.stat().st_size - at) // (_SINGLE_PACKET_HEAD + 2 * count)
    samples = Packets(path, count, (at,), (0, n_samples), _SINGLE_PACKET_HEAD)
    return samples, from_timestamps(_Stamps(samples), path.name, sfreq)[1], 0.0
