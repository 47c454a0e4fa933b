"""Zarr stores: those of `gpukit convert` and `gpukit simulate`, and any that hold a matrix."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.formats.arrays import Shape
from gpukit.recording.formats.variables import FileVariable, from_variables
from gpukit.recording.model import Electrode, Event
from gpukit.recording.source import Hints, InputFile, NoRecording, Stored, stretches_from
from gpukit.store.arrays import Variable
from gpukit.store.folder import Folder

FORMAT = "gpukit-signal"
FORMAT_VERSION = 1
# The system reads ahead within a file, but not from one chunk's file to the next. This reaches
# past the minutes that the other workers are reading.
_CHUNKS_AHEAD = 64


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


@dataclass(frozen=True)
class ZarrArray:
    """A matrix in a store. Values equal to `missing` read as NaN."""

    array: Any
    shape: Shape
    missing: float | None
    root: Path

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        if not self.root.is_dir():
            # Zarr would answer with fill values.
            raise FileNotFoundError(f"{self.root.name} is no longer there")
        block = self.shape.take(self.array, picks, start, stop)
        if self.missing is not None and (holes := block == self.missing).any():
            return np.where(holes, np.float32("nan"), block)
        return block


@dataclass(frozen=True)
class _OwnChunks:
    """The signal of a store that gpukit wrote, sliced in the calling thread."""

    folder: Folder
    signal: Variable

    def __getitem__(self, index: tuple[slice, slice]) -> Stored:
        (channels, samples), length = index, self.signal.rows
        for chunk in range(samples.start // length, -(-samples.stop // length)):
            self.folder.will_read(self.signal.name(chunk + _CHUNKS_AHEAD))
        return self.signal.read_range(self.folder, samples.start, samples.stop)[channels]

    def count(self) -> int:
        """How many of the chunks are there."""
        parent = self.signal.name(0).rpartition("/")[0]
        return len({*self.folder.names(parent)} & {*map(str, range(self.signal.n_chunks))})


def _walk(node: Any, key: str) -> Iterator[tuple[str, FileVariable]]:
    import zarr

    prefix = f"{key}/" if key else ""
    for name, value in node.attrs.items():
        yield prefix + name, FileVariable.of(value)
    if isinstance(node, zarr.Group):
        for name, member in node.members():
            yield from _walk(member, prefix + name)
    else:
        dims = getattr(node.metadata, "dimension_names", None) or node.attrs.get(
            "_ARRAY_DIMENSIONS", ()
        )
        yield key, FileVariable(node.shape, node.dtype, lambda: node, tuple(map(str, dims)))


def read_zarr(path: Path, hints: Hints) -> InputFile:
    """Open a zarr group or array."""
    import zarr

    root = zarr.open(path, mode="r")
    attrs: dict[str, Any] = dict(root.attrs)
    ours = attrs.get("format") == FORMAT
    if ours and attrs["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path.name} was written by a newer gpukit. Upgrade to read it.")
    if ours and not attrs["complete"]:
        raise InputError(
            f"{path.name} is unfinished: writing it was interrupted. Run the same command."
        )
    if not ours and (path.parent / "run.json").exists() and path.stem in ("result", "map"):
        raise NoRecording(f"{path.name} holds no recording: it is an output of `gpukit run`.")
    variables = dict(_walk(root, "" if isinstance(root, zarr.Group) else "signal"))
    own = _own_chunks(path, variables["signal"].load()) if ours else None

    def samples(key: str, shape: Shape) -> ZarrArray:
        array = variables[key].load()
        if not isinstance(array, zarr.Array):
            raise NoRecording(f"{path.name} holds no recording: {key} is only an attribute.")
        missing = array.attrs.get("missing_value", array.attrs.get("_FillValue"))
        missing = missing if isinstance(missing, int | float) else None
        return ZarrArray(own or array, shape, missing, path)

    if not ours:
        return from_variables(path, variables, hints, samples)
    signal = variables["signal"].load()
    if (held := own.count() if own else signal.nchunks_initialized) < signal.nchunks:
        raise InputError(
            f"{path.name} is damaged: only {held:,} of its {signal.nchunks:,} chunks are there."
        )
    source = from_variables(path, variables, Hints(variable="signal"), samples)
    _restore(source, attrs, variables["signal"].shape[1])
    return source


def _own_chunks(path: Path, array: Any) -> _OwnChunks | None:
    """None unless `array` is coded as `Variable` codes it: its user may have rewritten it."""
    folder, dims = Folder(path), ("channel", "sample")
    signal = Variable(
        "signal", dims, array.shape, array.dtype.name, array.chunks[-1], 0, False, axis=1
    )
    coding = "codecs", "chunk_grid", "chunk_key_encoding"
    stored, ours = folder.find_json("signal/zarr.json") or {}, json.loads(signal.metadata()[1])
    return _OwnChunks(folder, signal) if all(stored.get(n) == ours[n] for n in coding) else None


def _restore(source: InputFile, attrs: dict[str, Any], n_samples: int) -> None:
    """Take back what `gpukit convert` stored beside the samples."""
    sfreq, zero = attrs["sfreq"], attrs["segments"][0]["start"]
    breaks, first = [], 0
    for segment in attrs["segments"]:
        breaks.append((first, segment["start"] - zero))
        first += round(segment["duration"] * sfreq)
    source.stretches = stretches_from(breaks, n_samples, sfreq)
    source.events = [Event(e["onset"] - zero, e["duration"], e["label"]) for e in attrs["events"]]
    source.electrodes = {
        name: Electrode(place["position"] and tuple(place["position"]), place["anatomy"])
        for name, place in attrs["electrodes"].items()
    }
    if attrs["start_time"]:
        source.start_time = datetime.fromisoformat(attrs["start_time"]) + timedelta(seconds=zero)
    source.reference = attrs.get("reference")
    for channel in source.channels:
        channel.known_neural = True
