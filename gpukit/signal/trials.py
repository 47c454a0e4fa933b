"""Trials: equal stretches of a recording around its events, and the checks on a band."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.backends.bank import reflect
from gpukit.errors import InputError, NoResult
from gpukit.progress import log
from gpukit.recording.labels import label_key
from gpukit.recording.names import listing
from gpukit.signal.stretch import Excerpt

if TYPE_CHECKING:
    from gpukit.recording import Event, Recording


@dataclass(frozen=True)
class Trials:
    """The usable trials around some onsets.

    Attributes
    ----------
    data : float32 (n_trials, n_channels, n_samples)
        Microvolts, all finite, with `margin` samples on each side for filters to settle in. There,
        what is masked or beyond the segment is replaced by a mirror image.
    times : (n_samples,)
        Seconds from the onset, margins included.
    kept : int (n_trials,)
        Which of the onsets that were asked for.
    dropped : dict
        The number of the others, by cause.
    """

    data: NDArray[np.float32]
    times: NDArray[np.float64]
    margin: int
    kept: NDArray[np.intp]
    dropped: dict[str, int]

    @property
    def losses(self) -> str:
        """A sentence on the trials that were dropped; empty if there are none."""
        return describe_losses(self.dropped, len(self.kept))


def require_band(band: Iterable[float], sfreq: float) -> tuple[float, float]:
    """`band` as (low, high) in Hz: rising, positive and below the Nyquist frequency."""
    try:
        low, high = (float(edge) for edge in band)
    except (TypeError, ValueError):
        raise InputError(f"The band must be LOW HIGH in Hz; got {band!r}.") from None
    if not 0 < sfreq < math.inf:
        raise InputError(f"The sample rate must be a positive number of Hz; got {sfreq}.")
    if not 0 < low < high:
        raise InputError(f"The band must rise from above 0 Hz; got {low:g} to {high:g} Hz.")
    if high >= sfreq / 2:
        raise InputError(
            f"The band {low:g} to {high:g} Hz does not stay below the Nyquist frequency, "
            f"{sfreq / 2:g} Hz, of a signal sampled at {sfreq:g} Hz. Choose a lower one."
        )
    return low, high


def match_labels(names: str | Sequence[str], labels: Sequence[str], source: str) -> list[str]:
    """The distinct `labels` that `names` ask for, in that order; else an error that lists them.

    A name is taken as spelled, or else whatever its case and spaces, or else as several with
    commas between them.
    """
    counts = Counter(labels)
    known = listing([f"{label!r} ({n:,})" for label, n in counts.most_common()], 30)
    known = f"Its events are: {known}." if known else "It has none: give a table with --events."

    def find(name: str) -> list[str]:
        alike = [label for label in counts if label_key(label) == label_key(name)]
        if name in counts and (others := [repr(label) for label in alike if label != name]):
            log.warning("The event %r is taken as spelled, without %s.", name, listing(others))
        if name in counts or alike:
            return [name] if name in counts else alike
        if "," in name:
            return [label for part in name.split(",") for label in find(part.strip())]
        raise InputError(f"{source} has no event named {name!r}. {known}")

    if not (asked := names if isinstance(names, list | tuple) else [names]):
        raise InputError(f"Name the event that starts a trial in {source}, with --event. {known}")
    return list(dict.fromkeys(label for name in asked for label in find(str(name))))


def events_named(recording: "Recording", names: str | Sequence[str]) -> list["Event"]:
    """The events with any of `names`, in order of time. See `match_labels`."""
    labels = [event.label for event in recording.events]
    wanted = set(match_labels(names, labels, listing(recording.sources, 2)))
    return [event for event in recording.events if event.label in wanted]


def cut_trials(
    recording: "Recording",
    onsets: ArrayLike,
    span: tuple[float, float],
    *,
    margin: float = 0.0,
    least: int = 2,
) -> Trials:
    """Read `span` (seconds from each of `onsets`, both ends included), plus `margin` seconds.

    A trial is dropped if its span leaves its segment or is masked anywhere, or if a channel is
    flat or missing in it.

    Raises
    ------
    InputError
        If fewer than `least` are left, or if one channel spoils over half of the trials. With a
        `least` of 0 there is no error.
    """
    sfreq, source = recording.sfreq, listing(recording.sources, 2)
    times = np.asarray(onsets, np.float64)
    begin, end, extra = round(span[0] * sfreq), round(span[1] * sfreq) + 1, round(margin * sfreq)
    starts = np.array([segment.start for segment in recording.segments])
    homes = np.maximum(np.searchsorted(starts, times + 0.5 / sfreq, "right") - 1, 0)
    dropped, faulty = Counter[str](), np.zeros(len(recording.channels), int)
    inside = []
    for number, (onset, home) in enumerate(zip(times, homes, strict=True)):
        segment = recording.segments[home]
        zero = segment.first + round((onset - segment.start) * sfreq)
        if segment.first <= zero + begin and zero + end <= segment.stop:
            inside.append((number, segment, zero + begin, zero + end))
        else:
            dropped["reach past an end of the data"] += 1

    length = end - begin + 2 * extra if inside else 0
    data, kept = np.empty((len(inside), len(faulty), length), np.float32), list[int]()
    for number, segment, first, stop in inside:
        excerpt, samples = Excerpt(recording, segment, first, stop, extra), np.arange(first, stop)
        if not excerpt.valid(samples).all():
            dropped["are annotated bad, flat, missing or clipped"] += 1
        elif (missing := excerpt.missing(samples).any(axis=1)).any():
            dropped["have a flat or missing channel"] += 1
            faulty += missing
        else:
            signal = excerpt.bridged()
            columns = np.arange(first - extra, stop + extra) - excerpt.origin
            data[len(kept)] = signal[:, reflect(columns, signal.shape[1])]
            kept.append(number)

    names = [recording.channels[at] for at in np.flatnonzero(2 * faulty > len(inside))]
    if names and least:
        raise NoResult(
            f"In {source}, a channel is flat or missing in over half of the trials: "
            f"{listing(names)}. Leave it out with --exclude."
        )
    if len(kept) < least:
        raise NoResult(
            f"Too few trials: {source} has {len(kept)} usable from {span[0]:g} to {span[1]:g} s, "
            f"and at least {least} are needed. {describe_losses(dropped, len(kept))}".strip()
        )
    axis = np.arange(begin - extra, end + extra) / sfreq
    return Trials(data[: len(kept)], axis, extra, np.array(kept, np.intp), dict(dropped))


def describe_losses(dropped: dict[str, int], n_kept: int) -> str:
    total, causes = sum(dropped.values()), "; ".join(f"{n:,} {why}" for why, n in dropped.items())
    return f"{total:,} of {total + n_kept:,} trials are left out: {causes}." if total else ""
