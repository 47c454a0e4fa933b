"""The stages that make a map: the training set, its layout, and the regions."""

from dataclasses import asdict
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.threads import in_parallel, slices
from gpukit.embedding import block_frames, complete, fit_layout, quotas, training_size
from gpukit.embedding.neighbors import neighborhood
from gpukit.engine.stages import Stages
from gpukit.errors import NoResult
from gpukit.methods.statemap import maps, novelty, replay, tasks
from gpukit.methods.statemap.maps import MAP
from gpukit.methods.statemap.marks import Marks, total, union, within
from gpukit.methods.statemap.presets import PRESETS
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.settings import OF_THE_CUT, OF_THE_RUN, OF_THE_STATES
from gpukit.methods.statemap.sources import Source, pieces
from gpukit.methods.statemap.summary import Slab, slabs
from gpukit.methods.statemap.tasks import MapJob
from gpukit.regions import Grid, cut, histogram
from gpukit.store.arrays import Variable, array_files, consolidate, group_file
from gpukit.store.records import Record, checksum, digest

_FEWEST_FRAMES = 10
# With fewer training frames a second, their shortlists cost more than an exact search.
_DENSE_A_SECOND = 10
# Most of these tasks read nothing, so one for each chunk would cost more than it does.
_MOST_SURVEYS = 256
# The graph and the descent share one bar.
_STEPS = 100


def expected_size(source: Source, n_valid: int, asked: int | None) -> int:
    """The size of the training set. Without a frame rate, there is no cap on frames a second."""
    seconds = n_valid / source.frame_rate
    size = training_size(n_valid, seconds, asked)
    return size if asked else int(min(size, PRESETS[source.settings.preset].most_training(seconds)))


