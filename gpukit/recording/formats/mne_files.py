"""The formats that MNE opens, each with what it has to be told or corrected in."""

import struct
from collections.abc import Callable
from datetime import UTC
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.formats.binary import FlatFile, first_bytes, size_warnings
from gpukit.recording.formats.companions import companion, in_lower_case
from gpukit.recording.formats.library import calling, require
from gpukit.recording.formats.mne_raw import RawSamples, events_of, from_epochs, from_raw
from gpukit.recording.source import Hints, InputFile, NoRecording

_KINDS = {
    ".ahdr": "BrainVision",
    ".vhdr": "BrainVision",
    ".gdf": "GDF",
    ".mff": "EGI",
    ".ds": "CTF",
    ".nxe": "eXimia",
    ".sqd": "KIT",
}
Describe = Callable[[Path, ModuleType], InputFile]
_NEDF_PACKET = 5
_NEUROSCAN_HEADER = 900
_NEUROSCAN_CHANNEL = 75


def _with_mne(kind: str) -> Callable[[Describe], Callable[[Path, Hints], InputFile]]:
    """Make a reader of a function that takes the path and the module `mne`."""
    return lambda describe: lambda path, hints: _opened(path, kind, describe)


def _opened(path: Path, kind: str, describe: Describe) -> InputFile:
    import mne

    with calling("MNE", kind, path) as warnings, mne.use_log_level("warning"):
        source = describe(path, mne)
        if source.channels:
            # Most of MNE's readers believe the header, and fail only when they reach the end.
            last = source.stretches[-1]
            stop = round((last.stored + last.duration) * source.channels[0].sfreq)
            source.samples.read([0], 0, 1)
            try:
                source.samples.read([0], stop - 1, stop)
            except (ValueError, RuntimeError, AssertionError, IndexError) as error:
                raise InputError(
                    f"{path.name} is cut short: it ends before the {stop:,} samples it declares."
                ) from error
    source.warnings += warnings
    return source


def _lazy(raw: Any, path: Path) -> InputFile:
    source = from_raw(raw, path.name, path)
    files = [Path(file) for file in raw.filenames if file]
    source.data_path, source.continued_in = next(iter(files), None), files[1:]
    return source


def read_with_mne(path: Path, hints: Hints) -> InputFile:
    """Open a file of a format that MNE reads as it is."""
    kind = _KINDS[path.suffix.lower()]
    if kind == "EGI":
        require("mffpy", "egi", kind, path)
        require("defusedxml", "egi", kind, path)

    source = _opened(path, kind, lambda path, mne: _lazy(mne.io.read_raw(path), path))
    if kind == "eXimia":
        # MNE's step, 5,000 / 65,535, is in microvolts, though it calls the values volts.
        for channel in source.channels:
            channel.gain = 1.0
    return source


@_with_mne("FIF")
def read_fif(path: Path, mne: ModuleType) -> InputFile:
    """Open continuous data with the files that it goes on in, or epochs, or annotations alone."""
    if path.name.lower().endswith(("annot.fif", "annotations.fif")):
        notes = mne.read_annotations(path)
        start_time = notes.orig_time and notes.orig_time.replace(tzinfo=None)
        return InputFile(path, events=events_of(notes, 0.0), start_time=start_time)
    try:
        return _lazy(mne.io.read_raw_fif(path, on_split_missing="warn"), path)
    except ValueError:
        if (held := mne.what(path)) in ("raw", "unknown"):
            raise
    if held != "epochs":
        raise NoRecording(f"{path.name} holds no recording: it has no raw data and no epochs.")
    return from_epochs(mne.read_epochs(path, proj=False), path.name, path)


@_with_mne("EEGLAB")
def read_eeglab(path: Path, mne: ModuleType) -> InputFile:
    """Open a data set, continuous or in epochs."""
    data = companion(path, ".fdt")
    with in_lower_case(path, ".fdt") as linked:
        try:
            raw = mne.io.read_raw_eeglab(linked, preload=linked != path and data is None)
        except TypeError:
            return from_epochs(mne.read_epochs_eeglab(linked), path.name, path)
        # The Raw cuts a boundary's length off where the samples end.
        source = from_raw(raw, path.name, path, mne.read_annotations(linked))
    if raw.filenames[0].suffix == ".fdt":
        data = source.data_path = data if data and linked != path else raw.filenames[0]
        count, n_samples = len(source.channels), int(raw.n_times)
        if data.stat().st_size < 4 * count * n_samples:
            raise InputError(f"{data.name} is cut short: {path.name} declares more samples.")
        source.warnings += size_warnings(data, 4 * count * n_samples)
        source.samples = FlatFile(data, 0, np.dtype("<f4"), count, n_samples, True)
        for channel in source.channels:
            channel.gain = 1.0
    return source


@_with_mne("Curry")
def read_curry(path: Path, mne: ModuleType) -> InputFile:
    """Open Curry 7 by its .dat file, or a later version by its .cdt file."""
    require("curryreader", "curry", "Curry", path)
    with in_lower_case(path, ".dap", ".rs3", ".cef", ".cdt.dpa", ".cdt.dpo", ".cdt.cef") as at:
        read = mne.io.read_raw_curry(at, preload=at != path)
        return (from_epochs if hasattr(read, "event_id") else from_raw)(read, path.name, path)


@_with_mne("NEDF")
def read_nedf(path: Path, mne: ModuleType) -> InputFile:
    """Open a Neuroelectrics file."""
    require("defusedxml", "nedf", "NEDF", path)
    source = _lazy(raw := mne.io.read_raw_nedf(path), path)
    # MNE loses samples unless a read begins with a packet.
    source.samples = RawSamples(raw, _NEDF_PACKET)
    date = raw.info["meas_date"]
    source.start_time = date.astimezone(UTC) if date.timestamp() else None
    return source


@_with_mne("Neuroscan")
def read_neuroscan(path: Path, mne: ModuleType) -> InputFile:
    """Open a Neuroscan .cnt file."""
    width, counted = _neuroscan_layout(path)
    raw = mne.io.read_raw_cnt(
        path,
        data_format=f"int{8 * width}",
        recompute_n_samples=not counted,
        # By default, MNE takes the fifth letter of a name for the flag "bad".
        header="new",
    )
    source = _lazy(raw, path)
    if date := raw.info["meas_date"]:
        # MNE has taken the header's clock for this computer's, and converted it to UTC.
        source.start_time = date.astimezone().replace(tzinfo=None)
    return source


def _neuroscan_layout(path: Path) -> tuple[int, bool]:
    """Bytes a sample, which no field states, and whether the header's count of samples holds."""
    head = first_bytes(path, _NEUROSCAN_HEADER)
    if not head.startswith(b"Version"):
        raise InputError(f"{path.name} begins with neither a Neuroscan nor an ANT Neuro header.")
    (count,), (declared,), (end,) = (
        struct.unpack_from(form, head, at) for form, at in (("<H", 370), ("<i", 864), ("<I", 886))
    )
    first, size = _NEUROSCAN_HEADER + _NEUROSCAN_CHANNEL * count, path.stat().st_size
    for width in (2, 4):
        if end - first == width * count * declared:
            return width, True
    # Two 16-bit values read as one jump by 65,536 for each step of the second.
    n_samples = min((min(end, size) - first) // (4 * count), 1000)
    values = np.fromfile(path, "<i4", n_samples * count, offset=first).reshape(-1, count)
    jumps = np.abs(np.diff(values.astype(np.int64), axis=0))
    # MNE can count the samples only while the event table's address fits 31 bits.
    return 2 if np.median(jumps[jumps > 0]) > 2**15 else 4, size >= 2e9
