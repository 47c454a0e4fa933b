"""What comes before an event: occupancy in a window before it, against the same hour of other days.

Seizures favour certain hours, and so do states such as sleep. They also come in clusters, and some
days favour some states. A test that took each seizure alone would call either a warning.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpukit.validation.inference import LEVEL, familywise, mean_interval
from gpukit.validation.records import Before
from gpukit.validation.tracks import DAY_S, Floats, Numbers, Track, called
from gpukit.validation.verdicts import Finding, verdict_of
from gpukit.wording import counted, percent

#: For one event, the shares in its own window (under 0) and in its controls, by days from it.
Windows = dict[int, Floats]

_DRAWS = 1999
_BINS = 12
# The share of a window that must be valid, and clear of events and their recovery.
_LEAST_COVER = 0.5
#: Events belong together while they are less than this apart, for a day at most.
CLUSTER_S = DAY_S / 2
# A test is made only with so many clusters, and with controls that allow a p-value this small.
_FEWEST_CLUSTERS, _LEAST_P = 3, 0.01
# The excess share of the window that would matter.
_PLAIN = 0.1
# How far a control may move from its hour to find the same state, and how common that state is.
_SLACKS_S, _COMMON = np.arange(-7200.0, 7201, 120), 0.1


def clusters(onsets: Floats) -> Numbers:
    """Each event's cluster, from 0 in order of time."""
    found, number, began, last = np.zeros(len(onsets), int), -1, -np.inf, -np.inf
    for event in np.argsort(onsets):
        if onsets[event] - last >= CLUSTER_S or onsets[event] - began >= DAY_S:
            number, began = number + 1, onsets[event]
        found[event], last = number, onsets[event]
    return found


def before_events(
    track: Track,
    onsets: Floats,
    durations: Floats,
    window: tuple[float, float],
    recovery: float,
    seed: int = 0,
    states: Track | None = None,
) -> Before:
    """Test each class for filling more of the `window` before events than of matched controls.

    `window` is (earliest, latest) in seconds before the onset. Each event and `recovery` seconds
    after it are left out. A control is the window moved by whole days; with `states`, it also ends
    in the same common state.
    """
    (early, late), edges = window, np.geomspace(*window, _BINS + 1)
    busy = track.covered(onsets - late, onsets + durations + recovery)
    rng = np.random.default_rng(seed)
    clean, cluster = replace(track, classes=np.where(busy, 0, track.classes)), clusters(onsets)
    matched = _matched(clean, onsets, early, late, states, rng)
    curves = [
        [clean.shares(at - a, at - b) for a, b in np.c_[edges[:-1], edges[1:]]] for at in onsets
    ]
    found: Before = {
        "window": np.array(window),
        "recovery": recovery,
        "controls": np.array([max(len(own) - 1, 0) for own in matched]),
        "clusters": cluster + 1,
        "edges": edges,
        "occupancy": np.array(curves),
    }
    groups = [
        group
        for number in range(cluster.max() + 1)
        if (group := [matched[n] for n in np.flatnonzero(cluster == number) if len(matched[n]) > 1])
    ]
    null = f"the same hours of other days{', in the same state' * bool(states)}"
    if not groups:
        finding = _unmatched(clean, onsets, cluster, window, track.shares(), null, found)
        return found | {"finding": finding, "verdict": "cannot tell"}

    # Were there no warning, any day of a cluster could as well have been its own.
    total, days = np.zeros((1 + _DRAWS, track.count)), list(map(_by_day, groups))
    for values in days:
        total += values[np.r_[0, rng.integers(len(values), size=_DRAWS)]]
    p, least_p = familywise(total), float(np.prod([1 / len(values) for values in days]))
    before = np.array([np.mean([own[0] for own in group], axis=0) for group in groups])
    control = np.array(
        [np.mean([np.mean([*own.values()][1:], axis=0) for own in g], axis=0) for g in groups]
    )
    raised = np.lexsort((control.mean(axis=0) - before.mean(axis=0), p))
    testable = len(groups) >= _FEWEST_CLUSTERS and least_p <= _LEAST_P
    highest = mean_interval(before - control, LEVEL / track.count)[2].max()
    verdict = verdict_of(testable and p.min() <= LEVEL, testable and highest < _PLAIN)
    finding = _effect(track, before, control, int(raised[0]), null) | {"verdict": verdict}
    used = f"{counted(sum(map(len, groups)), 'event')} in {counted(len(groups), 'cluster')}"
    if testable:
        finding["p"] = p.min()
    if verdict == "cannot tell":
        finding["reason"] = (
            f"{used} leave room for a warning of this size"
            if testable
            else f"{used} can show little. With these controls, even a perfect warning would come "
            f"by chance one time in {round(1 / least_p):,}"
        )
    return found | {
        "before": before.mean(axis=0),
        "control": control.mean(axis=0),
        "p": p,
        "least_p": least_p,
        "found": np.flatnonzero((p <= LEVEL) & testable) + 1,
        "raised": raised + 1,
        "finding": finding,
        "verdict": verdict,
    }


