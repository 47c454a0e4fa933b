"""EDF, EDF+, BDF and BDF+ (Kemp et al. 1992; Kemp & Olivan 2003).

MNE closes the gaps of EDF+D and resamples whole files; edfio loads BDF whole. Hence this reader.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from fractions import Fraction
from io import FileIO
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording.decoding import decode_text
from gpukit.recording.formats.annotations import parse_record
from gpukit.recording.formats.binary import field_text, fill
from gpukit.recording.model import Event
from gpukit.recording.names import tidy
from gpukit.recording.source import (
    MAX_SECONDS,
    Channel,
    FileStretch,
    Hints,
    InputFile,
    Stored,
    check_channel_count,
    stretches_from,
)
from gpukit.recording.units import channel_between

_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "filters": 80,
    "samples a record": 8,
}
_BATCH_BYTES = 2**20


@dataclass(frozen=True)
class Records:
    """The data records. Channel i has `counts[i]` values at value `places[i]` of each."""

    path: Path
    offset: int
    width: int
    record_values: int
    places: tuple[int, ...]
    counts: tuple[int, ...]

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        count = self.counts[picks[0]]
        places = np.array([self.places[i] for i in picks])
        out = np.empty((len(picks), stop - start), "<i2" if self.width == 2 else "<i4")
        with FileIO(self.path) as file:
            # Whole records come in batches; a record that is wanted in part comes by channel, so
            # that a file of one enormous record is never held whole.
            record_bytes = self.record_values * self.width
            batch = _BATCH_BYTES // record_bytes if len(picks) > 1 else 0
            at = start
            while at < stop:
                record, within = divmod(at, count)
                position = self.offset + record * record_bytes
                whole = min(batch, (stop - at) // count) if within == 0 else 0
                length = whole * count or min(count - within, stop - at)
                target = out[:, at - start : at - start + length]
                if whole:
                    block = self._values(file, position, whole * self.record_values)
                    self._by_channel(block.reshape(whole, -1), places, count, target)
                else:
                    for row, place in zip(target, places.tolist(), strict=True):
                        row[:] = self._values(
                            file, position + (place + within) * self.width, length
                        )
                at += length
        return out

    @staticmethod
    def _by_channel(block: Stored, places: NDArray[np.intp], count: int, out: Stored) -> None:
        """Copy from (records, values) to (channels, samples), neighbouring channels at once."""
        edges = [0, *(np.flatnonzero(np.diff(places) != count) + 1), len(places)]
        for first, stop in pairwise(edges):
            part = block[:, places[first] : places[stop - 1] + count]
            target = out[first:stop].reshape(stop - first, len(block), count)
            target[:] = part.reshape(len(block), stop - first, count).swapaxes(0, 1)

    def _values(self, file: FileIO, position: int, count: int) -> Stored:
        if self.width == 2:
            values = np.empty(count, "<i2")
            fill(file, position, values)
            return values
        # Each 24-bit value is read with the byte before it, which the shift then discards.
        padded = np.empty(3 * count + 1, np.uint8)
        fill(file, position, padded[1:])
        return np.ndarray(count, "<i4", padded, strides=3) >> 8


def read_edf(path: Path, hints: Hints) -> InputFile:
    """Open an EDF or BDF file. One that holds only annotations has no channels."""
    with FileIO(path) as file:
        head = file.read(256)
        if len(head) < 256 or not (head[:8].strip(b" \0") == b"0" or head[1:8] == b"BIOSEMI"):
            raise InputError(f"{path.name} does not begin with an EDF or BDF header.")
        signals = _signal_headers(file, _integer(head[252:256], "number of signals", path), path)
    width = 3 if head[1:8] == b"BIOSEMI" else 2
    counts = [_integer(s["samples a record"], "samples a record", path) for s in signals]
    if min(counts) < 0 or not sum(counts):
        raise InputError(f"{path.name} is damaged: a signal has {min(counts)} samples a record.")
    places = [0, *accumulate(counts)]
    is_text = [bool(re.match(rb"[EB]DF Annotations", s["label"], re.I)) for s in signals]
    data = [i for i in range(len(signals)) if counts[i] and not is_text[i]]
    records = Records(
        path,
        256 * (len(signals) + 1),
        width,
        places[-1],
        tuple(places[i] for i in data),
        tuple(counts[i] for i in data),
    )
    warnings: list[str] = []
    n_records = _count_records(head, records, warnings)
    seconds = _number(head[244:252], "record duration", path)
    if data and not 1e-9 < seconds < MAX_SECONDS:
        raise InputError(f"{path.name} is damaged: its records last {seconds:g} s.")
    channels = [
        _channel(signals[i], float(counts[i] / Fraction(str(seconds))), width, path) for i in data
    ]
    texts = [(places[i], counts[i]) for i in range(len(signals)) if is_text[i]]
    if texts and _is_placeholder(channels, records, n_records):
        data, channels = [], []
    onsets, events = _annotations(records, n_records, texts)
    lead = onsets[0] if data and len(onsets) and abs(onsets[0]) < MAX_SECONDS else 0.0
    start_time = _start_time(head)
    if start_time is None:
        warnings.append("its start date or time is not valid, so it counts as having none.")
    stretches = []
    if data:
        tolerance = max(0.5 / max(channel.sfreq for channel in channels), 1.001e-3)
        interrupted = head[196:197] == b"D" and head[195:196] == b"+"
        stretches = _stretches(onsets - lead, n_records, seconds, tolerance, interrupted, warnings)
    return InputFile(
        path,
        channels,
        stretches,
        records,
        start_time=start_time and start_time + timedelta(seconds=float(lead)),
        events=[replace(event, onset=event.onset - float(lead)) for event in events],
        clock_step=1.0,
        warnings=warnings,
        identifiers=_identifiers(head),
    )


def _signal_headers(file: FileIO, count: int, path: Path) -> list[dict[str, bytes]]:
    check_channel_count(count, path.name)
    block = file.read(256 * count)
    if len(block) < 256 * count:
        raise InputError(f"{path.name} is cut short: it ends inside its header.")
    signals: list[dict[str, bytes]] = [{} for _ in range(count)]
    at = 0
    for key, size in _SIGNAL_FIELDS.items():
        for signal in signals:
            signal[key] = block[at : at + size].strip(b" \0")
            at += size
    return signals


def _number(text: bytes, what: str, path: Path) -> float:
    try:
        value = float(text.partition(b"\0")[0].replace(b",", b"."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        # The field is not quoted: in a shifted header it may hold part of a name.
        raise InputError(f"{path.name} is damaged: the header's {what} is not a number.")
    return value


def _integer(text: bytes, what: str, path: Path) -> int:
    value = _number(text, what, path)
    if not value.is_integer() or abs(value) > 1e9:
        raise InputError(f"{path.name} is damaged: the header's {what} is not a whole number.")
    return int(value)


def _count_records(head: bytes, records: Records, warnings: list[str]) -> int:
    """The number of whole records, of which the file's size is the final judge."""
    path = records.path
    declared = _integer(head[236:244].strip(b" \0") or b"-1", "number of records", path)
    size, record_bytes = path.stat().st_size, records.record_values * records.width
    held, rest = divmod(size - records.offset, record_bytes)
    stated_offset = head[184:192].strip(b" \0")
    if stated_offset.isdigit() and int(stated_offset) != records.offset and rest:
        raise InputError(
            f"{path.name} is damaged: its header claims {int(stated_offset):,} bytes, but its "
            f"signals need {records.offset:,}, so the samples cannot be located."
        )
    if not held:
        raise InputError(f"{path.name} holds no samples: it ends before its first record does.")
    if 0 < declared < held:
        # Whole records are a count that was never brought up to date; anything else is a trailer.
        fate = "not read" if rest else "read too"
        warnings.append(
            f"more data follow the {declared:,} records that it declares, and are {fate}."
        )
        return declared if rest else held
    if declared > held:
        warnings.append(f"it is cut short: {held:,} of {declared:,} records are whole, and read.")
    elif rest and declared < held:
        warnings.append("its last record is cut short, and is not read.")
    return held


