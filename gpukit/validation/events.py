"""What comes before an event: occupancy in a window before it, against the same hour of other days.

Seizures favour certain hours, and so do states such as sleep. A test against shifted copies would
call that a warning.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gpukit.dynamics import normalise
from gpukit.validation.inference import LEVEL, familywise
from gpukit.validation.records import Before, Hours

Floats = NDArray[np.float64]

DAY_S = 86_400.0
# Clocks that differ by less than this agree.
_CLOCK_SLACK_S = 60.0
_DRAWS = 1999
_BINS = 12
# The share of a window that must be valid, and clear of events and their recovery.
_LEAST_COVER = 0.5


@dataclass(frozen=True, eq=False)
class RegionTrack:
    """Regions (0 for invalid) at ascending `times`, which are `step` seconds apart but for gaps."""

    times: NDArray[np.floating]
    regions: NDArray[np.integer]
    n_regions: int
    step: float

    def covered(self, starts: Floats, stops: Floats) -> NDArray[np.bool_]:
        """Which frames lie in any of these intervals."""
        begun = np.searchsorted(np.sort(starts), self.times + 1e-7, side="right")
        return begun > np.searchsorted(np.sort(stops), self.times + 1e-7, side="right")

    def shares(self, start: float, stop: float, least: float = 0) -> Floats:
        """Each region's share; NaN unless over `least` of the time is valid."""
        first, last = np.searchsorted(self.times, [start, stop])
        counts = np.bincount(self.regions[first:last], minlength=self.n_regions + 1)[1:]
        enough = counts.sum() * self.step > least * (stop - start)
        return counts / counts.sum() if enough else np.full(self.n_regions, np.nan)


def clock_offsets(starts: NDArray[np.floating], of_day: NDArray[np.integer]) -> Floats:
    """What turns times into seconds from one midnight, in files that begin at `starts`.

    Their clocks then showed `of_day` seconds. A file that was laid after a later one, as anonymised
    files are, moves on to its own hour.
    """
    offsets = of_day - starts
    jumps = (np.diff(offsets) + _CLOCK_SLACK_S) % DAY_S - _CLOCK_SLACK_S
    return offsets[0] + np.cumsum([0, *np.where(jumps > _CLOCK_SLACK_S, jumps, 0)])


def by_hour(track: RegionTrack, dated: bool) -> Hours:
    """The valid seconds of each hour of the day, and each region's share of them."""
    counts = np.zeros((24, track.n_regions + 1))
    np.add.at(counts, ((track.times % DAY_S // 3600).astype(int), track.regions), 1)
    seconds = counts[:, 1:].sum(axis=1) * track.step
    return {"dated": dated, "seconds": seconds, "shares": normalise(counts[:, 1:])}


def before_events(
    track: RegionTrack,
    onsets: Floats,
    durations: Floats,
    window: tuple[float, float],
    recovery: float,
    seed: int = 0,
) -> Before:
    """Test each region for filling more of the `window` before an event than of matched controls.

    `window` is (earliest, latest) in seconds before the onset. Each event and `recovery` seconds
    after it are left out. A control is the window moved by whole days.
    """
    (early, late), edges = window, np.geomspace(*window, _BINS + 1)
    busy = track.covered(onsets - late, onsets + durations + recovery)
    clean = replace(track, regions=np.where(busy, 0, track.regions))
    matched = _matched(clean, onsets, early, late)
    sets, controls = [np.array(w) for w in matched if w[1:]], [len(w[1:]) for w in matched]
    curves = [
        [clean.shares(at - a, at - b) for a, b in np.c_[edges[:-1], edges[1:]]] for at in onsets
    ]
    found: Before = {
        "window": np.array(window),
        "recovery": recovery,
        "controls": np.array(controls),
        "edges": edges,
        "occupancy": np.array(curves),
    }
    if not sets:
        return found

    # Were there no warning, any window of a set could as well have been the event's.
    rng, total = np.random.default_rng(seed), np.zeros((1 + _DRAWS, track.n_regions))
    for windows in sets:
        # The square root keeps one long stay in a region from outweighing the other events.
        total += np.sqrt(windows)[np.r_[0, rng.integers(len(windows), size=_DRAWS)]]
    p = familywise(total)
    return found | {
        "before": np.mean([windows[0] for windows in sets], axis=0),
        "control": np.mean([windows[1:].mean(axis=0) for windows in sets], axis=0),
        "p": p,
        "least_p": float(np.prod([1 / len(windows) for windows in sets])),
        "found": np.flatnonzero(p <= LEVEL) + 1,
    }


def _matched(clean: RegionTrack, onsets: Floats, early: float, late: float) -> list[list[Floats]]:
    """For each event, the shares in its own window and then in its controls; or nothing.

    No frame serves twice, so that the sets are independent. Events take turns at the nearest days.
    """
    left = replace(clean, regions=clean.regions.copy())
    sets: list[list[Floats]] = [[] for _ in onsets]

    def take(event: int, days: int) -> bool:
        window = onsets[event] + days * DAY_S - np.array([early, late])
        shares = left.shares(window[0], window[1], _LEAST_COVER)
        if usable := bool(np.isfinite(shares).all()):
            sets[event].append(shares)
        if usable or not days:
            left.regions[slice(*np.searchsorted(left.times, window))] = 0
        return usable

    most = int(np.ptp(clean.times) // DAY_S) + 1
    nearest = sorted(range(-most, most + 1), key=abs)[1:]
    untried = {event: iter(nearest) for event in np.argsort(onsets) if take(event, 0)}
    while untried:
        untried = {e: days for e, days in untried.items() if any(take(e, day) for day in days)}
    return sets
