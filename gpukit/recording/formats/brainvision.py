"""BrainVision: a header (.vhdr), markers (.vmrk) and the samples (Core Data Format 1.0).

MNE closes the pauses that "New Segment" markers record. Hence this reader.
"""

import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path, PureWindowsPath

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.clock import date_in
from gpukit.recording.formats.binary import FlatFile, header_number
from gpukit.recording.formats.companions import companion
from gpukit.recording.formats.mne_files import read_with_mne
from gpukit.recording.model import Event
from gpukit.recording.source import (
    Channel,
    FileStretch,
    Hints,
    InputFile,
    check_channel_count,
    check_rate,
    onset_of,
    stretches_from,
)
from gpukit.recording.tables import read_sections
from gpukit.recording.units import channel_in

_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}


@dataclass(frozen=True)
class Marker:
    """`sample` counts from 0; `channel` counts from 1, and is 0 for all channels."""

    kind: str
    text: str
    sample: int
    length: int
    channel: int
    date: datetime | None


def read_brainvision(path: Path, hints: Hints) -> InputFile:
    """Open a recording by its header."""
    sections = read_sections(path)
    common, binary = sections.get("common infos"), sections.get("binary infos", {})
    if common is None:
        raise InputError(f"{path.name} is not a BrainVision header: it has no [Common Infos].")
    if not common.get("datatype", "TIMEDOMAIN").upper() == "TIMEDOMAIN":
        raise InputError(f"{path.name} holds no recording: its data are not in the time domain.")
    if common.get("dataformat", "").upper() == "ASCII":
        return read_with_mne(path, hints)
    count = header_number(common.get("numberofchannels", ""), "NumberOfChannels", path)
    check_channel_count(count := int(count), path.name)
    interval_us = header_number(common.get("samplinginterval", ""), "SamplingInterval", path)
    sfreq = check_rate(1e6 / interval_us if interval_us else 0.0, path.name)
    if abs(sfreq - round(sfreq)) < 1e-6 * sfreq:  # An interval such as 3333.333.
        sfreq = float(round(sfreq))
    kind = binary.get("binaryformat", "INT_16").upper()
    orientation = common.get("dataorientation", "MULTIPLEXED").upper()
    if kind not in _TYPES or orientation not in ("MULTIPLEXED", "VECTORIZED"):
        raise InputError(f"{path.name}: gpukit cannot read {orientation[:20]} {kind[:20]} data.")
    big = binary.get("usebigendianorder", "").upper() == "YES" and kind != "IEEE_FLOAT_32"
    dtype = np.dtype("<>"[big] + _TYPES[kind])
    data_name, marker_name = (
        common.get(key, "").replace("$b", path.stem) for key in ("datafile", "markerfile")
    )
    data = companion(path, ".eeg", ".dat", named=data_name)
    if data is None:
        named = PureWindowsPath(common.get("datafile") or f"{path.stem}.eeg").name
        raise InputError(f"{path.name}: its data file, {named}, is not in the same folder.")
    skip, trailer = (
        int(header_number(binary.get(k, "0"), k, path)) for k in ("dataoffset", "trailersize")
    )
    n_samples, rest = divmod(max(data.stat().st_size - skip - trailer, 0), count * dtype.itemsize)
    declared = int(header_number(common.get("datapoints") or "0", "DataPoints", path))
    warnings = []
    if rest or declared not in (0, n_samples):
        if orientation == "VECTORIZED":
            raise InputError(
                f"{path.name}: the size of {data.name} does not fit the header. Its channels are "
                "stored one after another, so they cannot be located."
            )
        warnings.append(
            f"its data file does not end where it should; {n_samples:,} samples are read."
        )
    described = sections.get("channel infos", {})
    channels = [_channel(described, i, sfreq, dtype.kind != "f", path) for i in range(1, count + 1)]
    marker_file = companion(path, ".vmrk", named=marker_name)
    if marker_file is None and common.get("markerfile"):
        warnings.append("its marker file is missing, so events and pauses are unknown.")
    markers = _markers(marker_file, warnings) if marker_file else []
    start_time, stretches = _timing(markers, n_samples, sfreq, warnings)
    return InputFile(
        path,
        channels,
        stretches,
        FlatFile(data, skip, dtype, count, n_samples, orientation == "MULTIPLEXED"),
        data_path=data,
        start_time=start_time,
        events=[_event(m, channels, stretches, sfreq) for m in markers if m.kind != "New Segment"],
        warnings=warnings,
    )


def _fields(entry: str, count: int) -> list[str]:
    fields = [field.replace("\\1", ",").strip() for field in entry.split(",")]
    return (fields + [""] * count)[:count]


def _channel(
    entries: dict[str, str], number: int, sfreq: float, whole: bool, path: Path
) -> Channel:
    if f"ch{number}" not in entries:
        raise InputError(f"{path.name} is damaged: it does not describe channel {number}.")
    name, _, resolution, unit = _fields(entries[f"ch{number}"], 4)
    gain = header_number(resolution or "1", f"resolution of channel {number}", path, signed=True)
    return channel_in(unit or "µV", name, sfreq, gain, integer=whole)


def _markers(path: Path, warnings: list[str]) -> list[Marker]:
    markers, unreadable = [], 0
    for entry in read_sections(path).get("marker infos", {}).values():
        kind, text, *numbers, stamp = _fields(entry, 6)
        if not (numbers[0] and all(re.fullmatch(r"(-?[0-9]{1,15})?", n) for n in numbers)):
            unreadable += 1
            continue
        position, length, channel = (int(number or 0) for number in numbers)
        date = date_in(stamp, "%Y%m%d%H%M%S%f") if len(stamp) == 20 else None
        markers.append(Marker(kind, text, max(position - 1, 0), length, channel, date))
    if unreadable:
        warnings.append(f"{unreadable:,} of its markers have no position, and are passed over.")
    return markers


def _timing(
    markers: list[Marker], n_samples: int, sfreq: float, warnings: list[str]
) -> tuple[datetime | None, list[FileStretch]]:
    starts = sorted((m for m in markers if m.kind == "New Segment"), key=lambda m: m.sample)
    origin = starts[0].date if starts and starts[0].sample == 0 else None
    breaks: list[tuple[int, float | None]] = []
    lag = 0.0  # How far the clock is ahead of the stored samples.
    for marker in starts:
        if origin is None or marker.date is None:
            breaks.append((marker.sample, None))
            continue
        pause = (marker.date - origin).total_seconds() - marker.sample / sfreq - lag
        if abs(pause) > 0.5 / sfreq:
            lag += pause
            breaks.append((marker.sample, marker.sample / sfreq + lag))
        if pause < -1:
            warnings.append("its clock steps back; the samples after that are laid after the rest.")
    return origin, stretches_from(breaks, n_samples, sfreq)


def _event(
    marker: Marker, channels: list[Channel], stretches: list[FileStretch], sfreq: float
) -> Event:
    label = "/".join(filter(None, [marker.kind, marker.text]))
    if marker.kind == "Bad Interval" and 0 < marker.channel <= len(channels):
        label += f"@@{channels[marker.channel - 1].name}"
    onset = onset_of(marker.sample / sfreq, stretches)
    last = onset_of((marker.sample + max(marker.length - 1, 0)) / sfreq, stretches)
    return Event(onset, last - onset + (marker.length > 0) / sfreq, label)
