"""MEF3 (.mefd), through pymef. MNE closes its pauses, and drops the notes that follow them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording.formats.binary import field_text
from gpukit.recording.formats.library import calling, in_subprocess, require
from gpukit.recording.formats.pieces import align, runs_of
from gpukit.recording.model import Event
from gpukit.recording.names import mark_implanted
from gpukit.recording.source import Hints, InputFile, NoRecording, Stored, check_rate
from gpukit.recording.units import channel_in

if TYPE_CHECKING:
    from pymef.mef_session import MefSession


@lru_cache(maxsize=2)
def _session(path: Path, opened: int) -> "MefSession":
    from pymef.mef_session import MefSession

    try:
        return MefSession(str(path), "")
    except RuntimeError as error:
        if "password" not in str(error).lower():
            raise
        raise InputError(f"{path.name} needs a password. Save a copy without one.") from error


def _decode(path: Path, opened: int, names: list[str], start: int, stop: int) -> Stored:
    return np.array(_session(path, opened).read_ts_channels_sample(names, [start, stop]))


@dataclass(frozen=True)
class MefSamples:
    """Each channel's samples, end to end. `opened` tells this .mefd from a rewritten one."""

    path: Path
    opened: int
    names: tuple[str, ...]

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        return in_subprocess(
            _decode, self.path, self.opened, [self.names[i] for i in picks], start, stop
        )


def read_mef(path: Path, hints: Hints) -> InputFile:
    """Open a session."""
    require("pymef", "mef", "MEF3", path)
    changed = [file.stat().st_mtime_ns for file in path.glob("*.timd/*.segd/*.tmet")]
    if not changed:
        raise NoRecording(f"{path.name} holds no recording: it has no MEF3 time series.")
    with calling("pymef", "MEF3", path):
        return in_subprocess(_describe, path, max(changed))


def _field(record: NDArray[np.void], key: str) -> Any:
    value = np.ravel(record[key])[0].item()
    return field_text(value) if isinstance(value, bytes) else value


def _describe(path: Path, opened: int) -> InputFile:
    session = _session(path, opened)
    described = session.session_md["time_series_channels"]
    tables = {name: session.get_channel_toc(name) for name in described}
    zero_us = min(int(table[3, 0]) for table in tables.values())
    channels, runs = [], []
    for name, (_, lengths, _, times) in tables.items():
        own = described[name]["section_2"]
        sfreq = check_rate(_field(own, "sampling_frequency"), path.name)
        unit, gain = _field(own, "units_description"), _field(own, "units_conversion_factor")
        channels.append(channel_in(unit, name, sfreq, gain or 1.0, integer=True))
        mark_implanted(channels[-1])
        # Blocks are timed by the computer's clock, so only a flag or a long wait is a pause.
        due = np.diff(times) / 1e6 - lengths[:-1] / sfreq
        pauses = np.where((tables[name][0, 1:] != 0) | (due > 0.5), due, 0.0)
        firsts = np.cumsum(lengths) - lengths
        onsets = (times[0] - zero_us) / 1e6 + firsts / sfreq + np.r_[0, np.cumsum(pauses)]
        runs.append(runs_of(onsets, firsts, lengths, sfreq))
    stored = MefSamples(path, opened, tuple(described))
    zero, stretches, samples = align(stored, runs, [c.sfreq for c in channels], closed=True)
    zero_us += round(zero * 1e6)
    subject = next(iter(described.values()))["section_3"]
    offset = _field(subject, "GMT_offset")
    zone = timezone(timedelta(seconds=offset)) if abs(offset) < 86_400 else UTC
    start_time = datetime.fromtimestamp(0, zone) + timedelta(microseconds=zero_us)
    return InputFile(
        path,
        channels,
        stretches,
        samples,
        start_time=start_time if zero_us else None,
        events=[_event(record, channel, zero_us) for record, channel in _records(session)],
        identifiers=[_field(subject, f"subject_{key}") for key in ("name_1", "name_2", "ID")],
    )


def _records(session: "MefSession") -> Iterator[tuple[dict[str, Any], str | None]]:
    """The notes of the session, and those of each channel and its segments."""

    def noted(level: dict[str, Any]) -> bool:
        return bool(level.get("records_info", {}).get("records"))

    if noted(session.session_md):
        yield from ((record, None) for record in session.read_records())
    for name, channel in session.session_md["time_series_channels"].items():
        levels = {int(key[-6:]): segment for key, segment in channel["segments"].items()}
        for number, level in [(None, channel), *levels.items()]:
            if noted(level):
                yield from ((record, name) for record in session.read_records(name, number))


def _event(record: dict[str, Any], channel: str | None, zero_us: int) -> Event:
    """Labelled as MNE labels it: ``Note: awake``. A seizure's own onset wins over its note's."""
    texts = (record.get(key) for key in ("text", "annotation", "epoch_type", "name"))
    label = ": ".join(filter(None, [record["type"], next(filter(None, texts), None)]))
    times = (record.get(key, 0) for key in ("earliest_onset", "timestamp"))
    onset = next((time for time in times if time > 0), record["time"])
    duration = max(int(record.get("duration", 0)), 0) / 1e6
    return Event((int(onset) - zero_us) / 1e6, duration, label + f"@@{channel}" * bool(channel))