def _channel(signal: dict[str, bytes], sfreq: float, width: int, path: Path) -> Channel:
    name, unit = tidy(field_text(signal["label"])), tidy(field_text(signal["unit"]))
    keys = ("physical minimum", "physical maximum", "digital minimum", "digital maximum")
    ranges = [_number(signal[key] or b"0", key, path) for key in keys]
    if width == 3 and name.lower() == "status":
        # BioSemi's trigger word is a set of bits, whatever range the header gives it.
        return Channel(name, sfreq, step=1.0)
    return channel_between(unit, name, sfreq, ranges[2:], ranges[:2])


def _is_placeholder(channels: list[Channel], records: Records, n_records: int) -> bool:
    """Whether the only signal is an empty one, as some writers put in a file of events."""
    if len(channels) != 1 or records.counts != (1,) or channels[0].sfreq > 1:
        return False
    return not np.ptp(records.read([0], 0, n_records))


def _annotations(
    records: Records, n_records: int, texts: list[tuple[int, int]]
) -> tuple[NDArray[np.float64], list[Event]]:
    """Each record's onset (NaN where it gives none), and the events, in header seconds."""
    onsets = np.full(n_records if texts else 0, np.nan)
    events: list[Event] = []
    with FileIO(records.path) as file:
        for record in range(len(onsets)):
            for number, (place, count) in enumerate(texts):
                file.seek(records.offset + (record * records.record_values + place) * records.width)
                onset, found = parse_record(file.read(count * records.width))
                events += found
                if number == 0:
                    onsets[record] = onset
    return onsets, events


