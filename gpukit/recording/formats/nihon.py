"""Nihon Kohden: samples (.EEG), names (.21E), notes (.LOG) and the patient (.PNT).

The maker publishes no description; the layout is the one that MNE and Brainstorm agree on. MNE
scales a channel by its name, closes pauses, and reads one second of an EEG-1200A file. Hence
this reader.
"""

import re
from dataclasses import dataclass
from datetime import datetime
from io import FileIO
from itertools import accumulate
from pathlib import Path

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.clock import date_in
from gpukit.recording.decoding import decode_text
from gpukit.recording.exclusions import not_neural
from gpukit.recording.formats.binary import (
    FlatFile,
    Widened,
    field_text,
    first_bytes,
    size_warnings,
)
from gpukit.recording.formats.companions import companion
from gpukit.recording.formats.pieces import Joined
from gpukit.recording.formats.unread import UnreadFormat
from gpukit.recording.model import Event
from gpukit.recording.source import (
    Channel,
    Hints,
    InputFile,
    check_channel_count,
    check_rate,
    on_clock,
    stretches_from,
)
from gpukit.recording.tables import read_sections
from gpukit.recording.units import channel_in

SIGNATURE = re.compile(rb"(EEG|QI|DAE)-[ -~]{3,6} V\d\d\.\d\d")
# The inputs' names by their codes, until a .21E file renames them.
_INPUTS = [
    *re.findall(r"\w+", "FP1 FP2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 FZ CZ PZ E"),
    *("PG1", "PG2", "A1", "A2", "T1", "T2"),
    *(f"X{n}" for n in range(1, 12)),
    *(f"NA{n}" for n in range(1, 6)),
    *(f"DC{n:02}" for n in range(1, 33)),
    *("BN1", "BN2", "Mark1", "Mark2"),
    *(f"NA{n}" for n in range(6, 28)),
    *(f"X{11 + n}/BP{n}" for n in range(1, 5)),
    *(f"X{n}" for n in range(16, 166)),
    *("NA28", "Z"),
]
_DC_INPUTS = {*range(42, 74), 76, 77}
_NOTE_BYTES = 45
# A .LOG has 22 places for blocks of notes, and then as many for their continuations.
_NOTE_BLOCKS = 22


class _File(FileIO):
    """A file of fields at fixed places."""

    def take(self, position: int, count: int) -> bytes:
        self.seek(position)
        if len(data := self.read(count)) < count:
            raise InputError(f"{Path(str(self.name)).name} is cut short: it ends inside a header.")
        return data

    def number(self, position: int, size: int = 4) -> int:
        return int.from_bytes(self.take(position, size), "little")

    def addresses(self, position: int) -> list[int]:
        """A count, and then entries of 20 bytes that each begin with an address."""
        return [self.number(position + 1 + 20 * i) for i in range(self.number(position, 1))]


@dataclass(frozen=True)
class _Block:
    """Samples without a pause, from byte `offset`. Each has a word of marks after its channels."""

    codes: tuple[int, ...]
    sfreq: int
    offset: int
    declared: int
    date: datetime | None

    @property
    def frame_bytes(self) -> int:
        return 2 * len(self.codes) + 2


