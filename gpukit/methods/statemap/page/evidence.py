"""The report's section on what `validate` found, and the same figures and tables for export."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from gpukit.export.tables import Columns, text
from gpukit.methods.statemap.page.prose import lasting
from gpukit.methods.statemap.page.verdicts import lag_of
from gpukit.methods.statemap.summary_store import Summary
from gpukit.plots import evidence as plots
from gpukit.report import Item, Picture, Section, Table
from gpukit.validation.records import Findings, StateFindings
from gpukit.validation.stability import DISSOLVED, STABLE
from gpukit.validation.verdicts import Finding
from gpukit.wording import counted, duration

_MOST_ROWS = 200
_ON_FINDINGS = ("verdict", "measure", "effect", "low", "high", "p", "null", "caveat", "reason")


def section(found: Findings, s: Summary) -> Section:
    states = found.get("states")
    items: list[Item] = [*_on_states(states)] if states else []
    items += found["findings"][found["opening"] :] if "opening" in found else []
    items += _on_regions(found, s)
    items += [replace(table, folded=True) for table in _tables(found, s).values()]
    return Section("Validation", items)


def figures(found: Findings, s: Summary) -> dict[str, Figure]:
    return {one.name: one.figure for one in section(found, s).items if isinstance(one, Picture)}


def exported_tables(found: Findings, s: Summary) -> dict[str, list[Columns]]:
    def column(values: Sequence[object]) -> np.ndarray:
        if any(isinstance(value, str) for value in values):
            return text("" if value is None else str(value) for value in values)
        return np.array([np.nan if value is None else value for value in values])

    return {
        f"validation_{name}": [
            {
                heading.replace(",", "").replace(" ", "_"): column(values)
                for heading, *values in zip(table.header, *table.rows, strict=True)
            }
        ]
        for name, table in _tables(found, s).items()
    }


def _picture(name: str, title: str, figure: Figure, caption: str) -> Picture:
    return Picture(f"validation-{name}", title, caption, figure)


def _on_states(states: StateFindings) -> Iterator[Picture]:
    if "by_state" in states["distinct"]:
        caption = (
            "Left: the recording in red, and in grey continua with its spectra, each cut into as "
            "many states. Right: each state's own changes, with 95% intervals."
        )
        figure = plots.jumps(states["distinct"], states["names"])
        yield _picture("states", "Jumps between states", figure, caption)
    yield from _on_events(states, states["names"])


def _on_events(part: Findings | StateFindings, names: Sequence[str]) -> Iterator[Picture]:
    noun, show = ("state", _on_state) if names else ("region", _picture)
    if meaning := part["meaning"]:
        caption = (
            f"For a label that was found, dots mark the {noun} that goes most with it, and those "
            "that beat the shifts on their own. Others may go with it too."
        )
        yield show("labels", f"Labels and {noun}s", plots.enrichment(meaning, names), caption)
    if before := part["before"]:
        caption = (
            f"Events, and {duration(before['recovery'])} after each, are left out. A dashed line "
            "is the share in the controls."
        )
        yield show("before", f"Before the events, by {noun}", plots.before(before, names), caption)
    if comparison := part["comparison"]:
        caption = f"Bars are 95% intervals. Red ones differ after correction for all {noun}s."
        figure = plots.comparison(comparison, names)
        yield show("comparison", f"Against the other run, by {noun}", figure, caption)


def _on_state(name: str, title: str, figure: Figure, caption: str) -> Picture:
    return _picture(f"states-{name}", title, figure, caption)


def _on_regions(found: Findings, s: Summary) -> Iterator[Picture]:
    dynamics, unit = found["dynamics"], "s" if s.timed else "frames"
    if tested := found["surrogates"]:
        caption = (
            f"Red: {duration(tested['seconds'])} of the recording, on "
            f"{counted(tested['channels'], 'channel')}. Grey: the same with its phases randomised. "
            f"Each got a small map of its own, of about {tested['regions']} regions. The p-values "
            "are corrected for all the panels together."
        )
        figure = plots.surrogates(tested)
        yield _picture("surrogates", "A stand-in against surrogates", figure, caption)
    caption = (
        "Bands are 95% intervals from resampling blocks of time. In the grey, an eigenvalue is "
        "within what chance gives, or a time scale is shorter than its lag. The time scales of a "
        "Markov chain are level, unless it is smoothed."
    )
    figure = plots.spectra(dynamics, s.frame_rate, unit)
    yield _picture("spectra", "Eigenvalues and time scales", figure, caption)
    caption = f"The mean Jaccard index over refits: stable above {STABLE}, lost below {DISSOLVED}."
    figure = plots.stability(found["stability"], (STABLE, DISSOLVED))
    yield _picture("stability", "Stability of each region", figure, caption)
    caption = "Black: all regions. Grey: each. Visits that are cut short by a gap are left out."
    yield _picture("dwell", "Dwell times", plots.dwell_times(dynamics, s.frame_rate, unit), caption)
    if groups := dynamics.get("hierarchy"):
        caption = (
            f"The most that groups of regions tell about the region {lasting(s, groups['lag'])} "
            "on, for their entropy. Numbers count the groups. Dashed: the regions themselves."
        )
        yield _picture("bottleneck", "Information bottleneck", plots.bottleneck(groups), caption)
    if (hours := found["hours"]) and np.count_nonzero(hours["seconds"]) > 1:
        caption = "Grey hours have no valid frame."
        yield _picture("hours", "Occupancy by hour", plots.hours(hours), caption)
    yield from _on_events(found, ())


def _every_finding(found: Findings) -> Iterator[tuple[str, str, Finding]]:
    """Each claim, what it is about, and its finding."""
    parts: dict[str, Findings | StateFindings] = {"regions": found}
    if states := found["states"]:
        parts = {"states": states, **parts}
        yield "distinct", "stand-in" if states["stand_in"] else "states", states["distinct"]
        if states["memory"]:
            yield "memory", "states", states["memory"]
    for test in found["surrogates"]["tests"] if found["surrogates"] else ():
        yield test["statistic"], f"stand-in ({test['preset']})", test["finding"]
    for about, part in parts.items():
        for belonging in part["meaning"]["tests"] if part["meaning"] else ():
            yield "label", about, belonging
        for claim, one in (("before", part["before"]), ("comparison", part["comparison"])):
            if one:
                yield claim, about, one["finding"]


def _tables(found: Findings, s: Summary) -> dict[str, Table]:
    """Those that have rows, by the names of their files."""
    tables: dict[str, Table] = {}
    rows: list[Iterable[object]]
    if "verdict" in found:
        rows = [(a, b, *map(one.get, _ON_FINDINGS)) for a, b, one in _every_finding(found)]
        tables["findings"] = Table("Every finding", ["claim", "about", *_ON_FINDINGS], rows)
    if (states := found.get("states")) and "by_state" in (jumps := states["distinct"]):
        rows = [*zip(states["names"], jumps["visits"], *jumps["by_state"].T, strict=False)]
        tables["states"] = Table("Jumps by state", ["state", "visits", "jump", "low", "high"], rows)
    columns: dict[str, Iterable[object]] = {"region": range(1, s.n_regions + 1)}
    columns["stability"] = found["stability"]["regions"]
    if groups := found["dynamics"].get("hierarchy"):
        columns["metastable group"] = [group or None for group in groups["metastable"]]
        best = {max(partition["groups"]): partition["groups"] for partition in groups["bottleneck"]}
        for count in sorted(best.keys() & range(2, 7)):
            columns[f"bottleneck, {count} groups"] = [group or None for group in best[count]]
    rows = [*zip(*columns.values(), strict=True)]
    tables["regions"] = Table("Stability and groups", [*columns], rows)
    tables["markov"] = Table(
        "Chapman–Kolmogorov test of the regions",
        ["step", "error in probability", "p"],
        [(lag_of(test, s), test["error"], test["p"]) for test in found["dynamics"]["markov"]],
        "The regions of a smoothed Markov chain fail it too, so it says nothing of memory.",
    )
    if states:
        tables |= {f"state_{k}": one for k, one in _event_tables(states, states["names"]).items()}
    tables |= _event_tables(found, ())
    return {name: table for name, table in tables.items() if table.rows}


def _event_tables(part: Findings | StateFindings, names: Sequence[str]) -> dict[str, Table]:
    noun, tables = "state" if names else "region", {}

    def name(n: int) -> str | int:
        return names[n - 1] if names else n

    if meaning := part["meaning"]:
        cells = np.stack([meaning["share"], meaning["ratio"], meaning["p"]], axis=2)
        marked = set(map(tuple, meaning["found"]))
        pairs = (
            [(row, n + 1) for row, n in np.ndindex(cells.shape[:2])] if names else sorted(marked)
        )
        tables["labels"] = Table(
            f"Labels and {noun}s",
            ["label", noun, "share", "times its usual", "p", "found"],
            [
                (meaning["labels"][row], name(n), *cells[row, n - 1], (row, n) in marked)
                for row, n in pairs
            ],
            f"The p-values are corrected for all pairs of a label and a {noun}.",
        )
    if (before := part["before"]) and "p" in before:
        values = zip(before["before"], before["control"], before["p"], strict=True)
        tables["before"] = Table(
            f"Before the events, by {noun}",
            [noun, "share", "in the controls", "p", "found"],
            [(name(n), *own, n in before["found"]) for n, own in enumerate(values, 1)],
        )
    if part["comparison"]:
        moves = part["comparison"]["transitions"]
        cells = np.stack([moves["ours"], moves["theirs"], moves["low"], moves["high"]], axis=2)
        tables["transitions"] = Table(
            f"Transitions between {noun}s that differ",
            ["from", "to", "here", "there", "least difference", "greatest"],
            [(name(i), name(j), *cells[i - 1, j - 1]) for i, j in moves["found"][:_MOST_ROWS]],
        )
    return tables
