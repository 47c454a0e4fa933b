"""The exported tables, each as columns by name. Those that grow with the recording are streams."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit import dynamics
from gpukit.methods.statemap.maps import load_watershed
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.summary import slabs
from gpukit.methods.statemap.summary_store import Summary
from gpukit.progress import stage
from gpukit.store.folder import Folder

Columns = dict[str, NDArray[Any]]
# The formats whose pauses MNE fills with zeros.
_FILLED = re.compile(r"\.(fif|fif\.gz|mff|mefd|ns[1-6])$", re.I)


def text(values: Any) -> NDArray[np.object_]:
    """A column of strings."""
    return np.array(list(values), object)


@dataclass(frozen=True)
class Tables:
    """The tables of the finished run in `folder`. Times and durations are in seconds."""

    folder: Folder
    summary: Summary

    @cached_property
    def stored(self) -> NDArray[np.float64]:
        """Seconds to each of the summary's parts, as MNE counts the samples of its file."""
        s = self.summary
        if s.stored is not None:
            return np.array(s.stored)
        # An older summary has only the pauses between its parts to go by.
        stored = np.array(s.parts[:, 3], np.float64)
        for at, (before, part) in enumerate(pairwise(s.parts), start=1):
            if before[2] == part[2] and not _FILLED.search(s.sources[int(part[2])]):
                stored[at] = stored[at - 1] + before[1]
        return stored

    def _slabs(self, title: str, names: list[str]) -> Iterator[Columns]:
        with stage(title, self.summary.n_frames, unit="frames") as advance:
            for slab in slabs(self.folder / RESULT, names):
                yield dict(slab)
                advance(len(slab["time"]))

    def frames(self) -> Iterator[Columns]:
        names = ["time", "embedding", "region", "segment", "source", "speed", "novelty"]
        for slab in self._slabs("Exporting frames", names):
            x, y = np.ascontiguousarray(slab.pop("embedding").T)
            yield {"time": slab.pop("time"), "region": slab.pop("region"), "x": x, "y": y, **slab}

    def visits(self) -> Iterator[Columns]:
        """Every run of valid frames in one region. There is at least one batch, perhaps empty."""
        times, first = np.empty(0), 0

        def chunks() -> Iterator[dynamics.Chunk]:
            nonlocal times, first
            for slab in self._slabs("Exporting visits", ["time", "region", "segment"]):
                times, first = slab["time"], first + len(times)
                yield slab["region"], slab["segment"]

        # A batch's first visit may have begun in an earlier slab; the others begin in this one.
        begun = self.summary.span[0]
        for runs in dynamics.visits(chunks()):
            onsets = np.concatenate([[begun], times[runs["first"][1:] - first]])
            begun = times[min(runs["first"][-1] + runs["length"][-1] - first, len(times) - 1)]
            valid = runs["state"] > 0
            runs, onsets = runs[valid], onsets[valid]
            yield {
                "region": runs["state"],
                "onset": onsets,
                "duration": runs["length"] / self.summary.frame_rate,
                "first_frame": runs["first"],
                "n_frames": runs["length"],
                "segment": runs["segment"].astype(np.int32),
                "source": self.summary.parts[self.summary.part_at(onsets), 2].astype(np.int32),
            }

    def regions(self) -> Columns:
        s, peaks = self.summary, load_watershed(self.folder).peaks
        return {
            "region": np.arange(1, s.n_regions + 1, dtype=np.int32),
            "n_frames": s.frames_in,
            "share": s.shares,
            "n_visits": s.visits_to,
            "mean_duration": s.mean_visit_s,
            "peak_x": peaks[:, 0],
            "peak_y": peaks[:, 1],
            "dominant_channel": text(channel for channel, _ in s.dominant),
            "anatomy": text(anatomy for _, anatomy in s.dominant),
            "raised_channel": text(channel for channel, _, _ in s.raised),
            "raised_freq": np.array([hz for _, hz, _ in s.raised]),
            "raised_ratio": np.array([ratio for _, _, ratio in s.raised]),
            "n_sampled": s.sampled_in,
        }

    def typical_visits(self) -> Columns:
        s = self.summary
        region, onsets = s.typical[:, 0], s.typical_time
        part = s.part_at(onsets)
        start, source = s.parts[part, 0], s.parts[part, 2]
        clocks = (s.clock_at(onset) for onset in onsets)
        return {
            "region": region,
            "rank": np.arange(len(region)) - np.searchsorted(region, region) + 1,
            "onset": onsets,
            "duration": s.typical[:, 2] / s.frame_rate,
            "clock": text(
                clock.isoformat(" ", "milliseconds") if clock else "" for clock in clocks
            ),
            "file": text(s.sources[int(n)] if s.sources else "" for n in source),
            "onset_in_file": (self.stored[part] + onsets - start).round(9),
        }

    def events(self) -> Columns:
        onset, duration, code = self.summary.events.T
        labels = text(self.summary.event_labels[int(n)] for n in code)
        return {"onset": onset, "duration": duration, "label": labels}

    def sources(self) -> Columns:
        names = self.summary.sources
        return {"source": np.arange(len(names), dtype=np.int32), "file": text(names)}

    def small(self) -> dict[str, Columns]:
        """The tables that are held whole, by name."""
        tables = (self.regions, self.typical_visits, self.events, self.sources)
        return {table.__name__: table() for table in tables}
