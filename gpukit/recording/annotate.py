"""Gathering events and electrodes from the files and from the user's tables."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording.axis import Axis, has_pauses
from gpukit.recording.discover import Opened
from gpukit.recording.electrodes import read_electrodes
from gpukit.recording.events import is_bad, read_events, read_file_events
from gpukit.recording.formats import open_file
from gpukit.recording.labels import likely_synonyms
from gpukit.recording.model import Electrode, Event
from gpukit.recording.names import NameIndex, listing
from gpukit.recording.privacy import anonymous_label, scrubber
from gpukit.recording.source import Hints, InputFile, merged
from gpukit.recording.tables import warn_on_failure
from gpukit.recording.timeline import Timeline
from gpukit.recording.track import SampleTrack


def gather_events(
    sources: Sequence[InputFile],
    line: Timeline,
    opened: Opened,
    tables: Iterable[Path],
    warnings: list[str],
) -> list[Event]:
    """All events on the result's time axis, in order, with the patient's identifiers struck out."""
    axis = Axis(sources, line.origins, line.track.sfreq)
    groups = [
        [replace(event, onset=origin + event.onset) for event in source.events]
        for source, origin in zip(sources, line.origins, strict=True)
    ]
    annotations = list(opened.annotations)
    for path in opened.event_tables:
        with warn_on_failure(f"The folder's {path.name}", "--events", warnings):
            groups.append(_table_events(path, axis, warnings))
    for path in tables:
        if path.suffix.lower() in (".edf", ".bdf", ".nwb", ".fif"):
            annotations.append(open_file(path, Hints()))
        else:
            groups.append(_table_events(path, axis, warnings))
    for source in annotations:
        start = source.start_time if axis.start_time else None
        groups.append(
            [
                replace(event, onset=axis.time_at(start + timedelta(seconds=event.onset)))
                if start
                else event
                for event in source.events
            ]
        )
    warnings += sorted(axis.doubts)
    end = line.track.pieces[-1].end
    if outside := sum(len(group) - len(during(group, 0.0, end)) for group in groups):
        lie, are = ("event lies", "is") if outside == 1 else ("events lie", "are")
        warnings.append(f"{outside:,} {lie} outside the recording, and {are} left out.")
    scrub = scrubber(word for source in (*sources, *annotations) for word in source.identifiers)
    events: list[Event] = []
    known: set[tuple[float, str]] = set()
    for group in groups:
        # Files that overlap repeat each other's events.
        fresh = [event for event in group if (round(event.onset, 4), event.label) not in known]
        known |= {(round(event.onset, 4), event.label) for event in fresh}
        events += [Event(round(e.onset, 9), e.duration, _printable(scrub(e.label))) for e in fresh]
    warnings += likely_synonyms(event.label for event in events)
    return sorted(events, key=lambda event: event.onset)


def _table_events(path: Path, axis: Axis, warnings: list[str]) -> list[Event]:
    """A table's events on the axis. One that is named after a file counts that file's samples."""
    named = re.fullmatch(r"(.+?)(_desc-\w+)?_(events\.tsv|annotations\.txt)", path.name)
    owners = [
        (source, origin)
        for source, origin in axis.files
        if named and source.path and _bare(source.path.stem) == _bare(named[1])
    ]
    if len(owners) == 1:
        source, origin = owners[0]
        notes: list[str] = []
        events = read_file_events(path, source, notes)
        warnings += [f"{source.name}: {note}" for note in notes]
        return [replace(event, onset=origin + event.onset) for event in events]
    converted = path.name.endswith("events.tsv") and path.name != "regions_events.tsv"
    if converted and any(has_pauses(source) for source, _ in axis.files):
        warnings.append(
            "Onsets in seconds are taken to count the recording's pauses. If those of an "
            "events.tsv count stored samples, name it after its file, as in FILE_events.tsv."
        )
    return read_events(path, axis, warnings)


def _bare(stem: str) -> str:
    return re.sub("_i?eeg$", "", stem)


def _printable(label: str) -> str:
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in label).strip()


def during(events: Iterable[Event], start: float, end: float) -> list[Event]:
    """The events that begin between two times, or are still going on at the first."""
    return [
        e for e in events if e.onset <= end and (e.onset >= start or e.onset + e.duration > start)
    ]


def without_free_text(events: Iterable[Event]) -> list[Event]:
    return [replace(e, label=label) for e in events if (label := anonymous_label(e.label))]


def bad_spans(events: Iterable[Event], track: SampleTrack) -> NDArray[np.int64]:
    """The samples that are annotated bad on all channels, as sorted spans that do not touch."""
    times = [
        (e.onset, e.onset + e.duration) for e in events if is_bad(e.label) and "@@" not in e.label
    ]
    spans = merged(track.samples_before(np.array(times).reshape(-1, 2)).tolist())
    return np.array(spans, np.int64).reshape(-1, 2)


def gather_electrodes(
    sources: Sequence[InputFile], names: Sequence[str], table: Path | None, warnings: list[str]
) -> dict[int, Electrode]:
    """Electrodes by common channel number. The user's table wins over the files."""
    index = NameIndex(names)
    unknown: dict[str, None] = {}

    def numbered(electrodes: dict[str, Electrode]) -> dict[int, Electrode]:
        columns = dict(zip(electrodes, index.match(list(electrodes)), strict=True))
        unknown.update({name: None for name, column in columns.items() if column is None})
        return {at: electrodes[name] for name, at in columns.items() if at is not None}

    found: dict[int, Electrode] = {}
    for source in reversed(sources):
        found |= numbered(source.electrodes)
    if table is not None:
        listed = read_electrodes(table)
        if not (own := numbered(listed)):
            raise InputError(
                f"{table.name} ({listing(list(listed), 3) or 'no contacts'}) names none of the "
                f"recording's channels ({listing(names, 3)})."
            )
        for column, new in own.items():
            old = found.get(column, new)
            found[column] = Electrode(new.position or old.position, new.anatomy or old.anatomy)
    if unknown:
        warnings.append(f"Electrodes that match no channel are not used: {listing(list(unknown))}.")
    return found
