"""What `network` and `decode` settle before they compute: the reference, the band, the baseline."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpukit.backends.threads import cores
from gpukit.engine.analysis import Output, sites_of
from gpukit.methods.network.steps import Steps
from gpukit.methods.statemap.settings import require_number
from gpukit.networks.dbn import Regression
from gpukit.networks.power import HIGH_GAMMA, Band
from gpukit.recording import OPTIONS, Recording, read
from gpukit.signal import detect_line_freq
from gpukit.signal.trials import require_span

MU_AND_BETA = (8.0, 30.0)
BASELINE_S = 1.5
# With fewer channels, their average is mostly their own signals, and would couple them all.
_FEWEST_TO_AVERAGE = 8
# Each holds about 150 MB, and the memory is to stay under 2 GB.
_MOST_WORKERS = 6


def open_referenced(inputs: Any, options: Mapping[str, Any]) -> Recording:
    """`read`, with the average reference unless there is another, or the channels are few."""
    if unknown := sorted(options.keys() - set(OPTIONS)):
        raise TypeError(f"Unexpected keyword: {', '.join(unknown)}.")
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
    workers: int
    notes: list[str]

    @classmethod
    def of(
        cls,
        recording: Recording,
        band: Any,
        window: float | None,
        step: float | None,
        line_freq: float | None,
        regression: Regression,
        seed: int,
        workers: int | None,
    ) -> "Setup":
        sfreq, notes = recording.sfreq, [regression.caution] if regression.caution else []
        if band is None:
            band = HIGH_GAMMA if HIGH_GAMMA[1] < sfreq / 2 else MU_AND_BETA
            if band != HIGH_GAMMA:
                notes.append(
                    f"The default band, 70 to 120 Hz, passes the Nyquist frequency of {sfreq / 2:g}"
                    " Hz, so 8 to 30 Hz is used. Choose another with --band LOW HIGH."
                )
        hum = detect_line_freq(recording) if line_freq is None else line_freq
        steps = Steps(recording, Band.of(sfreq, band, window, step, hum))
        threads = min(cores(), _MOST_WORKERS) if workers is None else workers
        threads = require_number("workers", threads, 1, whole=True)
        return cls(steps, regression, require_number("seed", seed, 0, whole=True), threads, notes)

    @property
    def margin(self) -> int:
        """The steps on each side that a step's network depends on."""
        return self.regression.radius + 1

    def settings(self) -> dict[str, Any]:
        band = self.steps.band
        return {
            "band": [band.low, band.high],
            "window": band.window,
            "step": band.step,
            "line_freq": band.line_freq,
            "ridge": self.regression.ridge,
            "intercept": self.regression.intercept,
            "seed": self.seed,
        }

    def baseline(self, asked: Any) -> range:
        """The steps of a trial's baseline. By default 1.5 s, ending where the cue cannot reach."""
        band = self.steps.band
        last = -(self.regression.radius + math.ceil(band.width / 2 / band.hop))
        if asked is None:
            return range(last + 1 - max(round(BASELINE_S / band.step), 2), last + 1)
        start, stop = require_span(asked, "baseline")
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

    def widened(self, steps: range) -> range:
        return range(steps.start - self.margin, steps.stop + self.margin)

    def describe(self, output: Output) -> None:
        """Store the channels' names and places, and pass on the notes."""
        output.attrs |= sites_of(self.steps.recording)
        for note in self.notes:
            output.warn(note)
