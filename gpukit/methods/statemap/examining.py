"""The tests of `validate`, put to a finished run: its states first, and then its regions."""

import math
from dataclasses import replace
from datetime import datetime
from typing import cast

import numpy as np

from gpukit.backends import Backend
from gpukit.backends.threads import one_blas_thread
from gpukit.errors import InputError
from gpukit.methods.statemap import kept_signal
from gpukit.methods.statemap.findings import Questions, as_record
from gpukit.methods.statemap.joining.summaries import FROM_A_MEMBER
from gpukit.methods.statemap.maps import StoredMap
from gpukit.methods.statemap.page import verdicts
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.methods.statemap.summary import slabs
from gpukit.methods.statemap.summary_store import Summary
from gpukit.methods.statemap.tracks import files_at, region_track, state_track
from gpukit.progress import stage
from gpukit.recording import read
from gpukit.recording.events import is_bad
from gpukit.recording.labels import label_key
from gpukit.recording.privacy import as_named_by
from gpukit.signal import Features
from gpukit.signal.kept import FADE_S, KeptSignal
from gpukit.states import coarse_amplitudes, decode, fit_states
from gpukit.store.arrays import Variable
from gpukit.store.folder import Folder
from gpukit.store.journal import RUN
from gpukit.store.records import Record
from gpukit.validation import meaning, sequences
from gpukit.validation.events import before_events
from gpukit.validation.records import Before, Findings, Meaning, Stability, StateFindings
from gpukit.validation.stability import MOST_FRAMES, REFITS, stability
from gpukit.validation.states import StateSteps, distinct, memory
from gpukit.validation.surrogates import SHORTEST_S, beyond_surrogates
from gpukit.validation.tracks import Floats, Numbers, Track, by_hour, clock_offsets
from gpukit.wording import percent

# Two runs whose gains differ by this factor, on half their channels, are not compared.
_OTHER_GAIN, _GAIN_SAMPLES = 1.1, 200


def examine(folder: Folder, asked: Questions, backend: Backend, threads: int) -> Record:
    """The content of validation.json: `Findings`, and the report's sentences on them."""
    s, stored, seed = Summary.load(folder), StoredMap.open(folder), asked.seed
    own, kept, surrogates = RunStates.open(folder), kept_signal.load(folder), None
    features = Features(tuple(s.freqs), stored.settings.line_freq or 0) if kept else None
    with stage("Testing the states", asked.surrogates, unit="continua") as advance:
        tested = (
            _own_steps(own) if own else kept and features and _stand_in(kept, features, backend)
        )
        states = None
        if tested:
            with one_blas_thread():
                finding = distinct(tested, asked.surrogates, seed, advance)
                states = StateFindings(
                    names=own.naming.labels if own else [], stand_in=not own, distinct=finding,
                    memory=memory(tested, finding, asked.surrogates, seed) if own else None,
                    meaning=None, before=None, comparison=None,
                )  # fmt: skip
    verdict = states["distinct"]["verdict"] if states else "cannot tell"
    if kept and features:
        with stage("Mapping surrogates", asked.surrogates + 1, unit="maps") as advance:
            surrogates = beyond_surrogates(
                kept, features, stored.settings.preset, backend, count=asked.surrogates,
                states=verdict, seed=seed, threads=threads, advance=advance,
            )  # fmt: skip
    del kept, tested
    refitted = _refitted(stored, s.n_regions, backend, seed, threads)
    with stage("Dynamics and events"):
        labels, second = _labels(folder), max(round(s.frame_rate), 1)
        found = Findings(
            verdict=verdict, states=states, surrogates=surrogates, stability=refitted,
            dynamics=sequences.describe(labels, s.n_regions, second, seed, verdict == "found"),
            comparison=None, hours=None, meaning=None, before=None, notes=[],
        )  # fmt: skip
        if asked.against:
            _add_comparisons(found, folder, asked.against, labels, own, s.n_regions, seed)
        _add_timed(found, s, own, asked, _reserved_here(folder.read_json(RUN), stored))
    return as_record(folder, found, seed, *verdicts.paragraphs(found, s))


def _own_steps(own: RunStates) -> StateSteps:
    files = files_at(own.summary, own.coarse.time)
    return StateSteps.of(own.model, own.mended, own.sequence, files, len(own.naming.labels))


def _stand_in(kept: KeptSignal, features: Features, backend: Backend) -> StateSteps | None:
    """The states of the kept signal, for a run that has none. Each piece counts as a file."""
    joins = np.array(kept.edges) / kept.sfreq
    if joins[-1] - 4 * FADE_S * (len(joins) - 1) < SHORTEST_S:
        return None
    try:
        coarse = coarse_amplitudes(read(kept.signal, kept.sfreq), features, backend)
        model = fit_states(coarse, withheld=joins[:, None] + [-2 * FADE_S, 2 * FADE_S])
    except InputError:
        return None
    clear = np.abs(coarse.time[:, None] - joins).min(axis=1) > 2 * FADE_S
    pieces = np.searchsorted(joins, coarse.time)
    return StateSteps.of(model, coarse, decode(model, coarse)[0] * clear, pieces, model.n_states)


def _refitted(
    stored: StoredMap, n_regions: int, backend: Backend, seed: int, threads: int
) -> Stability:
    order, settings = np.argsort(stored.array("frame")), stored.settings
    order = order[np.linspace(0, len(order) - 1, min(len(order), MOST_FRAMES)).astype(int)]
    with stage("Fitting again", REFITS, unit="maps") as advance:
        return stability(
            stored.array("training")[order],
            stored.watershed().region_of(stored.array("points")[order]), backend,
            n_regions=n_regions, perplexity=settings.perplexity, metric=settings.metric,
            umap=settings.embedding == "umap", map_seed=settings.seed, seed=seed, threads=threads,
            advance=advance,
        )  # fmt: skip


