"""Regions or states along time, and how far they follow the files."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.dynamics import normalise
from gpukit.dynamics.hierarchy import entropy, information
from gpukit.validation.inference import LEVEL, exceeded
from gpukit.validation.records import Hours

Floats = NDArray[np.float64]
Numbers = NDArray[np.integer]

DAY_S = 86_400.0
# Clocks that differ by less than this agree.
_CLOCK_SLACK_S = 60.0
_LONG_PAUSE_S = 3600.0
_SHIFTS, _FOLLOWING = 199, 0.4


@dataclass(frozen=True, eq=False)
class Track:
    """`classes` from 1 to `count` (0 for invalid) at ascending `times`, `step` seconds apart.

    The classes are regions, or states if they have `names`. `files` gives each frame's file.
    """

    times: NDArray[np.floating]
    classes: Numbers
    count: int
    step: float
    files: Numbers | None = None
    names: Sequence[str] = ()

    @property
    def noun(self) -> str:
        return "state" if self.names else "region"

    def covered(self, starts: Floats, stops: Floats) -> NDArray[np.bool_]:
        """Which frames lie in any of these intervals."""
        begun = np.searchsorted(np.sort(starts), self.times + 1e-7, side="right")
        return begun > np.searchsorted(np.sort(stops), self.times + 1e-7, side="right")

    def shares(self, start: float = -1e18, stop: float = 1e18, least: float = 0) -> Floats:
        """Each class's share; NaN unless over `least` of the time is valid."""
        first, last = np.searchsorted(self.times, [start, stop])
        counts = np.bincount(self.classes[first:last], minlength=self.count + 1)[1:]
        enough = counts.sum() * self.step > least * (stop - start)
        return counts / counts.sum() if enough else np.full(self.count, np.nan)


def called(names: Sequence[str], row: int) -> str:
    """The state `row` + 1, or with no `names` that region, as a sentence names it."""
    return f"“{names[row]}”" if names else f"region {row + 1}"


def sittings(times: NDArray[np.floating], files: Numbers | None) -> Numbers:
    """A number for each frame that rises with each file, after a long pause, and every 24 hours.

    The gain, the reference or the patient's drugs may differ from one to the next.
    """
    fresh = np.diff(times, prepend=-np.inf) > _LONG_PAUSE_S
    if files is not None:
        fresh[1:] |= np.diff(files) != 0
    day = (times - times[fresh][fresh.cumsum() - 1]) // DAY_S
    return np.cumsum(fresh | (np.diff(day, prepend=0) != 0)) - 1


def following_files(track: Track) -> float:
    """How closely the classes follow the files, up to 1; or 0 if that is weak, or may be chance.

    It is their mutual information, from what shifting the files in time gives to the most there
    can be. Long visits alone tell files apart, and so do not count.
    """
    valid = track.classes > 0
    if track.files is None or not valid.any():
        return 0.0
    files = np.unique(track.files[valid], return_inverse=True)[1]
    if not files.any():
        return 0.0
    classes, width = track.classes[valid].astype(np.intp) - 1, files.max() + 1

    def counts(shift: int) -> Numbers:
        cells = classes * width + np.roll(files, shift)
        return np.bincount(cells, minlength=track.count * width).reshape(-1, width)

    seen = counts(0)
    most = min(entropy(seen.sum(axis=axis) / len(files)) for axis in (0, 1))
    shifts = np.random.default_rng(0).integers(len(files), size=_SHIFTS)
    own, null = information(seen), np.array([information(counts(shift)) for shift in shifts])
    closeness = (own - null.mean()) / max(most - null.mean(), 1e-9)
    beyond = exceeded(own, null) <= LEVEL
    return float(min(closeness, 1)) if beyond and closeness >= _FOLLOWING else 0.0


def clock_offsets(starts: NDArray[np.floating], of_day: Numbers) -> Floats:
    """What turns times into seconds from one midnight, in files that begin at `starts`.

    Their clocks then showed `of_day` seconds. A file that was laid after a later one, as anonymised
    files are, moves on to its own hour.
    """
    offsets = of_day - starts
    jumps = (np.diff(offsets) + _CLOCK_SLACK_S) % DAY_S - _CLOCK_SLACK_S
    return offsets[0] + np.cumsum([0, *np.where(jumps > _CLOCK_SLACK_S, jumps, 0)])


def by_hour(track: Track, dated: bool) -> Hours:
    """The valid seconds of each hour of the day, and each class's share of them."""
    counts = np.zeros((24, track.count + 1))
    np.add.at(counts, ((track.times % DAY_S // 3600).astype(int), track.classes), 1)
    seconds = counts[:, 1:].sum(axis=1) * track.step
    return {"dated": dated, "seconds": seconds, "shares": normalise(counts[:, 1:])}
