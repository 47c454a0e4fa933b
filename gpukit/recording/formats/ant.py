"""ANT Neuro (.cnt), through antio. Its pauses are in a .seg file, which MNE does not read."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from gpukit.recording.decoding import decode_text
from gpukit.recording.exclusions import not_neural
from gpukit.recording.formats.companions import companion, in_lower_case
from gpukit.recording.formats.library import calling, in_subprocess, require
from gpukit.recording.model import Event
from gpukit.recording.source import (
    FileStretch,
    Hints,
    InputFile,
    Stored,
    check_rate,
    on_clock,
    stretches_from,
    unbroken,
)
from gpukit.recording.tables import read_text
from gpukit.recording.units import channel_in

SIGNATURES = (b"RIFF", b"RF64")
_BATCH = 4096
_DAY_ZERO = datetime(1899, 12, 30, tzinfo=UTC)


def _open(path: Path) -> Any:
    from antio.libeep import InputCNT, pyeep

    # `antio.read_cnt` is this, but refuses the suffix .CNT.
    return InputCNT(pyeep.read(str(path)))


def _decode(path: Path, picks: list[int], start: int, stop: int) -> Stored:
    file = _open(path)
    # `get_samples_as_nparray` never frees its memory.
    lists = (file.get_samples(at, min(at + _BATCH, stop)) for at in range(start, stop, _BATCH))
    values = np.concatenate([np.array(batch, np.float32) for batch in lists])
    return values.reshape(stop - start, -1).T[picks]


@dataclass(frozen=True)
class AntSamples:
    """Values in each channel's own unit."""

    path: Path

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        return in_subprocess(_decode, self.path, list(picks), start, stop)


def read_ant(path: Path, hints: Hints) -> InputFile:
    """Open a recording by its .cnt file."""
    require("antio", "ant", "ANT Neuro", path)
    with calling("antio", "ANT Neuro", path), in_lower_case(path, ".evt", ".trg") as linked:
        source = in_subprocess(_describe, path, linked)
    if table := companion(path, ".seg"):
        try:
            source.stretches = _stretches(table, source)
        except (ValueError, OverflowError):
            source.warnings.append("its .seg file does not fit it, so its pauses are unknown.")
    source.events = on_clock(source.events, source.stretches)
    return source


def _describe(path: Path, linked: Path) -> InputFile:
    from antio.parser import read_triggers

    file = _open(linked)
    sfreq = check_rate(file.get_sample_frequency(), path.name)
    channels = []
    for number in range(file.get_channel_count()):
        name, unit = map(_text, file.get_channel(number, encoding="latin-1")[:2])
        channels.append(channel_in(unit, name, sfreq))
        if re.fullmatch(r"BIP\d+", name):
            channels[-1].rejected = not_neural("bipolar sensor input")
    firsts, lengths, labels, _, unplugged = read_triggers(file)
    marks = list(zip(firsts, lengths, labels, strict=True))
    for first in unplugged["start"]:
        stop = min((at for at in unplugged["stop"] if at >= first), default=first)
        marks.append((first, stop - first, "BAD_disconnection"))
    name, code, _, born = file.get_patient_info(encoding="latin-1")
    return InputFile(
        path,
        channels,
        unbroken(file.get_sample_count(), sfreq),
        AntSamples(path),
        start_time=file.get_start_time_and_fraction(),
        events=[Event(first / sfreq, length / sfreq, label) for first, length, label in marks],
        identifiers=[_text(name), _text(code), str(born or "")],
    )


def _text(latin: str) -> str:
    return decode_text(latin.encode("latin-1"))


def _stretches(table: Path, source: InputFile) -> list[FileStretch]:
    """Each segment but the first has a line: its day, a fraction of a second, and its samples."""
    title, *lines = filter(str.strip, read_text(table).split("\n"))
    rows = [line.split() for line in lines]
    sfreq, lengths = source.channels[0].sfreq, [int(length) for _, _, length in rows]
    n_samples = round(source.span * sfreq)
    if sum(lengths) > n_samples or int(title.partition("=")[2]) != len(rows) + 1:
        raise ValueError("other segments than the file has")
    starts = (
        _DAY_ZERO + timedelta(seconds=np.rint(float(day) * 86_400) + float(fraction))
        for day, fraction, _ in rows
    )
    zero = source.start_time
    onsets = [(start - zero).total_seconds() if zero else None for start in starts]
    if None in onsets:
        source.warnings.append("the length of a pause is not stated, so it counts as none.")
    firsts = accumulate(lengths, initial=n_samples - sum(lengths))
    return stretches_from(zip(firsts, onsets, strict=False), n_samples, sfreq)
