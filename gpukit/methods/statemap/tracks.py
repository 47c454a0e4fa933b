"""A run's regions and states along time, and the warning that they follow its files."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpukit.methods.statemap.summary_store import Summary
from gpukit.progress import warn
from gpukit.validation.tracks import Numbers, Track, following_files

if TYPE_CHECKING:
    from gpukit.methods.statemap.states.stored import RunStates

#: How the warning begins.
FOLLOWING = "What was found follows the files."
_MOST_CELLS = 150_000


def files_at(s: Summary, times: NDArray[np.floating]) -> Numbers:
    return s.parts[s.part_at(times), 2].astype(int)


def region_track(s: Summary) -> Track:
    files = files_at(s, s.track_time)
    return Track(s.track_time, s.track_region, s.n_regions, s.stride / s.frame_rate, files)


def state_track(own: "RunStates", merged: bool = True) -> Track:
    """Evenly spaced cells, under their names or as they were found."""
    every, names = math.ceil(len(own.coarse) / _MOST_CELLS), own.naming.labels
    times, step = own.coarse.time[::every], every * own.coarse.cell_s
    track = Track(
        times, own.sequence[::every], len(names), step, files_at(own.summary, times), names
    )
    if merged:
        return track
    return replace(
        track, classes=own.found[::every], count=own.model.n_states, names=own.naming.names
    )


def with_files_warning(warnings: list[str], s: Summary, own: "RunStates | None") -> list[str]:
    """A run's `warnings`, with the one on the files made anew, and said if it is new."""
    fresh = files_warnings(s, own)
    for text in set(fresh) - set(warnings):
        warn(text)
    return [*(text for text in warnings if not text.startswith(FOLLOWING)), *fresh]


def files_warnings(s: Summary, own: "RunStates | None" = None) -> list[str]:
    """One warning if the regions, or the states as they were found, follow the files."""
    if len(s.sources) < 2:
        return []
    tracks = [state_track(own, merged=False), region_track(s)] if own else [region_track(s)]
    scores = [
        f"{score:.2f} for the {track.noun}s"
        for track in tracks
        if (score := following_files(track))
    ]
    return [
        f"{FOLLOWING} Its agreement with them is {' and '.join(scores)}, where files cut at other "
        "times give 0 and the most is 1. A change of gain, reference or contact between files can "
        "do that, and cannot be told from a change in the brain."
    ] * bool(scores)