def _labels(folder: Folder) -> sequences.Sequences:
    """Every frame's region, segment by segment."""
    labels = np.empty(Variable.stored(folder / RESULT, "region").shape, np.uint16)
    starts, done, segment = [], 0, 0
    for slab in slabs(folder / RESULT, ["region", "segment"]):
        labels[done : done + len(slab["region"])] = slab["region"]
        starts += (done + np.flatnonzero(np.diff(slab["segment"], prepend=segment))).tolist()
        done, segment = done + len(slab["region"]), slab["segment"][-1]
    return np.split(labels, starts)


def _add_comparisons(
    found: Findings,
    folder: Folder,
    against: Folder,
    labels: sequences.Sequences,
    own: RunStates | None,
    n_regions: int,
    seed: int,
) -> None:
    """The states of both runs go by this run's names."""
    records = [run.read_json(RUN) for run in (folder, against)]
    sources = as_named_by(*(record["inputs"]["sources"] for record in records))
    doubt = "" if found["verdict"] == "found" else "the states were not shown to be distinct"
    states, other = found["states"], RunStates.open(against)
    if own and states and other and other.kept.digest == own.kept.digest:
        gain = np.exp(np.median(np.abs(_gains(own) - _gains(other)))) if own.freqs else 1
        if gain > _OTHER_GAIN:
            doubt = f"within a state they differ by {percent(gain - 1)}, as with another gain"
        ours, theirs = (_segments(run, own.naming.merge(run.found)) for run in (own, other))
        names = own.naming.labels
        states["comparison"] = by_state = sequences.compare(
            ours, theirs, len(names), seed, names, doubt
        )
        by_state["sources"] = sources
        if any(record["map"]["fitted"] for record in records) and by_state["verdict"] != "found":
            doubt = doubt or "frames that a map was fitted to fill its regions unlike any others"
    found["comparison"] = by_region = sequences.compare(
        labels, _labels(against), n_regions, seed, (), doubt
    )
    by_region["sources"] = sources


def _segments(run: RunStates, states: np.ndarray) -> sequences.Sequences:
    gaps = np.flatnonzero(np.diff(run.coarse.time) > 1.5 * run.coarse.cell_s) + 1
    return np.split(states.astype(np.uint16), gaps)


def _gains(run: RunStates) -> Floats:
    """How far each channel's logarithms usually lie above those of their state."""
    cells = np.flatnonzero(run.found)
    cells = cells[:: math.ceil(len(cells) / _GAIN_SAMPLES) or 1]
    levels = [run.mended.read(slice(cell, cell + 1))[0] for cell in cells]
    excess = (
        np.reshape(levels, (-1, *run.model.spread.shape)) - run.model.spectra[run.found[cells] - 1]
    )
    return cast(Floats, np.ma.masked_invalid(excess).mean(axis=(0, 2)).filled(0))


def _reserved_here(record: Record, stored: StoredMap) -> set[str]:
    """The keys of the labels whose events, in this very recording, shaped the map or the states."""
    here = record["map"]["fitted"] or record["map"].get("from") == FROM_A_MEMBER
    here = here or record.get("states", {}).get("found_here")
    return set(map(label_key, stored.settings.reserve or ())) if here else set()


def _add_timed(
    found: Findings, s: Summary, own: RunStates | None, asked: Questions, reserved: set[str]
) -> None:
    """What needs the frames' times: occupancy by hour, labels, and what comes before events."""
    offsets, dated = np.zeros(len(s.clocks)), None not in s.clocks
    if dated:
        clocks = (datetime.fromisoformat(str(clock)) for clock in s.clocks)
        of_day = np.array([3600 * c.hour + 60 * c.minute + c.second for c in clocks])
        offsets = clock_offsets(s.parts[:, 0], of_day)

    def by_clock(track: Track) -> Track:
        return replace(track, times=track.times + offsets[s.part_at(track.times)])

    # Labels that differ only in case or spaces take the code of the first.
    code_of = {label_key(label): n for n, label in reversed([*enumerate(s.event_labels)])}
    codes = np.array([code_of[label_key(s.event_labels[int(n)])] for n in s.events[:, 2]], int)
    bad = np.isin(codes, [n for n, label in enumerate(s.event_labels) if is_bad(label)])
    regions, states = region_track(s), own and state_track(own)

    def labelled(track: Track, unmerged: Numbers | None = None) -> Meaning | None:
        events = np.c_[s.events[:, :2], codes][~bad]
        masks, found["notes"] = meaning.label_masks(track, events, s.event_labels)
        real = found["verdict"] == "found"
        fitted = [label for label in masks if label_key(label) in reserved]
        if not masks:
            return None
        return meaning.enrichment(track, masks, real, asked.seed, unmerged, fitted)

    def preceding(track: Track) -> Before | None:
        if asked.before is None:
            return None
        wanted = [code_of[label_key(label)] for label in asked.preceded(s.event_labels)]
        onsets, durations = s.events[np.isin(codes, wanted), :2].T
        window = float(asked.window[0]), float(asked.window[1])
        return before_events(
            by_clock(track), onsets + offsets[s.part_at(onsets)], durations, window,
            float(asked.recovery), asked.seed,
            by_clock(states) if asked.match_state and states else None,
        ) | {"label": asked.before, "onsets": onsets}  # fmt: skip

    if s.timed:
        found["hours"] = by_hour(by_clock(regions), dated)
    found["meaning"], found["before"] = labelled(regions), preceding(regions)
    if own and states and (part := found["states"]):
        merged = states.count < own.model.n_states
        unmerged = state_track(own, merged=False).classes if merged else None
        part["meaning"], part["before"] = labelled(states, unmerged), preceding(states)