def read_nihon(path: Path, hints: Hints) -> InputFile:
    """Open a recording by its .EEG file."""
    size = path.stat().st_size
    with _File(path) as file:
        controls = file.addresses(0x91)
        blocks = [_block(file, at) for control in controls for at in file.addresses(control + 17)]
        if not blocks:
            raise InputError(f"{path.name} holds no samples.")
        if file.take(0, 8) == b"EEG-1200" and (extension := file.number(0x3EE)):
            if max(len(blocks), file.number(extension + 17, 1)) > 1:
                raise UnreadFormat(path.name, "Nihon Kohden EEG-1200A with pauses")
            blocks = [_extended(file, extension, blocks[0], size)]
        start_time = date_in(decode_text(file.take(0x40, 14)), "%Y%m%d%H%M%S")
    first = blocks[0]
    if any((block.codes, block.sfreq) != (first.codes, first.sfreq) for block in blocks):
        raise UnreadFormat(path.name, "Nihon Kohden whose channels or rate change after a pause")
    sfreq = check_rate(first.sfreq, path.name)
    lengths = [min(b.declared, max(size - b.offset, 0) // b.frame_bytes) for b in blocks]
    warnings = size_warnings(path, max(b.offset + b.declared * b.frame_bytes for b in blocks))
    onsets = [
        (block.date - first.date).total_seconds() if block.date and first.date else None
        for block in blocks
    ]
    if None in onsets[1:]:
        warnings.append("the length of a pause is not stated, so it counts as none.")
    breaks = zip(accumulate(lengths, initial=0), onsets, strict=False)
    stretches = stretches_from(breaks, sum(lengths), sfreq)
    parts = [
        FlatFile(path, block.offset, np.dtype("<u2"), len(first.codes) + 1, length, True)
        for block, length in zip(blocks, lengths, strict=True)
    ]
    names = _names(path, warnings)
    return InputFile(
        path,
        [_channel(code, names, sfreq) for code in first.codes],
        stretches,
        Widened(Joined(parts, lengths), zero=0x8000),
        start_time=first.date or start_time,
        events=on_clock(_notes(path, warnings), stretches),
        warnings=warnings,
        identifiers=_identifiers(path),
    )


def _block(file: _File, at: int) -> _Block:
    count, sfreq = file.number(at + 0x26, 1), file.number(at + 0x1A, 2) & 0x3FFF
    return _Block(
        codes=tuple(file.take(at + 0x27, 10 * count)[::10]),
        sfreq=sfreq,
        offset=at + 0x27 + 10 * count,
        declared=file.number(at + 0x1C) * sfreq // 10,
        # Binary-coded decimal.
        date=date_in(file.take(at + 0x14, 6).hex(), "%y%m%d%H%M%S"),
    )


def _extended(file: _File, extension: int, stub: _Block, size: int) -> _Block:
    """EEG-1200A leaves a stub in the old place. Its own block goes on to the end of the file."""
    at = file.number(file.number(extension + 18) + 20)
    check_channel_count(count := file.number(at + 68, 2), Path(str(file.name)).name)
    codes = np.frombuffer(file.take(at + 72, 10 * count), "<u2")[::5].tolist()
    offset = at + 72 + 10 * count
    return _Block(tuple(codes), stub.sfreq, offset, (size - offset) // (2 * count + 2), stub.date)


def _names(path: Path, warnings: list[str]) -> dict[int, str]:
    table = companion(path, ".21E")
    sections = read_sections(table) if table else {}
    entries = sections.get("electrode", {}) | sections.get("reference", {})
    names = {int(code): name for code, name in entries.items() if code.isdecimal() and name}
    if not names:
        warnings.append(
            "no .21E file beside it names its channels, so they have the amplifier's default "
            "names, which may not be the contacts'."
        )
    return dict(enumerate(_INPUTS)) | names


def _channel(code: int, names: dict[int, str], sfreq: float) -> Channel:
    """The input decides the range, whatever it has been named."""
    unit, low, high = ("mV", -12002.9, 12002.56) if code in _DC_INPUTS else ("uV", -3200, 3199.902)
    gain = (high - low) / 0xFFFF
    name = names.get(code, f"ch{code + 1}")
    channel = channel_in(unit, name, sfreq, gain, low + 0x8000 * gain, integer=True)
    if code in _DC_INPUTS:
        channel.rejected = not_neural("DC input" if code < 74 else "trigger")
    return channel


def _notes(path: Path, warnings: list[str]) -> list[Event]:
    """Events at seconds of stored samples."""
    if (log := companion(path, ".LOG")) is None:
        warnings.append("its .LOG file is missing, so its events are unknown.")
        return []
    events = []
    try:
        with _File(log) as file:
            count = file.number(0x91, 1)
            for block in range(count):
                notes = _entries(file, block)
                more = _entries(file, block + _NOTE_BLOCKS) if count < _NOTE_BLOCKS else []
                for at, note in enumerate(notes):
                    events.append(_event(note, more[at] if len(more) == len(notes) else b""))
    except (InputError, ValueError):
        warnings.append(f"its .LOG file cannot be read past its first {len(events)} events.")
    return events


def _entries(file: _File, block: int) -> list[bytes]:
    at = file.number(0x92 + 20 * block)
    count = file.number(at + 0x12, 1) if at else 0
    return [file.take(at + 0x14 + i * _NOTE_BYTES, _NOTE_BYTES) for i in range(count)]


def _event(note: bytes, more: bytes) -> Event:
    """A note has 20 bytes of text and hhmmss; its continuation, 20 more and the microseconds."""
    seconds = 3600 * int(note[20:22]) + 60 * int(note[22:24]) + int(note[24:26])
    fraction = int(more[24:30]) / 1e6 if more[24:30].isdigit() else 0.0
    return Event(seconds + fraction, 0.0, field_text(note[:20] + more[:20]).strip())


def _identifiers(path: Path) -> list[str]:
    """The patient's number, name and date of birth."""
    if (patient := companion(path, ".PNT")) is None:
        return []
    head = first_bytes(patient, 1642)
    fields = head[1540:1550], head[1582:1602], head[1632:1642].replace(b"/", b"-")
    return [field_text(field) for field in fields]
