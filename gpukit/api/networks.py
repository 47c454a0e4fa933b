"""`gpukit.network` and `gpukit.decode`: their arguments checked, and their jobs started."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from gpukit.api.analysis import Analysis, analyse
from gpukit.api.objects import Where
from gpukit.backends.threads import one_blas_thread
from gpukit.decoding.burg import WINDOW_S
from gpukit.engine.analysis import Output, describe
from gpukit.errors import InputError
from gpukit.methods.decode.classes import ClassJob, put_classes
from gpukit.methods.decode.movement import MOST_VALUES, Target, put_movement
from gpukit.methods.network.events import EventJob, around_events
from gpukit.methods.network.setup import Setup, open_referenced
from gpukit.methods.network.spikes import put_communities
from gpukit.methods.network.states import StateJob
from gpukit.methods.network.steps import Cues
from gpukit.methods.network.stream import Ranking, stream
from gpukit.methods.statemap.lookup import RunRegions
from gpukit.methods.statemap.settings import flag, require_number, require_one_of
from gpukit.networks.centralities import DIRECTIONS, MEASURES
from gpukit.networks.communities import spike_trains
from gpukit.networks.dbn import Regression
from gpukit.progress import showing
from gpukit.recording import Recording
from gpukit.recording.names import NameIndex, listing
from gpukit.recording.selection import resolve
from gpukit.recording.spikes import read_units
from gpukit.signal.trials import require_span
from gpukit.store.records import digest

Names = str | Sequence[str] | None
Pair = tuple[float, float] | None

_SPAN = (-0.5, 2.0)


def network(
    recording: Any,
    out: Where | None = None,
    *,
    event: Names = None,
    span: Pair = None,
    align: str | None = None,
    baseline: Pair = None,
    band: Pair = None,
    window: float | None = None,
    step: float | None = None,
    line_freq: float | None = None,
    ridge: float = 0.1,
    intercept: bool = True,
    causal: bool = False,
    centrality: str = "pagerank",
    direction: str = "out",
    entropy: str = "histogram",
    permutations: int = 5000,
    causality_channels: Names = None,
    run: Any = None,
    states: int | str | None = None,
    repeats: int = 50,
    match: Any = None,
    spikes: bool = False,
    seed: int = 0,
    workers: int | None = None,
    report: bool = True,
    progress: bool = True,
    **reading: Any,
) -> Analysis:
    """Which channels drive the others, moment by moment.

    The keywords are the flags of ``gpukit network``, and those of `gpukit.read`. Times are in
    seconds and bands in Hz. Without `out`, the result lasts as long as the returned object.
    """
    with showing(progress), one_blas_thread():
        if not event:
            _refuse("needs --event", span=span, align=align, causality_channels=causality_channels)
        if spikes:
            _refuse("does not go with --spikes", event=event, band=band, run=run, states=states)
            return _communities(recording, out, reading, seed, report)
        source = open_referenced(recording, reading)
        regression = Regression(ridge, causal=causal, intercept=intercept)
        setup = Setup.of(source, band, window, step, line_freq, regression, seed, workers)
        _require_size(setup, 2)
        ranking = Ranking(
            require_one_of("centrality", centrality, *MEASURES),
            require_one_of("direction", direction, *DIRECTIONS),
            require_one_of("entropy", entropy, "histogram", "vector"),
        )
        if centrality in ("closeness", "betweenness"):
            setup.notes.append(f"{centrality.title()} is a thousand times slower than PageRank.")
        settings: dict[str, Any] = setup.settings() | asdict(ranking) | {"causal": causal}
        regions = None if run is None else RunRegions(getattr(run, "path", run), source)
        if regions and regions.warning:
            setup.notes.append(regions.warning)
        finder = StateJob.of(states, repeats, match, source.channels, settings["band"])
        settings |= {"run": regions and regions.digest} | (finder.settings() if finder else {})
        job, resting = None, None
        if event:
            job = _event_job(setup, event, span, align, baseline, permutations, causality_channels)
            settings |= {"event": job.cues.names, "align": align, "permutations": permutations}
            settings |= {"causality_channels": job.causality_channels}
            settings |= {
                "span": _seconds(setup, job.span),
                "baseline": _seconds(setup, job.baseline),
            }
        else:
            settings["baseline"] = resting = baseline and require_span(baseline, "baseline")

        def compute(output: Output) -> None:
            setup.describe(output)
            if job:
                around_events(output, setup, ranking, job, finder)
            if regions or not job:
                stream(output, setup, ranking, resting, regions, None if job else finder)

        return analyse("network", out, describe(source), settings, compute, report)


def decode(
    recording: Any,
    out: Where | None = None,
    *,
    event: Names = None,
    target: str | os.PathLike[str] | None = None,
    span: Pair = None,
    baseline: Pair = None,
    band: Pair = None,
    window: float | None = None,
    step: float | None = None,
    line_freq: float | None = None,
    select: str = "t-test",
    control_channels: Names = None,
    permutations: int = 199,
    shuffle: bool = False,
    seed: int = 0,
    workers: int | None = None,
    report: bool = True,
    progress: bool = True,
    **reading: Any,
) -> Analysis:
    """Decode the classes of `event`, or a continuous `target`, from band power.

    The keywords are the flags of ``gpukit decode``, and those of `gpukit.read`.
    """
    with showing(progress), one_blas_thread():
        if not event:
            _refuse(
                "needs --event", span=span, baseline=baseline, control_channels=control_channels
            )
        source = open_referenced(recording, reading)
        if not event and target is None:
            labels = listing(sorted({one.label for one in source.events})) or "none"
            raise InputError(
                "Say what to decode: classes with --event A --event B, or a channel or table with "
                f"--target. The events of {listing(source.sources, 2)} are: {labels}."
            )
        wanted = None if target is None else Target.open(target, recording, reading)
        if wanted and wanted.is_channel:
            excluded = [*_listed(reading.get("exclude")), *wanted.names]
            source = open_referenced(recording, reading | {"exclude": excluded})
        values = source.n_samples / source.sfreq * len(source.channels)
        notes = []
        if wanted and step is None and values / 0.016 > MOST_VALUES:
            step = values / MOST_VALUES
            notes.append(f"The step is {step:.2g} s, so that the features fit in memory.")
        regression = Regression(intercept=True)
        setup = Setup.of(source, band, window, step, line_freq, regression, seed, workers)
        setup.notes.extend(notes)
        _require_size(setup, 1)
        settings = setup.settings() | {"shuffle": shuffle, "target": wanted and wanted.digest()}
        job = None
        if event:
            cues = Cues.of(source, _listed(event))
            if len(cues.names) < 2:
                raise InputError("Decoding needs two classes or more: --event A --event B.")
            seconds = _decoded_span(cues) if span is None else require_span(span, "span")
            _require_steps(setup, seconds)
            job = ClassJob(
                cues,
                seconds,
                setup.baseline(baseline),
                require_one_of("select", select, "t-test", "threshold"),
                require_number("permutations", permutations, 1, whole=True),
                shuffle,
                _control_channels(source, control_channels, cues, seconds),
            )
            settings |= {"event": cues.names, "span": seconds, "select": select}
            settings |= {"baseline": _seconds(setup, job.baseline), "permutations": permutations}
            settings |= {"control_channels": job.control_channels}

        def compute(output: Output) -> None:
            setup.describe(output)
            if job:
                put_classes(output, setup, job)
            if wanted:
                put_movement(output, setup, wanted, shuffle)

        return analyse("decode", out, describe(source), settings, compute, report)


def _listed(names: Any) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _refuse(why: str, **given: Any) -> None:
    for name, value in given.items():
        if value is not None:
            raise InputError(f"{flag(name)} {why}.")


def _seconds(setup: Setup, steps: range) -> list[float]:
    return [steps.start * setup.steps.band.step, (steps.stop - 1) * setup.steps.band.step]


def _require_size(setup: Setup, channels: int) -> None:
    steps = setup.steps
    if len(steps.recording.channels) < channels:
        raise InputError(f"A network needs two channels or more; {steps.name} has one.")
    if np.diff(steps.bounds).max() < setup.margin:
        least = steps.band.n_samples(setup.margin) / steps.band.sfreq
        raise InputError(f"{steps.name} is too short: it needs {least:.3g} s without a gap.")


def _require_steps(setup: Setup, span: tuple[float, float]) -> range:
    longest = max(segment.duration for segment in setup.steps.recording.segments)
    if span[1] - span[0] > longest or len(steps := setup.steps.between(*span)) < 2:
        raise InputError(
            f"The span, {span[0]:g} to {span[1]:g} s, must hold two steps of "
            f"{setup.steps.band.step:.3g} s, and fit in the {longest:g} s of {setup.steps.name}."
        )
    return steps


def _event_job(
    setup: Setup, event: Any, span: Pair, align: Any, baseline: Pair, shuffles: int, names: Names
) -> EventJob:
    source = setup.steps.recording
    cues = Cues.of(source, _listed(event))
    zeros = cues.later(source, align) if align else np.array([one.onset for one in cues.events])
    chosen = resolve(names, source.channels, "--causality-channels", setup.steps.name)
    return EventJob(
        cues,
        zeros,
        _require_steps(setup, require_span(_SPAN if span is None else span, "span")),
        setup.baseline(baseline),
        require_number("permutations", shuffles, 1, whole=True),
        sorted(chosen),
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
        raise InputError("The control rule needs two classes, and a span of 0.5 s or more.")
    if asked:
        name = listing(source.sources, 2)
        return sorted(resolve(asked, source.channels, "--control-channels", name))
    found = [at for at in NameIndex(source.channels).match(["C3", "C4"]) if at is not None]
    return found if possible and len(found) == 2 else []


def _communities(
    files: Any, out: Where | None, reading: dict[str, Any], seed: int, report: bool
) -> Analysis:
    paths = files if isinstance(files, list | tuple) else [files]
    if len(paths) != 1 or not isinstance(paths[0], str | os.PathLike):
        raise InputError("--spikes takes one NWB file. For arrays, use `spike_communities`.")
    limits = reading.pop("start", None), reading.pop("stop", None)
    name = "file 1" if reading.pop("anonymize", None) else Path(paths[0]).name
    _refuse("does not go with --spikes", **reading)
    units = read_units(paths[0])
    trains, span = spike_trains(units, limits)
    fired = {unit: train for unit, train in zip(units, trains, strict=True) if len(train)}
    silent = [str(unit) for unit in units if unit not in fired]
    inputs = {
        "sources": [name],
        "digest": digest([(unit, train.tobytes().hex()) for unit, train in fired.items()]),
        "warnings": [f"Silent units are left out: {listing(silent)}."] if silent else [],
    }
    seed = require_number("seed", seed, 0, whole=True)

    def compute(output: Output) -> None:
        put_communities(output, list(fired), list(fired.values()), span, seed)

    return analyse("network", out, inputs, {"spikes": list(span), "seed": seed}, compute, report)
