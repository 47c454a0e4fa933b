"""The seizures among a run's events: the path of each across the map, and which are alike."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.dynamics.warping import Floats, alike_courses
from gpukit.export.tables import Columns, text
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.methods.statemap.summary import values_at
from gpukit.methods.statemap.summary_store import Summary
from gpukit.recording.labels import seizure_part
from gpukit.states.blocks import widened

#: How long a seizure is followed if nothing says when it ends, in seconds.
ASSUMED_S = 60.0
MOST_SEIZURES = 60
_LONGEST_S, _STEP_S, _STEPS, _MOST_FRAMES = 1800.0, 2.0, (5, 60), 4000


def seizures_of(s: Summary) -> Floats:
    """Onset and duration (n, 2) in seconds; 0 if it is not known. One marked twice counts once."""
    part = np.array([seizure_part(label) for label in s.event_labels], "U5")[
        s.events[:, 2].astype(int)
    ]
    ends = np.sort(s.events[part == "end", 0])
    found: list[list[float]] = []
    for onset, length in sorted(
        s.events[part == "onset", :2].tolist(), key=lambda e: (e[0], -e[1])
    ):
        later = ends[(ends > onset) & (ends < onset + _LONGEST_S)] - onset
        if not found or onset >= found[-1][0] + (found[-1][1] or ASSUMED_S):
            found.append([onset, length or (later[0] if len(later) else 0.0)])
        elif not found[-1][1] and length:
            found[-1][1] = onset + length - found[-1][0]
    return np.reshape(found, (-1, 2))


@dataclass(frozen=True)
class SeizurePaths:
    """The first `MOST_SEIZURES` of `total` that have valid frames.

    Attributes
    ----------
    spans : (n, 2)
        As `seizures_of` gives them.
    paths : list of (n_steps, 4)
        Seconds since the onset, the place on the map, and the region.
    likeness, groups : (n, n) and (n,)
        Of their amplitudes, not of their paths: distances on a map mean little.
    """

    total: int
    spans: Floats
    paths: list[Floats]
    likeness: Floats
    groups: NDArray[np.int64]

    @classmethod
    def of(cls, states: RunStates) -> "SeizurePaths | None":
        """None if the run has no seizure to follow."""
        spans: list[tuple[float, float]] = []
        paths, courses = [], []
        for onset, length in (every := seizures_of(states.summary)):
            lasting = length or ASSUMED_S
            edges = onset + np.linspace(0, lasting, int(np.clip(lasting / _STEP_S, *_STEPS)) + 1)
            cells = np.unique(np.searchsorted(states.coarse.time, edges))
            if len(spans) < MOST_SEIZURES and len(cells) > 1 and len(path := _path(states, edges)):
                levels = states.mended.means(cells) - states.contacts.reference
                levels = levels[np.isfinite(levels).any(axis=(1, 2))]
                spans.append((onset, length))
                paths.append(path)
                courses.append(widened(levels).astype(float))
        return cls(len(every), np.array(spans), paths, *alike_courses(courses)) if spans else None

    def tables(self, states: RunStates) -> dict[str, Columns]:
        (onsets, lengths), numbers = self.spans.T, np.arange(1, len(self.spans) + 1)
        time, x, y, region = np.concatenate(self.paths).T
        first, second = np.triu_indices(len(numbers), 1)
        return {
            "seizures": {
                "seizure": numbers,
                "onset": onsets,
                "duration": np.where(lengths > 0, lengths, np.nan),
                "day": states.days.day(onsets),
                "time_of_day": text(states.days.time_of_day(onsets)),
                "group": self.groups,
            },
            "seizure_paths": {
                "seizure": np.repeat(numbers, list(map(len, self.paths))),
                "since_onset": time,
                "x": x,
                "y": y,
                "region": region.astype(np.int32),
            },
            "seizure_pairs": {
                "seizure": first + 1,
                "other": second + 1,
                "likeness": self.likeness[first, second],
            },
        }


def _path(states: RunStates, edges: Floats) -> Floats:
    """For each step between `edges`, its frame that lies nearest to the middle of its others."""
    s = states.summary
    first, stop = (np.searchsorted(s.track_time, edges[[0, -1]]) - [1, 0]).clip(0) * s.stride
    frames = np.linspace(first, min(stop, s.n_frames - 1), _MOST_FRAMES).astype(int)
    time, place, region = (
        values_at(states.folder / RESULT, name, np.unique(frames))
        for name in ("time", "embedding", "region")
    )
    step, rows = np.searchsorted(edges, time, "right") * (region > 0), []
    for n in range(1, len(edges)):
        if len(own := np.flatnonzero(step == n)):
            rows.append(
                own[np.abs(place[own] - np.median(place[own], axis=0)).sum(axis=1).argmin()]
            )
    return np.column_stack([time - edges[0], place, region])[rows]
