"""`validate` on a finished run, and the file validation.json that keeps what it found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import cast

import numpy as np

from gpukit.backends import Backend
from gpukit.errors import InputError
from gpukit.methods.statemap import kept_signal
from gpukit.methods.statemap.maps import StoredMap
from gpukit.methods.statemap.marks import no_such_label
from gpukit.methods.statemap.page import verdicts
from gpukit.methods.statemap.results import RESULT, require_finished
from gpukit.methods.statemap.summary import slabs
from gpukit.methods.statemap.summary_store import Summary
from gpukit.progress import stage
from gpukit.recording.events import is_bad
from gpukit.recording.labels import label_key
from gpukit.recording.privacy import as_named_by
from gpukit.signal import Features
from gpukit.signal.smoothing import LEAK_S
from gpukit.store.arrays import Variable, damaged
from gpukit.store.folder import Folder
from gpukit.store.journal import RUN
from gpukit.store.records import Ledger, Record
from gpukit.store.versions import require_version
from gpukit.validation import meaning, sequences
from gpukit.validation.events import RegionTrack, before_events, by_hour, clock_offsets
from gpukit.validation.records import Findings
from gpukit.validation.stability import REFITS, stability
from gpukit.validation.surrogates import beyond_surrogates

VALIDATION = "validation.json"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Questions:
    """The options of `gpukit.validate`, with the other run as a folder."""

    surrogates: int
    before: str | None
    window: Sequence[float]
    recovery: float
    against: Folder | None
    seed: int

    def __post_init__(self) -> None:
        if not self.window[0] > self.window[1] >= LEAK_S:
            raise InputError(
                f"--window takes FROM and TO in seconds before an event, such as 3600 10; got "
                f"{self.window}. TO must be {LEAK_S:g} or more: an onset leaks that far backwards."
            )


def check(folder: Folder, asked: Questions) -> None:
    """Raise InputError if the run in `folder` cannot answer what is `asked`."""
    require_finished(folder)
    if name := Ledger(folder).damage("summary"):
        raise damaged(folder, name)
    summary = Summary.load(folder)
    if not summary.frames_in.any():
        raise InputError(f"The run in {folder} has no valid frame, so there is nothing to test.")
    if asked.before is not None and label_key(asked.before) not in map(
        label_key, summary.event_labels
    ):
        raise no_such_label("--before", asked.before, f"the run in {folder}", summary.event_labels)
    if asked.against:
        require_finished(asked.against)
        if len({StoredMap.open(run).attrs["digest"] for run in (folder, asked.against)}) > 1:
            raise InputError(
                f"The runs in {folder} and {asked.against} lie on different maps, so their regions "
                "cannot be compared. Run one of them with --map and the other's folder."
            )
        other = Summary.load(asked.against)
        if not other.frames_in.any() or not math.isclose(
            other.frame_rate, summary.frame_rate, rel_tol=0.1
        ):
            raise InputError(
                f"The run in {asked.against} has {other.frames_in.sum():,} valid frames at "
                f"{other.frame_rate:g} a second. A comparison needs some, at about the "
                f"{summary.frame_rate:g} of {folder}: use the same --rate."
            )


def examine(folder: Folder, asked: Questions, backend: Backend, threads: int) -> Record:
    """The content of validation.json: `Findings`, and the report's sentences on them."""
    summary, stored, seed = Summary.load(folder), StoredMap.open(folder), asked.seed
    settings, n_regions, surrogates = stored.settings, summary.n_regions, None
    if kept := kept_signal.load(folder):
        features = Features(tuple(stored.space.freqs), settings.line_freq or 0)
        with stage("Mapping surrogates", asked.surrogates + 1, unit="maps") as advance:
            surrogates = beyond_surrogates(
                kept, features, settings.preset, backend, count=asked.surrogates, seed=seed,
                threads=threads, advance=advance,
            )  # fmt: skip
        del kept
    with stage("Fitting again", REFITS, unit="maps") as advance:
        order = np.argsort(stored.array("frame"))
        own = stored.watershed().region_of(stored.array("points")[order])
        refitted = stability(
            stored.array("training")[order], own, backend, n_regions=n_regions,
            perplexity=settings.perplexity, metric=settings.metric,
            umap=settings.embedding == "umap", map_seed=settings.seed, seed=seed,
            threads=threads, advance=advance,
        )  # fmt: skip
    with stage("Dynamics and events"):
        labels, second = _labels(folder), max(round(summary.frame_rate), 1)
        moves = sequences.describe(labels, n_regions, second, seed)
        found = Findings(
            surrogates=surrogates, comparison=None, stability=refitted, dynamics=moves, hours=None,
            meaning=None, before=None,
        )  # fmt: skip
        if asked.against:
            compared = sequences.compare(labels, _labels(asked.against), n_regions, seed)
            names = (run.read_json(RUN)["inputs"]["sources"] for run in (folder, asked.against))
            compared["sources"] = as_named_by(*names)
            found["comparison"] = compared
        _add_timed(found, summary, asked)
    heading = {"format_version": FORMAT_VERSION, "key": _key(folder), "seed": seed}
    return heading | cast(dict, _plain(found)) | {"findings": verdicts.sentences(found, summary)}


