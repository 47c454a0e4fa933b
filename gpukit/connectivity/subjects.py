"""One subject's trials, and control trials that are locked to nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError, NoResult
from gpukit.recording import Recording, read
from gpukit.signal.trials import Trials, cut_trials, events_named, match_labels

if TYPE_CHECKING:
    from mne import BaseEpochs


#: Each half of the trials needs two.
LEAST_TRIALS = 4
#: How far a control's onset may lie from the real one, unless the trials are long.
REACH_S = 5.0
_ATTEMPTS = 20


@dataclass(frozen=True)
class Subject:
    """A recording and the onsets of its trials, in seconds.

    If it was made from MNE Epochs, they lie end to end in `recording`, and each covers `extent`
    (seconds from its onset).
    """

    recording: Recording
    onsets: NDArray[np.float64]
    labels: list[str]
    extent: tuple[float, float] | None = None

    @classmethod
    def of(cls, inputs: object, event: str | Sequence[str] | None, **reading: Any) -> "Subject":
        """From MNE Epochs, or from what `gpukit.read` takes with the keywords `reading`."""
        if is_epochs(inputs):
            return cls._of_epochs(inputs, event, reading)
        recording = read(inputs, **reading)
        events = events_named(recording, [] if event is None else event)
        # Two names for one moment are one trial.
        onsets = np.unique([one.onset for one in events])
        return cls(recording, onsets, sorted({one.label for one in events}))

    @classmethod
    def _of_epochs(
        cls, epochs: "BaseEpochs", event: str | Sequence[str] | None, reading: dict[str, Any]
    ) -> "Subject":
        from mne.io import RawArray

        if any(reading.get(name) is not None for name in ("start", "stop", "events")):
            raise InputError("`start`, `stop` and `events` are for recordings. Index the Epochs.")
        if event is not None:
            try:
                epochs = epochs[list(event) if isinstance(event, list | tuple) else str(event)]
            except KeyError:
                names = {code: name for name, code in epochs.event_id.items()}
                labels = [names[code] for code in epochs.events[:, 2]]
                epochs = epochs[match_labels(event, labels, "The Epochs object")]
        data = epochs.get_data(verbose="error") if len(epochs.events) else []
        if len(data) < LEAST_TRIALS:
            raise NoResult(
                f"Too few trials: the Epochs hold {len(data)}, and at least {LEAST_TRIALS} are "
                "needed."
            )
        raw = RawArray(np.concatenate(data, axis=1), epochs.info, verbose="error")
        recording = replace(read(raw, **reading), sources=("Epochs",))
        first, last = epochs.times[[0, -1]].tolist()
        onsets = np.arange(len(data)) * len(epochs.times) / recording.sfreq - first
        return cls(recording, onsets, sorted(epochs.event_id), (first, last))

    def trials(self, span: tuple[float, float], margin: float) -> Trials:
        """The real trials, which cover `span` in seconds from the onset."""
        if self.extent:
            span, margin = self.extent, 0
        return cut_trials(self.recording, self.onsets, span, margin=margin, least=LEAST_TRIALS)

    def room(self, trials: Trials) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The earliest and latest onset that a control may have in place of each of `trials`."""
        begin, end = trials.times[[trials.margin, -1 - trials.margin]]
        starts, durations = np.array([(s.start, s.duration) for s in self.recording.segments]).T
        onsets, step = self.onsets[trials.kept], 1 / self.recording.sfreq
        at = np.maximum(np.searchsorted(starts, onsets + step / 2, "right") - 1, 0)
        reach = max(REACH_S, 3 * (end - begin))
        earliest = np.maximum(onsets - reach, starts[at] - begin)
        latest = np.minimum(onsets + reach, starts[at] + durations[at] - step - end)
        return earliest, np.maximum(latest, earliest)

    def control(self, trials: Trials, rng: np.random.Generator) -> NDArray[np.float32]:
        """As many trials as `trials`, each with its onset moved at random.

        Epochs have no signal around them, so each is rotated in time, all channels together.
        """
        n, _, length = trials.data.shape
        if self.extent:
            # Less the line through its ends, an epoch has no step where they come to meet.
            first, last = trials.data[..., 0], trials.data[..., -1]
            level = trials.data - np.linspace(first, last, int(length), axis=2)
            turns = zip(level, rng.integers(0, length, len(level)), strict=True)
            return np.array([np.roll(epoch, turn, axis=1) for epoch, turn in turns], np.float32)
        (earliest, latest), margin = self.room(trials), trials.margin / self.recording.sfreq
        span = trials.times[trials.margin], trials.times[-1 - trials.margin]
        # A trial with nothing usable around it stays, which can only raise the p-value.
        data, left = trials.data.copy(), np.arange(n)
        for _ in range(_ATTEMPTS):
            onsets = rng.uniform(earliest[left], latest[left])
            moved = cut_trials(self.recording, onsets, span, margin=margin, least=0)
            if len(moved.kept):
                data[left[moved.kept]] = moved.data
            if not len(left := np.delete(left, moved.kept)):
                break
        return data


def is_epochs(thing: object) -> TypeGuard["BaseEpochs"]:
    """Whether this is MNE Epochs, without importing MNE to find out."""
    return any(kind.__name__ == "BaseEpochs" for kind in type(thing).__mro__)