def _by_day(group: list[Windows]) -> Floats:
    """How far a cluster's windows lie above their usual (days, classes); its own day is first."""
    days: dict[int, list[Floats]] = {}
    for own in group:
        # The square root keeps one long stay in a class from outweighing the other events.
        roots = np.sqrt([*own.values()])
        for day, row in zip(own, roots - roots.mean(axis=0), strict=True):
            days.setdefault(day, []).append(row)
    return np.array([np.mean(rows, axis=0) for rows in days.values()])


def _effect(track: Track, before: Floats, control: Floats, row: int, null: str) -> Finding:
    """The excess of one class, from each cluster's shares (n, classes) and its controls'."""
    effect, low, high = mean_interval(before[:, row] - control[:, row]).clip(-1, 1)
    return Finding(
        verdict="cannot tell", effect=effect, low=low, high=high, null=null,
        measure=f"The most raised {track.noun}, {called(track.names, row)}, fills "
        f"{percent(before[:, row].mean())} of that time against {percent(control[:, row].mean())}, "
        "an excess",
        caveat="a rhythm of several days, a change of drugs, or onsets that were marked late",
    )  # fmt: skip


def _unmatched(
    clean: Track,
    onsets: Floats,
    cluster: Numbers,
    window: tuple[float, float],
    usual: Floats,
    null: str,
    found: Before,
) -> Finding:
    """With no control, the excess over the `usual` shares. `found` gets the classes' order."""
    own = np.array([clean.shares(at - window[0], at - window[1]) for at in onsets])
    seen = ~np.isnan(own[:, 0])
    if not seen.any():
        nan = float("nan")
        return Finding(
            verdict="cannot tell", measure="A warning", effect=nan, low=nan, high=nan, null=null,
            caveat="", reason="no valid time precedes any event",
        )  # fmt: skip
    before = np.array([own[seen & (cluster == n)].mean(axis=0) for n in np.unique(cluster[seen])])
    found["raised"] = np.argsort(np.sqrt(usual) - np.sqrt(before).mean(axis=0)) + 1
    reason = (
        "no event has both half its window and such a control free of events and their recovery, "
        "so the excess is over the whole recording. Like this, "
        f"{counted(seen.sum(), 'event')} can show very little; a shorter --window or --recovery "
        "may leave controls"
    )
    return _effect(clean, before, usual[None], found["raised"][0] - 1, null) | {"reason": reason}


def _backdrop(states: Track, times: Floats) -> NDArray[np.integer]:
    """The last common state before each of `times`. A rare one may be the warning itself."""
    shares = np.r_[0, np.nan_to_num(states.shares())]
    common = shares[states.classes] >= min(_COMMON, shares.max())
    return np.r_[0, states.classes[common]][np.searchsorted(states.times[common], times)]


def _matched(
    clean: Track,
    onsets: Floats,
    early: float,
    late: float,
    states: Track | None,
    rng: np.random.Generator,
) -> list[Windows]:
    """Each event's windows; none if its own is not usable.

    No frame serves twice, so that the sets are independent. Events take turns at the nearest days.
    """
    left = replace(clean, classes=clean.classes.copy())
    sets: list[Windows] = [{} for _ in onsets]

    def take(event: int, days: int) -> bool:
        ends = onsets[event : event + 1] - late + days * DAY_S
        if states and days:
            # The nearest match would favour the edges of visits.
            ends = ends + rng.permutation(_SLACKS_S)
            wanted, *others = _backdrop(states, np.r_[onsets[event] - late, ends])
            ends = ends[np.equal(others, wanted)]
        for end in ends:
            shares = left.shares(end + late - early, end, _LEAST_COVER)
            if (usable := bool(np.isfinite(shares).all())) or not days:
                left.classes[slice(*np.searchsorted(left.times, [end + late - early, end]))] = 0
            if usable:
                sets[event][days] = shares
                return True
        return False

    most = int(np.ptp(clean.times) // DAY_S) + 1
    nearest = sorted(range(-most, most + 1), key=abs)[1:]
    untried = {event: iter(nearest) for event in np.argsort(onsets) if take(event, 0)}
    while untried:
        untried = {e: days for e, days in untried.items() if any(take(e, day) for day in days)}
    return sets
