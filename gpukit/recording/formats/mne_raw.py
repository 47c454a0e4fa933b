"""An MNE Raw, and the formats that MNE opens: FIF, EEGLAB, Nihon Kohden, Persyst and others."""

import io
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording.model import Electrode, Event
from gpukit.recording.names import vouch
from gpukit.recording.source import Channel, Hints, Source, Stretch, onset_of, stretches_from
from gpukit.recording.tables import read_sections

MNE_UNIT = "Volts"
_FIFF_VOLT = 107
_IMPLANTED = ("seeg", "ecog", "dbs")
# Where MNE has concatenated recordings, and where EEGLAB has cut data out.
_SEAMS = ("EDGE boundary", "boundary")
# Zeros that MNE puts in place of a pause.
_FILLER = "BAD_ACQ_SKIP"
_SUBJECT_KEYS = ("his_id", "first_name", "middle_name", "last_name", "birthday")


@dataclass(frozen=True)
class RawSamples:
    """Values in MNE's units: volts, for electrodes."""

    raw: Any

    def read(self, picks: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        return self.raw[list(picks), start:stop][0]


def is_raw(thing: Any) -> bool:
    """Whether this is an MNE Raw, without importing MNE to find out."""
    return any(kind.__name__ == "BaseRaw" for kind in type(thing).__mro__)


def from_raw(raw: Any, name: str, path: Path | None = None) -> Source:
    """Wrap a Raw, loaded or not."""
    info, sfreq = raw.info, float(raw.info["sfreq"])
    channels, electrodes = [], {}
    for described, kind in zip(info["chs"], raw.get_channel_types(), strict=True):
        label, place = described["ch_name"], described["loc"][:3]
        channel = Channel(label, sfreq)
        if described["unit"] == _FIFF_VOLT and kind != "stim":
            channel.gain, channel.unit = 1e6, MNE_UNIT
        if label in info["bads"]:
            channel.rejected = "marked bad"
        elif kind in _IMPLANTED:
            vouch(channel)
        elif kind != "eeg":
            channel.rejected = "not neural: " + ("trigger" if kind == "stim" else kind.upper())
        channels.append(channel)
        if np.isfinite(place).all() and place.any():
            electrodes[label] = Electrode(tuple(place.tolist()))
    notes = raw.annotations
    events = [
        Event(float(onset - raw.first_time), float(duration), label + tail)
        for onset, duration, label, own in zip(
            notes.onset,
            np.nan_to_num(notes.duration),
            map(str, notes.description),
            notes.ch_names,
            strict=True,
        )
        for tail in [f"@@{channel}" for channel in own] or [""]
    ]
    date, subject = info["meas_date"], info["subject_info"] or {}
    return Source(
        name=name,
        path=path,
        channels=channels,
        stretches=_stretches(events, int(raw.n_times), sfreq),
        samples=RawSamples(raw),
        # MNE labels every clock UTC, although most formats keep local time.
        start_time=date and date.replace(tzinfo=None) + timedelta(seconds=float(raw.first_time)),
        events=[event for event in events if event.label not in (*_SEAMS, _FILLER, "BAD boundary")],
        electrodes=electrodes,
        identifiers=[str(subject[key]) for key in _SUBJECT_KEYS if subject.get(key)],
    )


def _stretches(events: list[Event], n_samples: int, sfreq: float) -> list[Stretch]:
    cuts = sorted(
        (round(e.onset * sfreq + 1e-3), round(e.duration * sfreq) * (e.label == _FILLER))
        for e in events
        if e.label in (*_SEAMS, _FILLER)
    )
    stretches, first = [], 0
    for at, length in [*cuts, (n_samples, 0)]:
        if (stop := min(at, n_samples)) > first:
            stretches.append(Stretch(first / sfreq, first / sfreq, (stop - first) / sfreq))
        first = max(first, at + length)
    return stretches


def read_with_mne(path: Path, hints: Hints) -> Source:
    """Open a file with MNE, which reads it in pieces where the format allows."""
    import mne

    try:
        # Some of MNE's readers print, which would spoil `info --json`.
        with redirect_stdout(io.StringIO()), mne.use_log_level("error"):
            raw = _open(path)
    except (OSError, ImportError, MemoryError):
        raise
    except Exception as error:
        # MNE's own words may quote the header, and so the patient.
        raise InputError(
            f"{path.name} is damaged, or in a form that MNE cannot read ({type(error).__name__})."
            + " BrainVision samples need their .vhdr beside them." * (path.suffix == ".eeg")
        ) from error
    source = from_raw(raw, path.name, path)
    if raw.filenames and raw.filenames[0]:
        source.data_path = Path(raw.filenames[0])
    if path.suffix.lower() == ".eeg":
        # Nihon Kohden states no types, and MNE's guess rules out any name with an X or a Z.
        for channel in source.channels:
            channel.rejected = None
    if path.suffix.lower() == ".lay":
        _add_persyst_gaps(source, path, int(raw.n_times))
    return source


def _open(path: Path) -> Any:
    import mne

    try:
        return mne.io.read_raw(path)
    except TypeError:
        if path.suffix.lower() != ".set":
            raise
    epochs = mne.read_epochs_eeglab(path)
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    starts = np.arange(len(epochs)) * len(epochs.times) / raw.info["sfreq"]
    labels = {code: label for label, code in epochs.event_id.items()}
    notes = mne.Annotations(starts, 0.0, _SEAMS[0])
    notes.append(starts - epochs.tmin, 0.0, [labels[code] for code in epochs.events[:, 2]])
    return raw.set_annotations(notes)


def _add_persyst_gaps(source: Source, path: Path, n_samples: int) -> None:
    """Cut at the pauses in [SampleTimes] (sample = seconds since midnight), which MNE ignores."""
    entries = read_sections(path).get("sampletimes", {})
    marks = sorted((int(float(sample)), float(seconds)) for sample, seconds in entries.items())
    sfreq = source.channels[0].sfreq
    breaks, lag = [], 0.0
    for (before, then), (sample, now) in pairwise(marks):
        pause = now - then - (sample - before) / sfreq
        pause += 86_400 * (pause < -43_200)
        # The marks come from the computer's clock, which drifts against the amplifier's.
        if pause > 0.5:
            lag += pause
            breaks.append((sample, sample / sfreq + lag))
    if breaks:
        source.stretches = stretches_from(breaks, n_samples, sfreq)
        source.events = [
            replace(e, onset=onset_of(e.onset, source.stretches)) for e in source.events
        ]
