"""The group result.zarr/summary: all that the report shows, in a size that is bounded."""

from dataclasses import dataclass, fields
from datetime import datetime, timedelta
from functools import cached_property
from itertools import chain
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from gpukit.dynamics import Memory, SpeedHistogram
from gpukit.dynamics.markov import default_lags
from gpukit.errors import InputError
from gpukit.methods.statemap.maps import read_array
from gpukit.regions import dominant_channels, most_raised
from gpukit.store.arrays import array_files, attributes, group_file
from gpukit.store.folder import Folder
from gpukit.store.versions import require_version

FORMAT_VERSION = 1
_GROUP = "result.zarr/summary"
# The summary holds six sets of transition matrices at once, each of 34 MB at most.
_MOST_CELLS = 1 << 22

Floats = NDArray[np.floating]
Integers = NDArray[np.integer]


def counted_lags(n_regions: int) -> NDArray[np.int64]:
    """The usual lags; or, where their matrices would be too large, the decades that fit."""
    lags, most = default_lags(n_regions), max(_MOST_CELLS // n_regions**2, 1)
    return lags if len(lags) <= most else lags[np.log10(lags) % 1 == 0][:most]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Summary:
    """A run in brief. Times are seconds on the result's axis, and signals are in microvolts.

    Row 0 of a `region` dimension is region 1. Arrays are annotated with their dimensions and stored
    as variables; the rest are attributes.
    """

    frame_rate: float
    #: False for a user's features that came with no rate: times then count frames.
    timed: bool
    n_frames: int
    n_segments: int
    #: Where the first frame begins and the last one ends.
    span: list[float]
    sources: list[str]
    channels: list[str]
    #: In Hz. Empty for a user's features, which count as channels with one band each.
    freqs: list[float]
    anatomy: list[str]
    positions: Annotated[Floats, "channel", "xyz"]

    #: The files' stretches: start, duration, index into `sources` and seconds into that file;
    #: and their clock times, in ISO form.
    parts: Annotated[Floats, "part", "part_column"]
    clocks: list[str | None]
    #: Seconds to each part as MNE counts its file's samples. None in older summaries.
    stored: list[float] | None
    #: Onset, duration and index into `event_labels`.
    events: Annotated[Floats, "event", "event_column"]
    event_labels: list[str]

    #: Of this run's frames, which on a saved map is not the density that was cut.
    density: Annotated[Floats, "ix", "iy"]
    frames_in: Annotated[Integers, "region"]
    visits_to: Annotated[Integers, "region"]
    sampled_in: Annotated[Integers, "region"]
    profiles: Annotated[Floats, "region", "channel", "freq"]
    baseline: Annotated[Floats, "channel", "freq"]

    speed_counts: Annotated[Integers, "speed_bin"]
    speed_zeros: int
    #: With self-transitions, and without.
    frames: Memory
    collapsed: Memory

    #: Every `stride`-th frame.
    stride: int
    track_time: Annotated[Floats, "track"]
    track_region: Annotated[Integers, "track"]
    track_place: Annotated[Floats, "track", "axis"]

    #: Region, first frame and length in frames; by region, the most typical first.
    typical: Annotated[Integers, "typical", "typical_column"]
    typical_time: Annotated[Floats, "typical"]
    #: The channels drawn for each region, and the signal about those visits that have one.
    traced: Annotated[Integers, "region", "trace"]
    excerpt_of: Annotated[Integers, "excerpt"]
    #: The first point's time, and the time between points.
    excerpt_axis: Annotated[Floats, "excerpt", "axis"]
    excerpts: Annotated[Floats, "excerpt", "trace", "point"]

    #: The opening minutes and their most abrupt change, on some of the channels.
    shown: list[int]
    opening_time: Annotated[Floats, "opening_point"]
    opening: Annotated[Floats, "shown", "opening_point"]
    change_time: Annotated[Floats, "change_point"]
    change: Annotated[Floats, "shown", "change_point"]

    @property
    def n_regions(self) -> int:
        return len(self.frames_in)

    @property
    def shares(self) -> Floats:
        """Each region's share of the valid frames."""
        return self.frames_in / max(self.frames_in.sum(), 1)

    @property
    def mean_visit_s(self) -> Floats:
        """NaN for a region that was never visited."""
        return self.frames_in / np.where(self.visits_to, self.visits_to, np.nan) / self.frame_rate

    @property
    def speeds(self) -> SpeedHistogram:
        return SpeedHistogram(self.speed_counts.astype(np.int64), self.speed_zeros)

    @property
    def next_region(self) -> Floats:
        """T(1) without self-transitions; zero if there was no transition."""
        matrix = self.collapsed.matrix(1)
        return np.zeros((self.n_regions,) * 2) if matrix is None else matrix

    @cached_property
    def dominant(self) -> list[tuple[str, str]]:
        """Each region's dominant channel and that channel's anatomy; empty where unknown."""
        return [
            (self.channels[n], self.anatomy[n]) if n >= 0 else ("", "")
            for n in dominant_channels(self.profiles)
        ]

    @cached_property
    def raised(self) -> list[tuple[str, float, float]]:
        """The channel, band (Hz) and ratio where each region is furthest above `baseline`."""
        ratios, bands = most_raised(self.profiles, self.baseline)
        return [
            (self.channels[n], self.freqs[band[n]], float(ratio[n]))
            if self.freqs and ratio[n]
            else ("", np.nan, np.nan)
            for ratio, band, n in zip(ratios, bands, ratios.argmax(axis=1), strict=True)
        ]

    def part_at(self, times: Floats) -> NDArray[np.intp]:
        """The row of `parts` that holds each time."""
        return (np.searchsorted(self.parts[:, 0], times + 1e-7, side="right") - 1).clip(0)

    def clock_at(self, time: float) -> datetime | None:
        """What the clock of the file that was recording showed at `time`, if it is known."""
        part = int(self.part_at(np.array(time)))
        if (clock := self.clocks[part]) is None:
            return None
        return datetime.fromisoformat(clock) + timedelta(seconds=time - self.parts[part, 0])

    def save(self, folder: Folder) -> None:
        """Replace the stored summary. Its attributes come last, and mark it as whole."""
        attrs: dict[str, object] = {"format_version": FORMAT_VERSION}
        arrays = {}
        for item in fields(self):
            name, value = item.name, getattr(self, item.name)
            if item.type is Memory:
                for part, rest in _MEMORY.items():
                    arrays[f"{name}_{part}"] = (f"{name}_lag", *rest), getattr(value, part)
            elif dimensions := _dimensions(item.type):
                arrays[name] = dimensions, value
            else:
                attrs[name] = value
        folder.remove(_GROUP)
        for file in chain(array_files(_GROUP, **arrays), [group_file(_GROUP, attrs)]):
            folder.write(*file)

    @classmethod
    def load(cls, folder: Folder) -> "Summary":
        """The summary of the run in `folder`."""
        attrs = attributes(folder, _GROUP)
        if not attrs:
            raise InputError(
                f"{folder} holds no finished run. If one was begun there, run the same command "
                "again to go on."
            )
        require_version(folder / _GROUP, attrs, FORMAT_VERSION)
        attrs = {"stored": None, **attrs}

        def read(name: str, kind: object) -> Any:
            if kind is Memory:
                return Memory(*(read_array(folder, f"{_GROUP}/{name}_{part}") for part in _MEMORY))
            return read_array(folder, f"{_GROUP}/{name}") if _dimensions(kind) else attrs[name]

        return cls(**{item.name: read(item.name, item.type) for item in fields(cls)})


def _dimensions(annotation: object) -> tuple[str, ...]:
    return getattr(annotation, "__metadata__", ())


# The fields of `Memory`, in order, with their dimensions after the lag.
_MEMORY = {
    "lags": (),
    "pairs": (),
    "matrices": ("region", "next_region"),
    "data": ("eigenvalue",),
    "simulated": ("eigenvalue",),
}
