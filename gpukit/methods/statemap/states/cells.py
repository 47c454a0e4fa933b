"""The group result.zarr/coarse: how a source's coarse amplitudes are measured, stored and read."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from itertools import pairwise
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend
from gpukit.backends.threads import in_order, slices
from gpukit.methods.statemap.maps import read_array
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.sources import RecordingSource, Source, Span, segment_of
from gpukit.signal.smoothing import Smoothed
from gpukit.states import Cells, Coarse, TableScale
from gpukit.states.coarse import Rows, Times
from gpukit.states.tables import cell_means, rows_a_cell
from gpukit.store.arrays import Variable, array_files, attributes, group_file
from gpukit.store.folder import Folder
from gpukit.store.records import Files

COARSE = f"{RESULT}/coarse"
_CHUNK_BYTES = 2 << 20
_SCALE_PIECES, _SCALE_VALUES = 50, 1 << 22


class Meter(Protocol):
    """Cuts a source into cells of `cell_s` seconds, whose middles lie at `time`."""

    cell_s: float
    time: Times

    def measure(self, first: int, stop: int, span: Span, backend: Backend) -> NDArray:
        """The cells that belong to frames `first` to `stop`, which `span` holds.

        They are (n, n_channels, n_bands + 1), with the hum last.
        """


def meter_of(source: Source, scale: TableScale | None) -> Meter:
    return _Signal(source) if isinstance(source, RecordingSource) else _Table(source, scale)


def expected_coarse_bytes(source: Source) -> int:
    """What the group takes on disk, at most."""
    channels, bands = source.space.shape
    return len(meter_of(source, None).time) * (2 * channels * (bands + 1) + 8)


class _Signal:
    def __init__(self, source: RecordingSource) -> None:
        self._source, self._cells = source, Cells.of(source.recording, len(source.space.freqs))
        self.cell_s, self.time = self._cells.cell_s, source.recording.times(self._cells.middles)

    def measure(self, first: int, stop: int, span: Span, backend: Backend) -> NDArray:
        source, recording = self._source, self._source.recording
        segment = recording.segments[segment_of(source, first)]
        begin, last = source.samples(np.array([first, stop - 1])).tolist()
        end = min(last + source.step, segment.stop)

        def cells(smoothed: Smoothed, begin: int, end: int) -> NDArray:
            _, levels, hum = self._cells.measure(smoothed, segment, begin, end, backend)
            return np.concatenate([levels, hum[..., None]], axis=2)

        if source.step <= self._cells.slack and span.smoothed:
            return cells(span.smoothed, begin, end)
        # Frames this sparse do not reach all the samples between them.
        edges = np.linspace(begin, end, math.ceil((end - begin) / source.span_samples) + 1)
        return np.concatenate(
            [
                cells(Smoothed(recording, segment, *part, source.features), *part)
                for part in pairwise(edges.round().astype(int).tolist())
            ]
        )


class _Table:
    """A cell belongs to its first row. Without a `scale`, the rows are band amplitudes."""

    def __init__(self, source: Source, scale: TableScale | None) -> None:
        self._source, self._scale, rate = source, scale, source.frame_rate
        self._rows = rows = rows_a_cell(int(source.bounds[-1]), source.space.n_features, rate)
        self._firsts = np.concatenate([np.arange(*own, rows) for own in pairwise(source.bounds)])
        lengths = np.diff(self._firsts, append=source.bounds[-1])
        parts = slices(len(lengths), max(source.longest // rows, 1))
        starts = np.concatenate([source.axes(self._firsts[part])[0] for part in parts])
        self.cell_s, self.time = rows / rate, starts + (lengths - 1) / (2 * rate)

    def measure(self, first: int, stop: int, span: Span, backend: Backend) -> NDArray:
        source, shape = self._source, self._source.space.shape
        firsts = self._firsts[slice(*np.searchsorted(self._firsts, [first, stop]))]
        cells = np.full((len(firsts), shape[0], shape[1] + 1), np.nan, np.float16)
        if len(firsts):
            low, high = source.bounds[segment_of(source, first) :][:2].tolist()
            limits = np.column_stack([firsts, np.minimum(firsts + self._rows, high)]) - low
            means = cell_means(
                lambda rows: _rows(source, low + rows.start, min(low + rows.stop, high), backend),
                limits,
                source.frame_rate,
                self._scale,
            )
            cells[..., :-1] = means.reshape(-1, *shape)
        return cells


def _rows(source: Source, first: int, stop: int, backend: Backend) -> Rows:
    """A table's rows, with NaN throughout the invalid ones."""
    span, frames = source.span(first, stop), np.arange(first, stop)
    values = backend.to_host(span.amplitudes(frames, backend)).reshape(len(frames), -1)
    return np.where(span.valid(frames)[:, None], values, np.float32(np.nan))


