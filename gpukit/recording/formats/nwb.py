"""Neurodata Without Borders (NWB 2): an ElectricalSeries, read straight from its HDF5 file."""

from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.formats.arrays import LAYOUTS, orient
from gpukit.recording.formats.binary import decode
from gpukit.recording.formats.hdf5 import Dataset, check_written, open_hdf5
from gpukit.recording.formats.timestamps import from_timestamps
from gpukit.recording.model import Electrode, Event
from gpukit.recording.names import distinct, listing
from gpukit.recording.source import MAX_HEADER_BYTES, Hints, NoRecording, Source, Stretch, rate_of
from gpukit.recording.tables import is_missing
from gpukit.recording.units import channel_in

_NAME_COLUMNS = ("label", "channel_name", "name", "electrode_name", "channel_label")
_LABEL_COLUMNS = ("label", "trial_type", "condition", "stage", "state", "tags")


def _text(value: Any) -> str:
    return decode(value) if isinstance(value, bytes) else str(value)


def _column(table: Any, name: str) -> list[Any] | None:
    """A column of a table, text decoded; a ragged column's rows are joined."""
    if name not in table or table[name].nbytes > MAX_HEADER_BYTES:
        return None
    values = [_text(v) if isinstance(v, bytes) else v for v in table[name][()].tolist()]
    if f"{name}_index" in table:
        ends = _column(table, f"{name}_index") or []
        return [", ".join(map(str, values[a:b])) for a, b in zip([0, *ends], ends, strict=False)]
    return values


def _series(file: Any, name: str, wanted: str | None) -> Any:
    """The series that the user names; else the only electrical one, acquired ones first."""
    electrical, timed = [], []

    def note(key: str, node: Any) -> None:
        kind = _text(node.attrs.get("neurodata_type", ""))
        if kind and hasattr(node, "keys") and "data" in node:
            timed.append(key)
            if kind == "ElectricalSeries" or ("electrodes" in node and kind != "SpikeEventSeries"):
                electrical.append(key)

    file.visititems(note)
    if wanted is not None:
        found = [key for key in timed if f"/{key}".endswith("/" + wanted.strip("/"))]
        if not found:
            raise InputError(
                f"{name} has no series {wanted!r}, which --variable names. "
                f"It has {listing(timed) or 'none'}."
            )
    else:
        found = [key for key in electrical if key.startswith("acquisition/")] or electrical
    if not found:
        raise NoRecording(f"{name} holds no recording: it has no ElectricalSeries.")
    if len(found) > 1:
        raise InputError(f"{name} has several series: {listing(found)}. Choose with --variable.")
    return file[found[0]]


def _contacts(series: Any, count: int) -> tuple[list[str], dict[str, Electrode], list[bool]]:
    """Names, places and "bad" flags, from the rows of the electrode table that the series uses."""
    if "electrodes" not in series or len(series["electrodes"]) != count:
        return [f"ch{i + 1}" for i in range(count)], {}, [False] * count
    table, rows = series.file[series["electrodes"].attrs["table"]], series["electrodes"][()]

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
    return names, electrodes, [flag in (True, "True", "true", "bad") for flag in bad]


def _events(file: Any, lead: float) -> list[Event]:
    events = []
    for kind, table in file.get("intervals", {}).items():
        starts, stops = _column(table, "start_time") or [], _column(table, "stop_time") or []
        labels = next(filter(None, (_column(table, name) for name in _LABEL_COLUMNS)), None)
        for row, (start, stop) in enumerate(zip(starts, stops, strict=False)):
            label = str(labels[row]) if labels and labels[row] != "" else kind
            label = "BAD_invalid_times" if kind == "invalid_times" else label
            events.append(Event(start - lead, stop - start if stop > start else 0.0, label))
    return events


def _start_time(file: Any, lead: float) -> datetime | None:
    stamp = file.get("timestamps_reference_time") or file.get("session_start_time")
    try:
        return datetime.fromisoformat(_text(np.ravel(stamp[()])[0])) + timedelta(seconds=lead)
    except (TypeError, ValueError, OverflowError):
        return None


def read_nwb(path: Path, hints: Hints) -> Source:
    """Open an NWB file."""
    with open_hdf5(path) as file:
        series = _series(file, path.name, hints.variable)
        data = series["data"]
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
            stretches = [Stretch(0.0, 0.0, shape.n_samples / sfreq)]
        gains = np.full(shape.n_channels, float(data.attrs.get("conversion", 1.0)))
        if "channel_conversion" in series:
            gains *= series["channel_conversion"][: shape.n_channels + 1]
        unit, offset = _text(data.attrs.get("unit", "volts")), float(data.attrs.get("offset", 0.0))
        names, electrodes, bad = _contacts(series, shape.n_channels)
        channels = [
            channel_in(unit, name, sfreq, gain, offset, integer=data.dtype.kind != "f")
            for name, gain in zip(names, gains.tolist(), strict=True)
        ]
        for channel, flag in zip(channels, bad, strict=True):
            channel.rejected = "marked bad" if flag else None
        subject = file.get("general/subject", {})
        return Source(
            name=path.name,
            path=path,
            channels=channels,
            stretches=stretches,
            samples=Dataset(path, data.name, shape),
            start_time=_start_time(file, lead),
            events=_events(file, lead),
            electrodes=electrodes,
            identifiers=[
                _text(subject[key][()]) for key in ("subject_id", "date_of_birth") if key in subject
            ],
        )
