"""Steps S10 to S13 over a run's stored frames, in two passes and bounded memory."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit import dynamics
from gpukit.methods.statemap import summary_signal
from gpukit.methods.statemap.maps import load_watershed, read_array
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.summary_store import Summary
from gpukit.recording import Recording
from gpukit.regions import (
    Watershed,
    density_of,
    dominant_channels,
    histogram,
    mean_amplitudes,
    most_raised,
)
from gpukit.store.arrays import Variable, attributes
from gpukit.store.folder import Folder

_AMPLITUDE = "sample/amplitude"
_SLAB_VALUES = 1 << 18
_TRACK_FRAMES = 100_000
_TYPICAL = 5
_APART_S = 2.0
_TRACES = 5
_TRACED_VISITS = 3
# With many regions fewer visits get a trace, so that the page stays small.
_MOST_EXCERPTS = 200

Slab = dict[str, NDArray[Any]]


def slabs(result: Folder, names: Sequence[str]) -> Iterator[Slab]:
    """The variables `names` of a store, some whole chunks at a time.

    The next slab is read while this one is worked on.
    """
    variables = {name: Variable.stored(result, name) for name in names}
    lead = variables[names[0]]
    per_chunk = lead.rows * math.prod(lead.shape[1:])
    step = max(_SLAB_VALUES // per_chunk, 1)

    def read(first: int) -> Slab:
        indices = range(first, min(first + step, lead.n_chunks))
        return {
            name: np.concatenate([variable.read(result, index) for index in indices])
            for name, variable in variables.items()
        }

    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(read, 0)
        for first in range(0, lead.n_chunks, step):
            slab = coming.result()
            if first + step < lead.n_chunks:
                coming = pool.submit(read, first + step)
            yield slab


def times_of(result: Folder, frames: NDArray[np.integer]) -> NDArray[np.float64]:
    """The times of a few `frames`, in seconds."""
    time = Variable.stored(result, "time")
    chunks, rows = np.divmod(frames, time.rows)
    found = np.empty(len(frames))
    for index in np.unique(chunks):
        found[chunks == index] = time.read(result, index)[rows[chunks == index]]
    return found


class _Tally:
    """What the first pass gathers from the frames, beside the transitions."""

    def __init__(self, watershed: Watershed, n_frames: int, sampled: NDArray[np.int64]) -> None:
        self.grid = watershed.grid
        self.counts = np.zeros(watershed.labels.shape, np.int64)
        self.speeds = dynamics.SpeedHistogram()
        self.stride = -(-n_frames // _TRACK_FRAMES)
        self.track: dict[str, list[NDArray[Any]]] = {"time": [], "region": [], "embedding": []}
        self.sampled, self.sampled_regions = sampled, np.zeros(len(sampled), np.int32)
        self.n_frames = self.n_segments = 0
        self.last_time = 0.0

    def add(self, slab: Slab) -> None:
        first, region = self.n_frames, slab["region"]
        self.counts += histogram(slab["embedding"], self.grid)
        self.speeds.add(slab["speed"])
        for name, parts in self.track.items():
            parts.append(slab[name][-first % self.stride :: self.stride].copy())
        here = (self.sampled >= first) & (self.sampled < first + len(region))
        self.sampled_regions[here] = region[self.sampled[here] - first]
        self.n_frames += len(region)
        self.n_segments, self.last_time = int(slab["segment"][-1]) + 1, float(slab["time"][-1])


def summarise(
    folder: str | os.PathLike[str] | Folder,
    recording: Recording | None,
    *,
    seed: int = 0,
    progress: Callable[[int], Any] | None = None,
) -> Summary:
    """Write the group result.zarr/summary of a run whose frames all have their regions.

    Parameters
    ----------
    recording : Recording or None
        With the result's channels. None if the frames were the user's own features.
    seed : int
        For the simulated Markov chains and the draw of typical visits.
    progress : callable, optional
        Told of frames as they are done; in all, of as many as the run has.
    """
    folder = Folder(folder)
    result, attrs = folder / RESULT, attributes(folder, RESULT)
    watershed = load_watershed(folder)
    n_regions, rate = watershed.n_regions, float(attrs["frame_rate"])
    n_frames = Variable.stored(result, "region").shape[0]
    tally = _Tally(watershed, n_frames, read_array(result, "sample/frame"))
    typical = dynamics.TypicalVisits(n_regions, seed)
    frames = dynamics.MemoryCounter(n_regions, seed=seed)
    collapsed = dynamics.MemoryCounter(n_regions, seed=seed)

    def chunks(first_pass: bool) -> Iterator[dynamics.Chunk]:
        more = ["time", "embedding", "speed"] if first_pass else []
        for slab in slabs(result, ["region", "segment", *more]):
            chunk = slab["region"], slab["segment"]
            if first_pass:
                frames.count(*chunk)
                tally.add(slab)
            else:
                frames.simulate(*chunk)
            yield chunk
            if progress:
                progress((len(chunk[0]) + first_pass) // 2)

    collapse = dynamics.Collapser()
    for runs in dynamics.visits(chunks(first_pass=True)):
        typical.add(runs)
        collapsed.count(*collapse(runs))
    for chunk in dynamics.collapse(chunks(first_pass=False)):
        collapsed.simulate(*chunk)

    track = {name: np.concatenate(parts) for name, parts in tally.track.items()}
    span = [float(track["time"][0]), tally.last_time + 1 / rate]
    channels = list(attrs["channels"])
    profiles = _profiles(result, tally.sampled_regions, n_regions)
    summary = Summary(
        frame_rate=rate,
        timed=bool(attrs.get("timed", True)),
        n_frames=tally.n_frames,
        n_segments=tally.n_segments,
        span=span,
        sources=list(attrs["sources"]),
        channels=channels,
        freqs=list(attrs["freqs"]),
        density=density_of(tally.counts, watershed.grid, watershed.sigma),
        frames_in=typical.n_frames,
        visits_to=typical.n_visits,
        speed_counts=tally.speeds.counts,
        speed_zeros=tally.speeds.zeros,
        frames=frames.result(),
        collapsed=collapsed.result(),
        stride=tally.stride,
        track_time=track["time"],
        track_region=track["region"],
        track_place=track["embedding"],
        **profiles,
        **_visits(typical, result, rate, recording, profiles),
        **summary_signal.described(recording, len(channels), span),
        **summary_signal.opening(recording),
    )
    summary.save(folder)
    return summary


def _profiles(result: Folder, regions: NDArray[np.int32], n_regions: int) -> dict[str, Any]:
    """S10, from the stored sample of amplitudes and the `regions` of its frames."""

    def parts() -> Iterator[tuple[NDArray[np.int32], NDArray[np.float32]]]:
        first = 0
        for slab in slabs(result, [_AMPLITUDE]):
            yield regions[first : first + len(slab[_AMPLITUDE])], slab[_AMPLITUDE]
            first += len(slab[_AMPLITUDE])

    _, n_channels, n_freqs = Variable.stored(result, _AMPLITUDE).shape
    profiles = mean_amplitudes(parts(), (n_regions, n_channels, n_freqs))
    sampled = np.bincount(regions, minlength=n_regions + 1)[1:]
    weights = sampled[:, None, None] * np.isfinite(profiles)
    with np.errstate(invalid="ignore"):
        baseline = (np.nan_to_num(profiles) * weights).sum(axis=0) / weights.sum(axis=0)
    return {"profiles": profiles, "sampled_in": sampled, "baseline": baseline.astype(np.float32)}


def _visits(
    typical: dynamics.TypicalVisits,
    result: Folder,
    rate: float,
    recording: Recording | None,
    profiles: dict[str, Any],
) -> dict[str, Any]:
    """Each region's typical visits, and the signal about the first few."""
    n_regions = len(typical.n_visits)
    found = [typical.of(region, _TYPICAL, _APART_S * rate) for region in range(1, n_regions + 1)]
    visits = np.concatenate(found)
    times = times_of(result, visits["first"])

    ratios = most_raised(profiles["profiles"], profiles["baseline"])[0]
    ratios[np.arange(n_regions), dominant_channels(profiles["profiles"]).clip(0)] = np.inf
    traced = np.argsort(-ratios, axis=1, kind="stable")[:, :_TRACES]
    rank = np.concatenate([np.arange(len(own)) for own in found])
    priority = np.lexsort((-typical.n_frames[visits["state"] - 1], rank))
    wanted = np.sort(
        priority[rank[priority] < _TRACED_VISITS][: _MOST_EXCERPTS if recording else 0]
    )
    middles = times[wanted] + (visits["length"][wanted] - 1) / 2 / rate
    axes, points = summary_signal.excerpts(recording, traced[visits["state"][wanted] - 1], middles)
    return {
        "typical": np.column_stack([visits["state"], visits["first"], visits["length"]]),
        "typical_time": times,
        "traced": traced,
        "excerpt_of": wanted,
        "excerpt_axis": axes,
        "excerpts": points,
    }
