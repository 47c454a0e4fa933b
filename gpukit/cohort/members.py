"""What a cohort keeps in memory of each participant: a few kilobytes, however long the stay."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from gpukit.cohort.participants import condition_of
from gpukit.cohort.roll import Outcome
from gpukit.cohort.sharing import SharedStates
from gpukit.dynamics.switching import Tally
from gpukit.errors import InputError
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.progress import printable
from gpukit.store.folder import Folder, Record
from gpukit.store.journal import RUN
from gpukit.store.lock import InUse

STRIP_COLUMNS = 1000


@dataclass(frozen=True)
class Patient:
    """A participant. One who has a `cause` has failed, and has nothing else.

    Attributes
    ----------
    facts : dict
        Of the recording, for cohort.csv.
    labels, numbers : list
        The states' distinct names, and the lowest number that has each.
    whole, days, conditions : Tally, and dicts of them
        Of all the bouts; by day from 1; and by the condition of their session.
    strip : (STRIP_COLUMNS,)
        The state, as a place in `labels` from 1, at even steps of the valid time.
    mornings : (n,)
        Where a later day begins, as a share of that time.
    """

    name: str
    cause: str = ""
    facts: Record = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    has_report: bool = False
    labels: list[str] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    whole: Tally | None = None
    days: dict[int, Tally] = field(default_factory=dict)
    conditions: dict[str, Tally] = field(default_factory=dict)
    strip: NDArray[np.uint8] = field(default_factory=lambda: np.zeros(STRIP_COLUMNS, np.uint8))
    mornings: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))

    @property
    def shown(self) -> str:
        return printable(self.name)


def states_of(folder: Folder, shared: SharedStates | None) -> RunStates | None:
    """The run's own states, or the `shared` ones."""
    return shared.applied(RunStates.required(folder)) if shared else RunStates.open(folder)


def member_of(
    out: Folder, outcome: Outcome, shared: SharedStates | None, grouping: Record | None
) -> Patient:
    name, folder = outcome.participant, out / outcome.participant
    if outcome.cause:
        return Patient(name, outcome.cause)
    run = folder.find_json(RUN) or {}
    if run.get("status") != "finished":
        return Patient(name, "Its run is unfinished. Run the cohort's command again.")
    member = Patient(name, "", _facts(run), tuple(run["warnings"]), folder.exists("report.html"))
    try:
        if (states := states_of(folder, shared)) is None:
            return member
        conditions = [condition_of(grouping or {}, name, one) for one in outcome.sessions]
        return _with_states(member, states, conditions)
    except InUse:
        raise
    except InputError as error:
        return Patient(name, printable(str(error).replace(f"{out}/", "")))


def _facts(run: Record) -> Record:
    inputs, frames = run["inputs"], run["frames"]
    return {
        "hours": inputs.get("duration_s", np.nan) / 3600,
        "sfreq": inputs.get("sfreq", np.nan),
        "n_channels": len(inputs["channels"]),
        "n_left_out": len(inputs.get("excluded", ())),
        "n_faulty": len({fault["channel"] for fault in run.get("quality", ())}),
        "valid_share": frames["valid"] / frames["total"],
    }


def _with_states(member: Patient, states: RunStates, conditions: list[str]) -> Patient:
    visits, labels, s = states.bouts(), states.naming.labels, states.summary
    if not len(visits):
        return member

    def tally(chosen: NDArray, starts: NDArray, lengths: NDArray) -> Tally:
        return Tally.of(visits["state"][chosen], starts, lengths, len(labels), 0.5 / s.frame_rate)

    def of_bouts(chosen: NDArray) -> Tally:
        return tally(chosen, visits["start"][chosen], visits["duration"][chosen])

    row, day, limits = states.days.cut(visits["start"], visits["duration"])
    lengths = np.diff(limits)[:, 0]
    source = s.parts[s.part_at(visits["start"]), 2].astype(int)
    condition = np.array(conditions or [""] * (source.max() + 1))[source]
    ends = np.cumsum(lengths) / lengths.sum()
    middles = (np.arange(STRIP_COLUMNS) + 0.5) / STRIP_COLUMNS
    return replace(
        member,
        labels=labels,
        numbers=[states.naming.members(label)[0] for label in labels],
        whole=of_bouts(np.arange(len(visits))),
        days={
            n: tally(row[day == n], limits[day == n, 0], lengths[day == n])
            for n in np.unique(day).tolist()
        },
        conditions={name: of_bouts(condition == name) for name in set(condition.tolist()) - {""}},
        strip=visits["state"][row[np.searchsorted(ends, middles)]].astype(np.uint8),
        mornings=ends[:-1][np.diff(day) != 0],
    )
