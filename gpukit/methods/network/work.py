"""`gpukit network`: its input checked against its settings, and its parts in order."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from gpukit.engine.analysis import Output, Prepared
from gpukit.engine.options import flag
from gpukit.errors import NoResult
from gpukit.methods.network.events import EventJob, around_events
from gpukit.methods.network.settings import NetworkSettings, Pair
from gpukit.methods.network.setup import PowerJob, Setup, listed, open_referenced, refuse
from gpukit.methods.network.spikes import SpikeJob
from gpukit.methods.network.states import StateJob
from gpukit.methods.network.stream import stream, stream_needs
from gpukit.methods.network.trials import Cues
from gpukit.methods.statemap.lookup import RunRegions
from gpukit.networks.communities import spike_trains
from gpukit.networks.dbn import Regression
from gpukit.networks.summaries import Ranking
from gpukit.recording.names import listing
from gpukit.recording.selection import resolve
from gpukit.recording.spikes import read_units
from gpukit.store.folder import folder_of
from gpukit.store.records import Record, digest

_SPAN = (-0.5, 2.0)


@dataclass(frozen=True)
class NetworkJob(PowerJob):
    ranking: Ranking
    events: EventJob | None
    resting: Pair
    regions: RunRegions | None
    states: StateJob | None

    def __call__(self, output: Output) -> None:
        self.setup.describe(output)
        if self.events:
            around_events(output, self.setup, self.ranking, self.events, self.states)
        if self.regions or not self.events:
            states = None if self.events else self.states
            stream(output, self.setup, self.ranking, self.resting, self.regions, states)


def prepare(inputs: object, settings: NetworkSettings, reading: Record) -> Prepared:
    if not settings.event:
        refuse("needs --event", settings, "span", "align", "causality_channels")
    if settings.spikes:
        refuse("does not go with --spikes", settings, "event", "band", "run", "states")
        return _communities(inputs, reading, settings.seed)
    source = open_referenced(inputs, reading)
    regression = Regression(settings.ridge, causal=settings.causal, intercept=settings.intercept)
    setup = Setup.of(source, settings, regression)
    setup.require_size(2)
    ranking = Ranking(settings.centrality, settings.direction, settings.entropy)
    if settings.centrality in ("closeness", "betweenness"):
        setup.notes.append(
            f"{ranking.centrality.title()} is a thousand times slower than PageRank."
        )
    regions = None if settings.run is None else RunRegions(folder_of(settings.run), source)
    if regions and regions.warning:
        setup.notes.append(regions.warning)
    states = StateJob.of(settings, source.channels, setup.settings()["band"])
    recorded: Record = asdict(ranking) | {"causal": settings.causal}
    recorded |= {"run": regions and regions.digest} | (states.settings() if states else {})
    events = _event_job(setup, settings) if settings.event else None
    if events:
        recorded |= {
            "event": events.cues.names,
            "align": settings.align,
            "permutations": settings.permutations,
            "causality_channels": events.causality_channels,
            "span": setup.seconds(events.span),
            "baseline": setup.seconds(events.baseline),
        }
    else:
        recorded["baseline"] = settings.baseline
    resting = None if events else settings.baseline
    parts = [events.needs(setup)] if events else []
    if regions or not events:
        parts.append(stream_needs(setup, regions, states))
    job = NetworkJob(setup, ranking, events, resting, regions, states)
    return setup.prepared(job, recorded, *parts)


def _event_job(setup: Setup, settings: NetworkSettings) -> EventJob:
    source, align = setup.steps.recording, settings.align
    cues = Cues.of(source, listed(settings.event))
    zeros = cues.later(source, align) if align else np.array([one.onset for one in cues.events])
    names = settings.causality_channels
    chosen = sorted(resolve(names, source.channels, "--causality-channels", setup.steps.name))
    span, baseline = setup.require_steps(settings.span or _SPAN), setup.baseline(settings.baseline)
    return EventJob(cues, zeros, span, baseline, settings.permutations, chosen)


def _communities(files: object, reading: Record, seed: int) -> Prepared:
    paths = files if isinstance(files, list | tuple) else [files]
    if len(paths) != 1 or not isinstance(paths[0], str | os.PathLike):
        raise NoResult("--spikes takes one NWB file. For arrays, use `spike_communities`.")
    limits = reading.pop("start", None), reading.pop("stop", None)
    name = "file 1" if reading.pop("anonymize", None) else Path(paths[0]).name
    if reading:
        raise NoResult(f"{flag(next(iter(reading)))} does not go with --spikes.")
    units = read_units(paths[0])
    trains, span = spike_trains(units, limits)
    fired = {unit: train for unit, train in zip(units, trains, strict=True) if len(train)}
    silent = [str(unit) for unit in units if unit not in fired]
    inputs = {
        "sources": [name],
        "digest": digest([(unit, train.tobytes().hex()) for unit, train in fired.items()]),
        "warnings": [f"Silent units are left out: {listing(silent)}."] if silent else [],
    }
    job = SpikeJob(list(fired), list(fired.values()), span, seed)
    return Prepared(job, lambda: inputs, {"spikes": list(span), "seed": seed}, job.needs())
