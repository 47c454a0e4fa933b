"""From what the user names (files, folders, patterns, arrays) to opened sources."""

import glob
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.bids import apply_sidecars
from gpukit.recording.events import holes_of
from gpukit.recording.formats import open_file, reader_for
from gpukit.recording.formats.arrays import from_array
from gpukit.recording.formats.companions import companion, forget_folders
from gpukit.recording.formats.mne_raw import from_mne, is_mne
from gpukit.recording.formats.neuralynx import read_neuralynx
from gpukit.recording.formats.unread import UnreadFormat, is_open_ephys
from gpukit.recording.names import listing
from gpukit.recording.outputs import copies_among, is_output
from gpukit.recording.source import Hints, InputFile, NoRecording
from gpukit.recording.triggers import trigger_events

_SKIPPED_FOLDERS = ("derivatives", "sourcedata", "code", "stimuli", "__MACOSX")
# Part of a recording, and the header through which it is read.
_HEADERS = {
    ".eeg": [".vhdr", ".ahdr"],
    ".vmrk": [".vhdr"],
    ".amrk": [".ahdr"],
    ".dat": [".vhdr", ".lay"],
    ".fdt": [".set"],
    ".head": [".data"],
    **{suffix: [".cnt"] for suffix in (".evt", ".seg", ".trg")},
    # Curry 7 has a.dat and a.dap; later versions have a.cdt and a.cdt.dpa.
    **{suffix: [".dat", ""] for suffix in (".dap", ".rs3", ".cef", ".dpa", ".dpo")},
}
_READ_THROUGH = {suffix for suffixes in _HEADERS.values() for suffix in suffixes} | {".cdt"}
_SIDECAR = re.compile(
    r".*\.(json|21e|11d|cmt|cn2|log|pnt|nev|vmrk|fdt|states|md)|(readme|changes|license).*|"
    r"(.*[-_ .])?(events|channels|electrodes|scans|sessions|participants)\.[tc]sv",
    re.I,
)


@dataclass
class Opened:
    """The inputs: recordings, files of annotations alone, and the names of files not used."""

    sources: list[InputFile] = field(default_factory=list)
    annotations: list[InputFile] = field(default_factory=list)
    event_tables: list[Path] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    doubles: list[str] = field(default_factory=list)
    unread: list[UnreadFormat] = field(default_factory=list)
    # By folder, the files that each hold one channel, and are opened together.
    channel_files: dict[Path, list[Path]] = field(default_factory=dict)


def natural_order(path: Path | str) -> list[int | str]:
    """A key that sorts ``part2`` before ``part10``."""
    words = re.split(r"([0-9]+)", str(path).casefold())
    return [int(word) if i % 2 else word for i, word in enumerate(words)]


def _is_folder(path: Path) -> bool:
    return path.is_dir() and reader_for(path) is None


def _is_passed_over(path: Path) -> bool:
    return path.name.startswith(".") or path.name in _SKIPPED_FOLDERS or is_output(path)


def folders_in(folder: Path) -> list[Path]:
    """Those directly in `folder` that may hold recordings, in their natural order."""
    forget_folders()
    found = (path for path in folder.iterdir() if path.is_dir() and not _is_passed_over(path))
    return sorted(found, key=natural_order)


def _inside(folder: Path, seen: set[Path], ephys: bool = False) -> Iterator[Path]:
    """Files and stores at any depth, without hidden ones and gpukit's own results."""
    if folder.resolve() in seen:
        return
    seen.add(folder.resolve())
    ephys = ephys or is_open_ephys(folder)
    for path in sorted(folder.iterdir(), key=natural_order):
        if _is_passed_over(path):
            continue
        if _is_folder(path):
            yield from _inside(path, seen, ephys)
        elif ephys and path.suffix.lower() in (".npy", ".txt"):
            continue
        elif path.is_file() or path.is_dir():
            yield path
        elif path.is_symlink():
            raise InputError(f"{path} is a link to a file that is not there.")


def _expand(given: str | os.PathLike[str]) -> tuple[list[Path], bool]:
    """The files meant by one input, and whether they were searched for rather than named."""
    path = Path(given).expanduser()
    if not os.fspath(given):
        raise InputError("An input's name is empty.")
    if path.exists():
        matches, searched = [path], _is_folder(path)
    else:
        found = glob.glob(str(path), recursive=True)  # noqa: PTH207 (the pattern may be absolute)
        matches, searched = sorted(map(Path, found), key=natural_order), True
        named = set(path.parents)
        matches = [m for m in matches if not any(map(is_output, {m, *m.parents} - named))]
    if not matches:
        patterned = any(char in str(path) for char in "*?")
        raise InputError(f"No file matches {path}." if patterned else f"{path} does not exist.")
    files = [
        f for match in matches for f in (_inside(match, set()) if _is_folder(match) else [match])
    ]
    return [_through_header(file).absolute() for file in files], searched


def _through_header(path: Path) -> Path:
    suffixes = _HEADERS.get(path.suffix.lower(), [])
    return (companion(path, *suffixes) if suffixes else None) or path


