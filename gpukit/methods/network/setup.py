"""What `network` and `decode` settle before they compute: the reference, the band, the baseline."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpukit.engine.analysis import Output, Prepared
from gpukit.engine.budget import Needs
from gpukit.engine.inputs import describe, require_sensible_overlap, sites_of
from gpukit.engine.kept import Arrays, Found
from gpukit.engine.options import flag
from gpukit.errors import NoResult
from gpukit.methods.network.settings import Names, Pair, PowerSettings
from gpukit.methods.network.steps import Piece, Steps
from gpukit.networks.dbn import Regression
from gpukit.networks.power import HIGH_GAMMA, Band
from gpukit.recording import Recording, read
from gpukit.signal import detect_line_freq
from gpukit.store.records import Record

MU_AND_BETA = (8.0, 30.0)
BASELINE_S = 1.5
# With fewer channels, their average is mostly their own signals, and would couple them all.
_FEWEST_TO_AVERAGE = 8
# Each holds about 150 MB, and the memory is to stay under 2 GB.
_MOST_WORKERS = 6


def open_referenced(inputs: object, options: Record) -> Recording:
    """`read`, with the average reference unless there is another, or the channels are few."""
    recording = read(inputs, **options)
    chosen = options.get("reference") or recording.reference
    if chosen or len(recording.channels) < _FEWEST_TO_AVERAGE:
        return recording
    return read(recording, reference="average")


@dataclass(frozen=True)
class Setup:
    """The features and the regression, with `notes` on what the user did not choose."""

    steps: Steps
    regression: Regression
    seed: int
    notes: list[str]

    @classmethod
    def of(cls, recording: Recording, settings: PowerSettings, regression: Regression) -> "Setup":
        sfreq, notes = recording.sfreq, [regression.caution] if regression.caution else []
        band, line_freq = settings.band, settings.line_freq
        if band is None:
            band = HIGH_GAMMA if HIGH_GAMMA[1] < sfreq / 2 else MU_AND_BETA
            if band != HIGH_GAMMA:
                notes.append(
                    f"The default band, 70 to 120 Hz, passes the Nyquist frequency of {sfreq / 2:g}"
                    " Hz, so 8 to 30 Hz is used. Choose another with --band LOW HIGH."
                )
        hum = detect_line_freq(recording) if line_freq is None else line_freq
        made = Band.of(sfreq, band, settings.window, settings.step, hum, settings.estimator)
        return cls(Steps(recording, made), regression, settings.seed, notes)

    def prepared(self, job: Callable[[Output], None], settings: Record, *parts: Needs) -> Prepared:
        """For a `job` whose `parts` run one after another."""
        needs = Needs(
            max(part.shared for part in parts),
            max(part.each for part in parts),
            sum(part.disk for part in parts),
            sum(part.peak_disk for part in parts),
            "fewer channels, a longer --step, or a shorter --window, --span or --baseline",
        )
        inputs = partial(describe, self.steps.recording)
        return Prepared(job, inputs, self.settings() | settings, needs, _MOST_WORKERS)

    def reading_bytes(self, at_once: int, total: int) -> int:
        """A worker's memory for the power of `at_once` steps. An absurd `total` is refused."""
        band, recording = self.steps.band, self.steps.recording
        require_sensible_overlap(total, len(recording.channels), band.width, band.hop)
        samples = min(
            band.n_samples(at_once + 2 * self.margin + band.settling), recording.n_samples
        )
        return 60 * len(recording.channels) * samples + band.basis_bytes

    def each_piece(
        self, output: Output, title: str, task: "Callable[[PowerJob, Piece, object], Found]"
    ) -> Iterator[Arrays]:
        pieces = self.steps.pieces()
        return output.tasks(title, task, pieces, [stop - first for first, stop in pieces], "steps")

    @property
    def margin(self) -> int:
        """The steps on each side that a step's network depends on."""
        return self.regression.radius + 1

    def settings(self) -> Record:
        band = self.steps.band
        return {
            "band": [band.low, band.high],
            "window": band.window,
            "step": band.step,
            "line_freq": band.line_freq,
            "ridge": self.regression.ridge,
            "intercept": self.regression.intercept,
            "seed": self.seed,
        } | ({"estimator": "welch"} if band.estimator == "welch" else {})

    def baseline(self, asked: Pair) -> range:
        """The steps of a trial's baseline. By default 1.5 s, ending where the cue cannot reach."""
        band = self.steps.band
        last = -(self.regression.radius + math.ceil(band.width / 2 / band.hop))
        if asked is None:
            return range(last + 1 - max(round(BASELINE_S / band.step), 2), last + 1)
        start, stop = asked
        if stop - start > self.steps.recording.n_samples / band.sfreq:
            raise NoResult(
                f"The baseline, {start:g} to {stop:g} s, is longer than {self.steps.name}."
            )
        steps = self.steps.between(start, stop)
        if steps.start < last < steps.stop - 1 and stop <= 0:
            self.notes.append(
                f"The baseline ends at {last * band.step:.3g} s, not {stop:g} s: a later step's "
                "window and kernel would reach past the event."
            )
            return range(steps.start, last + 1)
        if steps.stop - 1 > last:
            self.notes.append(
                f"After {last * band.step:.3g} s, the baseline's windows and kernels reach past "
                "the event, which weakens every test against it."
            )
        return range(steps.start, max(steps.stop, steps.start + 2))

    def seconds(self, steps: range) -> list[float]:
        return [steps.start * self.steps.band.step, (steps.stop - 1) * self.steps.band.step]

    def require_size(self, channels: int) -> None:
        steps = self.steps
        if len(steps.recording.channels) < channels:
            raise NoResult(f"A network needs two channels or more; {steps.name} has one.")
        if np.diff(steps.bounds).max() < self.margin:
            least = steps.band.n_samples(self.margin) / steps.band.sfreq
            raise NoResult(f"{steps.name} is too short: it needs {least:.3g} s without a gap.")

    def require_steps(self, span: tuple[float, float]) -> range:
        longest = max(segment.duration for segment in self.steps.recording.segments)
        if span[1] - span[0] > longest or len(steps := self.steps.between(*span)) < 2:
            raise NoResult(
                f"The span, {span[0]:g} to {span[1]:g} s, must hold two steps of "
                f"{self.steps.band.step:.3g} s, and fit in the {longest:g} s of {self.steps.name}."
            )
        return steps

    def widened(self, steps: range) -> range:
        return range(steps.start - self.margin, steps.stop + self.margin)

    def describe(self, output: Output) -> None:
        """Store the channels' names and places, and pass on the notes."""
        output.attrs |= sites_of(self.steps.recording)
        for note in self.notes:
            output.warn(note)


@dataclass(frozen=True)
class PowerJob:
    """What the tasks of `network` and `decode` are given."""

    setup: Setup


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def refuse(why: str, settings: PowerSettings, *names: str) -> None:
    """Raise NoResult if any of these options, which have no default, was given."""
    for name in names:
        if getattr(settings, name) is not None:
            raise NoResult(f"{flag(name)} {why}.")
