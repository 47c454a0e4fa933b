"""The runs of a timeline: whether they fit together, and where each lies on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise

from gpukit.errors import InputError
from gpukit.methods.statemap.results import require_finished
from gpukit.methods.statemap.states.cells import COARSE, load_scale
from gpukit.methods.statemap.states.kept import KeptStates
from gpukit.methods.statemap.summary_store import Summary
from gpukit.store.folder import Folder
from gpukit.store.journal import RUN
from gpukit.store.records import Record, digest

# Clocks in files are kept to the second.
_SLACK_S = 1.0
OUT_OF_ORDER = (
    "The runs' clocks are missing or overlap, so the runs lie end to end in the order given. Times "
    "between them, and days, are not the real ones."
)


@dataclass(frozen=True, eq=False)
class Member:
    """A finished run, and what the runs before it add to its times and its numbers."""

    folder: Folder
    run: Record
    summary: Summary
    states: KeptStates | None
    seconds: float = 0.0
    frames: int = 0
    segments: int = 0
    sources: int = 0

    @classmethod
    def of(cls, folder: Folder) -> "Member":
        require_finished(folder)
        return cls(folder, folder.read_json(RUN), Summary.load(folder), KeptStates.of_run(folder))

    @property
    def clock(self) -> datetime | None:
        """At its time 0."""
        clock = self.summary.clock_at(0.0)
        return clock and clock.replace(tzinfo=None)


def lined_up(given: Sequence[Member]) -> tuple[list[Member], bool]:
    """The runs in order of time, with their offsets; and whether their clocks gave those."""
    _check(given)
    by_clock = sorted(((one.clock, one) for one in given if one.clock), key=lambda pair: pair[0])
    starts = [(clock - by_clock[0][0]).total_seconds() for clock, _ in by_clock]
    ends = [start + one.summary.span[1] for start, (_, one) in zip(starts, by_clock, strict=True)]
    clocked = len(by_clock) == len(given) and all(
        end <= start + _SLACK_S for end, start in zip(ends, starts[1:], strict=False)
    )
    ordered = [one for _, one in by_clock] if clocked else list(given)
    placed = ordered[:1]
    for n, one in enumerate(ordered[1:], 1):
        last, s = placed[-1], placed[-1].summary
        after = last.seconds + s.span[1] - one.summary.span[0]
        placed.append(
            replace(
                one,
                seconds=max(after, starts[n]) if clocked else after,
                frames=last.frames + s.n_frames,
                segments=last.segments + s.n_segments,
                sources=last.sources + len(s.sources),
            )
        )
    return placed, clocked


def _check(members: Sequence[Member]) -> None:
    first = members[0]
    seen: dict[str, Member] = {}
    for one in members:
        if (other := seen.setdefault(one.run["inputs"]["digest"], one)) is not one:
            raise InputError(f"{other.folder} and {one.folder} hold the same recording.")
        if one.run["map"]["digest"] != first.run["map"]["digest"]:
            raise InputError(
                f"{first.folder} and {one.folder} lie on different maps. Run the later recording "
                f"with --map {first.folder}."
            )
    for a, b in pairwise(members):
        if abs(a.summary.frame_rate / b.summary.frame_rate - 1) > 1e-9:
            raise InputError(
                f"{a.folder} has {a.summary.frame_rate:g} frames a second and {b.folder} has "
                f"{b.summary.frame_rate:g}. Run them with a --rate that divides both sample rates."
            )
        if bool(a.states) != bool(b.states):
            raise InputError(
                f"The run in {(b if a.states else a).folder} has no states, and the others do. Run "
                "the command that made it again: that adds them, and places nothing anew."
            )
        scales = [load_scale(one.folder / COARSE) for one in (a, b)]
        if len({digest(scale and vars(scale)) for scale in scales}) > 1:
            raise InputError(
                f"The states of {a.folder} and {b.folder} were found apart. Run the later table "
                f"with --map {a.folder}."
            )
