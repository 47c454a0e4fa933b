"""What `validate` is asked, and the file validation.json that keeps what it found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from gpukit.errors import InputError
from gpukit.methods.statemap.maps import StoredMap
from gpukit.methods.statemap.marks import no_such_label
from gpukit.methods.statemap.results import require_finished
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.methods.statemap.summary_store import Summary
from gpukit.recording.labels import label_key
from gpukit.signal.smoothing import LEAK_S
from gpukit.store.arrays import damaged
from gpukit.store.folder import Folder
from gpukit.store.records import Ledger, Record, digest
from gpukit.store.versions import require_version
from gpukit.validation.records import Findings

VALIDATION = "validation.json"
FORMAT_VERSION = 1
# Lists that hold text, even when they are empty.
_TEXTS = ("names", "notes")


@dataclass(frozen=True)
class Questions:
    """The options of `gpukit.validate`, with the other run as a folder."""

    surrogates: int
    before: str | None
    window: Sequence[float]
    recovery: float
    match_state: bool
    against: Folder | None
    seed: int

    def __post_init__(self) -> None:
        if not self.window[0] > self.window[1] >= LEAK_S:
            raise InputError(
                f"--window takes FROM and TO in seconds before an event, such as 3600 10; got "
                f"{self.window}. TO must be {LEAK_S:g} or more: an onset leaks that far backwards."
            )

    def preceded(self, labels: Sequence[str]) -> list[str]:
        """The labels that `before` names: one of `labels`, or several with commas between them."""
        if self.before is None:
            return []
        whole = label_key(self.before) in map(label_key, labels)
        return [self.before] if whole else self.before.split(",")


def check(folder: Folder, asked: Questions) -> None:
    """Raise InputError if the run in `folder` cannot answer what is `asked`."""
    require_finished(folder)
    if name := Ledger(folder).damage("summary"):
        raise damaged(folder, name)
    summary = Summary.load(folder)
    if not summary.frames_in.any():
        raise InputError(f"The run in {folder} has no valid frame, so there is nothing to test.")
    for label in asked.preceded(summary.event_labels):
        if label_key(label) not in map(label_key, summary.event_labels):
            raise no_such_label("--before", label, f"the run in {folder}", summary.event_labels)
    if asked.match_state:
        RunStates.required(folder)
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


def as_record(
    folder: Folder, found: Findings, seed: int, opening: list[str], others: list[str]
) -> Record:
    """The content of validation.json, with the paragraphs that open the report and the others."""
    keys = {"key": _key(folder), "states_key": _states_key(folder)}
    heading = {"format_version": FORMAT_VERSION, **keys, "seed": seed}
    text = {"findings": [*opening, *others], "opening": len(opening)}
    return heading | cast(dict, _plain(found)) | text


def load(folder: Folder) -> Findings | None:
    """What was found, unless the run's frames, events, states or names have changed since."""
    found = folder.find_json(VALIDATION)
    if found is None or found.get("key") != _key(folder):
        return None
    require_version(folder, found, FORMAT_VERSION)
    if "states_key" in found and found["states_key"] != _states_key(folder):
        return None
    return cast(Findings, _with_arrays(found))


def _states_key(folder: Folder) -> str | None:
    own = RunStates.open(folder)
    return digest(own.kept.digest, own.naming.names, own.naming.dropped) if own else None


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
        return {k: item if k in _TEXTS else _with_arrays(item) for k, item in value.items()}
    if not isinstance(value, list):
        return value
    if value and isinstance(value[0], dict | str):
        return list(map(_with_arrays, value))
    array = np.array(value)
    return array.astype(float) if array.dtype == object else array
