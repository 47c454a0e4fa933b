"""`gpukit decode`: its input checked against its settings, and its parts in order."""

from dataclasses import dataclass, replace

import numpy as np

from gpukit.decoding.burg import WINDOW_S
from gpukit.engine.analysis import Output, Prepared
from gpukit.errors import NoResult
from gpukit.methods.decode.classes import ClassJob, put_classes
from gpukit.methods.decode.movement import MOST_VALUES, Target, movement_needs, put_movement
from gpukit.methods.decode.settings import DecodeSettings
from gpukit.methods.network.settings import Names
from gpukit.methods.network.setup import PowerJob, Setup, listed, open_referenced, refuse
from gpukit.methods.network.trials import Cues
from gpukit.networks.dbn import Regression
from gpukit.recording import Recording
from gpukit.recording.names import NameIndex, listing
from gpukit.recording.selection import resolve
from gpukit.store.records import Record


@dataclass(frozen=True)
class DecodeJob(PowerJob):
    classes: ClassJob | None
    target: Target | None
    shuffle: bool

    def __call__(self, output: Output) -> None:
        self.setup.describe(output)
        if self.classes:
            put_classes(output, self.setup, self.classes)
        if self.target:
            put_movement(output, self.setup, self.target, self.shuffle)


def prepare(inputs: object, settings: DecodeSettings, reading: Record) -> Prepared:
    if not settings.event:
        refuse("needs --event", settings, "span", "baseline", "control_channels")
        if settings.cursor:
            raise NoResult("--cursor needs --event.")
    source = open_referenced(inputs, reading)
    if not settings.event and settings.target is None:
        labels = listing(sorted({one.label for one in source.events})) or "none"
        raise NoResult(
            "Say what to decode: classes with --event A --event B, or a channel or table with "
            f"--target. The events of {listing(source.sources, 2)} are: {labels}."
        )
    target = None if settings.target is None else Target.open(settings.target, inputs, reading)
    if target and target.is_channel:
        excluded = [*listed(reading.get("exclude")), *target.names]
        source = open_referenced(inputs, reading | {"exclude": excluded})
    least_step, notes = source.n_samples / source.sfreq * len(source.channels) / MOST_VALUES, []
    if target and settings.step is None and least_step > 0.016:
        settings = replace(settings, step=least_step)
        notes.append(f"The step is {least_step:.2g} s, so that the features fit in memory.")
    setup = Setup.of(source, settings, Regression(intercept=True))
    setup.notes.extend(notes)
    setup.require_size(1)
    recorded: Record = {"shuffle": settings.shuffle, "target": target and target.digest()}
    classes = _class_job(setup, settings) if settings.event else None
    if classes:
        recorded |= {
            "event": classes.cues.names,
            "span": classes.span,
            "select": settings.select,
            "baseline": setup.seconds(classes.baseline),
            "permutations": settings.permutations,
            "control_channels": classes.control_channels,
        } | ({"cursor": True} if settings.cursor else {})
    parts = [classes.needs(setup)] if classes else []
    parts += [movement_needs(setup, target)] if target else []
    return setup.prepared(DecodeJob(setup, classes, target, settings.shuffle), recorded, *parts)


def _class_job(setup: Setup, settings: DecodeSettings) -> ClassJob:
    source = setup.steps.recording
    cues = Cues.of(source, listed(settings.event))
    if len(cues.names) < 2:
        raise NoResult("Decoding needs two classes or more: --event A --event B.")
    span = settings.span or _decoded_span(cues)
    setup.require_steps(span)
    control = _control_channels(source, settings.control_channels, cues, span)
    if settings.cursor and not control:
        raise NoResult(
            "--cursor needs two classes, a span of 0.5 s or more, and the channels C3 and C4 or "
            "--control-channels."
        )
    return ClassJob(
        cues,
        span,
        setup.baseline(settings.baseline),
        settings.select,
        settings.permutations,
        settings.shuffle,
        control,
        settings.cursor or bool(settings.control_channels),
    )


def _decoded_span(cues: Cues) -> tuple[float, float]:
    """From 0.5 s to the end of events that last, and otherwise the first second."""
    lasting = float(np.median([event.duration for event in cues.events]))
    return (0.5, min(lasting, 15.5)) if lasting >= 1.5 else (0.0, 1.0)


def _control_channels(
    source: Recording, asked: Names, cues: Cues, span: tuple[float, float]
) -> list[int]:
    """Those asked for, or else C3 and C4 if the control rule can be tried on them."""
    possible = len(cues.names) == 2 and span[1] - span[0] >= WINDOW_S and source.sfreq >= 40
    if asked and not possible:
        raise NoResult("The control rule needs two classes, and a span of 0.5 s or more.")
    if asked:
        name = listing(source.sources, 2)
        return sorted(resolve(asked, source.channels, "--control-channels", name))
    found = [at for at in NameIndex(source.channels).match(["C3", "C4"]) if at is not None]
    return found if possible and len(found) == 2 else []
