"""Profiles, speeds, transitions and memory of a run's stored frames, in two passes."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit import dynamics
from gpukit.backends.threads import in_order, meanwhile, one_blas_thread
from gpukit.dynamics.sequences import Chunk, gathered
from gpukit.methods.statemap.maps import load_watershed, read_array
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.summary_store import Summary, counted_lags
from gpukit.recording import Electrode, Part, Recording
from gpukit.regions import density_of, histogram, mean_amplitudes
from gpukit.regions.profiles import overall_mean, ranked_channels
from gpukit.signal import traces
from gpukit.store.arrays import Variable, attributes
from gpukit.store.folder import Folder

_SLAB_VALUES = 1 << 19
# More threads would only wait for the one that takes their slabs in order.
_MOST_THREADS = 8
_TRACK_FRAMES = 100_000
_TRACKED = ("time", "region", "embedding")
_TYPICAL = 5
_APART_S = 2.0
_TRACES = 5
_TRACED_VISITS = 3
# With many regions fewer visits get a trace, so that the page stays small.
_MOST_EXCERPTS = 200

Slab = dict[str, np.ndarray]


def slabs(
    result: Folder,
    names: Sequence[str],
    threads: int = 2,
    reduce: Callable[[int, Slab], Slab] = lambda first, slab: slab,
) -> Iterator[Slab]:
    """The variables `names` of a store, some whole chunks at a time.

    The next slabs are read in `threads` while this one is worked on. There each also goes through
    `reduce`, with the number of its first row.
    """
    variables = {name: Variable.stored(result, name) for name in names}
    lead = variables[names[0]]
    per_chunk = lead.rows * math.prod(lead.shape[1:])
    step = max(_SLAB_VALUES // per_chunk, 1)

    def read(first: int) -> Slab:
        indices = range(first, min(first + step, lead.n_chunks))
        slab = {
            name: np.concatenate([variable.read(result, index) for index in indices])
            for name, variable in variables.items()
        }
        return reduce(first * lead.rows, slab)

    yield from in_order(read, range(0, lead.n_chunks, step), min(threads, _MOST_THREADS))


def values_at(result: Folder, name: str, frames: NDArray[np.integer]) -> np.ndarray:
    """The variable `name` at a few `frames`."""
    variable = Variable.stored(result, name)
    chunks, rows = np.divmod(frames, variable.rows)
    found = np.empty((len(frames), *variable.shape[1:]), variable.dtype)
    for index in np.unique(chunks):
        found[chunks == index] = variable.read(result, index)[rows[chunks == index]]
    return found


def summarise(
    folder: str | os.PathLike[str] | Folder,
    recording: Recording | None,
    *,
    seed: int = 0,
    threads: int = 1,
    progress: Callable[[int], object] = lambda frames: None,
) -> Summary:
    """Write the group result.zarr/summary of a run whose frames all have their regions.

    Parameters
    ----------
    recording : Recording or None
        With the result's channels. None if the frames were the user's own features.
    seed : int
        For the simulated Markov chains and the draw of typical visits.
    threads : int
        The result does not depend on it.
    progress : callable, optional
        Told of frames as they are done; in all, of as many as the run has.
    """
    folder = Folder(folder)
    result, attrs = folder / RESULT, attributes(folder, RESULT)
    watershed = load_watershed(folder)
    n_regions, rate = watershed.n_regions, float(attrs["frame_rate"])
    n_frames = Variable.stored(result, "region").shape[0]
    stride, sampled = -(-n_frames // _TRACK_FRAMES), read_array(result, "sample/frame")
    pixels, speeds = np.zeros(watershed.labels.shape, np.int64), dynamics.SpeedHistogram()
    track: list[list[np.ndarray]] = []
    typical = dynamics.TypicalVisits(n_regions, seed)
    lags = counted_lags(n_regions)
    threads = min(threads, _MOST_THREADS)
    frames, collapsed = (
        dynamics.MemoryCounter(n_regions, lags, seed=seed, threads=threads) for _ in range(2)
    )

    def reduce(first: int, slab: Slab) -> Slab:
        kept = slice(-first % stride, None, stride)
        low, high = np.searchsorted(sampled, [first, first + len(slab["region"])])
        rates = dynamics.SpeedHistogram().add(slab["speed"])
        return {
            **{name: slab[name] for name in ("region", "segment")},
            **{f"track_{name}": slab[name][kept].copy() for name in _TRACKED},
            "pixels": histogram(slab["embedding"], watershed.grid),
            "speeds": np.append(rates.counts, rates.zeros),
            "sampled": slab["region"][sampled[low:high] - first],
        }

    def first_pass() -> Iterator[Chunk]:
        for slab in slabs(result, [*_TRACKED, "segment", "speed"], threads, reduce):
            pixels[:] += slab["pixels"]
            speeds.counts += slab["speeds"][:-1]
            speeds.zeros += int(slab["speeds"][-1])
            track.append([slab[name] for name in (*(f"track_{n}" for n in _TRACKED), "sampled")])
            yield slab["region"], slab["segment"]
            progress((len(slab["region"]) + 1) // 2)

    def second_pass() -> Iterator[Chunk]:
        for slab in slabs(result, ["region", "segment"], threads):
            yield slab["region"], slab["segment"]
            progress(len(slab["region"]) // 2)

    collapse = dynamics.Collapser()
    for runs in dynamics.visits(_through(frames.count, first_pass())):
        typical.add(runs)
        collapsed.count(*collapse(runs))
    time, region, place, sampled_regions = map(np.concatenate, zip(*track, strict=True))
    last = np.array([n_frames - 1])
    span = [float(time[0]), float(values_at(result, "time", last)[0]) + 1 / rate]
    sampled_in = np.bincount(sampled_regions, minlength=n_regions + 1)[1:]

    found = [typical.of(number + 1, _TYPICAL, _APART_S * rate) for number in range(n_regions)]
    visits, rank = np.concatenate(found), np.concatenate([np.arange(len(own)) for own in found])
    onsets = values_at(result, "time", visits["first"])
    priority = np.lexsort((-typical.n_frames[visits["state"] - 1], rank))
    drawn = np.sort(priority[rank[priority] < _TRACED_VISITS][: _MOST_EXCERPTS if recording else 0])
    middles = onsets[drawn] + (visits["length"][drawn] - 1) / 2 / rate

    def of_the_signal() -> dict[str, Any]:
        profiles = _profiles(result, sampled_regions, n_regions)
        baseline = overall_mean(profiles, sampled_in)
        traced = ranked_channels(profiles, baseline)[:, :_TRACES]
        rows = traced[visits["state"][drawn] - 1]
        axes, excerpts = traces.excerpts(recording, rows, middles, max(threads - 1, 1))
        shown = {"traced": traced, "excerpt_axis": axes, "excerpts": excerpts}
        return {"profiles": profiles, "baseline": baseline, **shown}

    with one_blas_thread(), meanwhile(of_the_signal, threads) as shown:
        for chunk in dynamics.collapse(_through(frames.simulate, second_pass())):
            collapsed.simulate(*chunk)
        memories = {"frames": frames.result(), "collapsed": collapsed.result()}
        finished: dict[str, Any] = {**memories, **traces.opening(recording), **shown()}

    known = recording.electrodes if recording else {}
    names = recording.channels if recording else attrs["channels"]
    electrodes = [known.get(name, Electrode()) for name in names]
    events = recording.events if recording else ()
    codes = {label: n for n, label in enumerate(dict.fromkeys(event.label for event in events))}
    parts = recording.parts if recording else [Part(span[0], span[1] - span[0], 0, None, 0.0)]
    summary = Summary(
        frame_rate=rate,
        timed=bool(attrs.get("timed", True)),
        n_frames=n_frames,
        n_segments=int(values_at(result, "segment", last)[0]) + 1,
        span=span,
        sources=list(attrs["sources"]),
        channels=list(attrs["channels"]),
        freqs=list(attrs["freqs"]),
        anatomy=[electrode.anatomy or "" for electrode in electrodes],
        positions=np.array([e.position or (np.nan,) * 3 for e in electrodes], float),
        parts=np.array([(p.start, p.duration, p.source, p.offset) for p in parts], float),
        clocks=[part.clock.isoformat() if part.clock else None for part in parts],
        stored=[part.stored for part in parts] if recording else [0.0],
        events=np.array([(e.onset, e.duration, codes[e.label]) for e in events]).reshape(-1, 3),
        event_labels=list(codes),
        density=density_of(pixels, watershed.grid, watershed.sigma),
        frames_in=typical.n_frames,
        visits_to=typical.n_visits,
        sampled_in=sampled_in,
        speed_counts=speeds.counts,
        speed_zeros=speeds.zeros,
        stride=stride,
        track_time=time,
        track_region=region,
        track_place=place,
        typical=np.column_stack([visits["state"], visits["first"], visits["length"]]),
        typical_time=onsets,
        excerpt_of=drawn,
        **finished,
    )
    summary.save(folder)
    return summary


def _through(count: Callable[..., None], chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """`chunks`, after `count` has had them. It gets two at a time, to be worth its threads."""
    for chunk in gathered(chunks, 3 * _SLAB_VALUES // 2):
        count(*chunk)
        yield chunk


def _profiles(result: Folder, regions: NDArray[np.int32], n_regions: int) -> NDArray[np.float32]:
    """From the stored sample of amplitudes, and the `regions` of its frames."""
    sample = Variable.stored(result, "sample/amplitude")
    chunks = (
        (regions[n * sample.rows :][: sample.rows], sample.read(result, n))
        for n in range(sample.n_chunks)
    )
    return mean_amplitudes(chunks, (n_regions, sample.shape[1], sample.shape[2]))
