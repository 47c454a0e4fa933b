"""Blackrock's continuous files (.ns1 to .ns6), versions 2.1 to 3.0.

MNE refuses version 2.1, and takes a packet's time stamp for a sample number, which stretches every
pause of a file that is not sampled at the clock's own rate. Hence this reader.
"""

import struct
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
from gpukit.recording.formats.binary import field_text, fill, transposed
from gpukit.recording.formats.timestamps import from_timestamps
from gpukit.recording.names import tidy
from gpukit.recording.source import (
    Channel,
    FileStretch,
    Hints,
    InputFile,
    Stored,
    check_channel_count,
    check_rate,
    cut_up,
    stretches_from,
    unbroken,
)
from gpukit.recording.units import channel_between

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

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        return transposed(self.rows(start, stop)[:, self.padding :].view("<i2"), picks)

    def rows(self, start: int, stop: int) -> NDArray[np.uint8]:
        """Each sample's bytes."""
        rows = np.empty((stop - start, self.padding + 2 * self.n_channels), np.uint8)
        with FileIO(self.path) as file:
            for at, (low, high) in cut_up(self.firsts, start, stop):
                target = rows[self.firsts[at] + low - start :][: high - low]
                fill(file, self.offsets[at] + low * rows.shape[1], target)
        return rows


def _unpack(layout: struct.Struct, file: FileIO, path: Path) -> tuple[Any, ...]:
    data = file.read(layout.size)
    if len(data) < layout.size:
        raise InputError(f"{path.name} is cut short: it ends inside its header.")
    return layout.unpack(data)


def read_blackrock(path: Path, hints: Hints) -> InputFile:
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
    return InputFile(
        path,
        channels,
        stretches,
        samples,
        start_time=start_time,
        padded=not samples.padding,
        warnings=warnings,
    )


def _read_old(file: FileIO, path: Path) -> InputFile:
    _, period, count = _unpack(_OLD_HEADER, file, path)
    check_channel_count(count, path.name)
    sfreq = check_rate(_PERIOD_HZ / period if period else 0.0, path.name)
    numbers = _unpack(struct.Struct(f"<{count}I"), file, path)
    n_samples = (path.stat().st_size - file.tell()) // (2 * count)
    return InputFile(
        path,
        [Channel(f"chan{number}", sfreq, step=1.0) for number in numbers],
        unbroken(n_samples, sfreq),
        Packets(path, count, (file.tell(),), (0, n_samples)),
        warnings=["NSx 2.1 states no scale, so one digital step is read as a microvolt."],
    )


def _channel(fields: tuple[Any, ...], sfreq: float) -> Channel:
    _, number, label, *ranges, unit = fields
    name = tidy(field_text(label)) or f"chan{number}"
    return channel_between(tidy(field_text(unit)), name, sfreq, ranges[:2], ranges[2:])


def _packets(
    file: FileIO,
    path: Path,
    kind: bytes,
    count: int,
    sfreq: float,
    ticks_hz: int,
    warnings: list[str],
) -> tuple[Packets, list[FileStretch], float]:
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
        return self.packets.rows(start, stop)[:, 1:9].copy().view("<i8")[:, 0]


def _single_packets(
    path: Path, at: int, count: int, sfreq: float
) -> tuple[Packets, list[FileStretch], float]:
    n_samples = (path.stat().st_size - at) // (_SINGLE_PACKET_HEAD + 2 * count)
    samples = Packets(path, count, (at,), (0, n_samples), _SINGLE_PACKET_HEAD)
    return samples, from_timestamps(_Stamps(samples), path.name, sfreq)[1], 0.0
