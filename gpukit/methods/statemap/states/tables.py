"""Tables of a run's states, under their names. Times and durations are in seconds."""

import numpy as np
from numpy.typing import NDArray

from gpukit.export.tables import Columns, text
from gpukit.methods.statemap.states.describing import describe_cause
from gpukit.methods.statemap.states.rhythms import Rhythms
from gpukit.methods.statemap.states.seizures import SeizurePaths
from gpukit.methods.statemap.states.stored import RunStates


def tables(states: RunStates) -> dict[str, Columns]:
    rhythms, seizures = Rhythms.of(states), SeizurePaths.of(states)
    return {
        "states": overall(states),
        "bouts": bouts(states),
        "days": days(states),
        "state_transitions": transitions(states),
        "quality": quality(states),
        "unusual": unusual(states),
        **(rhythms.tables() if rhythms else {}),
        **(seizures.tables(states) if seizures else {}),
    }


def _named(states: RunStates, merged: NDArray[np.integer], column: str = "state") -> Columns:
    """States of one name go by the lowest of their numbers."""
    labels = states.naming.labels
    first = np.array([states.naming.members(label)[0] for label in labels], np.int32)
    return {column: first[merged - 1], f"{column}_name": text(labels)[merged - 1]}


def _when(states: RunStates, onsets: NDArray[np.floating]) -> Columns:
    return {"day": states.days.day(onsets), "time_of_day": text(states.days.time_of_day(onsets))}


def totals(states: RunStates) -> tuple[NDArray[np.floating], NDArray[np.integer]]:
    """The seconds in each of ``naming.labels``, and its bouts."""
    visits, n = states.bouts(), len(states.naming.labels)
    state = visits["state"] - 1
    return np.bincount(state, visits["duration"], n).astype(float), np.bincount(state, minlength=n)


def overall(states: RunStates) -> Columns:
    naming, (seconds, counts) = states.naming, totals(states)
    return {
        **_named(states, np.arange(1, len(seconds) + 1)),
        "found_as": text(" ".join(map(str, naming.members(name))) for name in naming.labels),
        "duration": seconds,
        "share": seconds / (seconds.sum() or np.nan),
        "n_bouts": counts,
        "mean_duration": seconds / np.where(counts, counts, np.nan),
    }


def bouts(states: RunStates) -> Columns:
    visits, s = states.bouts(), states.summary
    onsets = np.ascontiguousarray(visits["start"])
    return {
        **_named(states, visits["state"]),
        "onset": onsets,
        "duration": np.ascontiguousarray(visits["duration"]),
        **_when(states, onsets),
        "source": s.parts[s.part_at(onsets), 2].astype(np.int32),
    }


def by_day(states: RunStates) -> tuple[NDArray[np.integer], NDArray, NDArray]:
    """The days that have any state, and the seconds and the bouts (n_days, n_labels) of each.

    A bout that runs into the next day counts on both.
    """
    visits = states.bouts()
    row, day, limits = states.days.cut(visits["start"], visits["duration"])
    numbers, at = np.unique(day, return_inverse=True)
    seconds, counts = np.zeros((2, len(numbers), len(states.naming.labels)))
    np.add.at(seconds, (at, visits["state"][row] - 1), np.diff(limits)[:, 0])
    np.add.at(counts, (at, visits["state"][row] - 1), 1)
    return numbers.astype(np.int32), seconds.round(6), counts.astype(np.int64)


def days(states: RunStates) -> Columns:
    numbers, seconds, counts = by_day(states)
    n = seconds.shape[1]
    return {
        "day": np.repeat(numbers, n),
        **_named(states, np.tile(np.arange(1, n + 1), len(numbers))),
        "minutes": seconds.ravel() / 60,
        "share": (seconds / seconds.sum(axis=1, keepdims=True)).ravel(),
        "n_bouts": counts.ravel(),
        "mean_duration": (seconds / np.where(counts, counts, np.nan)).ravel(),
    }


def transitions(states: RunStates) -> Columns:
    """How often one state follows another with nothing between them."""
    visits = states.bouts()
    gaps = np.diff(visits["start"]) - visits["duration"][:-1]
    pairs = np.column_stack([visits["state"][:-1], visits["state"][1:]])
    direct = (np.abs(gaps) < 0.5 / states.summary.frame_rate) & (pairs[:, 0] != pairs[:, 1])
    pairs, counts = np.unique(pairs[direct], axis=0, return_counts=True)
    return {
        **_named(states, pairs[:, 0]),
        **_named(states, pairs[:, 1], "next_state"),
        "count": counts,
        "probability": counts / np.bincount(pairs[:, 0], counts)[pairs[:, 0]],
    }


def quality(states: RunStates) -> Columns:
    faults = states.contacts.faults
    onsets = np.array([max(fault.start, 0.0) for fault in faults])
    return {
        "channel": text(states.channels[fault.channel] for fault in faults),
        "kind": text(fault.kind for fault in faults),
        "onset": onsets,
        "duration": np.array([fault.duration for fault in faults]),
        "gain": np.array([fault.gain if fault.kind == "gain" else np.nan for fault in faults]),
        **_when(states, onsets),
    }


def unusual(states: RunStates) -> Columns:
    found = states.unusual()
    onsets = np.array([one["start"] for one in found])
    return {
        "rank": np.arange(1, len(found) + 1, dtype=np.int32),
        "onset": onsets,
        "duration": np.array([one["duration"] for one in found]),
        **_when(states, onsets),
        "score": np.array([one["score"] for one in found]),
        "causes": text("; ".join(map(describe_cause, one["causes"])) for one in found),
    }
