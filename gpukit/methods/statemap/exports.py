"""What a state map exports. The tables that grow with the recording are streams."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpukit import dynamics
from gpukit.dynamics.sequences import VISIT
from gpukit.errors import InputError
from gpukit.export import matlab
from gpukit.export.annotations import Visits, write_annotations
from gpukit.export.clips import MARGIN_S, Video
from gpukit.export.tables import Coded, Columns, Tables, text, write_tables
from gpukit.methods.statemap.maps import load_watershed
from gpukit.methods.statemap.results import RESULT, require_finished
from gpukit.methods.statemap.review import MARKS, marks_of
from gpukit.methods.statemap.states import tables as state_tables
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.methods.statemap.summary import slabs, values_at
from gpukit.methods.statemap.summary_store import Summary
from gpukit.progress import stage
from gpukit.store.folder import Folder

# The formats whose pauses MNE fills with zeros.
_FILLED = re.compile(r"\.(fif|fif\.gz|mff|mefd|ns[1-6])$", re.I)
_CLIPS = 3


class MapExports:
    """The tables of the finished run in `folder`. Times and durations are in seconds."""

    def __init__(self, folder: Folder) -> None:
        require_finished(folder)
        self.folder, self.summary = folder, Summary.load(folder)
        self.states, self.marks = RunStates.open(folder), marks_of(folder)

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
        names += ["state", "state_probability"] if self.states else []
        for slab in self._slabs("Exporting frames", names):
            x, y = np.ascontiguousarray(slab.pop("embedding").T)
            yield {"time": slab.pop("time"), "region": slab.pop("region"), "x": x, "y": y, **slab}

    def named_frames(self) -> Iterator[Columns]:
        """`frames`, with the name of each one's state. It is empty for one that is dropped."""
        for columns in self.frames():
            if self.states:
                naming = self.states.naming
                columns["state_name"] = Coded(["", *naming.labels], naming.merge(columns["state"]))
            yield columns

    def of_states(self) -> dict[str, Columns]:
        return state_tables.tables(self.states) if self.states else {}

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

    def marked(self) -> dict[str, Columns]:
        """The viewer's marks, as ``--events`` takes them: in seconds, and by the clock."""
        marks = {
            "onset": np.array([mark.start for mark in self.marks], float),
            "duration": np.array([mark.duration for mark in self.marks], float),
            "label": text(mark.label for mark in self.marks),
        }
        clocks = [self.summary.clock_at(mark.start) for mark in self.marks]
        stamps = text(clock.isoformat(" ", "milliseconds") for clock in clocks if clock)
        by_clock = {"marks_by_clock": marks | {"onset": stamps}} if all(self.summary.clocks) else {}
        # Once there have been marks, an empty table replaces that of an earlier export.
        return {"marks": marks, **by_clock} if self.folder.exists(MARKS) else {}

    def write_review(self, folder: Path) -> None:
        """The marks as tables, and they and the states as annotations."""
        if not (edited := self.annotated()[1:]):
            raise InputError("There is nothing to export yet: mark a stretch first.")
        write_tables({name: [columns] for name, columns in self.marked().items()}, "csv", folder)
        write_annotations(edited, folder)

    def tables(self) -> Tables:
        names = self.summary.sources
        return {
            "frames": self.named_frames(),
            "visits": self.visits(),
            "regions": [self.regions()],
            "typical_visits": [self.typical_visits()],
            "events": [self.events()],
            "sources": [{"source": np.arange(len(names), dtype=np.int32), "file": text(names)}],
            **{name: [columns] for name, columns in (self.of_states() | self.marked()).items()},
        }

    def annotated(self) -> list[Visits]:
        """The visits to regions and to states, and the marks."""
        s = self.summary
        where = s.sources, np.c_[s.parts[:, :3], self.stored]
        regions = [f"region_{n + 1}" for n in range(s.n_regions)]
        found = [Visits("region", self.visits(), regions, *where)]
        if self.states:
            bouts = self.states.bouts()
            batch = {
                "onset": bouts["start"],
                "duration": bouts["duration"],
                "state": bouts["state"],
            }
            found.append(Visits("state", [batch], self.states.naming.labels, *where))
        if marks := self.marked().get("marks"):
            labels, codes = np.unique(marks["label"], return_inverse=True)
            found.append(Visits("mark", [marks | {"mark": codes + 1}], labels.tolist(), *where))
        return found

    def write_mat(self, folder: Path) -> None:
        s = self.summary
        matlab.require_room("time", 8 * s.n_frames)
        arrays = {"frame_rate": s.frame_rate, "freqs": np.array(s.freqs), "profiles": s.profiles}
        arrays |= {"channels": text(s.channels), "sources": text(s.sources)}
        small = {"region": self.regions(), "typical": self.typical_visits(), "event": self.events()}
        arrays |= {f"{prefix}_{n}": v for prefix, own in small.items() for n, v in own.items()}
        del arrays["region_region"]
        for table, own in self.of_states().items():
            arrays |= {f"{table}_{name}": values for name, values in own.items()}
        with (folder / "result.mat").open("wb") as file:
            matlab.write_arrays(file, arrays)
            matlab.write_columns(file, "", s.n_frames, self.frames())
            matlab.write_columns(file, "visit_", int(s.visits_to.sum()), self.visits())

    def filmed(self, video: Video, regions: Sequence[int]) -> Columns:
        """Typical visits to `regions`, or to all, among those that begin during `video`."""
        s, start, stop = self.summary, video.offset, video.offset + video.length
        if unknown := [n for n in regions if n not in range(1, s.n_regions + 1)]:
            raise InputError(f"The regions are 1 to {s.n_regions}; got {unknown[0]}.")
        if start <= s.span[0] and stop >= s.span[1]:
            region, first, length = s.typical[self.typical_visits()["rank"] <= _CLIPS].T
        else:
            typical, apart = dynamics.TypicalVisits(s.n_regions), MARGIN_S * s.frame_rate
            for visits in self.visits():
                runs = np.zeros(len(visits["onset"]), VISIT)
                runs["state"], runs["first"] = visits["region"], visits["first_frame"]
                runs["length"] = visits["n_frames"]
                typical.add(runs[(visits["onset"] >= start) & (visits["onset"] < stop - 1)])
            runs = np.concatenate([typical.of(n + 1, _CLIPS, apart) for n in range(s.n_regions)])
            region, first, length = runs["state"], runs["first"], runs["length"]
        if not (kept := np.isin(region, regions or region)).any():
            raise InputError(
                f"{video.path.name} covers {start:g} to {stop:g} s of a recording that runs from "
                f"{s.span[0]:g} to {s.span[1]:g} s, and holds no visit that was asked for. "
                "Check the offset."
            )
        onset = values_at(self.folder / RESULT, "time", first[kept])
        return {"region": region[kept], "onset": onset, "duration": length[kept] / s.frame_rate}
