"""Persyst: a layout (.lay) and the samples (.dat).

MNE needs optional fields, and ignores the header's length, the channel map's numbers and the
pauses. Hence this reader.
"""

import math
import re
from contextlib import suppress
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.clock import DAY, date_in
from gpukit.recording.formats.binary import FlatFile, Widened, header_number
from gpukit.recording.formats.companions import companion
from gpukit.recording.formats.unread import UnreadFormat
from gpukit.recording.model import Event
from gpukit.recording.source import (
    FileStretch,
    Hints,
    InputFile,
    check_channel_count,
    check_rate,
    on_clock,
    stretches_from,
)
from gpukit.recording.tables import read_sections, read_text
from gpukit.recording.units import channel_in

_TYPES = {"0": "<i2", "7": "<i4"}
_DATES = ("%m/%d/%Y", "%d-%m-%Y", "%Y.%m.%d", "%Y/%m/%d", "%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y")


def read_persyst(path: Path, hints: Hints) -> InputFile:
    """Open a recording by its layout."""
    sections = read_sections(path)
    info, patient = sections.get("fileinfo"), sections.get("patient", {})
    if info is None:
        raise InputError(f"{path.name} is not a Persyst layout: it has no [FileInfo].")
    kind, code = info.get("filetype", "Interleaved"), info.get("datatype", "0")
    if kind.lower() != "interleaved" or code not in _TYPES:
        raise UnreadFormat(path.name, f"Persyst with FileType {kind[:20]}, DataType {code[:8]}")
    if (data := companion(path, ".dat", named=info.get("file", ""))) is None:
        raise InputError(f"{path.name}: its .dat file is not in the same folder.")
    count = int(header_number(info.get("waveformcount", ""), "WaveformCount", path))
    check_channel_count(count, path.name)
    sfreq = check_rate(header_number(info.get("samplingrate", ""), "SamplingRate", path), path.name)
    gain = header_number(info.get("calibration", ""), "Calibration", path, signed=True)
    skip = int(header_number(info.get("headerlength") or "0", "HeaderLength", path))
    dtype = np.dtype(_TYPES[code])
    n_samples, rest = divmod(max(data.stat().st_size - skip, 0), count * dtype.itemsize)
    warnings = ["its .dat file ends inside a sample, or WaveformCount is wrong."] * bool(rest)
    text = read_text(path)
    names = _names(_lines(text, "ChannelMap"), count, path)
    stretches = _stretches(sections.get("sampletimes", {}), n_samples, sfreq, path)
    born = date_in(patient.get("birthdate", ""), "%m/%d/%y", "%d-%m-%y", *_DATES)
    return InputFile(
        path,
        [channel_in("uV", name, sfreq, gain, integer=True) for name in names],
        stretches,
        Widened(FlatFile(data, skip, dtype, count, n_samples, True)),
        data_path=data,
        start_time=_start_time(patient, warnings),
        events=on_clock(_comments(_lines(text, "Comments"), warnings), stretches),
        warnings=warnings,
        identifiers=[patient.get(key, "") for key in ("first", "middle", "last", "id", "birthdate")]
        + [f"{born:%Y-%m-%d}" if born else ""],
    )


def _lines(text: str, section: str) -> list[str]:
    """A section's lines as they stand: they may repeat a key, or have none."""
    found = re.search(rf"(?ims)^[ \t]*\[{section}\]\s*$(.*?)(?=^[ \t]*\[[^\n]*\]\s*$|\Z)", text)
    return [line.strip() for line in found[1].split("\n") if line.strip()] if found else []


def _names(lines: list[str], count: int, path: Path) -> list[str]:
    """Each line gives a name and its column, from 1. Names are spelled as MNE spells them."""
    names = [f"ch{number}" for number in range(1, count + 1)]
    entries = [line.rpartition("=") for line in lines if "=" in line]
    for name, _, number in entries:
        column = int(header_number(number, "[ChannelMap]", path))
        if not 1 <= column <= count:
            raise InputError(f"{path.name}: [ChannelMap] names column {column} of {count}.")
        names[column - 1] = name.strip().upper().partition("-REF")[0]
    return names


def _stretches(
    times: dict[str, str], n_samples: int, sfreq: float, path: Path
) -> list[FileStretch]:
    """Cut at the pauses in [SampleTimes], whose lines are sample = seconds since midnight."""
    marks = sorted(
        (int(header_number(at, "[SampleTimes]", path)), header_number(t, "[SampleTimes]", path))
        for at, t in times.items()
    )
    breaks, lag = [], 0.0
    for (before, then), (sample, now) in pairwise(marks):
        pause = now - then - (sample - before) / sfreq
        pause += DAY * (pause < -DAY / 2)
        # The marks come from the computer's clock, which drifts against the amplifier's.
        if pause > 0.5:
            lag += pause
            breaks.append((sample, sample / sfreq + lag))
    return stretches_from(breaks, n_samples, sfreq)


def _comments(lines: list[str], warnings: list[str]) -> list[Event]:
    """Each line gives seconds of stored samples, a duration, two codes and the text."""
    events = []
    for line in lines:
        with suppress(ValueError):
            onset, duration, _, _, label = line.split(",", 4)
            if math.isfinite(float(onset) + float(duration)):
                events.append(Event(float(onset), max(float(duration), 0.0), label))
    if lost := len(lines) - len(events):
        warnings.append(f"{lost:,} of its comments have no time, and are passed over.")
    return events


def _start_time(patient: dict[str, str], warnings: list[str]) -> datetime | None:
    date = date_in(patient.get("testdate", ""), *_DATES, "%m/%d/%y")
    time = date_in(
        patient.get("testtime", ""), "%H:%M:%S", "%H:%M:%S.%f", "%H.%M.%S", "%I:%M:%S %p"
    )
    if date and time:
        return datetime.combine(date, time.time())
    if patient.get("testdate"):
        warnings.append("its start date or time is not valid, so it counts as having none.")
    return None
