"""A stay by the clock: the rhythms of its states, and the phases of its events."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.export.tables import Columns, text
from gpukit.methods.statemap.states.seizures import seizures_of
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.recording.events import is_bad
from gpukit.recording.labels import as_one, seizure_part
from gpukit.states.agreement import covered
from gpukit.validation import rhythms
from gpukit.validation.rhythms import DAY_S, FEWEST_CYCLES, Floats, Rhythm

_BINS_A_DAY, _MOST_LABELS = 48, 8
# Lasting events that cover this much of a recording are a scoring of its states.
_SCORING = 0.4


@dataclass(frozen=True)
class Phase:
    """Where the events of `label` fall in the day, or in the slow rhythm of the state `cycle`."""

    label: str
    cycle: str
    rhythm: Rhythm


@dataclass(frozen=True)
class Rhythms:
    """Time 0 is the start of the first bout, when the clock showed `begins` seconds.

    Attributes
    ----------
    shares : (n_days, n_bins, n_labels)
        NaN where under half of a bin was valid.
    daily, slow : list
        For each of the `labels`: its rhythm over the day, and over days.
    onsets : dict
        Of the events of each label that was tested, in seconds.
    """

    labels: list[str]
    begins: float
    shares: Floats
    daily: list[Rhythm]
    slow: list[Rhythm]
    onsets: dict[str, Floats]
    phases: list[Phase]

    @classmethod
    def of(cls, states: RunStates) -> "Rhythms | None":
        """None unless the run has a clock, and spans more than a day."""
        visits, days, labels = states.bouts(), states.days, states.naming.labels
        if days.begins is None or not len(visits):
            return None
        origin = float((starts := days.elapsed(visits["start"])).min())
        limits = np.column_stack([starts, starts + visits["duration"]]) - origin
        if limits.max() <= DAY_S + 1:
            return None
        shares = _shares(limits, visits["state"], len(labels))
        if not np.isfinite(shares).any():
            return None
        daily, slow = rhythms.over_the_day(shares), rhythms.over_days(rhythms.daily_shares(shares))
        cycles = {"": DAY_S}
        if found := [n for n, one in enumerate(slow) if one.finding["verdict"] == "found"]:
            strongest = max(found, key=lambda n: slow[n].finding["effect"])
            cycles[labels[strongest]] = slow[strongest].period_s
        onsets = {
            label: (days.elapsed(own) - origin).clip(0) for label, own in _events(states).items()
        }
        parts = states.summary.parts
        recorded = days.elapsed(parts[:, :1]) - origin + parts[:, 1:2] * [0, 1]
        phases = [
            Phase(
                label,
                cycle,
                rhythms.phase_of_events(own, recorded, period, len(onsets) * len(cycles)),
            )
            for label, own in onsets.items()
            for cycle, period in cycles.items()
        ]
        return cls(labels, (days.begins + origin) % DAY_S, shares, daily, slow, onsets, phases)

    def hour(self, rhythm: Rhythm) -> float:
        """The hour of the day at which a daily `rhythm` peaks."""
        return (self.begins + rhythm.peak_s) % DAY_S / 3600

    def lag(self, phase: Phase) -> float:
        """The days from the peak of a state's slow rhythm to the events, within half a period."""
        own, half = self.slow[self.labels.index(phase.cycle)], phase.rhythm.period_s / 2
        return ((phase.rhythm.peak_s - own.peak_s + half) % (2 * half) - half) / DAY_S

    def tables(self) -> dict[str, Columns]:
        n, nothing = len(self.labels), [np.nan] * len(self.labels)
        phases = self.phases
        return {
            "rhythms": {
                "state_name": text(self.labels * 2),
                "rhythm": text(["over the day"] * n + ["over days"] * n),
                "peak_hour": np.array([*map(self.hour, self.daily), *nothing]),
                "first_peak_days": np.array(nothing + [one.peak_s / DAY_S for one in self.slow]),
                **_columns(self.daily + self.slow, "amplitude"),
            },
            "event_phases": {
                "label": text(one.label for one in phases),
                "cycle": text(f"rhythm of {one.cycle}" if one.cycle else "day" for one in phases),
                "n_events": np.array([len(self.onsets[one.label]) for one in phases], np.int64),
                "hour": np.array(
                    [np.nan if one.cycle else self.hour(one.rhythm) for one in phases]
                ),
                "days_after_peak": np.array(
                    [self.lag(one) if one.cycle else np.nan for one in phases]
                ),
                **_columns([one.rhythm for one in phases], "locking"),
            },
        }


def _columns(found: list[Rhythm], effect: str) -> Columns:
    names = {effect: "effect", "low": "low", "high": "high", "p": "p"}
    return {
        "period_days": np.array([one.period_s / DAY_S for one in found]),
        "n_cycles": np.array([one.cycles for one in found], np.int64),
        **{
            name: np.array([one.finding.get(key, np.nan) for one in found])
            for name, key in names.items()
        },
        "verdict": text(one.finding["verdict"] for one in found),
        "reason": text(one.finding.get("reason", "") for one in found),
    }


def _shares(limits: Floats, state: NDArray[np.integer], k: int) -> Floats:
    n_days, width = int(np.ceil(limits.max() / DAY_S)), DAY_S / _BINS_A_DAY
    edges = np.arange(n_days * _BINS_A_DAY + 1) * width
    seconds = np.zeros((len(edges) - 1, k))
    for n in np.unique(state):
        seconds[:, n - 1] = np.diff(covered(limits[state == n], edges))
    total = seconds.sum(axis=1, keepdims=True)
    return (seconds / np.where(total >= width / 2, total, np.nan)).reshape(n_days, _BINS_A_DAY, k)


def _events(states: RunStates) -> dict[str, Floats]:
    """The onsets of the seizures, and of the commonest other labels that are no scoring."""
    s, seizures = states.summary, seizures_of(states.summary)
    onset, length, code = s.events.T
    label = np.array(as_one(s.event_labels), object)[code.astype(int)]
    scoring = length.sum() >= _SCORING * s.parts[:, 1].sum()
    others = {
        name: onset[label == name]
        for name in dict.fromkeys(label)
        if not (seizure_part(name) or is_bad(name) or (scoring and length[label == name].min() > 0))
    }
    common = sorted(
        (n for n in others if len(others[n]) >= FEWEST_CYCLES), key=lambda n: -len(others[n])
    )
    found = {"seizures": seizures[:, 0]} if len(seizures) else {}
    return found | {name: others[name] for name in common[: _MOST_LABELS - len(found)]}
