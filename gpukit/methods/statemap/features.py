"""Amplitudes streamed into a store of their own, for studies that want the features themselves."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np

from gpukit.backends.threads import slices
from gpukit.engine.budget import Needs
from gpukit.engine.common import Resources
from gpukit.engine.driver import execute
from gpukit.engine.stages import Job
from gpukit.engine.stores import StoreWork, is_whole
from gpukit.engine.workers import check_wanted
from gpukit.errors import InputError
from gpukit.methods.statemap.results import Chunks
from gpukit.methods.statemap.sources import Source, pieces, segment_of
from gpukit.store.arrays import Variable, array_files, attributes
from gpukit.store.folder import Folder
from gpukit.store.records import Files, Record, digest
from gpukit.store.versions import require_version

if TYPE_CHECKING:
    import zarr

FORMAT = "gpukit-features"
FORMAT_VERSION = 1
_CHUNK_BYTES = 16 << 20
_AXES = ("time", "segment", "source")
_DEFINING = ("rate", "freqs", "line_freq")


def write_features(source: Source, store: Folder, resources: Resources) -> None:
    """Write ``amplitude(frame, channel, freq)`` to `store`, going on from an unfinished one."""
    execute(_FeatureWork(source, store, resources), resources)


def open_features(store: Folder) -> tuple["zarr.Group", Record] | None:
    """The zarr group and its attributes, or None if `write_features` did not make `store`."""
    attrs = attributes(store, "")
    if attrs.get("format") != FORMAT:
        return None
    require_version(store, attrs, FORMAT_VERSION)
    variables = (Variable.stored(store, name) for name in ("amplitude", *_AXES))
    if not attrs["finished"] or not is_whole(store, list(variables)):
        raise InputError(f"{store} is unfinished or damaged. Run `gpukit features` again.")
    return store.group(""), attrs


@dataclass(eq=False)
class _FeatureJob(Job):
    source: Source
    tasks: Chunks
    variables: list[Variable]


class _FeatureWork(StoreWork[_FeatureJob]):
    """A task transforms about a minute, and writes it as several chunks of a handy size."""

    command, format, format_version, mark = "features", FORMAT, FORMAT_VERSION, "finished"
    stores, stage, unit = ("amplitude", *_AXES, "channel", "freq"), "amplitudes", "frames"

    def __init__(self, source: Source, store: Folder, resources: Resources) -> None:
        usual = Chunks.of(source)
        parts = -(-usual.frames * 4 * source.space.n_features // _CHUNK_BYTES)
        rows = -(-usual.frames // parts)
        tasks = Chunks(usual.n_frames, rows * parts, usual.shape)
        dims, shape = ("frame", "channel", "freq"), (usual.n_frames, *usual.shape)
        meaning = "microvolts; NaN where the frame is invalid or the channel missing"
        self.variables = [
            Variable("amplitude", dims, shape, "float32", rows, compressed=False, meaning=meaning),
            *(tasks.variable(name, "") for name in _AXES),
        ]
        where = store, resources.backend, resources.device
        self.job = _FeatureJob(*where, source, tasks, self.variables)
        self.channels, self.task, self.sizes = source.space.channels, _write, tasks.lengths
        disk = usual.n_frames * (4 * source.space.n_features + 8)
        less = "fewer channels or bands, or a lower --rate"
        self.needs = Needs(0, source.span_bytes + 5 * _CHUNK_BYTES, disk, disk, less)
        self._settings = {k: v for k, v in source.settings.given().items() if k in _DEFINING}

    def identity(self) -> str:
        return digest(self.job.source.digest(), self._settings)

    def opening(self) -> Record:
        inputs = self.job.source.describe() | {"digest": self.job.source.digest()}
        return {"warnings": inputs.pop("warnings"), "inputs": inputs, "settings": self._settings}

    def attrs(self) -> Record:
        source = self.job.source
        return {
            "frame_rate": source.frame_rate,
            "sources": source.describe()["sources"],
            "settings": self._settings,
            "space": asdict(source.space),
            "bounds": source.bounds.tolist(),
        }

    def coordinates(self) -> Files:
        yield from super().coordinates()
        yield from array_files("", freq=(("freq",), np.array(self.job.source.space.freqs)))


def _write(job: _FeatureJob, index: int, key: str) -> Record:
    return job.commit(f"{_FeatureWork.stage}/{index}", key, _files(job, index))


def _files(job: _FeatureJob, index: int) -> Files:
    source, backend, (amplitude, *axes) = job.source, job.backend, job.variables
    first, stop = job.tasks.span(index)
    buffer = np.full((amplitude.rows, *amplitude.shape[1:]), np.nan, np.float32)
    chunk_starts = np.arange(first, stop, amplitude.rows)
    for begin, end in pieces(source.bounds, first, stop, stop - first):
        span = source.span(begin, end)
        for low, high in pieces(chunk_starts, begin, end, end - begin):
            check_wanted()
            frames = np.arange(low, high)
            valid = frames[span.valid(frames)]
            for rows in slices(len(valid), backend.batch_frames):
                found = span.amplitudes(valid[rows], backend)
                buffer[valid[rows] % amplitude.rows] = backend.to_host(found)
            if high == stop or high % amplitude.rows == 0:
                yield amplitude.chunk(low // amplitude.rows, buffer)
                buffer.fill(np.nan)
    frames = np.arange(first, stop)
    time, origin = source.axes(frames)
    for axis, values in zip(axes, (time, segment_of(source, frames), origin), strict=True):
        yield axis.chunk(index, values)
