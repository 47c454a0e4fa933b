"""The samples of all files, end to end at one rate, by common channel number."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from gpukit.recording.model import Segment
from gpukit.recording.resample import ratio_of, resampled
from gpukit.recording.source import FileStretch, InputFile, cut_up


@dataclass(frozen=True)
class Piece:
    """Consecutive samples of one stretch of one file.

    Attributes
    ----------
    index : int
        Which file, among the recording's sources.
    rows : dict
        Common channel number to the channel's number in this file.
    skip, length : int
        The piece is the stretch's samples ``skip:skip + length``, at the recording's rate.
    time : float
        Seconds on the result's time axis at its first sample.
    joined : bool
        Whether it continues the segment of the piece before it.
    """

    source: InputFile
    index: int
    rows: dict[int, int]
    stretch: FileStretch
    sfreq: float
    skip: int
    length: int
    time: float = 0.0
    joined: bool = False

    @property
    def end(self) -> float:
        return self.time + self.length / self.sfreq

    def cut(self, start: int, stop: int) -> "Piece":
        """The piece's samples ``start:stop``, at their own times."""
        time = self.time + start / self.sfreq
        return replace(self, skip=self.skip + start, length=stop - start, time=time)

    def read(self, columns: Sequence[int], start: int, stop: int) -> NDArray[np.float32]:
        """Microvolts, shape (len(columns), stop - start); NaN for channels that the file lacks."""
        by_rate = defaultdict(list)
        for row, column in enumerate(columns):
            if column in self.rows:
                by_rate[self.source.channels[self.rows[column]].sfreq].append(row)
        out = None
        for rate, rows in by_rate.items():
            picks = [self.rows[columns[row]] for row in rows]
            block = self._at_rate(picks, rate, self.skip + start, self.skip + stop)
            if len(rows) == len(columns):
                return block
            out = _missing(len(columns), stop - start) if out is None else out
            out[rows] = block
        return _missing(len(columns), stop - start) if out is None else out

    def _at_rate(self, picks: list[int], rate: float, start: int, stop: int) -> NDArray[np.float32]:
        first = round(self.stretch.stored * rate)
        length = round(self.stretch.duration * rate)

        def read(a: int, b: int) -> NDArray[np.float32]:
            block = self.source.read(picks, first + a, first + b)
            for pick, begin, end in self.source.holes:
                if pick in picks:
                    low, high = (round((t - self.stretch.onset) * rate) - a for t in (begin, end))
                    block[picks.index(pick), max(low, 0) : max(high, 0)] = np.nan
            return block

        ratio = ratio_of(self.sfreq, rate)
        if ratio == 1 and stop <= length:
            return read(start, stop)
        return resampled(read, length, ratio, start, stop)


def _missing(channels: int, samples: int) -> NDArray[np.float32]:
    return np.full((channels, samples), np.nan, np.float32)


class SampleTrack:
    """Pieces laid end to end."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = list(pieces)
        self.sfreq = pieces[0].sfreq
        self.firsts = [0, *accumulate(piece.length for piece in pieces)]
        self.n_samples = self.firsts[-1]
        heads = [i for i, piece in enumerate(pieces) if i == 0 or not piece.joined]
        self.segments = tuple(
            Segment(
                round(pieces[head].time, 9),
                (self.firsts[after] - self.firsts[head]) / self.sfreq,
                self.firsts[head],
                self.firsts[after],
            )
            for head, after in pairwise([*heads, len(pieces)])
        )

    def read(self, columns: Sequence[int], start: int, stop: int) -> NDArray[np.float32]:
        """Microvolts, shape (len(columns), stop - start)."""
        blocks = [
            self.pieces[at].read(columns, *own) for at, own in cut_up(self.firsts, start, stop)
        ]
        if len(blocks) == 1:
            return blocks[0]
        return np.concatenate(blocks, axis=1) if blocks else _missing(len(columns), 0)

    def samples_before(self, times: NDArray[np.float64]) -> NDArray[np.int64]:
        """How many samples precede each time, given in seconds on the result's axis."""
        starts, firsts, stops = np.array([(s.start, s.first, s.stop) for s in self.segments]).T
        at = np.maximum(np.searchsorted(starts, times, side="right") - 1, 0)
        within = np.ceil((times - starts[at]) * self.sfreq - 1e-3)
        return np.clip(firsts[at] + within, firsts[at], stops[at]).astype(np.int64)

    def between(self, start: int, stop: int) -> "SampleTrack":
        """Samples ``start:stop``, which keep their times."""
        return SampleTrack(
            [
                piece.cut(max(start - first, 0), min(stop - first, piece.length))
                for piece, first in zip(self.pieces, self.firsts, strict=False)
                if first < stop and start < first + piece.length
            ]
        )
