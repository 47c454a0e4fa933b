"""Labelled stretches that get training frames of their own, or are kept out of the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit.engine.options import flag
from gpukit.errors import InputError
from gpukit.methods.statemap.settings import Settings
from gpukit.methods.statemap.sources import Source
from gpukit.recording.labels import as_one, label_key
from gpukit.signal.smoothing import LEAK_S

#: Runs of frames, (n, 2): the first of each, and the one after its last. Sorted and apart.
Runs = NDArray[np.int64]
NO_RUNS: Runs = np.empty((0, 2), np.int64)

# A reserved label's share of the training set, and that of all of them at most.
_SHARE, _ALL_SHARES = 0.05, 1 / 3


def union(*runs: Runs) -> Runs:
    joined = np.concatenate([NO_RUNS, *runs])
    joined = joined[joined[:, 1] > joined[:, 0]]
    starts, stops = np.sort(joined, axis=0).T
    apart = starts[1:] > stops[:-1]
    return np.column_stack(
        [np.r_[starts[:1], starts[1:][apart]], np.r_[stops[:-1][apart], stops[-1:]]]
    )


def complement(runs: Runs, n_frames: int) -> Runs:
    return union(np.array([0, *runs.ravel(), n_frames], np.int64).reshape(-1, 2))


def within(runs: Runs, frames: NDArray[np.integer]) -> NDArray[np.bool_]:
    return np.searchsorted(runs.ravel(), frames, side="right") % 2 == 1


def total(runs: Runs) -> int:
    return int(np.diff(runs).sum())


@dataclass(frozen=True)
class Marks:
    """The frames of each label given to ``--reserve``, and those of ``--withhold``."""

    reserved: dict[str, Runs]
    withheld: Runs

    @classmethod
    def of(cls, source: Source, settings: Settings) -> "Marks":
        asked = as_one(settings.reserve or ())
        barred = set(map(label_key, settings.withhold or ()))
        if both := [label for label in asked if label_key(label) in barred]:
            raise InputError(f"{both[0]!r} cannot be both reserved and withheld.")
        reserved = {label: _runs(source, "reserve", label, 0) for label in asked}
        withheld = [_runs(source, "withhold", label, LEAK_S) for label in settings.withhold or ()]
        return cls(reserved, union(*withheld))

    @property
    def key(self) -> list[Any]:
        """For a stage's key, since a recording's digest does not cover its events."""
        return [self.reserved, self.withheld] if self.reserved or len(self.withheld) else []

    def shares(self, invalid: Runs, n_frames: int, size: int) -> list[tuple[Runs, int]]:
        """A training set of `size` in parts: the frames that each may not use, and its size.

        The reserved labels come first, and then the rest. No frame serves two parts.
        """
        taken, parts = union(invalid, self.withheld), []
        n_valid, left = n_frames - total(taken), size
        for runs in self.reserved.values():
            barred = union(taken, complement(runs, n_frames))
            own = n_frames - total(barred)
            share = max(min(_SHARE, _ALL_SHARES / len(self.reserved)), own / n_valid)
            parts.append((barred, min(round(share * size), own, left)))
            taken, left = union(taken, runs), left - parts[-1][1]
        parts.append((taken, min(left, n_frames - total(taken))))
        return [part for part in parts if part[1]]

    def extra_weights(self, training: NDArray[np.integer], n_frames: int) -> list[tuple[Runs, int]]:
        """How many more times each reserved label's frames count in the density that is cut.

        They then have the share that they have of the `training` frames, and a peak of their own.
        """
        return [
            (runs, max(round(within(runs, training).mean() * n_frames / total(runs)) - 1, 0))
            for runs in self.reserved.values()
        ]


def _runs(source: Source, setting: str, label: str, margin: float) -> Runs:
    """The frames within `margin` seconds of an event called `label`."""
    recording, name = source.recording, source.describe()["sources"][0]
    if recording is None:
        raise InputError(f"{flag(setting)} needs a recording with events, not features.")
    events = [event for event in recording.events if label_key(event.label) == label_key(label)]
    if not events:
        raise no_such_label(flag(setting), label, name, [e.label for e in recording.events])
    times = np.array([(e.onset - margin, e.onset + e.duration + margin) for e in events])
    starts = np.array([segment.start for segment in recording.segments])
    segment = (np.searchsorted(starts, times, side="right") - 1).clip(0)
    offset = np.ceil((times - starts[segment]) * source.frame_rate - 1e-6).astype(np.int64)
    runs = union(source.bounds[segment] + offset.clip(0, np.diff(source.bounds)[segment]))
    if not len(runs):
        raise InputError(
            f"{flag(setting)} {label!r} covers no frame of {name}: its events need a duration."
        )
    return runs


def no_such_label(option: str, label: str, name: str, labels: list[str]) -> InputError:
    known = sorted(set(labels))
    shown = ", ".join(map(repr, known[:12])) + (" and more" if len(known) > 12 else "")
    advice = f"Its labels are {shown}." if known else "Give the run its events with --events FILE."
    return InputError(f"{option} {label!r}: {name} has no event of that name. {advice}")