def load(folder: Folder) -> Findings | None:
    """What `examine` found, unless the run's frames or events have changed since."""
    found = folder.find_json(VALIDATION)
    if found is None or found.get("key") != _key(folder):
        return None
    require_version(folder, found, FORMAT_VERSION)
    return cast(Findings, _with_arrays(found))


def _key(folder: Folder) -> str | None:
    return (Ledger(folder).read("summary") or {}).get("key")


def _plain(value: object) -> object:
    """`value` as strict JSON holds it: a number that is not finite is null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _with_arrays(value: object) -> object:
    """The reverse of `_plain`: lists of numbers become arrays, in which null is NaN."""
    if isinstance(value, dict):
        return {name: _with_arrays(item) for name, item in value.items()}
    if not isinstance(value, list):
        return value
    if value and isinstance(value[0], dict | str):
        return list(map(_with_arrays, value))
    array = np.array(value)
    return array.astype(float) if array.dtype == object else array


def _labels(folder: Folder) -> sequences.Sequences:
    """Every frame's region, segment by segment."""
    labels = np.empty(Variable.stored(folder / RESULT, "region").shape, np.uint16)
    starts, done, segment = [], 0, 0
    for slab in slabs(folder / RESULT, ["region", "segment"]):
        labels[done : done + len(slab["region"])] = slab["region"]
        starts += (done + np.flatnonzero(np.diff(slab["segment"], prepend=segment))).tolist()
        done, segment = done + len(slab["region"]), slab["segment"][-1]
    return np.split(labels, starts)


def _add_timed(found: Findings, s: Summary, asked: Questions) -> None:
    """What needs the frames' times: occupancy by hour, labels, and what comes before events."""
    track = RegionTrack(s.track_time, s.track_region, s.n_regions, s.stride / s.frame_rate)
    offsets, dated = np.zeros(len(s.clocks)), None not in s.clocks
    if dated:
        clocks = (datetime.fromisoformat(str(clock)) for clock in s.clocks)
        of_day = np.array([3600 * c.hour + 60 * c.minute + c.second for c in clocks])
        offsets = clock_offsets(s.parts[:, 0], of_day)
    by_clock = replace(track, times=track.times + offsets[s.part_at(track.times)])
    if s.timed:
        found["hours"] = by_hour(by_clock, dated)

    # Labels that differ only in case or spaces take the code of the first.
    code_of = {label_key(label): n for n, label in reversed([*enumerate(s.event_labels)])}
    codes = np.array([code_of[label_key(s.event_labels[int(n)])] for n in s.events[:, 2]], int)
    bad = np.isin(codes, [n for n, label in enumerate(s.event_labels) if is_bad(label)])
    if masks := meaning.label_masks(track, np.c_[s.events[:, :2], codes][~bad], s.event_labels):
        found["meaning"] = meaning.enrichment(track, masks, asked.seed)
    if asked.before is not None:
        onsets, durations = s.events[codes == code_of[label_key(asked.before)], :2].T
        window, at = (float(asked.window[0]), float(asked.window[1])), s.part_at(onsets)
        found["before"] = before_events(
            by_clock, onsets + offsets[at], durations, window, float(asked.recovery), asked.seed
        ) | {"label": asked.before, "onsets": onsets}
