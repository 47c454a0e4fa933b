"""What a recording is made of, as its users see it."""

from dataclasses import dataclass, field
from datetime import datetime


@dataclass(frozen=True)
class Event:
    """Something that happened at `onset` and lasted `duration`, both in seconds."""

    onset: float
    duration: float
    label: str


@dataclass(frozen=True)
class Segment:
    """A stretch without a gap.

    Attributes
    ----------
    start, duration : float
        Seconds on the result's time axis, which includes the gaps.
    first, stop : int
        Its samples are ``first:stop``. In samples, segments lie end to end.
    """

    start: float
    duration: float
    first: int
    stop: int


@dataclass(frozen=True)
class Part:
    """Consecutive samples of one file.

    Attributes
    ----------
    start, duration : float
        Seconds on the result's time axis.
    source : int
        The file, as an index into `Recording.sources`.
    clock : datetime or None
        That file's wall clock at `start`; None if it has none, or the recording is anonymized.
    offset : float
        Seconds from that file's first sample to `start`, pauses included.
    stored : float
        Seconds to `start` as MNE counts that file's samples, which in most formats skips pauses.
    """

    start: float
    duration: float
    source: int
    clock: datetime | None
    offset: float
    stored: float = field(default=0.0, compare=False)


@dataclass(frozen=True)
class Electrode:
    """Where a contact lies: (x, y, z) in the unit of the table that gave it, and the anatomy."""

    position: tuple[float, float, float] | None = None
    anatomy: str | None = None
