"""The work that is spread over workers. A task writes its own files, and then their record."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend, Metric
from gpukit.dynamics import speed
from gpukit.embedding import Audit, Placed, Placer, candidates, draw
from gpukit.engine.stages import Job
from gpukit.engine.workers import check_wanted, sibling_threads
from gpukit.methods.statemap.maps import MAP, load_watershed, read_array
from gpukit.methods.statemap.results import Chunks
from gpukit.methods.statemap.settings import OF_THE_STATES, Settings
from gpukit.methods.statemap.sources import (
    Frames,
    Source,
    Space,
    Span,
    host_frames,
    on_device,
    pieces,
    segment_of,
)
from gpukit.methods.statemap.states.cells import Meter, meter_of
from gpukit.progress import log
from gpukit.states import TableScale
from gpukit.store.folder import Folder
from gpukit.store.records import Record, digest

Spans = Iterator[tuple[Frames, Span]]

DRAWS = "records/draw"
# Each use of chance has a stream of its own, keyed by the seed and the block or chunk.
_STREAMS = ("draw", "sample", "audit")


@dataclass(eq=False)
class MapJob(Job):
    """Each process loads the map once, when it is needed."""

    source: Source
    settings: Settings
    chunks: Chunks

    @property
    def metric(self) -> Metric:
        return self.settings.metric

    def key(self, *upstream: object, without: Sequence[str] = ()) -> str:
        """A stage's key: what it builds on, and every setting but those known not to matter."""
        return digest(upstream, self.settings.given(*without, *OF_THE_STATES))

    def rng(self, stream: str, index: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, _STREAMS.index(stream), index])

    def sampled(self, index: int) -> Frames:
        """The frames of chunk `index` that keep their amplitudes."""
        return self.chunks.sampled(index, self.rng("sample", index))

    def pieces(self, first: int, stop: int) -> Iterator[Frames]:
        """Frames `first` to `stop`, in the pieces that are read one at a time."""
        for begin, end in pieces(self.source.bounds, first, stop, self.source.longest):
            check_wanted()
            yield np.arange(begin, end)

    def spans(self, first: int, stop: int) -> Spans:
        for frames in self.pieces(first, stop):
            yield frames, self.source.span(int(frames[0]), int(frames[-1]) + 1)


@dataclass(frozen=True)
class TrainingBlock:
    """Frames `first` to `stop` give `quota` training frames. `invalid` (n, 2) lists their gaps."""

    first: int
    stop: int
    quota: int
    invalid: NDArray[np.int64]


def survey(job: MapJob, index: int, key: str, part: slice) -> Record:
    """Find the runs of invalid frames in `part`. Only what is in doubt is read."""
    runs = []
    for first, stop in pieces(job.source.bounds, part.start, part.stop, job.source.longest):
        check_wanted()
        if not job.source.surely_valid(first, stop):
            valid = job.source.span(first, stop).valid(np.arange(first, stop))
            edges = np.flatnonzero(np.diff(valid, prepend=True, append=True))
            runs += (first + edges).reshape(-1, 2).tolist()
    return job.commit(f"survey/{index}", key, invalid=runs)


def draw_block(job: MapJob, index: int, key: str, block: TrainingBlock) -> Record:
    """Draw a block's training frames."""
    valid = np.ones(block.stop - block.first, bool)
    for begin, end in np.maximum(block.invalid - block.first, 0):
        valid[begin:end] = False
    rng, backend = job.rng("draw", index), job.backend
    chosen = candidates(block.first + np.flatnonzero(valid), block.quota, rng)
    frames = np.empty((len(chosen), job.source.space.n_features), np.float32)
    for begin, end in pieces(job.source.bounds, block.first, block.stop, job.source.longest):
        rows = slice(*np.searchsorted(chosen, [begin, end]))
        if rows.stop > rows.start:
            check_wanted()
            frames[rows] = host_frames(job.source.span(begin, end), chosen[rows], backend)
    drawn = backend.admitted(lambda: draw(frames, block.quota, deepcopy(rng), backend, job.metric))
    files = [(f"{DRAWS}/{index}.f32", frames[drawn].astype("<f4").tobytes())]
    return job.commit(f"draw/{index}", key, files, frames=chosen[drawn])


def load_placer(job: MapJob) -> tuple[Placer, NDArray[np.float32]]:
    """The search on the map in the job's folder, and the features' training mean."""
    job.require_folder()
    return placer_of(job.folder / MAP, job.settings, job.source.space, job.backend)


def placer_of(
    store: Folder, settings: Settings, space: Space, backend: Backend
) -> tuple[Placer, NDArray[np.float32]]:
    """The same for the map in `store`."""
    training, points, fill = (read_array(store, name) for name in ("training", "points", "fill"))
    placer = Placer(
        training,
        points,
        settings.perplexity,
        backend,
        settings.metric,
        space.shape[1],
        sibling_threads(),
    )
    log.info(f"Loaded the map's {len(points):,} training frames.")
    return placer, fill


