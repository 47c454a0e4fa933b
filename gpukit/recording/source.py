"""One opened file: what every format's reader returns."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording.exclusions import Exclusion
from gpukit.recording.model import Electrode, Event

MAX_CHANNELS = 16_384
MIN_SFREQ_HZ = 1e-6
MAX_SFREQ_HZ = 1e6
MAX_HEADER_BYTES = 64 * 2**20
MAX_SECONDS = 1e10
# Times any 32-bit value, this still fits single precision.
_MAX_MICROVOLTS = 1e28

#: Values as a file holds them, of any real type.
Stored = NDArray[np.number]


class NoRecording(InputError):
    """A sound file that holds something else. A search of a folder passes over it."""


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the user says about files that do not describe themselves."""

    sfreq: float | None = None
    variable: str | None = None
    layout: str | None = None


@dataclass
class Channel:
    """One signal of a file. A stored value v stands for ``v * gain + offset`` microvolts.

    Attributes
    ----------
    unit : str
        As the file states it; empty where it states none.
    step : float
        One digital step in microvolts; 0 for floating-point data.
    rejected : Exclusion or None
        Why the file rules the channel out.
    known_neural : bool
        Whether the file says that it is neural, so that its name and unit do not count against it.
    shaft : str
        The electrode that carries the contact, where the file says so apart from the name.
    """

    name: str
    sfreq: float
    gain: float = 1.0
    offset: float = 0.0
    unit: str = ""
    step: float = 0.0
    rejected: Exclusion | None = None
    known_neural: bool = False
    shaft: str = ""


@dataclass(frozen=True)
class FileStretch:
    """Samples without a gap. All three are seconds.

    `onset` is on the file's clock, from its first sample; `stored` counts stored samples alone.
    """

    onset: float
    stored: float
    duration: float


class Samples(Protocol):
    """Stored values on demand. Picklable, and safe to call from several threads."""

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        """Values of channels that share a rate, shape (len(picks), stop - start)."""


class _NoSamples:
    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        raise IndexError("A file of events has no samples.")


