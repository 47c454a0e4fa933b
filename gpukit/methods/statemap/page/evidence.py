"""The report's section on what `validate` found."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from gpukit.methods.statemap.page.prose import lasting
from gpukit.methods.statemap.page.verdicts import lag_of
from gpukit.methods.statemap.summary_store import Summary
from gpukit.plots import evidence as plots
from gpukit.report import Item, Picture, Section, Table
from gpukit.validation.records import Findings
from gpukit.validation.stability import DISSOLVED, STABLE
from gpukit.wording import counted, duration

_MOST_ROWS = 200


def section(found: Findings, s: Summary) -> Section:
    dynamics, unit = found["dynamics"], "s" if s.timed else "frames"
    items: list[Item] = []

    def show(name: str, title: str, figure: Figure, caption: str) -> None:
        items.append(Picture(f"validation-{name}", title, caption, figure))

    if tested := found["surrogates"]:
        caption = (
            f"Red: {duration(tested['seconds'])} of the recording, on "
            f"{counted(tested['channels'], 'channel')}. Grey: the same with its phases randomised. "
            f"Each got a small map of its own, of about {tested['regions']} regions. The p-values "
            "are corrected for all the panels together."
        )
        show("surrogates", "Against surrogates", plots.surrogates(tested), caption)
    caption = (
        "Bands are 95% intervals from resampling blocks of time. In the grey, an eigenvalue is "
        "within what chance gives, or a time scale is shorter than its lag. The time scales of a "
        "Markov chain are level."
    )
    figure = plots.spectra(dynamics, s.frame_rate, unit)
    show("spectra", "Eigenvalues and time scales", figure, caption)
    caption = f"The mean Jaccard index over refits: stable above {STABLE}, lost below {DISSOLVED}."
    figure = plots.stability(found["stability"], (STABLE, DISSOLVED))
    show("stability", "Stability of each region", figure, caption)
    caption = "Black: all regions. Grey: each. Visits that are cut short by a gap are left out."
    show("dwell", "Dwell times", plots.dwell_times(dynamics, s.frame_rate, unit), caption)
    if groups := dynamics.get("hierarchy"):
        caption = (
            f"The most that groups of regions tell about the region {lasting(s, groups['lag'])} "
            "on, for their entropy. Numbers count the groups. Dashed: the regions themselves."
        )
        show("bottleneck", "Information bottleneck", plots.bottleneck(groups), caption)
    if (hours := found["hours"]) and np.count_nonzero(hours["seconds"]) > 1:
        show("hours", "Occupancy by hour", plots.hours(hours), "Grey hours have no valid frame.")
    if meaning := found["meaning"]:
        caption = "Dots: more than shifting the labels in time gives, corrected for all the cells."
        show("labels", "Regions and labels", plots.enrichment(meaning), caption)
    if before := found["before"]:
        caption = (
            f"Events, and {duration(before['recovery'])} after each, are left out. A dashed line "
            "is the share at the same hours of other days."
        )
        show("before", "Before the events", plots.before(before), caption)
    if comparison := found["comparison"]:
        caption = "Bars are 95% intervals. Red ones differ after correction for all regions."
        show("comparison", "Against the other run", plots.comparison(comparison), caption)
    items += [replace(table, folded=True) for table in _tables(found, s) if table.rows]
    return Section("Validation", items)


def _tables(found: Findings, s: Summary) -> Iterator[Table]:
    columns: dict[str, Iterable[object]] = {"region": range(1, s.n_regions + 1)}
    columns["stability"] = found["stability"]["regions"]
    if groups := found["dynamics"].get("hierarchy"):
        columns["metastable group"] = [group or None for group in groups["metastable"]]
        best = {max(partition["groups"]): partition["groups"] for partition in groups["bottleneck"]}
        for count in sorted(best.keys() & range(2, 7)):
            columns[f"bottleneck, {count} groups"] = [group or None for group in best[count]]
    yield Table("Stability and groups", [*columns], [*zip(*columns.values(), strict=True)])
    tests = [(lag_of(test, s), test["error"], test["p"]) for test in found["dynamics"]["markov"]]
    yield Table("Chapman–Kolmogorov test", ["step", "error in probability", "p"], tests)
    if part := found["meaning"]:
        cells = np.stack([part["share"], part["ratio"], part["p"]], axis=2)
        rows = [(part["labels"][row], n, *cells[row, n - 1]) for row, n in part["found"]]
        yield Table("Enriched regions", ["label", "region", "share", "times its usual", "p"], rows)
    if found["comparison"]:
        moves = found["comparison"]["transitions"]
        cells = np.stack([moves["ours"], moves["theirs"], moves["low"], moves["high"]], axis=2)
        rows = [(i, j, *cells[i - 1, j - 1]) for i, j in moves["found"][:_MOST_ROWS]]
        header = ["from", "to", "here", "there", "difference from", "to"]
        yield Table("Transitions that differ", header, rows)
