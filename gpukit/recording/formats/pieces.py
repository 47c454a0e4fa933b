"""Samples that lie in several pieces: blocks, trials, or channels that each keep their own time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpukit.recording.source import FileStretch, Samples, Stored, cut_up, merged


class Joined:
    """Matrices of the same channels, end to end. `lengths` are in samples."""

    def __init__(self, parts: Sequence[Samples], lengths: Sequence[int]) -> None:
        self._parts, self._firsts = list(parts), [0, *accumulate(lengths)]

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        blocks = [
            self._parts[at].read(picks, *own) for at, own in cut_up(self._firsts, start, stop)
        ]
        return np.concatenate(blocks, axis=1) if blocks else np.empty((len(picks), 0))


class SampleRun(NamedTuple):
    """Samples ``first:first + length`` of one channel, which begin at `onset` seconds."""

    onset: float
    first: int
    length: int


@dataclass(frozen=True)
class Aligned:
    """Channels on one axis of samples, NaN where one has none.

    `places[i]` has a row for each piece of channel i: its first sample on that axis, its stop
    there, and its first sample in `stored`.
    """

    stored: Samples
    places: tuple[NDArray[np.int64], ...]

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        out = np.full((len(picks), stop - start), np.nan)
        for row, pick in zip(out, picks, strict=True):
            places = self.places[pick]
            for begin, end, first in places[(places[:, 0] < stop) & (places[:, 1] > start)]:
                low, high = int(max(begin, start)), int(min(end, stop))
                at = int(first + low - begin)
                row[low - start : high - start] = self.stored.read([pick], at, at + high - low)[0]
        return out


def align(
    stored: Samples, runs: Sequence[Sequence[SampleRun]], rates: Sequence[float], *, closed: bool
) -> tuple[float, list[FileStretch], Aligned]:
    """Put channels that each have their own times on one clock.

    The recording goes on while any channel of the commonest rate does. `closed` says whether
    other programs number the format's samples without the pauses.

    Returns
    -------
    zero : float
        The time of the first sample, in the seconds of `runs`. Stretches count from it.
    """
    sfreq = Counter(rates).most_common(1)[0][0]
    leading = {run for own, rate in zip(runs, rates, strict=True) if rate == sfreq for run in own}
    zero = min(run.onset for run in leading)
    firsts = {run: round((run.onset - zero) * sfreq) for run in leading}
    spans = merged((first, first + run.length) for run, first in firsts.items())
    befores = accumulate((stop - first for first, stop in spans), initial=0)
    stretches = [
        FileStretch(first / sfreq, (before if closed else first) / sfreq, (stop - first) / sfreq)
        for (first, stop), before in zip(spans, befores, strict=False)
    ]
    places = (_places(own, rate, zero, stretches) for own, rate in zip(runs, rates, strict=True))
    return zero, stretches, Aligned(stored, tuple(places))


def _places(
    runs: Sequence[SampleRun], rate: float, zero: float, stretches: Sequence[FileStretch]
) -> NDArray[np.int64]:
    seconds = np.array([(part.onset, part.stored, part.duration) for part in stretches])
    onsets, stored, lengths = np.rint(seconds * rate).astype(np.int64).T
    ends, rows = onsets + lengths, []
    for run in runs:
        begin = round((run.onset - zero) * rate)
        end = begin + run.length
        for at in range(ends.searchsorted(begin, "right"), onsets.searchsorted(end)):
            low, high = max(begin, onsets[at]), min(end, ends[at])
            shift = stored[at] - onsets[at]
            rows.append((low + shift, high + shift, run.first + low - begin))
    return np.array(rows, np.int64).reshape(-1, 3)


def runs_of(
    onsets: NDArray[np.float64], firsts: NDArray[np.int64], lengths: NDArray[np.int64], sfreq: float
) -> list[SampleRun]:
    """Join blocks of samples that follow each other in time, and in the file.

    A block that is within a sample of its due time follows. So does one whose clock steps back.
    """
    onsets, firsts, lengths = onsets[lengths > 0], firsts[lengths > 0], lengths[lengths > 0]
    if not len(onsets):
        return []
    paused = (np.diff(onsets) * sfreq - lengths[:-1]) > 0.9
    heads = np.flatnonzero(np.r_[True, paused | (np.diff(firsts) != lengths[:-1])])
    runs, end = [], float(onsets[0])
    for head, length in zip(heads, np.add.reduceat(lengths, heads).tolist(), strict=True):
        onset = max(end, float(onsets[head])) if head and paused[head - 1] else end
        runs.append(SampleRun(onset, int(firsts[head]), length))
        end = onset + length / sfreq
    return runs
