"""Neuralynx: a file for each channel (.ncs), and events (.nev).

neo reads the headers. Its reader of samples refuses channels that pause differently, and hands
out the unused end of a short record, so the records are read here.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from io import FileIO
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording.formats.binary import field_text, fill, first_bytes
from gpukit.recording.formats.companions import files_in
from gpukit.recording.formats.library import calling
from gpukit.recording.formats.pieces import SampleRun, align, runs_of
from gpukit.recording.model import Event
from gpukit.recording.source import Channel, Hints, InputFile, NoRecording, Stored, check_rate
from gpukit.recording.units import channel_in

if TYPE_CHECKING:
    from neo.rawio.neuralynxrawio.nlxheader import NlxHeader


_SIGNATURE = b"######## Neuralynx"
_HEADER_BYTES = 2**14
_SLOTS = 512
_RECORD = np.dtype([("us", "<u8"), ("", "V8"), ("valid", "<u4"), ("samples", "<i2", _SLOTS)])
_EVENT = np.dtype([("", "V6"), ("us", "<u8"), ("", "V42"), ("text", "S128")])
_BATCH = 2**14
_PROBES = 64
# Timestamps above this count from 1970; the others, from when the amplifier was switched on.
_SINCE_1970_US = 10**15


def _records(path: Path, first: int, stop: int) -> NDArray[np.void]:
    records = np.empty(stop - first, _RECORD)
    with FileIO(path) as file:
        fill(file, _HEADER_BYTES + first * _RECORD.itemsize, records)
    return records


@dataclass(frozen=True)
class Slots:
    """The records' 512 places for samples, used or not, end to end."""

    paths: tuple[Path, ...]

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        first, skip = divmod(start, _SLOTS)
        records = (_records(self.paths[pick], first, -(-stop // _SLOTS)) for pick in picks)
        return np.stack([own["samples"].ravel()[skip : skip + stop - start] for own in records])


@dataclass(frozen=True)
class _Ncs:
    """A channel's file. Its first and last record begin at `first_us` and `last_us`."""

    path: Path
    header: "NlxHeader"
    n_records: int
    first_us: int
    last_us: int
    warnings: list[str]

    @property
    def name(self) -> str:
        name = self.header["channel_names"][0]
        return self.path.stem if name == "unknown" else name


def _open(path: Path) -> _Ncs | None:
    """None for a channel that was set up, but recorded nothing."""
    from neo.rawio.neuralynxrawio.nlxheader import NlxHeader

    if not first_bytes(path).startswith(_SIGNATURE):
        raise InputError(f"{path.name} does not begin with a Neuralynx header.")
    count, rest = divmod(path.stat().st_size - _HEADER_BYTES, _RECORD.itemsize)
    if count < 1:
        return None
    with calling("neo", "Neuralynx", path) as warnings:
        header = NlxHeader(str(path))
    if not {"sampling_rate", "bit_to_microVolt"} <= set(header):
        raise InputError(f"{path.name} states no SamplingFrequency or no ADBitVolts.")
    warnings += ["its last record is cut short, and is not read."] * bool(rest)
    first, last = (int(_records(path, at, at + 1)["us"][0]) for at in (0, count - 1))
    return _Ncs(path, header, count, first, last, warnings)


def read_neuralynx(paths: Sequence[Path]) -> list[InputFile]:
    """Open .ncs files of one folder. Those that were recorded at the same time are one source."""
    groups: list[dict[str, _Ncs]] = []
    end = -1
    for file in sorted(filter(None, map(_open, paths)), key=lambda file: file.first_us):
        if file.first_us > end or file.name in groups[-1]:
            groups.append({})
        groups[-1][file.name] = file
        end = max(member.last_us for member in groups[-1].values())
    if not groups:
        raise NoRecording(f"{paths[0].name} holds no recording: it is a Neuralynx header alone.")
    events, order = _events(paths[0].parent), {path: at for at, path in enumerate(paths)}
    return [_source(sorted(g.values(), key=lambda file: order[file.path]), events) for g in groups]


def read_ncs(path: Path, hints: Hints) -> InputFile:
    """Open one channel's file."""
    return read_neuralynx([path])[0]


def _timing(file: _Ncs, zero_us: int) -> tuple[float, list[SampleRun]]:
    """The rate in Hz, and the runs in seconds from `zero_us`."""
    times, lengths = np.empty(file.n_records), np.empty(file.n_records, np.int64)
    for first in range(0, file.n_records, _BATCH):
        records = _records(file.path, first, min(first + _BATCH, file.n_records))
        times[first : first + _BATCH] = (records["us"].astype(np.float64) - zero_us) / 1e6
        lengths[first : first + _BATCH] = np.minimum(records["valid"], _SLOTS)
    sfreq = check_rate(file.header["sampling_rate"], file.path.name)
    # Older amplifiers sample at whole microseconds, beside the rate that they state.
    steps = np.diff(times)[lengths[:-1] == _SLOTS] * sfreq / _SLOTS
    steps = steps[np.abs(steps - 1) < 0.05]
    if len(steps) and abs(np.median(steps) - 1) * _SLOTS / sfreq > 1.5e-6:
        sfreq = round(sfreq / float(np.median(steps)), 3)
    return sfreq, runs_of(times, np.arange(file.n_records) * _SLOTS, lengths, sfreq)


def _time_keeping(file: _Ncs) -> tuple[object, ...]:
    """Equal for files whose records agree in time and length, wherever they are probed."""
    probes = np.unique(np.linspace(0, file.n_records - 1, _PROBES).astype(int)).tolist()
    heads = (_records(file.path, at, at + 1)[["us", "valid"]].item() for at in probes)
    return file.n_records, file.header["sampling_rate"], *heads


def _channel(file: _Ncs, sfreq: float) -> Channel:
    gain = file.header["bit_to_microVolt"][0] * (-1 if file.header.get("input_inverted") else 1)
    return channel_in("uV", file.name, sfreq, gain, integer=True)


def _source(files: list[_Ncs], events: list[tuple[int, str]]) -> InputFile:
    zero_us = min(file.first_us for file in files)
    # Times lie among the samples, so only one of the files that keep the same time is scanned.
    alike = [_time_keeping(file) for file in files]
    timings = {key: _timing(f, zero_us) for key, f in dict(zip(alike, files, strict=True)).items()}
    rates, runs = zip(*(timings[key] for key in alike), strict=True)
    if not all(runs):
        raise InputError(f"{files[runs.index([])].path.name} holds no valid samples.")
    slots = Slots(tuple(file.path for file in files))
    zero, stretches, samples = align(slots, runs, rates, closed=False)
    zero_us += round(zero * 1e6)
    span = stretches[-1].onset + stretches[-1].duration
    timed = (Event((us - zero_us) / 1e6, 0.0, text) for us, text in events)
    return InputFile(
        files[0].path,
        [_channel(file, rate) for file, rate in zip(files, rates, strict=True)],
        stretches,
        samples,
        start_time=_start_time(files[0].header, zero_us),
        events=[event for event in timed if 0 <= event.onset <= span],
        warnings=[warning for file in files for warning in file.warnings],
    )


def _start_time(header: "NlxHeader", first_us: int) -> datetime:
    """The local clock at the first sample, which may come well after the file was created."""
    created = header["recording_opened"]
    if not _SINCE_1970_US < first_us < 10 * _SINCE_1970_US:
        return created
    stamp = datetime(1970, 1, 1) + timedelta(microseconds=first_us)
    if created - timedelta(minutes=1) <= stamp <= header.get("recording_closed", created):
        return stamp
    # The timestamps are in another zone than the header. Zones differ by quarters of an hour.
    quarter = timedelta(minutes=15)
    return stamp - (stamp - created + timedelta(minutes=1)) // quarter * quarter


def _events(folder: Path) -> list[tuple[int, str]]:
    """The timestamp and text of every event in the folder."""
    events = []
    for name, path in files_in(folder).items():
        if name.endswith(".nev") and path.is_file() and first_bytes(path).startswith(_SIGNATURE):
            count = max(path.stat().st_size - _HEADER_BYTES, 0) // _EVENT.itemsize
            records = np.fromfile(path, _EVENT, count, offset=_HEADER_BYTES * bool(count))
            events += [(us, field_text(text)) for us, text in records[["us", "text"]].tolist()]
    return events
