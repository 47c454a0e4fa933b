"""Amplitudes streamed into a store of their own, for studies that want the features themselves."""

from dataclasses import asdict
from typing import Any

import numpy as np

from gpukit.backends import Backend
from gpukit.backends.choice import share_out
from gpukit.backends.threads import slices
from gpukit.engine.budget import require_room, threads_within
from gpukit.engine.common import Resources
from gpukit.engine.workers import check_wanted, start_workers, worker_number
from gpukit.errors import InputError
from gpukit.methods.statemap.results import Chunks
from gpukit.methods.statemap.sources import Source, pieces, segment_of
from gpukit.progress import say, stage
from gpukit.store.arrays import Variable, array_files, attributes, consolidate, group_file
from gpukit.store.folder import Folder
from gpukit.store.records import digest
from gpukit.store.versions import require_version

FORMAT = "gpukit-features"
FORMAT_VERSION = 1
_CHUNK_BYTES = 16 << 20
_AXES = ("time", "segment", "source")
_DEFINING = ("rate", "freqs", "line_freq")


def write_features(source: Source, store: Folder, resources: Resources) -> None:
    """Write ``amplitude(frame, channel, freq)`` to `store`, going on from an unfinished one."""
    settings = {name: value for name, value in source.settings.given().items() if name in _DEFINING}
    key = digest(source.digest(), settings)
    found = attributes(store, "")
    if store.exists() and found.get("key") != key and (store.names() or not store.is_folder()):
        raise InputError(f"{store} holds something else. Remove it, or choose another --out.")

    job = _Job(source, store, resources)
    written = set(store.files(""))
    todo = [i for i in range(len(job.tasks)) if not written.issuperset(job.names(i))]
    if found.get("finished") and not todo:
        say(f"{store} is finished already.")
        return
    frames = sum(job.tasks.length(i) for i in todo)
    require_room(store, frames * (4 * source.space.n_features + 8))
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "key": key,
        "frame_rate": source.frame_rate,
        "sources": source.describe()["sources"],
        "settings": settings,
        "space": asdict(source.space),
        "bounds": source.bounds.tolist(),
    }
    store.write(*group_file("", attrs | {"finished": False}))
    freqs = array_files("", freq=(("freq",), np.array(source.space.freqs)))
    for file in (*(variable.metadata() for variable in job.variables), *freqs):
        store.write(*file)
    channels = np.array(source.space.channels, dtype=object)
    store.group("", "r+").create_array(
        "channel", shape=channels.shape, dtype=str, dimension_names=["channel"], overwrite=True
    )[:] = channels

    threads = threads_within(resources, 0, source.span_bytes + 5 * _CHUNK_BYTES)
    total = job.tasks.n_frames
    with (
        start_workers(job, threads, resources.scheduler) as workers,
        stage("Amplitudes", total, done=total - frames) as advance,
    ):
        workers.each(_write, [(i,) for i in todo], lambda item, n: advance(n))
    store.write(*group_file("", attrs | {"finished": True}))
    consolidate(store, "")


def open_features(store: Folder) -> tuple[Any, dict[str, Any]] | None:
    """The zarr group and its attributes, or None if `write_features` did not make `store`."""
    attrs = attributes(store, "")
    if attrs.get("format") != FORMAT:
        return None
    require_version(store, attrs, FORMAT_VERSION)
    whole = attrs["finished"] and all(
        len(store.files(f"{name}/c")) == Variable.stored(store, name).n_chunks
        for name in ("amplitude", *_AXES)
    )
    if not whole:
        raise InputError(f"{store} is unfinished or damaged. Run `gpukit features` again.")
    return store.group(""), attrs


class _Job:
    """A task transforms about a minute, and writes it as several chunks of a handy size."""

    def __init__(self, source: Source, store: Folder, resources: Resources) -> None:
        self.source, self.store = source, store
        self._backend = resources.backend, resources.device
        usual = Chunks.of(source)
        self.parts = -(-usual.frames * 4 * source.space.n_features // _CHUNK_BYTES)
        rows = -(-usual.frames // self.parts)
        self.tasks = Chunks(usual.n_frames, rows * self.parts, usual.shape)
        dims, shape = ("frame", "channel", "freq"), (usual.n_frames, *usual.shape)
        meaning = "microvolts; NaN where the frame is invalid or the channel missing"
        self.variables = [
            Variable("amplitude", dims, shape, "float32", rows, compressed=False, meaning=meaning),
            *(self.tasks.variable(name, "") for name in _AXES),
        ]

    @property
    def backend(self) -> Backend:
        return share_out(*self._backend, worker_number)

    def names(self, index: int) -> list[str]:
        amplitude, *axes = self.variables
        parts = range(index * self.parts, min((index + 1) * self.parts, amplitude.n_chunks))
        return [*map(amplitude.name, parts), *(axis.name(index) for axis in axes)]


def _write(job: _Job, index: int) -> int:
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
                job.store.write(*amplitude.chunk(low // amplitude.rows, buffer))
                buffer.fill(np.nan)
    frames = np.arange(first, stop)
    time, origin = source.axes(frames)
    for axis, values in zip(axes, (time, segment_of(source, frames), origin), strict=True):
        job.store.write(*axis.chunk(index, values))
    return stop - first