def fit_scale(source: Source, backend: Backend) -> TableScale | None:
    """The scale of a table's columns, from rows all over it. Band amplitudes need none."""
    if source.space.freqs:
        return None
    edges = np.unique(np.linspace(0, source.bounds[-1], _SCALE_PIECES + 1).astype(int))
    most = int(np.clip(_SCALE_VALUES // _SCALE_PIECES // source.space.n_features, 2, 1000))
    parts = [_rows(source, a, min(b, a + most), backend) for a, b in pairwise(edges.tolist())]
    return TableScale.fit(np.concatenate(parts))


def scale_arrays(scale: TableScale | None) -> dict[str, tuple[tuple[str, ...], NDArray]]:
    parts = vars(scale) if scale else {}
    return {f"scale_{name}": (("column",), values) for name, values in parts.items()}


def load_scale(store: Folder) -> TableScale | None:
    """What `scale_arrays` gave to the group `store`."""
    if not store.exists("scale_floor/zarr.json"):
        return None
    return TableScale(*(read_array(store, f"scale_{n}") for n in ("floor", "centre", "spread")))


def coarse_files(
    pieces: Iterable[NDArray],
    time: Times,
    cell_s: float,
    shape: tuple[int, int],
    scale: TableScale | None,
    threads: int = 1,
) -> Files:
    """The group's files, from consecutive `pieces` (n, n_channels, n_bands + 1) of all cells."""
    n = len(time)
    rows = math.ceil(n / math.ceil(n * 2 * math.prod(shape) / _CHUNK_BYTES))
    dims, what = ("cell", "channel", "band"), "scaled values" if scale else "ln of microvolts"
    level = Variable(f"{COARSE}/level", dims, (n, *shape), "float16", rows, meaning=what)
    hum = Variable(f"{COARSE}/hum", dims[:2], (n, shape[0]), "float16", rows)
    yield from (level.metadata(), hum.metadata())

    def encode(item: tuple[int, NDArray]) -> Files:
        index, block = item
        return level.chunk(index, block[..., :-1]), hum.chunk(index, block[..., -1])

    for files in in_order(encode, enumerate(in_blocks(pieces, rows)), threads):
        yield from files
    yield from array_files(COARSE, time=(dims[:1], time), **scale_arrays(scale))
    yield group_file(COARSE, {"cell_s": cell_s})


def in_blocks(pieces: Iterable[NDArray], rows: int) -> Iterator[NDArray]:
    """The rows of `pieces`, `rows` at a time, and then the rest."""
    held: list[NDArray] = []
    n = 0
    for piece in pieces:
        held, n = [*held, piece], n + len(piece)
        if n >= rows:
            joined, whole = np.concatenate(held), n - n % rows
            yield from np.split(joined[:whole], whole // rows)
            held, n = [joined[whole:]], n - whole
    if n:
        yield np.concatenate(held)


class OnDisk:
    """A stored array whose rows are read as they are asked for."""

    def __init__(self, folder: Folder, path: str) -> None:
        variable = Variable.stored(folder, path)
        self.shape, self._rows = variable.shape, variable.rows
        self._chunk = lru_cache(8)(partial(variable.read, folder))

    def __getitem__(self, rows: slice) -> NDArray[np.float16]:
        first, stop, _ = rows.indices(self.shape[0])
        parts = [
            self._chunk(at // self._rows)[max(first - at, 0) : stop - at]
            for at in range(first - first % self._rows, stop, self._rows)
        ]
        return np.concatenate(parts) if parts else np.empty((0, *self.shape[1:]), np.float16)


def open_coarse(folder: Folder, threads: int = 1) -> Coarse | None:
    """The coarse amplitudes of the run in `folder`, if it has them."""
    if not (attrs := attributes(folder, COARSE)):
        return None
    levels, hum = (OnDisk(folder, f"{COARSE}/{name}") for name in ("level", "hum"))
    return Coarse(levels, read_array(folder, f"{COARSE}/time"), attrs["cell_s"], hum, threads)
