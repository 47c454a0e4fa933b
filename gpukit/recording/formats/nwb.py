"""Neurodata Without Borders (NWB 2): an ElectricalSeries, read straight from its HDF5 file."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.decoding import decode_text
from gpukit.recording.exclusions import MARKED_BAD
from gpukit.recording.formats.arrays import LAYOUTS, orient
from gpukit.recording.formats.hdf5 import Dataset, check_written, open_hdf5
from gpukit.recording.formats.timestamps import from_timestamps
from gpukit.recording.model import Electrode, Event
from gpukit.recording.names import distinct, listing
from gpukit.recording.source import (
    MAX_HEADER_BYTES,
    Channel,
    Hints,
    InputFile,
    NoRecording,
    rate_of,
    unbroken,
)
from gpukit.recording.tables import is_missing
from gpukit.recording.units import channel_in

if TYPE_CHECKING:
    from h5py import Group


_NAME_COLUMNS = ("label", "channel_name", "name", "electrode_name", "channel_label")
_LABEL_COLUMNS = ("label", "trial_type", "condition", "stage", "state", "tags")
_EVENT_COLUMNS = ("annotation", "event_type", "event_name", *_LABEL_COLUMNS)
_MAX_DEPTH = 6

Groups = list[tuple[str, str, "Group"]]


def _text(value: object) -> str:
    return decode_text(value) if isinstance(value, bytes) else str(value)


def _column(table: "Group", name: str) -> list[Any] | None:
    """A column of a table, text decoded; a ragged column's rows are joined."""
    if name not in table or table[name].nbytes > MAX_HEADER_BYTES:
        return None
    values = [_text(v) if isinstance(v, bytes) else v for v in table[name][()].tolist()]
    if f"{name}_index" in table:
        ends = _column(table, f"{name}_index") or []
        return [", ".join(map(str, values[a:b])) for a, b in zip([0, *ends], ends, strict=False)]
    return values


def _groups(group: "Group", key: str = "") -> Iterator[tuple[str, str, "Group"]]:
    """The path, neurodata type and node of every group, those in linked files too."""
    for name in group:
        node = group.get(name)
        if hasattr(node, "keys") and name != "specifications" and key.count("/") < _MAX_DEPTH:
            yield key + name, _text(node.attrs.get("neurodata_type", "")), node
            yield from _groups(node, f"{key}{name}/")


def _lost_links(group: "Group") -> list[str]:
    """The files that a group's members lie in, and that cannot be found."""
    links = (group.get(name, getlink=True) for name in group if group.get(name) is None)
    return [PureWindowsPath(link.filename).name for link in links if hasattr(link, "filename")]


def _unlinked(path: Path, target: str) -> InputError:
    return InputError(f"{path.name} links to data in {target}, which is not where it was.")


def _series(groups: Groups, name: str, wanted: str | None) -> "Group | None":
    """The series that the user names; else the only electrical one, acquired ones first."""
    timed = {key: node for key, kind, node in groups if kind and "data" in node}
    # A series that is linked to from elsewhere in the file counts once.
    electrical = list(
        {
            node: key
            for key, kind, node in reversed(groups)
            if key in timed
            and (
                kind == "ElectricalSeries" or ("electrodes" in node and kind != "SpikeEventSeries")
            )
        }.values()
    )[::-1]
    if wanted is not None:
        found = [key for key in timed if f"/{key}".endswith("/" + wanted.strip("/"))]
        if not found:
            raise InputError(
                f"{name} has no series {wanted!r}, which --variable names. "
                f"It has {listing(list(timed)) or 'none'}."
            )
    else:
        found = [key for key in electrical if key.startswith("acquisition/")] or electrical
    if len(found) > 1:
        raise InputError(f"{name} has several series: {listing(found)}. Choose with --variable.")
    return timed[found[0]] if found else None


def _contacts(series: "Group", channels: list[Channel]) -> dict[str, Electrode]:
    """Give channels their names, shafts and "bad" flags, and return where they lie."""
    count = len(channels)
    if "electrodes" not in series or len(series["electrodes"]) != count:
        return {}
    region = series["electrodes"]
    table, rows = region.file[region.attrs["table"]], region[()]

    def column(*names: str) -> list[Any] | None:
        values = next(filter(None, (_column(table, name) for name in names)), None)
        return values and [values[row] for row in rows]

    labels, groups = column(*_NAME_COLUMNS), column("group_name")
    if labels is None:
        labels = column("id") or list(rows)
        if groups and len(set(groups)) > 1:
            labels = [f"{group}_{label}" for group, label in zip(groups, labels, strict=True)]
    names = distinct([str(label) for label in labels])
    places = np.array([column(axis) or [np.nan] * count for axis in "xyz"], float).T
    electrodes = {}
    for name, place, anatomy in zip(names, places, column("location") or [""] * count, strict=True):
        known = not is_missing(anatomy) and anatomy.lower() != "unknown"
        position = tuple(place.tolist()) if np.isfinite(place).all() else None
        if position or known:
            electrodes[name] = Electrode(position, anatomy if known else None)
    bad = column("bad") or [not good for good in column("good") or [True] * count]
    # Some converters give each contact a group of its own.
    shafts = groups if groups and len(set(groups)) < count else [""] * count
    for channel, name, shaft, flag in zip(channels, names, shafts, bad, strict=True):
        channel.name, channel.shaft = name, str(shaft)
        channel.rejected = MARKED_BAD if flag in (True, "True", "true", "bad") else None
    return electrodes