def place_frames(
    job: MapJob,
    index: int,
    sampled: Frames,
    load: Callable[[MapJob], tuple[Placer, NDArray[np.float32]]] = load_placer,
    beside: Callable[[int, int, Span], object] = lambda first, stop, span: None,
    spans: Spans | None = None,
) -> tuple[Placed, NDArray[np.float32], Counter[str]]:
    """Re-embed a chunk. Also gives the amplitudes at `sampled`, and counts of masked frames.

    `beside` is called with each span and its frames' limits while its transform is on the device,
    and again if the device has to begin anew. `spans` may stand in for the source's.
    """
    first, stop = job.chunks.span(index)
    backend, rng = job.backend, job.rng("audit", index)
    embedding = np.full((stop - first, 2), np.nan, np.float32)
    novelty = np.full(stop - first, np.nan, np.float32)
    amplitudes = np.full((len(sampled), *job.chunks.shape), np.nan, np.float32)
    audit, masked = Audit(), Counter[str]()

    def place_span(span: Span, frames: Frames, state: Mapping[str, object]) -> Placed | None:
        beside(int(frames[0]), int(frames[-1]) + 1, span)
        if not len(valid := frames[span.valid(frames)]):
            return None
        rng.bit_generator.state = state  # A second attempt audits the same frames.
        if (kept := np.isin(sampled, valid, kind="table")).any():
            amplitudes[kept] = backend.to_host(span.amplitudes(sampled[kept], backend))
        placer, fill = job.once(f"placer {id(backend)}", lambda: load(job))
        return placer.place(
            lambda rows: span.frames(valid[rows], backend, fill),
            len(valid),
            rng,
            exact=job.settings.exact,
            check=check_wanted,
        )

    for frames, span in spans or job.spans(first, stop):
        masked.update(span.masked(frames))
        work = partial(place_span, span, frames, rng.bit_generator.state)
        if placed := on_device(span, backend, work):
            rows = frames[span.valid(frames)] - first
            embedding[rows], novelty[rows] = placed.places, placed.novelty
            audit += placed.audit
    return Placed(embedding, novelty, audit), amplitudes, masked


@dataclass(frozen=True)
class Measuring:
    """The key of a run's coarse amplitudes, and the scale of a table's columns."""

    key: str
    scale: TableScale | None


def meter_for(job: MapJob, todo: Measuring) -> Meter:
    return job.once("meter", lambda: meter_of(job.source, todo.scale))


def measure(job: MapJob, index: int, key: str, todo: Measuring) -> Record:
    """Store the coarse amplitudes of a chunk that was placed without them."""
    meter, found = meter_for(job, todo), []
    for frames, span in job.spans(*job.chunks.span(index)):
        work = partial(meter.measure, int(frames[0]), int(frames[-1]) + 1, span, job.backend)
        found.append(on_device(span, job.backend, work))
    return keep_cells(job, index, key, found)


def keep_cells(job: MapJob, index: int, key: str, found: list[NDArray]) -> Record:
    content = np.concatenate(found).astype("<f2").tobytes()
    return job.commit(f"cells/{index}", key, [(f"records/cells/{index}.f16", content)])


def place(
    job: MapJob, index: int, key: str, todo: Measuring | None = None, spans: Spans | None = None
) -> Record:
    """Place a chunk's frames on the map, keep the amplitudes of a few, and measure its cells."""
    sampled, found = job.sampled(index), {}

    def measure_span(first: int, stop: int, span: Span) -> None:
        if todo:
            found[first] = meter_for(job, todo).measure(first, stop, span, job.backend)

    placed, amplitudes, masked = place_frames(job, index, sampled, beside=measure_span, spans=spans)
    if todo:
        keep_cells(job, index, todo.key, list(found.values()))
    embedding, novelty = placed.places, placed.novelty
    frames = np.arange(*job.chunks.span(index))
    time, source = job.source.axes(frames)
    segment = segment_of(job.source, frames)
    files = job.chunks.sample_files(index, sampled, amplitudes) + job.chunks.files(
        index, time=time, segment=segment, source=source, novelty=novelty, embedding=embedding
    )
    facts = {"audit": asdict(placed.audit), "masked": masked, "backend": job.backend.name}
    return job.commit(f"place/{index}", key, files, valid=np.isfinite(novelty).sum(), **facts)


def label(job: MapJob, index: int, key: str) -> Record:
    """Give a chunk's places their regions and speeds."""
    first, stop = job.chunks.span(index)
    stored = job.chunks.variable("embedding")
    before = stored.read(job.folder, index - 1)[-1:] if index else np.full((1, 2), np.nan, "f4")
    places = np.concatenate([before, stored.read(job.folder, index)])
    segment = segment_of(job.source, np.arange(first - 1, stop))
    files = job.chunks.files(
        index,
        speed=speed(places, job.source.frame_rate, segment)[1:],
        region=job.once("watershed", lambda: load_watershed(job.folder)).region_of(places[1:]),
    )
    return job.commit(f"label/{index}", key, files)
