"""A recording's band power at regular steps, or around its events, read a piece at a time."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.threads import in_parallel, slices
from gpukit.errors import InputError
from gpukit.methods.statemap.sources import pieces, with_retries
from gpukit.networks.checks import Floats
from gpukit.networks.power import Band, PowerStream
from gpukit.recording import Event, Recording, Segment
from gpukit.recording.names import listing
from gpukit.signal.stretch import Excerpt
from gpukit.signal.trials import describe_losses, match_labels

T = TypeVar("T")

# Samples of all channels that a worker reads at once. It then holds about 60 bytes for each.
_PIECE_VALUES = 2_500_000
_PIECE_STEPS = 4096
# Trials are held whole, several times over. Beyond so many values, a sample of them is taken.
_TRIAL_VALUES, _FEWEST_TRIALS = 25_000_000, 100


def in_order(work: Callable[[Any], T], items: Iterable[Any], workers: int) -> Iterator[T]:
    """`work` on each of `items` in threads, with no more results waiting than there are threads."""
    todo = list(items)
    for part in slices(len(todo), workers):
        yield from in_parallel(work, todo[part], workers)


class Steps:
    """The windows of `band` in each segment of `recording`, numbered end to end."""

    def __init__(self, recording: Recording, band: Band) -> None:
        self.recording, self.band, self.name = recording, band, listing(recording.sources, 2)
        lengths = [band.n_steps(segment.stop - segment.first) for segment in recording.segments]
        self.bounds = np.cumsum([0, *lengths], dtype=np.int64)

    def __len__(self) -> int:
        return int(self.bounds[-1])

    def pieces(self, longest: int = _PIECE_STEPS) -> list[tuple[int, int]]:
        """First and stop steps of pieces that fit in memory and lie in one segment."""
        fits = _PIECE_VALUES // (len(self.recording.channels) * self.band.hop)
        return list(pieces(self.bounds, 0, len(self), max(min(fits, longest), 1)))

    def locate(self, step: int) -> tuple[int, int]:
        """The number of the segment of `step`, and the first sample of its window."""
        at = int(np.searchsorted(self.bounds, step, "right")) - 1
        return at, self.recording.segments[at].first + int(step - self.bounds[at]) * self.band.hop

    def times(self, first: int, stop: int) -> Floats:
        """The centres of a piece's windows, on the recording's time axis."""
        start = self.recording.times(self.locate(first)[1]) + self.band.window / 2
        return start + self.band.step * np.arange(stop - first)

    def power(self, first: int, stop: int, margin: int = 0) -> Floats:
        """Log power (steps, channels) of a piece, and of `margin` steps on each side."""
        at, sample = self.locate(first)
        begin = sample - margin * self.band.hop
        return self._power(self.recording.segments[at], begin, stop - first + 2 * margin)

    def sample_of(self, onset: float) -> tuple[Segment, int]:
        """The segment in which `onset` lies, and its sample."""
        segments, sfreq = self.recording.segments, self.recording.sfreq
        at = np.searchsorted([segment.start for segment in segments], onset + 0.5 / sfreq, "right")
        segment = segments[max(int(at) - 1, 0)]
        return segment, segment.first + round((onset - segment.start) * sfreq)

    def around(self, onset: float, steps: range) -> Floats | None:
        """Log power in windows centred `steps` from `onset`; None if they leave its segment."""
        segment, zero = self.sample_of(onset)
        begin = zero + steps.start * self.band.hop - self.band.width // 2
        if begin < segment.first or begin + self.band.n_samples(len(steps)) > segment.stop:
            return None
        return self._power(segment, begin, len(steps))

    def between(self, start: float, stop: float) -> range:
        """The steps from an onset whose centres lie from `start` to `stop` seconds."""
        step = self.band.step
        return range(math.ceil(start / step - 1e-9), math.floor(stop / step + 1e-9) + 1)

    def _power(self, segment: Segment, begin: int, n: int) -> Floats:
        """For `n` windows from sample `begin`: NaN where masked, or outside `segment`."""
        band = self.band
        first = max(-band.settling, -((begin - segment.first) // band.hop))
        stop = min(n, (segment.stop - band.width - begin) // band.hop + 1)
        low = begin + first * band.hop
        high = low + band.n_samples(stop - first)
        excerpt = with_retries(lambda: Excerpt(self.recording, segment, low, high, 0), self.name)
        signal = excerpt.bridged()[:, low - excerpt.origin : high - excerpt.origin]
        values = PowerStream(band, len(signal)).push(signal)
        samples = np.arange(low, high)
        if (masked := excerpt.missing(samples) | ~excerpt.valid(samples)).any():
            values[band.touched(masked)] = np.nan
        out = np.full((n, len(signal)), np.nan)
        out[max(first, 0) : stop] = values[max(-first, 0) :]
        return out


@dataclass(frozen=True)
class Cues:
    """Events in order of time, and each one's condition as an index into `names`."""

    names: list[str]
    events: list[Event]
    conditions: NDArray[np.intp]

    @classmethod
    def of(cls, recording: Recording, asked: Sequence[str]) -> "Cues":
        """Each name is a condition, and commas pool; but a lone "A,B" is two conditions."""
        labels, source = [e.label for e in recording.events], listing(recording.sources, 2)
        groups = [match_labels(name, labels, source) for name in dict.fromkeys(asked)]
        if len(groups) == 1:
            groups = [[label] for label in groups[0]]
        number = {label: index for index, group in enumerate(groups) for label in group}
        if len(number) < sum(map(len, groups)):
            raise InputError(f"--event names an event in two conditions: {listing(list(asked))}.")
        events = [event for event in recording.events if event.label in number]
        conditions = np.array([number[event.label] for event in events], np.intp)
        return cls([", ".join(group) for group in groups], events, conditions)

    def later(self, recording: Recording, name: str) -> Floats:
        """The onset of the first event called `name` after each cue and before the next, or NaN."""
        others = np.array([event.onset for event in Cues.of(recording, [name]).events] + [np.inf])
        onsets = np.array([event.onset for event in self.events])
        found = others[np.searchsorted(others, onsets)]
        return np.where(found < np.append(onsets[1:], np.inf), found, np.nan)


