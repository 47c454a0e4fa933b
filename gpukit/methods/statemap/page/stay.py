"""The page's sections on a stay: rhythms by the clock, and the seizures."""

import numpy as np

from gpukit.dynamics.warping import ALIKE
from gpukit.methods.statemap.maps import load_watershed
from gpukit.methods.statemap.states.describing import lasting, moment
from gpukit.methods.statemap.states.rhythms import Phase, Rhythms
from gpukit.methods.statemap.states.seizures import ASSUMED_S, SeizurePaths
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.plots import stays as draw
from gpukit.plots.style import colour_of
from gpukit.recording.names import listing
from gpukit.report import Item, Picture, Section, Table
from gpukit.validation.rhythms import DAY_S, Rhythm, daily_shares
from gpukit.validation.verdicts import stated
from gpukit.wording import counted, number

_MOST_DRAWN = 16


def sections(states: RunStates) -> list[Section]:
    """Those that the run has the clock, or the seizures, for."""
    found = []
    if rhythms := Rhythms.of(states):
        found.append(Section("Rhythms", _rhythms(rhythms)))
    if paths := SeizurePaths.of(states):
        found.append(Section("Seizures", _seizures(states, paths)))
    return found


def pictures(states: RunStates) -> dict[str, Picture]:
    items = (item for section in sections(states) for item in section.items)
    return {item.name: item for item in items if isinstance(item, Picture)}


def _clock(hour: float) -> str:
    minutes = round(hour * 6) * 10 if np.isfinite(hour) else None
    return "–" if minutes is None else f"{minutes // 60 % 24:02}:{minutes % 60:02}"


def _verdicts(what: str, found: list[Rhythm], said: list[str]) -> str:
    """`said` describes each state's rhythm, for those in which one is found."""
    verdicts = [one.finding["verdict"] for one in found]
    if named := [text for text, verdict in zip(said, verdicts, strict=True) if verdict == "found"]:
        real = (one.finding for one in found if one.finding["verdict"] == "found")
        top = max(real, key=lambda finding: finding["effect"])
        return (
            f"A rhythm {what}, of up to ±{top['effect']:.1%} of the time (95 % interval "
            f"{top['low']:.1%} to {top['high']:.1%}), is found in {listing(named)}, against "
            f"{top['null']}. This does not rule out {top['caveat']}."
        )
    if set(verdicts) == {"cannot tell"}:
        return f"The test for a rhythm {what} cannot tell: {found[0].finding['reason']}."
    unsure = verdicts.count("cannot tell")
    return (
        f"No rhythm {what} is found"
        + f"; for {counted(unsure, 'state')} the test cannot tell" * bool(unsure)
        + "."
    )


def _phase(rhythms: Rhythms, phase: Phase) -> str:
    rhythm, finding = phase.rhythm, phase.rhythm.finding
    cycle = (
        f"the {number(rhythm.period_s / DAY_S)}-day rhythm of {phase.cycle}"
        if phase.cycle
        else "the day"
    )
    what = (
        f"Locking of {phase.label} to {cycle} ({counted(len(rhythms.onsets[phase.label]), 'event')}"
    )
    what += f" in {counted(rhythm.cycles, 'cycle')})"
    if "p" not in finding:
        return f"{what}: the test cannot tell, since {finding['reason']}."
    said = stated(finding | {"measure": what}, ".2f")
    if finding["verdict"] != "found":
        return said
    if phase.cycle:
        lag = rhythms.lag(phase)
        return (
            f"{said} They gather {abs(lag):.1f} days {'after' if lag > 0 else 'before'} its peak."
        )
    return f"{said} They gather about {_clock(rhythms.hour(rhythm))}."


