"""The measures of each patient, and how groups or sessions differ in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gpukit.cohort.members import Patient
from gpukit.dynamics.switching import Floats, Tally
from gpukit.methods.statemap.states.names import unnamed
from gpukit.recording.discover import natural_order
from gpukit.recording.labels import label_key
from gpukit.store.folder import Record
from gpukit.validation.groups import Endpoint, between_groups, within_patients
from gpukit.validation.verdicts import Finding

# What would matter: a tenth of the time, and half as long or as often again.
_SHARE, _FACTOR = 0.1, 1.5
_MOST_SESSIONS = 6


def measures_of(labels: Sequence[str]) -> list[Endpoint]:
    """What `values_of` gives for these states."""
    return [
        *(Endpoint(f"share of {label}", _SHARE) for label in labels),
        *(Endpoint(f"mean visit to {label} (s)", _FACTOR, ratio=True) for label in labels),
        Endpoint("switches an hour", _FACTOR, ratio=True),
        Endpoint("slowest time scale (s)", _FACTOR, ratio=True),
    ]


def values_of(tally: Tally, places: Sequence[int]) -> Floats:
    """The measures of the states at `places`. No switch at all counts as half of one."""
    rate = max(tally.switches_per_hour, 1800 / tally.seconds.sum())
    own = list(places)
    return np.concatenate([tally.shares[own], tally.mean_bout_s[own], [rate, tally.slowest_s]])


@dataclass(frozen=True)
class Contrast:
    """`findings` say how `second` differs from `first`, in so many patients of each."""

    first: str
    second: str
    counts: tuple[int, int]
    findings: list[Finding]


@dataclass(frozen=True)
class GroupStudy:
    """`values` gives the `measures` of each patient, by group or session. Sessions are `paired`."""

    column: str
    paired: bool
    measures: list[Endpoint]
    values: dict[str, dict[str, Floats]]
    contrasts: list[Contrast]
    left_out: list[str]

    @classmethod
    def of(cls, members: Sequence[Patient], grouping: Record) -> "GroupStudy":
        having, paired = [one for one in members if one.whole], "groups" not in grouping
        labels = _comparable(having, grouping["shared"])
        values: dict[str, dict[str, Floats]] = {}
        for one in having:
            keys = list(map(label_key, one.labels))
            places = [keys.index(label_key(label)) for label in labels]
            own = one.conditions if paired else {grouping["groups"].get(one.name): one.whole}
            for level, tally in own.items():
                if level and tally and (len(own) > 1 or not paired):
                    values.setdefault(level, {})[one.shown] = values_of(tally, places)
        values = {
            level: values[level] for level in sorted(values, key=natural_order)[:_MOST_SESSIONS]
        }
        measures, contrasts = measures_of(labels), []
        pairs = [
            (a, b)
            for a, b in combinations(values, 2)
            if not paired or values[a].keys() & values[b].keys()
        ]
        for a, b in pairs:
            both = [name for name in values[a] if name in values[b]]
            first, second = (np.array([values[x][n] for n in both or values[x]]) for x in (a, b))
            test = within_patients if paired else between_groups
            found = test(first, second, measures, len(pairs))
            contrasts.append(Contrast(a, b, (len(first), len(second)), found))
        used = {name for own in values.values() for name in own}
        left_out = [one.shown for one in members if one.shown not in used]
        return cls(grouping["column"], paired, measures, values, contrasts, left_out)


def _comparable(members: Sequence[Patient], shared: bool) -> list[str]:
    """The shared states; or else the names that a user has given to states of every participant."""
    if not members or shared:
        return members[0].labels if members else []
    first = members[0]
    common = set.intersection(*({*map(label_key, one.labels)} for one in members))
    named = (
        name for name, n in zip(first.labels, first.numbers, strict=True) if name != unnamed(n)
    )
    return [name for name in named if label_key(name) in common]