@dataclass(frozen=True)
class TrialPower:
    """Log power (trials, steps, channels) of the cues that are `kept`, and what befell the rest."""

    baseline: Floats
    response: Floats
    kept: NDArray[np.intp]
    losses: str


def evenly(conditions: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    """The numbers, in order, of up to `most` trials of each condition, evenly spread."""
    groups = [np.flatnonzero(conditions == one) for one in np.unique(conditions)]
    spaced = (g[np.arange(min(len(g), most)) * len(g) // min(len(g), most)] for g in groups)
    return np.sort(np.concatenate(list(spaced)))


def trial_power(
    steps: Steps,
    cues: Cues,
    zeros: Floats,
    spans: tuple[range, range],
    workers: int,
    advance: Callable[[int], None],
) -> TrialPower:
    """Each cue's baseline, and its response about `zeros`. A trial with any fault is left out."""

    def cut(index: int) -> Any:
        advance(1)
        if np.isnan(zeros[index]):
            return "have no event to align to"
        onsets = cues.events[index].onset, zeros[index]
        parts = [steps.around(onset, span) for onset, span in zip(onsets, spans, strict=True)]
        return "reach past an end of the data" if any(part is None for part in parts) else parts

    channels = steps.recording.channels
    most = max(_TRIAL_VALUES // (len(channels) * sum(map(len, spans))), _FEWEST_TRIALS)
    wanted = evenly(cues.conditions, most // len(cues.names)).tolist()
    total = len(wanted)
    advance(len(cues.events) - total)
    baseline, response = (np.empty((total, len(span), len(channels))) for span in spans)
    kept, dropped, faulty = list[int](), Counter[str](), np.zeros(len(channels), int)
    if total < len(cues.events):
        dropped["are skipped at even intervals, to stay within memory"] = len(cues.events) - total
    for index, parts in zip(wanted, in_order(cut, wanted, workers), strict=True):
        if isinstance(parts, str):
            dropped[parts] += 1
        elif (missing := np.isnan(np.vstack(parts)).any(axis=0)).any():
            dropped["are annotated bad, flat, missing or clipped"] += 1
            faulty += missing & ~missing.all()
        else:
            baseline[len(kept)], response[len(kept)] = parts
            kept.append(index)
    losses = describe_losses(dropped, len(kept))
    if names := [channels[at] for at in np.flatnonzero(2 * faulty > total)]:
        raise InputError(
            f"In {steps.name}, a channel is flat or missing in over half of the trials: "
            f"{listing(names)}. Leave it out with --exclude."
        )
    counts = np.bincount(cues.conditions[kept], minlength=len(cues.names))
    if counts.min() < 3:
        raise InputError(
            f"Too few trials: {steps.name} has {counts.min()} usable of "
            f"{cues.names[counts.argmin()]!r}, and at least 3 are needed. {losses}".strip()
        )
    return TrialPower(baseline[: len(kept)], response[: len(kept)], np.array(kept), losses)