@dataclass
class InputFile:
    """A file's description, and the way to its samples. A file of events alone has no channels.

    Attributes
    ----------
    name : str
        For messages. By default, the file's.
    data_path : Path or None
        The file with the samples, where `path` is only a header.
    continued_in : list of Path
        The further files of a recording that is split, which are read through this one.
    clock_step : float
        Seconds by which a start time without a fraction may miss the end of the file before.
    start_time : datetime or None
        The wall clock at the first sample, with a time zone only if the format has one.
    events : list of Event
        Onsets are seconds on the file's clock, from its first sample.
    identifiers : list of str
        The header's words about the patient, kept only to be struck from annotations.
    holes : list of (int, float, float)
        A channel's number, and the seconds between which it alone is annotated bad.
    reference : str or None
        The reference that gpukit applied before it wrote this file.
    padded : bool
        Whether MNE fills the file's pauses with zeros that `stretches` do not count as stored.
    """

    path: Path | None
    channels: list[Channel] = field(default_factory=list)
    stretches: list[FileStretch] = field(default_factory=list)
    samples: Samples = field(default_factory=_NoSamples)
    _: KW_ONLY
    name: str = ""
    data_path: Path | None = None
    continued_in: list[Path] = field(default_factory=list)
    start_time: datetime | None = None
    clock_step: float = 0.999
    events: list[Event] = field(default_factory=list)
    electrodes: dict[str, Electrode] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    identifiers: list[str] = field(default_factory=list, repr=False)
    holes: list[tuple[int, float, float]] = field(default_factory=list)
    reference: str | None = None
    padded: bool = False

    def __post_init__(self) -> None:
        self.name = self.name or (self.path.name if self.path else "")
        for channel in self.channels:
            check_rate(channel.sfreq, self.name)
            if not abs(channel.gain) + abs(channel.offset) < _MAX_MICROVOLTS:
                raise InputError(
                    f"{self.name} is damaged: the scale of {channel.name!r} is absurd."
                )
        if self.channels:
            check_channel_count(len(self.channels), self.name)
            self.stretches = [part for part in self.stretches if part.duration > 0]
            if not self.stretches:
                raise InputError(f"{self.name} holds no samples.")
            if not all(abs(part.onset) + part.duration < MAX_SECONDS for part in self.stretches):
                raise InputError(f"{self.name} is damaged: its times span centuries.")
        # Keep clear of the calendar's ends, where adding a time to a date overflows.
        if self.start_time and not 1000 < self.start_time.year < 9000:
            self.start_time = None
        self.events = [e for e in self.events if abs(e.onset) + abs(e.duration) < MAX_SECONDS]

    @property
    def span(self) -> float:
        """Seconds from the first sample to the end, gaps included."""
        return self.stretches[-1].onset + self.stretches[-1].duration

    def read(self, picks: Sequence[int], start: int, stop: int) -> NDArray[np.float32]:
        """Microvolts of channels that share a rate, shape (len(picks), stop - start)."""
        try:
            stored = self.samples.read(picks, start, stop)
        except (InputError, MemoryError):
            raise
        except OSError as error:
            error.add_note(f"(while reading {self.name})")
            raise
        except Exception as error:
            raise InputError(f"{self.name} is damaged: its samples cannot be decoded.") from error
        # Single precision misses the digital step of 24-bit values, and under a large offset.
        work = np.result_type(stored.dtype, np.float32)
        gain = np.array([[self.channels[i].gain] for i in picks])
        offset = np.array([[self.channels[i].offset] for i in picks])
        if (np.abs(offset) > 2**17 * np.abs(gain)).any():
            work = np.dtype(np.float64)
        out = np.empty(stored.shape, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            if offset.any() and work != np.float32:
                np.add(stored * gain, offset, out=out)
            else:
                np.multiply(stored, gain.astype(work), out=out)
                if offset.any():
                    out += offset.astype(np.float32)
        if stored.dtype.kind == "f":
            np.copyto(out, np.nan, where=np.isinf(out))
        return out


def check_rate(sfreq: float, name: str) -> float:
    """Return a sampling rate in Hz, or refuse it."""
    if not MIN_SFREQ_HZ <= sfreq <= MAX_SFREQ_HZ:
        raise InputError(
            f"{name}: a sampling rate must be above 0 and at most {MAX_SFREQ_HZ:,.0f} Hz; "
            f"got {sfreq:g}."
        )
    return float(sfreq)


def check_channel_count(count: int, name: str) -> None:
    """Refuse a number of channels before anything is allocated for them."""
    if not 1 <= count <= MAX_CHANNELS:
        raise InputError(f"{name} declares {count:,} channels; gpukit reads 1 to {MAX_CHANNELS:,}.")


def rate_of(stated: float | None, hints: Hints, name: str) -> float:
    """The rate that the file states, or else the user's."""
    if stated is not None:
        return check_rate(stated, name)
    if hints.sfreq is None:
        raise InputError(
            f"{name} states no sampling rate. Give it with --sfreq HZ (sfreq= in Python)."
        )
    return check_rate(hints.sfreq, name)


def stretches_from(
    breaks: Iterable[tuple[int, float | None]], count: int, per_second: float
) -> list[FileStretch]:
    """Cut `count` stored items (samples or records) where the recording was interrupted.

    Each break is the first item of a stretch and its onset in seconds. A stretch whose onset is
    unknown, or lies before the end of the last one, is laid right after that one.
    """
    onsets = {0: None} | {item: onset for item, onset in breaks if 0 < item < count}
    firsts = sorted(onsets)
    stretches, end = [], 0.0
    for first, stop in zip(firsts, [*firsts[1:], count], strict=True):
        onset = max(end, onsets[first] or 0.0)
        stretches.append(FileStretch(onset, first / per_second, (stop - first) / per_second))
        end = onset + stretches[-1].duration
    return stretches


def unbroken(n_samples: int, sfreq: float) -> list[FileStretch]:
    return [FileStretch(0.0, 0.0, n_samples / sfreq)]


def merged(spans: Iterable[Sequence[int]]) -> list[list[int]]:
    """The union of (first, stop) pairs, as sorted spans that do not touch."""
    found: list[list[int]] = []
    for first, stop in sorted(map(tuple, spans)):
        if found and first <= found[-1][1]:
            found[-1][1] = max(found[-1][1], stop)
        elif first < stop:
            found.append([first, stop])
    return found


def cut_up(firsts: Sequence[int], start: int, stop: int) -> Iterator[tuple[int, tuple[int, int]]]:
    """Of parts that begin at `firsts`, each that ``start:stop`` touches, and its own share."""
    while start < stop:
        at = bisect_right(firsts, start) - 1
        end = min(stop, firsts[at + 1])
        yield at, (start - firsts[at], end - firsts[at])
        start = end


def onset_of(stored: float, stretches: Sequence[FileStretch]) -> float:
    """The file's clock, in seconds, at a point given in seconds of stored samples."""
    index = bisect_right(stretches, stored + 1e-9, key=lambda part: part.stored)
    part = stretches[max(index - 1, 0)]
    return part.onset + stored - part.stored


def on_clock(events: Iterable[Event], stretches: Sequence[FileStretch]) -> list[Event]:
    """Move events from seconds of stored samples to the file's clock. One may span a pause."""
    if not stretches or all(part.onset == part.stored for part in stretches):
        return list(events)
    moved = []
    for event in events:
        onset = onset_of(event.onset, stretches)
        # An event that ends where a pause begins does not take the pause in.
        within = max(event.duration - 1e-6, 0.0)
        paused = round(onset_of(event.onset + within, stretches) - within - onset, 9)
        moved.append(replace(event, onset=onset, duration=event.duration + paused))
    return moved
