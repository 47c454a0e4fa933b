"""The events that start trials, and the band power around them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.engine.analysis import Output
from gpukit.engine.kept import Found
from gpukit.errors import NoResult
from gpukit.methods.network.setup import PowerJob
from gpukit.methods.network.steps import Steps
from gpukit.networks.checks import Floats
from gpukit.recording import Event, Recording
from gpukit.recording.names import listing
from gpukit.signal.trials import describe_losses, match_labels

# Trials are held whole, several times over. Beyond so many values, a sample of them is taken.
_TRIAL_VALUES, _FEWEST_TRIALS = 25_000_000, 100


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
            raise NoResult(f"--event names an event in two conditions: {listing(list(asked))}.")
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
    """Log power (trials, steps, channels) of the cues that are `kept`."""

    baseline: Floats
    response: Floats
    kept: NDArray[np.intp]


def evenly(conditions: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    """The numbers, in order, of up to `most` trials of each condition, evenly spread."""
    groups = [np.flatnonzero(conditions == one) for one in np.unique(conditions)]
    spaced = (g[np.arange(min(len(g), most)) * len(g) // min(len(g), most)] for g in groups)
    return np.sort(np.concatenate(list(spaced)))


def held_trials(steps: Steps, cues: Cues, spans: tuple[range, range]) -> list[int]:
    """The numbers of the cues whose trials, of `spans` steps, fit in memory."""
    values = len(steps.recording.channels) * sum(map(len, spans))
    most = max(_TRIAL_VALUES // values, _FEWEST_TRIALS)
    return evenly(cues.conditions, max(most // len(cues.names), 1)).tolist()


def _trial(job: PowerJob, item: tuple[float, float, range, range], _: object) -> Found:
    cue, zero, *spans = item
    if np.isnan(zero):
        return {}
    before, during = map(job.setup.steps.around, (cue, zero), spans)
    return {} if before is None or during is None else {"baseline": before, "response": during}


def trial_power(
    output: Output, steps: Steps, cues: Cues, zeros: Floats, spans: tuple[range, range]
) -> TrialPower:
    """Each cue's baseline, and its response about `zeros`. A trial with any fault is left out."""
    channels, wanted = steps.recording.channels, held_trials(steps, cues, spans)
    items, total = (
        [(cues.events[index].onset, zeros[index], *spans) for index in wanted],
        len(wanted),
    )
    results = output.tasks("Reading trials", _trial, items, unit="trials")
    baseline, response = (np.empty((total, len(span), len(channels))) for span in spans)
    kept, dropped, faulty = list[int](), Counter[str](), np.zeros(len(channels), int)
    if total < len(cues.events):
        dropped["are skipped at even intervals, to stay within memory"] = len(cues.events) - total
    for index, parts in zip(wanted, results, strict=True):
        if np.isnan(zeros[index]):
            dropped["have no event to align to"] += 1
        elif not parts:
            dropped["reach past an end of the data"] += 1
        elif (missing := np.isnan(np.vstack([*parts.values()])).any(axis=0)).any():
            dropped["are annotated bad, flat, missing or clipped"] += 1
            faulty += missing & ~missing.all()
        else:
            baseline[len(kept)], response[len(kept)] = parts.values()
            kept.append(index)
    losses = describe_losses(dropped, len(kept))
    if names := [channels[at] for at in np.flatnonzero(2 * faulty > total)]:
        raise NoResult(
            f"In {steps.name}, a channel is flat or missing in over half of the trials: "
            f"{listing(names)}. Leave it out with --exclude."
        )
    counts = np.bincount(cues.conditions[kept], minlength=len(cues.names))
    if counts.min() < 3:
        raise NoResult(
            f"Too few trials: {steps.name} has {counts.min()} usable of "
            f"{cues.names[counts.argmin()]!r}, and at least 3 are needed. {losses}".strip()
        )
    if losses:
        output.warn(losses)
    return TrialPower(baseline[: len(kept)], response[: len(kept)], np.array(kept))
