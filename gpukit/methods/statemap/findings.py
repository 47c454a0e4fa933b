"""`validate` on a finished run, and the file validation.json that keeps what it found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit import dynamics
from gpukit.backends import Backend
from gpukit.errors import InputError
from gpukit.methods.statemap.kept_signal import KeptSignal
from gpukit.methods.statemap.maps import StoredMap
from gpukit.methods.statemap.marks import no_such_label
from gpukit.methods.statemap.results import RESULT, require_finished
from gpukit.methods.statemap.summary import slabs
from gpukit.methods.statemap.summary_store import Summary
from gpukit.progress import stage
from gpukit.recording.events import is_bad
from gpukit.recording.labels import label_key
from gpukit.signal import Features
from gpukit.signal.smoothing import LEAK_S
from gpukit.store.arrays import Variable, damaged
from gpukit.store.folder import Folder
from gpukit.store.journal import RUN
from gpukit.store.records import Ledger
from gpukit.store.versions import require_version
from gpukit.validation import meaning, sequences
from gpukit.validation.events import DAY_S, Track, before_events
from gpukit.validation.stability import REFITS, stability
from gpukit.validation.surrogates import beyond_surrogates

VALIDATION = "validation.json"
FORMAT_VERSION = 1
# With fewer, no p-value can reach 0.05.
_MOST_LABELS = 24
# An event with no duration stands for the second after it.
_INSTANT_S = 1.0
# Clocks that differ by less than this agree.
_CLOCK_SLACK_S = 60.0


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


def examine(folder: Folder, asked: Questions, backend: Backend, threads: int) -> dict[str, Any]:
    """The content of validation.json. A part that this run cannot answer is null."""
    summary, stored, seed = Summary.load(folder), StoredMap.open(folder), asked.seed
    found: dict[str, Any] = {"format_version": FORMAT_VERSION, "key": _key(folder), "seed": seed}
    found |= dict.fromkeys(["surrogates", "comparison"])
    if specimen := KeptSignal.load(folder):
        settings: Any = stored.settings
        with stage("Mapping surrogates", asked.surrogates + 1, unit="maps") as advance:
            found["surrogates"] = beyond_surrogates(
                specimen,
                Features(tuple(stored.space.freqs), settings.line_freq),
                settings.preset,
                backend,
                count=asked.surrogates,
                seed=seed,
                threads=threads,
                advance=advance,
            )
        del specimen
    with stage("Fitting again", REFITS, unit="maps") as advance:
        found["stability"] = stability(stored, backend, seed=seed, threads=threads, advance=advance)
    with stage("Dynamics and events"):
        labels, second = _labels(folder), max(round(summary.frame_rate), 1)
        found["dynamics"] = sequences.describe(labels, summary.n_regions, second, seed)
        if asked.against:
            found["comparison"] = sequences.compare(
                labels, _labels(asked.against), summary.n_regions, seed
            ) | {"sources": asked.against.read_json(RUN)["inputs"]["sources"]}
        found |= _timed(summary, asked)
    return _plain(found)


def load(folder: Folder) -> dict[str, Any] | None:
    """What `examine` found, unless the run's frames or events have changed since."""
    found = folder.find_json(VALIDATION)
    if found is None or found.get("key") != _key(folder):
        return None
    require_version(folder, found, FORMAT_VERSION)
    return found


def _key(folder: Folder) -> str | None:
    return (Ledger(folder).read("summary") or {}).get("key")


def _plain(value: Any) -> Any:
    """`value` as strict JSON holds it: a number that is not finite is null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _labels(folder: Folder) -> sequences.Sequences:
    """Every frame's region, segment by segment."""
    labels = np.empty(Variable.stored(folder / RESULT, "region").shape, np.uint16)
    starts, done, segment = [], 0, 0
    for slab in slabs(folder / RESULT, ["region", "segment"]):
        labels[done : done + len(slab["region"])] = slab["region"]
        starts += (done + np.flatnonzero(np.diff(slab["segment"], prepend=segment))).tolist()
        done, segment = done + len(slab["region"]), slab["segment"][-1]
    return np.split(labels, starts)


def _timed(summary: Summary, asked: Questions) -> dict[str, Any]:
    """What needs the frames' times: occupancy by hour, labels, and what comes before events."""
    step = summary.stride / summary.frame_rate
    track = Track(summary.track_time, summary.track_region, summary.n_regions, step)
    onsets, durations, codes = summary.events.T
    # Labels that differ only in case or spaces take the code of the first.
    code_of = {label_key(label): n for n, label in reversed([*enumerate(summary.event_labels)])}
    codes = np.array([code_of[label_key(summary.event_labels[int(n)])] for n in codes], int)
    offsets, dated = _clock_offsets(summary)
    clock = track.times + offsets[summary.part_at(track.times)]
    found: dict[str, Any] = dict.fromkeys(["hours", "meaning", "before"])
    if summary.timed:
        counts = np.zeros((24, summary.n_regions + 1))
        np.add.at(counts, ((clock % DAY_S // 3600).astype(int), track.regions), 1)
        seconds, shares = counts[:, 1:].sum(axis=1) * step, dynamics.normalise(counts[:, 1:])
        found["hours"] = {"dated": dated, "seconds": seconds, "shares": shares}

    ends = onsets + np.where(durations > 0, durations, _INSTANT_S)
    longest = np.argsort(-np.bincount(codes.astype(int), ends - onsets), kind="stable")
    masks: dict[str, NDArray[np.bool_]] = {}
    for code in longest:
        label = summary.event_labels[code]
        if len(masks) < _MOST_LABELS and not is_bad(label):
            mask = track.covered(onsets[codes == code], ends[codes == code])
            if track.regions[mask].any():
                masks[label] = mask
    if masks:
        stacked = np.array(list(masks.values()))
        found["meaning"] = meaning.enrichment(track, stacked, asked.seed) | {
            "labels": list(masks),
            "held_out": meaning.held_out(track, stacked),
        }
    if asked.before is not None:
        own = codes == code_of[label_key(asked.before)]
        found["before"] = before_events(
            Track(clock, track.regions, track.n_regions, step),
            onsets[own] + offsets[summary.part_at(onsets[own])],
            durations[own],
            (float(asked.window[0]), float(asked.window[1])),
            float(asked.recovery),
            asked.seed,
        ) | {"label": asked.before, "onsets": onsets[own]}
    return found


def _clock_offsets(summary: Summary) -> tuple[NDArray[np.float64], bool]:
    """For each part, what turns its times into seconds from a midnight; and if that is known.

    A file that was laid after a later one, as anonymised files are, moves on to its own hour.
    """
    if None in summary.clocks:
        return np.zeros(len(summary.clocks)), False
    clocks = [datetime.fromisoformat(str(clock)) for clock in summary.clocks]
    of_day = np.array([3600 * clock.hour + 60 * clock.minute + clock.second for clock in clocks])
    offsets = of_day - summary.parts[:, 0]
    jumps = (np.diff(offsets) + _CLOCK_SLACK_S) % DAY_S - _CLOCK_SLACK_S
    return offsets[0] + np.cumsum([0, *np.where(jumps > _CLOCK_SLACK_S, jumps, 0)]), True