def _rhythms(rhythms: Rhythms) -> list[Item]:
    names, daily, slow = rhythms.labels, rhythms.daily, rhythms.slow
    peaks = [_clock(rhythms.hour(one)) for one in daily]
    periods = [f"{number(one.period_s / DAY_S)} days" if one.cycles else "–" for one in slow]
    colours = [colour_of(n + 1) for n in range(len(names))]
    items: list[Item] = [
        _verdicts(
            "over the day",
            daily,
            [f"{n} (peak at {at})" for n, at in zip(names, peaks, strict=True)],
        ),
        _verdicts(
            "over days", slow, [f"{n} ({one})" for n, one in zip(names, periods, strict=True)]
        ),
        *(_phase(rhythms, one) for one in rhythms.phases),
        Picture(
            "rhythms",
            "The states over the day, and over days",
            "Left, the mean over the days; blank hours were never recorded. Right, each 24 hours "
            "from the start, allowing for the hours that they lack."
            + " A tick above marks each event."
            * bool(rhythms.onsets),
            draw.rhythms(
                rhythms.shares,
                daily_shares(rhythms.shares),
                rhythms.begins,
                rhythms.onsets,
                names,
                colours,
            ),
        ),
    ]
    rows = []
    for what, found, when in (("over the day", daily, peaks), ("over days", slow, periods)):
        for name, one, at in zip(names, found, when, strict=True):
            if "p" in (f := one.finding):
                swing = f"±{f['effect']:.3f} ({f['low']:.3f} to {f['high']:.3f})"
                rows.append((name, what, at, swing, one.cycles, f["p"], f["verdict"]))
    header = [
        "state",
        "rhythm",
        "peak or period",
        "share (95 % interval)",
        "cycles",
        "p",
        "verdict",
    ]
    note = "Each p allows for all the states. The cycle is the unit."
    return items + [Table("Each state's rhythm", header, rows, note, folded=True)] * bool(rows)


def _likeness(paths: SeizurePaths) -> str:
    said = []
    for group in np.unique(paths.groups):
        if len(own := np.flatnonzero(paths.groups == group)) > 1:
            values = paths.likeness[np.ix_(own, own)][np.triu_indices(len(own), 1)]
            ends = dict.fromkeys(f"{one:.2f}" for one in (np.nanmin(values), np.nanmax(values)))
            which = listing([str(n + 1) for n in own], 12)
            said.append(f"Seizures {which} are alike ({' to '.join(ends)}).")
    alone = [str(n + 1) for n, group in enumerate(paths.groups) if sum(paths.groups == group) == 1]
    if alone:
        said.append(f"In no group: {listing(alone, 12)}." if said else "No two seizures are alike.")
    return (
        f"{' '.join(said)} Likeness is 1 for the same course over channels and bands, at whatever "
        f"speed, and 0 for unrelated ones. A group has {ALIKE:g} on average, at least: that is a "
        "convention, and no test."
    )


def _seizures(states: RunStates, paths: SeizurePaths) -> list[Item]:
    n, s = len(paths.spans), states.summary
    items: list[Item] = [_likeness(paths)] if n > 1 else []
    if n < paths.total:
        items.append(
            f"Of {paths.total:,} seizures, these are the first {n} that have valid frames."
        )
    titles = [f"{k}: {moment(states, onset)}" for k, onset in enumerate(paths.spans[:, 0], 1)]
    caption = "Each runs from the ring at its onset, dark to light, in steps of about 2 s."
    if not paths.spans[:, 1].all():
        caption += f" One whose end is not marked is followed for {lasting(s, ASSUMED_S)}."
    caption += f" These are the first {_MOST_DRAWN}." * (n > _MOST_DRAWN)
    places = [path[:, 1:3] for path in paths.paths[:_MOST_DRAWN]]
    figure = draw.paths(load_watershed(states.folder), places, titles[:_MOST_DRAWN])
    items.append(Picture("seizure_paths", "Each seizure's path across the map", caption, figure))
    if n > 2:
        caption = "Taken from the amplitudes, since distances on the map mean little."
        figure = draw.likeness(paths.likeness, paths.groups)
        items.append(Picture("seizure_likeness", "How alike the seizures are", caption, figure))
    return items
