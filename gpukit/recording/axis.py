"""The one place that converts between stored samples, the result's time axis and the wall clock.

A file's *stored* seconds count its samples alone; its *own* seconds also count its pauses. The
result's axis is each file's own seconds, from that file's origin.
"""

from bisect import bisect_right
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import cached_property
from itertools import accumulate

from gpukit.recording.model import Event, Part
from gpukit.recording.source import InputFile, on_clock, onset_of
from gpukit.recording.track import Piece

_ZERO = datetime(2000, 1, 1)


def has_pauses(source: InputFile) -> bool:
    """Whether a file's own seconds run ahead of its stored seconds."""
    return abs(stored_at(source, source.span) - source.span) > 1e-6


def stored_at(source: InputFile, own: float) -> float:
    """A file's stored seconds, as MNE counts them, at its own seconds."""
    if source.padded:
        return own
    at = bisect_right(source.stretches, own + 1e-9, key=lambda part: part.onset)
    part = source.stretches[max(at - 1, 0)]
    return part.stored + own - part.onset


def own_at(source: InputFile, stored: float) -> float:
    """The inverse of `stored_at`."""
    return stored if source.padded else onset_of(stored, source.stretches)


def from_stored(event: Event, source: InputFile) -> Event:
    """An event in a file's own seconds. It grows by any pause that falls within it."""
    return event if source.padded else on_clock([event], source.stretches)[0]


def part_of(piece: Piece, dated: bool) -> Part:
    """Where a piece lies on the axis, on its file's clock if `dated`, and in its file."""
    own = piece.stretch.onset + piece.skip / piece.sfreq
    zero = piece.source.start_time if dated else None
    clock = zero and zero + timedelta(seconds=own)
    stored = stored_at(piece.source, own)
    return Part(piece.time, piece.length / piece.sfreq, piece.index, clock, own, stored)


def in_utc(moment: datetime | None) -> bool:
    return moment is not None and moment.utcoffset() == timedelta(0)


def _seconds(moment: datetime, zoned: bool) -> float:
    if zoned:
        return (moment - _ZERO.replace(tzinfo=UTC)).total_seconds()
    return (moment.replace(tzinfo=None) - _ZERO).total_seconds()


class Axis:
    """A time axis on which file i begins at `origins[i]` seconds.

    Attributes
    ----------
    start_time : datetime or None
        The wall clock at 0 s.
    end : float
        The seconds at which the last file ends.
    doubts : set of str
        Warnings about time zones, from the moments that `time_at` has been given.
    """

    def __init__(
        self, sources: Sequence[InputFile], origins: Sequence[float], sfreq: float
    ) -> None:
        self.files = list(zip(sources, origins, strict=True))
        self.sfreq, self.start_time = sfreq, sources[0].start_time
        self.end = max(origin + source.span for source, origin in self.files)
        self.doubts: set[str] = set()
        self._dated = [(s.start_time, s.span, origin) for s, origin in self.files if s.start_time]
        self._zoned = all(start.tzinfo for start, _, _ in self._dated)
        self._indexes: dict[bool, tuple[list[float], list[int], list[float]]] = {}

    def _index(self, zoned: bool) -> tuple[list[float], list[int], list[float]]:
        """Dated files in order of start: their starts, numbers, and the latest end so far."""
        if zoned not in self._indexes:
            rows = sorted((_seconds(row[0], zoned), i) for i, row in enumerate(self._dated))
            ends = accumulate((start + self._dated[i][1] for start, i in rows), max)
            self._indexes[zoned] = [start for start, _ in rows], [i for _, i in rows], list(ends)
        return self._indexes[zoned]

    def time_at(self, moment: datetime) -> float:
        """A wall-clock time on the axis, by the clock of the file that was recording then.

        Between files, the nearest one's clock counts. At least one must have a start time.
        """
        zoned = self._zoned and moment.tzinfo is not None
        starts, numbers, ends = self._index(zoned)
        now = _seconds(moment, zoned)
        at = min(bisect_right(ends, now + 1e-6), len(ends) - 1)
        if at and now - ends[at - 1] < starts[at] - now:
            at = bisect_right(ends, ends[at - 1] - 1e-6)
        start, _, origin = self._dated[numbers[at]]
        if start.tzinfo and moment.tzinfo:
            return origin + (moment - start).total_seconds()
        if in_utc(start) or in_utc(moment):
            self.doubts.add(_UTC_FILE if in_utc(start) else _UTC_EVENT)
        return origin + (moment.replace(tzinfo=None) - start.replace(tzinfo=None)).total_seconds()

    @cached_property
    def _recorded(self) -> tuple[list[float], list[float]]:
        """Where each stretch begins on the axis, and the seconds of signal before it."""
        starts, lengths, end = [], [], 0.0
        for source, origin in self.files:
            for part in source.stretches:
                start = max(origin + part.onset, end)
                end = max(origin + part.onset + part.duration, end)
                starts.append(start)
                lengths.append(end - start)
        return starts, [0.0, *accumulate(lengths)]

    @property
    def recorded(self) -> float:
        """The seconds of signal in all files, without gaps."""
        return self._recorded[1][-1]

    def after_recorded(self, seconds: float) -> float:
        """The time on the axis once so many seconds of signal have passed."""
        starts, before = self._recorded
        at = min(max(bisect_right(before, seconds + 1e-6) - 1, 0), len(starts) - 1)
        return starts[at] + seconds - before[at]


_UTC_FILE = (
    "The recording's clock is UTC, and times of events that name no zone are taken as UTC too. "
    "If they are local, add their zone, as in 2024-03-09 15:00:00-05:00."
)
_UTC_EVENT = (
    "Times of events are in UTC, and the recording's clock names no zone, so it is taken as UTC "
    "too. If it is local, give the events in local time."
)