def _moments(key: str, kind: str, node: "Group") -> list[Event]:
    """The rows of a table of events, or the notes of an AnnotationSeries."""
    if kind == "EventsTable":
        times = _column(node, "timestamp") or []
        labels = next(filter(None, (_column(node, name) for name in _EVENT_COLUMNS)), None)
    elif kind == "AnnotationSeries":
        times, labels = _column(node, "timestamps") or [], _column(node, "data")
    else:
        return []
    blank = [0] * len(times)
    return [
        Event(time, duration if duration > 0 else 0.0, str(label or key.rpartition("/")[2]))
        for time, duration, label in zip(
            times, _column(node, "duration") or blank, labels or blank, strict=False
        )
    ]


def _events(file: "Group", groups: Groups, lead: float) -> list[Event]:
    moments = (event for group in groups for event in _moments(*group))
    events = [Event(event.onset - lead, event.duration, event.label) for event in moments]
    for kind, table in file.get("intervals", {}).items():
        starts, stops = _column(table, "start_time") or [], _column(table, "stop_time") or []
        labels = next(filter(None, (_column(table, name) for name in _LABEL_COLUMNS)), None)
        for row, (start, stop) in enumerate(zip(starts, stops, strict=False)):
            label = str(labels[row]) if labels and labels[row] != "" else kind
            label = "BAD_invalid_times" if kind == "invalid_times" else label
            events.append(Event(start - lead, stop - start if stop > start else 0.0, label))
    return events


def _start_time(file: "Group", lead: float) -> datetime | None:
    stamp = file.get("timestamps_reference_time") or file.get("session_start_time")
    try:
        return datetime.fromisoformat(_text(np.ravel(stamp[()])[0])) + timedelta(seconds=lead)
    except (TypeError, ValueError, OverflowError):
        return None


def read_nwb(path: Path, hints: Hints) -> InputFile:
    """Open an NWB file."""
    with open_hdf5(path) as file:
        groups = list(_groups(file))
        subject = file.get("general/subject", {})
        known = [
            _text(subject[key][()]) for key in ("subject_id", "date_of_birth") if key in subject
        ]
        if (series := _series(groups, path.name, hints.variable)) is None:
            lost = [target for _, _, node in groups for target in _lost_links(node)]
            if lost:
                raise _unlinked(path, lost[0])
            if not (events := _events(file, groups, 0.0)):
                raise NoRecording(f"{path.name} holds no recording: it has no ElectricalSeries.")
            start_time = _start_time(file, 0.0)
            return InputFile(path, events=events, start_time=start_time, identifiers=known)
        if lost := _lost_links(series):
            raise _unlinked(path, lost[0])
        data = series["data"]
        # The samples may lie in a file that this one links to.
        data_path = Path(data.file.filename).absolute()
        shape = orient(data.shape, data.dtype, path.name, hints.layout or LAYOUTS[1])
        check_written(data, path.name)
        if "timestamps" in series:
            stamps = series["timestamps"]
            if len(stamps) != shape.n_samples:
                raise InputError(
                    f"{path.name}: {series.name} has {shape.n_samples:,} samples but "
                    f"{len(stamps):,} timestamps. If it is transposed, give --layout {LAYOUTS[0]}."
                )
            lead, (sfreq, stretches) = float(stamps[0]), from_timestamps(stamps, path.name)
        else:
            lead = float(series["starting_time"][()])
            sfreq = rate_of(float(series["starting_time"].attrs["rate"]), hints, path.name)
            stretches = unbroken(shape.n_samples, sfreq)
        gains = np.full(shape.n_channels, float(data.attrs.get("conversion", 1.0)))
        if "channel_conversion" in series:
            gains *= series["channel_conversion"][: shape.n_channels + 1]
        unit, offset = _text(data.attrs.get("unit", "volts")), float(data.attrs.get("offset", 0.0))
        channels = [
            channel_in(unit, f"ch{number}", sfreq, gain, offset, integer=data.dtype.kind != "f")
            for number, gain in enumerate(gains.tolist(), start=1)
        ]
        electrodes = _contacts(series, channels)
        return InputFile(
            path,
            channels,
            stretches,
            Dataset(data_path, data.name, shape),
            data_path=data_path,
            start_time=_start_time(file, lead),
            events=_events(file, groups, lead),
            electrodes=electrodes,
            identifiers=known,
        )