def _items(inputs: object) -> list[Any]:
    if isinstance(inputs, str | os.PathLike) or hasattr(inputs, "shape") or is_mne(inputs):
        return [inputs]
    if not isinstance(inputs, Iterable) or isinstance(inputs, dict | bytes):
        raise InputError(
            f"Cannot read a {type(inputs).__name__}: give paths, an array of channels by samples, "
            "or an MNE Raw or Epochs."
        )
    items = list(inputs)
    if items and isinstance(items[0], list | tuple | float | int):
        with suppress(ValueError):
            return [np.array(items, float)]
    if not items:
        raise InputError("No input was given.")
    return [leaf for item in items for leaf in _items(item)]


@contextmanager
def _reading(given: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{given} cannot be read: {error}.") from error


def open_inputs(inputs: object, hints: Hints) -> Opened:
    """Open everything that the inputs stand for, in the order given."""
    forget_folders()
    opened, items = Opened(), _items(inputs)
    seen: set[Path] = set()
    refusals: list[InputError] = []
    found = {}
    for number, item in enumerate(items, start=1):
        if not is_mne(item) and not hasattr(item, "shape"):
            with _reading(item):
                # A shell's night/* names outputs too.
                output = len(items) > 1 and is_output(Path(item))
                found[number] = ([], True) if output else _expand(item)
    copies = copies_among([path for files, _ in found.values() for path in files])
    opened.doubles += [store.name for store, finished in copies.items() if finished]
    for number, item in enumerate(items, start=1):
        tag = f" {number}" * (len(items) > 1)
        if number in found:
            files, searched = found[number]
            files = [path for path in files if path not in copies]
            with _reading(item):
                _open_files(files, searched, len(items) > 1, hints, opened, seen, refusals)
        elif is_mne(item):
            opened.sources.append(from_mne(item, tag))
        else:
            opened.sources.append(from_array(item, f"array{tag}", hints))
    for folder, paths in opened.channel_files.items():
        try:
            with _reading(folder):
                opened.sources += read_neuralynx(paths)
        except NoRecording as refusal:
            refusals.append(refusal)
            opened.passed_over += [path.name for path in paths]
    # The later part of a split file may have been opened before its first.
    parts = {path.resolve() for source in opened.sources for path in source.continued_in}
    opened.sources = [s for s in opened.sources if not (s.path and s.path.resolve() in parts)]
    if not opened.sources:
        raise _nothing_found(items, opened, refusals)
    for source in opened.sources:
        source.events = source.events or trigger_events(source)
        source.holes = holes_of(source)
    return opened


def _rank(path: Path) -> int:
    """In a folder, tables and archives beside a vendor's files are notes, and so is plain text."""
    return {".csv": 1, ".tsv": 1, ".npz": 2, ".txt": 3}.get(path.suffix.lower(), 0)


def _open_files(
    files: list[Path],
    searched: bool,
    among_others: bool,
    hints: Hints,
    opened: Opened,
    seen: set[Path],
    refusals: list[InputError],
) -> None:
    best = math.inf
    for path in sorted(files, key=_rank):
        if (searched or among_others) and _SIDECAR.fullmatch(path.name):
            if path.name.lower() in ("events.csv", "events.tsv"):
                opened.event_tables.append(path)
            elif path.suffix.lower() == ".csv":
                opened.passed_over.append(path.name)
            continue
        if path.resolve() in seen:
            opened.doubles += [path.name] * (path.suffix.lower() not in _READ_THROUGH)
            continue
        seen.add(path.resolve())
        if searched and (reader_for(path) is None or _rank(path) > best):
            opened.passed_over.append(path.name)
            continue
        if path.suffix.lower() == ".ncs":
            opened.channel_files.setdefault(path.parent, []).append(path)
            best = _rank(path)
            continue
        try:
            source = open_file(path, hints)
        except UnreadFormat as refusal:
            if not searched:
                raise
            opened.unread.append(refusal)
            continue
        except NoRecording as refusal:
            if not searched:
                raise
            refusals.append(refusal)
            opened.passed_over.append(path.name)
            continue
        data = (source.data_path or path).resolve()
        if data != path.resolve() and data in seen:
            opened.doubles.append(path.name)
        elif source.channels:
            apply_sidecars(source, path)
            opened.sources.append(source)
            best = _rank(path)
        else:
            opened.annotations.append(source)
        seen.add(data)


def _nothing_found(items: list[object], opened: Opened, refusals: list[InputError]) -> InputError:
    if opened.unread:
        return opened.unread[0]
    if opened.annotations:
        return NoRecording(
            f"{opened.annotations[0].name} holds no recording, only annotations. Give it beside "
            "the recording, or with --events."
        )
    if refusals:
        return refusals[0]
    others = f" ({listing(opened.passed_over, 3)})" if opened.passed_over else ""
    return NoRecording(
        f"{listing([str(item) for item in items], 3)} holds no recording: there is no signal file "
        f"in a format that gpukit reads{others}."
    )
