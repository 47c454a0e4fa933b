"""A cohort's tidy tables. Durations are in seconds, unless a column's name says otherwise."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpukit.cohort.comparing import GroupStudy
from gpukit.cohort.members import Patient, member_of, states_of
from gpukit.cohort.roll import facts_of, outcomes
from gpukit.cohort.sharing import SharedStates
from gpukit.export.tables import Columns, Tables, text
from gpukit.methods.statemap.states import tables as of_runs
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.progress import stage
from gpukit.store.folder import Folder, Record

# Each column is text unless a letter after it says int or float.
_HEADS = {
    "cohort": "participant status cause hours:f sfreq:f n_channels:f n_left_out:f n_faulty:f "
    "valid_share:f",
    "occupancy": "participant day:i state:i state_name minutes:f share:f n_bouts:i mean_duration:f",
    "bouts": "participant state:i state_name onset:f duration:f day:i time_of_day",
    "transitions": "participant day:i state:i state_name next_state:i next_state_name count:i "
    "probability:f",
    "dynamics": "participant day:i hours:f n_switches:i switches_per_hour:f slowest_timescale:f",
    "quality": "participant channel kind onset:f duration:f gain:f day:i time_of_day",
    "measures": "participant group measure value:f",
    "groups": "first second n_first:i n_second:i measure scale effect:f low:f high:f p:f "
    "verdict reason",
}
Row = Sequence[object]


@dataclass(frozen=True)
class Gathered:
    """The cohort in `out`, read one participant at a time."""

    out: Folder
    members: list[Patient]
    shared: SharedStates | None
    grouping: Record | None

    @classmethod
    def of(cls, out: Folder) -> "Gathered":
        """Runs that lack the shared states get them."""
        grouping, shared, tried = (
            facts_of(out).get("grouping"),
            SharedStates.open(out),
            outcomes(out),
        )
        members = []
        with stage(
            "Gathering the cohort", len(tried), unit="participants", only_if_slow=True
        ) as advance:
            for outcome in tried:
                members.append(member_of(out, outcome, shared, grouping))
                advance(1)
        return cls(out, members, shared, grouping)

    @cached_property
    def study(self) -> GroupStudy | None:
        if self.grouping is None:
            return None
        return GroupStudy.of(self.members, self.grouping | {"shared": bool(self.shared)})

    def runs(self) -> Iterator[tuple[Patient, RunStates]]:
        for one in self.members:
            if one.whole and (states := states_of(self.out / one.name, self.shared)):
                yield one, states

    def tables(self) -> Tables:
        """Each is read when it is iterated."""
        parts: dict[str, Iterable[Iterable[Row]]] = {
            "cohort": [map(_status, self.members)],
            "occupancy": map(_occupancy, self.members),
            "bouts": (_named("bouts", one, of_runs.bouts(own)) for one, own in self.runs()),
            "transitions": map(_transitions, self.members),
            "dynamics": map(_dynamics, self.members),
            "quality": (
                _named("quality", one, self._faults(one))
                for one in self.members
                if one.facts.get("n_faulty")
            ),
        }
        if self.study:
            parts |= {"measures": [_measures(self.study)], "groups": [_groups(self.study)]}
        return {name: _batches(name, own) for name, own in parts.items()}

    def _faults(self, one: Patient) -> Columns:
        states = RunStates.open(self.out / one.name)
        return of_runs.quality(states) if states else {}


def _kinds(table: str) -> dict[str, str]:
    return {head.partition(":")[0]: head.partition(":")[2] for head in _HEADS[table].split()}


def _batches(table: str, parts: Iterable[Iterable[Row]]) -> Iterator[Columns]:
    """An empty batch, and then one for each of `parts`."""
    kinds = _kinds(table)

    def batch(rows: list[Row]) -> Columns:
        return {
            name: np.array([row[n] for row in rows], f"{kind}8")
            if kind
            else text(str(row[n]) for row in rows)
            for n, (name, kind) in enumerate(kinds.items())
        }

    yield batch([])
    yield from map(batch, filter(None, map(list, parts)))


def _named(table: str, one: Patient, columns: Columns) -> Iterator[Row]:
    """The rows of a run's own table, after its participant."""
    for row in zip(*(columns.get(name, ()) for name in list(_kinds(table))[1:]), strict=True):
        yield one.shown, *row


def _status(one: Patient) -> Row:
    facts = (one.facts.get(name, np.nan) for name in list(_kinds("cohort"))[3:])
    return one.shown, "failed" if one.cause else "finished", one.cause, *facts


def _occupancy(one: Patient) -> Iterator[Row]:
    for day, own in one.days.items():
        columns = one.numbers, one.labels, own.seconds / 60, own.shares, own.bouts, own.mean_bout_s
        yield from ((one.shown, day, *row) for row in zip(*columns, strict=True))


def _transitions(one: Patient) -> Iterator[Row]:
    for day, own in one.days.items():
        for a, b in np.argwhere(own.switches):
            pair = one.numbers[a], one.labels[a], one.numbers[b], one.labels[b]
            yield (
                one.shown,
                day,
                *pair,
                own.switches[a, b],
                own.switches[a, b] / own.switches[a].sum(),
            )


def _dynamics(one: Patient) -> Iterator[Row]:
    for day, own in one.days.items():
        hours = own.seconds.sum() / 3600
        yield one.shown, day, hours, own.switches.sum(), own.switches_per_hour, own.slowest_s


def _measures(study: GroupStudy) -> Iterator[Row]:
    for level, own in study.values.items():
        for name, values in own.items():
            yield from (
                (name, level, m.name, v) for m, v in zip(study.measures, values, strict=True)
            )


def _groups(study: GroupStudy) -> Iterator[Row]:
    for pair in study.contrasts:
        for measure, one in zip(study.measures, pair.findings, strict=True):
            scale = "second / first" if measure.ratio else "second minus first"
            numbers = one["effect"], one["low"], one["high"], one["p"]
            said = one["verdict"], one.get("reason", "")
            yield pair.first, pair.second, *pair.counts, measure.name, scale, *numbers, *said
