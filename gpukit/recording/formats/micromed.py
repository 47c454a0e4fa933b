"""Micromed (.TRC, header type 4). neo reads the header."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.decoding import decode_text
from gpukit.recording.formats.binary import FlatFile, first_bytes
from gpukit.recording.formats.library import calling
from gpukit.recording.formats.unread import UnreadFormat
from gpukit.recording.model import Event
from gpukit.recording.source import Hints, InputFile, NoRecording, on_clock, stretches_from
from gpukit.recording.units import channel_in

_HEADER_BYTES = 640
# neo reads no more entries than this from the table of pauses.
_MAX_SEGMENTS = 100


def read_micromed(path: Path, hints: Hints) -> InputFile:
    """Open a .TRC file."""
    from neo.rawio import MicromedRawIO

    head = first_bytes(path, _HEADER_BYTES)
    if b"MICROMED" not in head[:32].upper():
        raise NoRecording(f"{path.name} holds no recording: it has no Micromed header.")
    if len(head) < _HEADER_BYTES:
        raise InputError(f"{path.name} is cut short: it ends inside its header.")
    if head[175] != 4:
        raise UnreadFormat(path.name, f"Micromed with a header of type {head[175]}, not 4")
    with calling("neo", "Micromed", path) as warnings:
        reader = MicromedRawIO(str(path))
        reader.parse_header()
        sfreq = reader.get_signal_sampling_rate(0)
        events = _events(reader, sfreq)
    signals = reader.header["signal_channels"]
    dtype, offset = np.dtype("<" + signals["dtype"][0]), int.from_bytes(head[138:142], "little")
    n_samples = (path.stat().st_size - offset) // (len(signals) * dtype.itemsize)
    # Each part has its sample in the recording that it was cut from, and its sample in this file.
    parts = reader.info_segments
    lead = parts[0][0] if parts[0][1] == 0 else 0
    stretches = stretches_from(((at, (due - lead) / sfreq) for due, at in parts), n_samples, sfreq)
    if len(parts) >= _MAX_SEGMENTS:
        warnings.append(f"only its first {_MAX_SEGMENTS} pauses are known.")
    date = reader.raw_annotations["blocks"][0]["rec_datetime"]
    names = [decode_text(name.replace(b"\0", b" ")) for name in (head[64:86], head[86:106])]
    month, day, year = head[106:109]
    return InputFile(
        path,
        [
            # neo calls volts "1".
            channel_in({"1": "V"}.get(unit, unit), name, sfreq, gain, zero, integer=True)
            for name, unit, gain, zero in signals[["name", "units", "gain", "offset"]].tolist()
        ],
        stretches,
        FlatFile(path, offset, dtype, len(signals), n_samples, True),
        start_time=date + timedelta(seconds=lead / sfreq),
        events=on_clock(events, stretches),
        warnings=warnings,
        identifiers=[*names, f"{1900 + year}-{month:02}-{day:02}"],
    )


def _events(reader: Any, sfreq: float) -> list[Event]:
    """Triggers, notes and marked stretches, at seconds of stored samples."""
    events, lead = [], reader.info_segments[0][0]
    for segment in range(reader.segment_count(0)):
        for number, kind in enumerate(reader.header["event_channels"]["name"].tolist()):
            samples, lengths, labels = reader.get_event_timestamps(0, segment, number)
            for at, label in enumerate(labels.tolist()):
                event = Event((int(samples[at]) - lead) / sfreq, 0.0, label.partition("\0")[0])
                if lengths is not None:
                    event = replace(event, duration=int(lengths[at]) / sfreq, label=kind)
                events.append(event)
    return events