def _stretches(
    onsets: NDArray[np.float64],
    n_records: int,
    seconds: float,
    tolerance: float,
    interrupted: bool,
    warnings: list[str],
) -> list[FileStretch]:
    timed = np.flatnonzero(np.abs(onsets) < MAX_SECONDS)
    jumps = np.diff(onsets[timed] - timed * seconds)
    breaks = timed[1:][np.abs(jumps) > tolerance]
    backward = bool((jumps < -tolerance).any())
    if interrupted and len(timed) < n_records:
        warnings.append(
            f"it may have gaps (EDF+D), but {n_records - len(timed):,} records state no time; "
            "each is taken to follow the one before."
        )
    if backward and interrupted:
        warnings.append("its clock steps back; the records after that are laid after the rest.")
    elif backward:
        warnings.append("its records' times are out of order; it is read as continuous (EDF+C).")
        breaks = breaks[:0]
    elif len(breaks) and not interrupted:
        warnings.append("it is marked continuous, but its records' times have gaps, which count.")
    return stretches_from(((int(i), float(onsets[i])) for i in breaks), n_records, 1 / seconds)


def _start_time(head: bytes) -> datetime | None:
    date = re.fullmatch(rb" *(\d\d?)\D+(\d\d?)\D+(\d\d?|yy) *", head[168:176])
    time = re.fullmatch(rb" *(\d\d?)\D+(\d\d?)\D+(\d\d?) *", head[176:184])
    full_year = re.match(rb"Startdate \d\d-[A-Za-z]{3}-(\d{4})", head[88:168])
    if not (date and time):
        return None
    try:
        if full_year and date[3] in (b"yy", full_year[1][2:]):
            year = int(full_year[1])
        else:
            year = 1985 + (int(date[3]) - 85) % 100
        start = datetime(year, int(date[2]), int(date[1]), int(time[1]), int(time[2]), int(time[3]))
    except ValueError:
        return None
    return start if 1000 < year < 9000 else None


def _identifiers(head: bytes) -> list[str]:
    """The patient field, and the hospital's code for the investigation."""
    recording = decode_text(head[88:168].replace(b"\0", b" ")).split()
    return [
        decode_text(head[8:88].replace(b"\0", b" ")),
        *(recording[2:3] if recording[:1] == ["Startdate"] else []),
    ]
