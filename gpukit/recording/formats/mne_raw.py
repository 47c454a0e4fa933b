"""MNE's Raw and Epochs."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpukit.recording.exclusions import MARKED_BAD, not_neural
from gpukit.recording.model import Electrode, Event
from gpukit.recording.names import mark_implanted
from gpukit.recording.source import Channel, FileStretch, InputFile, Stored, on_clock

if TYPE_CHECKING:
    from mne import Annotations, BaseEpochs, Info
    from mne.io import BaseRaw


MNE_UNIT = "Volts"
_FIFF_VOLT = 107
_IMPLANTED = ("seeg", "ecog", "dbs")
# Where MNE has concatenated recordings, and where EEGLAB has cut out as much as the event lasts.
_SEAM, _CUT = _SEAMS = ("EDGE boundary", "boundary")
# Zeros that MNE puts in place of a pause.
_FILLER = "BAD_ACQ_SKIP"
_SUBJECT_KEYS = ("his_id", "first_name", "middle_name", "last_name", "birthday")


@dataclass(frozen=True)
class RawSamples:
    """Values in MNE's units: volts, for electrodes. Reads begin at a multiple of `packet`."""

    raw: "BaseRaw"
    packet: int = 1

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        lead = start % self.packet
        return self.raw[list(picks), start - lead : stop][0][:, lead:]


def is_mne(thing: object) -> bool:
    """Whether this is an MNE Raw or Epochs, without importing MNE to find out."""
    return any(kind.__name__ in ("BaseRaw", "BaseEpochs") for kind in type(thing).__mro__)


def from_mne(thing: "BaseRaw | BaseEpochs", tag: str) -> InputFile:
    """Wrap a Raw or Epochs. One that has no file is named by its kind and `tag`."""
    if hasattr(thing, "event_id"):
        return from_epochs(thing, Path(thing.filename or f"MNE Epochs{tag}").name)
    return from_raw(thing, Path(next(iter(thing.filenames), None) or f"MNE Raw{tag}").name)


def events_of(notes: "Annotations", lead: float) -> list[Event]:
    """MNE's annotations, `lead` seconds earlier. Those of one channel end in ``@@name``."""
    return [
        Event(float(onset - lead), float(duration), label + tail)
        for onset, duration, label, own in zip(
            notes.onset,
            np.nan_to_num(notes.duration),
            map(str, notes.description),
            notes.ch_names,
            strict=True,
        )
        for tail in [f"@@{channel}" for channel in own] or [""]
    ]


def from_raw(
    raw: "BaseRaw", name: str, path: Path | None = None, notes: "Annotations | None" = None
) -> InputFile:
    """Wrap a Raw, loaded or not. `notes` are annotations to use in place of its own."""
    info, sfreq = raw.info, float(raw.info["sfreq"])
    channels, electrodes = [], {}
    for described, kind in zip(info["chs"], raw.get_channel_types(), strict=True):
        label, place = described["ch_name"], described["loc"][:3]
        channel = Channel(label, sfreq)
        if described["unit"] == _FIFF_VOLT and kind != "stim":
            channel.gain, channel.unit = 1e6, MNE_UNIT
        if label in info["bads"]:
            channel.rejected = MARKED_BAD
        elif kind in _IMPLANTED:
            mark_implanted(channel)
        elif kind != "eeg":
            channel.rejected = not_neural("trigger" if kind == "stim" else kind.upper())
        channels.append(channel)
        if np.isfinite(place).all() and place.any():
            electrodes[label] = Electrode(tuple(place.tolist()))
    events = events_of(raw.annotations if notes is None else notes, raw.first_time)
    stretches = _stretches(events, int(raw.n_times), sfreq)
    events = [event for event in events if event.label not in (*_SEAMS, _FILLER, "BAD boundary")]
    date, subject = _date(info), info["subject_info"] or {}
    return InputFile(
        path,
        channels,
        stretches,
        RawSamples(raw),
        name=name,
        start_time=date and date + timedelta(seconds=float(raw.first_time)),
        events=on_clock(events, stretches),
        electrodes=electrodes,
        identifiers=[str(subject[key]) for key in _SUBJECT_KEYS if subject.get(key)],
    )


def _date(info: "Info") -> datetime | None:
    """MNE labels every clock UTC, although it is local time unless an offset is stated."""
    date, offset = info["meas_date"], info["utc_offset"] or ""
    if date and re.fullmatch(r"[+-][01]\d:?[0-5]\d", offset):
        return date.astimezone(datetime.strptime(offset, "%z").tzinfo)
    return date and date.replace(tzinfo=None)


def _stretches(events: list[Event], n_samples: int, sfreq: float) -> list[FileStretch]:
    # A cut's sample, the samples that fill it, and the seconds that are missing there.
    cuts = sorted(
        (
            math.floor(e.onset * sfreq + 0.501),
            round(e.duration * sfreq) * (e.label == _FILLER),
            max(e.duration, 0.0) * (e.label == _CUT),
        )
        for e in events
        if e.label in (*_SEAMS, _FILLER)
    )
    stretches: list[FileStretch] = []
    first, lag = 0, 0.0
    for at, filled, missing in [*cuts, (n_samples, 0, 0.0)]:
        if (stop := min(at, n_samples)) > first:
            stretches.append(
                FileStretch(first / sfreq + lag, first / sfreq, (stop - first) / sfreq)
            )
        first, lag = max(first, at + filled), lag + missing * bool(stretches)
    return stretches


def from_epochs(epochs: "BaseEpochs", name: str, path: Path | None = None) -> InputFile:
    """Lay epochs end to end, each a segment with an event at its time zero."""
    import mne

    with mne.use_log_level("error"):
        # Loading drops the epochs that are rejected, which must not change the caller's.
        epochs = epochs if epochs.preload else epochs.copy().load_data()
        raw = mne.io.RawArray(np.hstack(epochs.get_data(copy=False)), epochs.info)
        starts = np.arange(len(epochs)) * len(epochs.times) / raw.info["sfreq"]
        labels = {code: label for label, code in epochs.event_id.items()}
        notes = mne.Annotations(starts, 0.0, _SEAM)
        # Where time zero lies outside the epochs, it would fall into a neighbour.
        zero = min(max(-epochs.tmin, 0.0), epochs.tmax - epochs.tmin)
        notes.append(starts + zero, 0.0, [labels[code] for code in epochs.events[:, 2]])
    source = from_raw(raw, name, path, notes)
    # The recording's clock says nothing of epochs that lie end to end.
    source.start_time = None
    return source