def layout_threads(size: int, threads: int) -> int:
    """On a small map, t-SNE's threads spend longer waiting for each other than working."""
    return min(threads, max(size // 1000, 1))


def longest_block(source: Source, n_valid: int, size: int) -> int:
    """In frames. Where time is unknown, it is limited as at the highest usual frame rate."""
    return block_frames(n_valid, size, source.frame_rate if source.timed else 1000)


def _size(source: Source, invalid: NDArray[np.int64], asked: int | None) -> int:
    n_frames = int(source.bounds[-1])
    n_valid = n_frames - total(invalid)
    if n_valid < _FEWEST_FRAMES:
        raise NoResult(
            f"{source.describe()['sources'][0]} has {n_valid} valid frames of {n_frames}, and a "
            f"map needs {_FEWEST_FRAMES} at least. A frame is invalid where it is annotated bad, "
            "or where over a quarter of the channels are missing, flat or clipped. Withheld frames "
            "do not count either."
        )
    return expected_size(source, n_valid, asked)


def blocks_of(source: Source, invalid: NDArray[np.int64], size: int) -> list[tasks.TrainingBlock]:
    """The blocks that give `size` training frames, none from the runs `invalid` (n, 2)."""
    n_frames, lengths = int(source.bounds[-1]), np.diff(invalid)[:, 0]
    n_valid = n_frames - int(lengths.sum())
    longest = longest_block(source, n_valid, size)
    spans = np.array(list(pieces(source.bounds, 0, n_frames, longest)))
    lost = np.repeat(np.cumsum([0, *lengths]), 2)[1:]
    lost_before = np.interp(spans, [*invalid.ravel(), n_frames], lost).round().astype(np.int64)
    shares = quotas(np.diff(spans - lost_before)[:, 0], size)
    return [
        tasks.TrainingBlock(
            first, stop, quota, invalid[(invalid[:, 1] > first) & (invalid[:, 0] < stop)]
        )
        for (first, stop), quota in zip(spans.tolist(), shares.tolist(), strict=True)
        if quota
    ]


def _invalid_runs(run: Stages[MapJob]) -> NDArray[np.int64]:
    source, chunks = run.job.source, run.job.chunks
    length = chunks.frames * -(-len(chunks) // _MOST_SURVEYS)
    parts = slices(chunks.n_frames, length)
    keys = [digest(source.digest(), source.frame_rate, length)] * len(parts)
    found = run.run_tasks("survey", tasks.survey, keys, [p.stop - p.start for p in parts], parts)
    return np.array([span for part in found for span in part["invalid"]], np.int64).reshape(-1, 2)


def train(run: Stages[MapJob], todo: tasks.Measuring | None = None) -> Record:
    """Store the training set, from the blocks' draws. `todo` may be measured on the way."""
    job = run.job
    marks, later = Marks.of(job.source, job.settings), ("perplexity", "embedding", *OF_THE_CUT)
    key = run.job.key(job.source.digest(), *marks.key, without=(*later, *OF_THE_RUN))
    record = run.ledger.find("training", key)
    if record is None:
        invalid = _invalid_runs(run)
        size = _size(job.source, union(invalid, marks.withheld), job.settings.train_size)
        shares = marks.shares(invalid, job.chunks.n_frames, size)
        blocks = [block for share in shares for block in blocks_of(job.source, *share)]
        preset = PRESETS[job.settings.preset]
        whitening = preset.learn(run, key, shares)
        lengths = [block.stop - block.first for block in blocks]
        draw, n = preset.draw, len(job.chunks)
        if preset.stored_bytes(job.source, size):
            keys = [replay.key_of(job, key)] * n
            run.run_tasks(replay.MADE, replay.make, keys, job.chunks.lengths, [todo] * n)
            draw = partial(draw, stored=True)
        draws = run.run_tasks("draw", draw, [key] * len(blocks), lengths, blocks)
        with run.doing("training"):
            record = _pool(run, key, draws, whitening)
    return record


def _pool(run: Stages[MapJob], key: str, draws: list[Record], whitening: dict[str, str]) -> Record:
    frames = np.concatenate([record["frames"] for record in draws]).astype(np.int64)
    width = len(run.job.folder.read(*draws[0]["files"])) // 4 // len(draws[0]["frames"])
    training = np.empty((len(frames), width), np.float32)
    rows = np.split(training, np.cumsum([len(record["frames"]) for record in draws])[:-1])

    def load(at: int) -> None:
        content = run.job.folder.read(*draws[at]["files"])
        rows[at][:] = np.frombuffer(content, "<f4").reshape(rows[at].shape)

    in_parallel(load, range(len(draws)), run.threads)
    fill = complete(training, run.job.metric)
    variable = Variable.holding(f"{MAP}/training", ("train", "feature"), training)

    def store(index: int) -> tuple[str, str]:
        name, content = variable.chunk(index, training[index * variable.rows :][: variable.rows])
        run.job.folder.write(name, content)
        return name, checksum(content)

    stored = whitening | dict(in_parallel(store, range(variable.n_chunks), run.threads))
    small = array_files(MAP, frame=(("train",), frames), fill=(("feature",), fill))
    files = variable.metadata(), *small
    return run.ledger.commit("training", key, files, stored, size=len(frames))


def lay_out(run: Stages[MapJob], training: Record) -> Record:
    """Store the training frames' places."""
    job, settings = run.job, run.job.settings
    key = run.job.key(training["files"], without=(*OF_THE_CUT, *OF_THE_RUN))
    if record := run.ledger.find("layout", key):
        return record
    with run.doing("layout", _STEPS, unit="parts") as advance:
        told = 0

        def tell(share: float) -> None:
            nonlocal told
            before, told = told, max(told, round(share * _STEPS))
            advance(told - before)

        dense = training["size"] >= _DENSE_A_SECOND * job.chunks.n_frames / job.source.frame_rate
        points = fit_layout(
            maps.read_array(job.folder / MAP, "training"),
            settings.perplexity,
            settings.seed,
            job.backend,
            job.metric,
            umap=settings.embedding == "umap",
            threads=layout_threads(training["size"], run.threads),
            progress=tell,
            dense=dense,
            n_bands=job.source.space.shape[1],
        )
        files = array_files(MAP, points=(("train", "axis"), points))
        return run.ledger.commit("layout", key, files)


def cut_regions(run: Stages[MapJob], placed: str) -> Record:
    """Store the watershed of all the frames that were placed under the key `placed`."""
    job, settings = run.job, run.job.settings
    marks = Marks.of(job.source, settings)
    key = run.job.key(placed, *marks.key)
    if record := run.ledger.find("cut", key):
        return record
    with run.doing("cut", job.chunks.n_frames) as advance:
        # Re-embedding keeps every place within its neighbours' bounding box.
        grid = Grid.around(maps.read_array(job.folder / MAP, "points"))
        counts = np.zeros((grid.size, grid.size), np.int64)
        extra = marks.extra_weights(maps.read_array(job.folder / MAP, "frame"), job.chunks.n_frames)

        def count(first: int, slab: Slab) -> Slab:
            places = slab["embedding"]
            found = histogram(places, grid)
            for runs, weight in [(marks.withheld, -1), *extra]:
                if len(runs) and (own := within(runs, first + np.arange(len(places)))).any():
                    found += weight * histogram(places[own], grid)
            return {"counts": found, "frames": np.array(len(places))}

        for slab in slabs(job.folder / RESULT, ["embedding"], run.threads, count):
            counts += slab["counts"]
            advance(int(slab["frames"]))
        watershed = cut(counts, grid, sigma=settings.sigma, regions=settings.regions or 0)
        files, facts = maps.watershed_files(watershed)
        return run.ledger.commit("cut", key, files, **facts)


def layout_digest(training: Record, layout: Record) -> str:
    return digest(training["files"], layout["files"])


def seal(run: Stages[MapJob], key: str, training: Record, layout: Record, regions: Record) -> None:
    """Write the root of map.zarr, which makes it a map."""
    job = run.job
    files = training["files"] | layout["files"] | regions["files"]
    with run.doing("novelty"):
        threshold = novelty.fit_threshold(job, run.threads)
    attrs: maps.MapAttributes = {
        "format": maps.FORMAT,
        "format_version": maps.FORMAT_VERSION,
        "settings": job.settings.given(*OF_THE_RUN, *OF_THE_STATES),
        "space": asdict(job.source.space),
        "used": {
            "train_size": training["size"],
            "perplexity": neighborhood(training["size"], job.settings.perplexity)[1],
            "regions": regions["n_regions"],
            "sigma": regions["sigma"],
        },
        "grid": regions["grid"],
        "novelty_threshold": threshold,
        "layout": layout_digest(training, layout),
        "checksums": {name.removeprefix(f"{MAP}/"): found for name, found in files.items()},
    }
    root, content = group_file(MAP, {**attrs, "digest": digest(attrs)})
    job.folder.write(root, content)
    consolidate(job.folder, MAP)
    run.ledger.commit("map", key, stored=files | {root: checksum(job.folder.read(root))})
