"""The report's section on what `validate` found."""

from typing import Any

import numpy as np

from gpukit.methods.statemap.page.prose import lasting
from gpukit.methods.statemap.page.verdicts import Part, lag_of
from gpukit.methods.statemap.summary_store import Summary
from gpukit.plots import evidence as plots
from gpukit.report import Picture, Section, Table
from gpukit.validation.stability import DISSOLVED, STABLE
from gpukit.wording import counted, duration

_MOST_ROWS = 200


def section(found: Part, s: Summary) -> Section:
    dynamics, unit = found["dynamics"], "s" if s.timed else "frames"
    items: list[Any] = []

    def show(name: str, title: str, figure: Any, caption: str) -> None:
        items.append(Picture(f"validation-{name}", title, caption, figure))

    if part := found["surrogates"]:
        caption = (
            f"Red: {duration(part['seconds'])} of the recording, on "
            f"{counted(part['channels'], 'channel')}. Grey: the same with its phases randomised. "
            f"Each got a small map of its own, of about {part['regions']} regions. The p-values "
            "are corrected for all the panels together."
        )
        show("surrogates", "Against surrogates", plots.surrogates(part), caption)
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
    if part := dynamics.get("hierarchy"):
        caption = (
            f"The most that groups of regions tell about the region {lasting(s, part['lag'])} on, "
            "for their entropy. Numbers count the groups. Dashed: the regions themselves."
        )
        show("bottleneck", "Information bottleneck", plots.bottleneck(part), caption)
    if (part := found["hours"]) and np.count_nonzero(part["seconds"]) > 1:
        show("hours", "Occupancy by hour", plots.hours(part), "Grey hours have no valid frame.")
    if part := found["meaning"]:
        caption = "Dots: more than shifting the labels in time gives, corrected for all the cells."
        show("labels", "Regions and labels", plots.enrichment(part), caption)
    if part := found["before"]:
        caption = (
            f"Events, and {duration(part['recovery'])} after each, are left out. A dashed line is "
            "the share at the same hours of other days."
        )
        show("before", "Before the events", plots.before(part), caption)
    if part := found["comparison"]:
        caption = "Bars are 95% intervals. Red ones differ after correction for all regions."
        show("comparison", "Against the other run", plots.comparison(part), caption)
    return Section("Validation", [*items, *(table for table in _tables(found, s) if table.rows)])


def _tables(found: Part, s: Summary) -> list[Table]:
    dynamics = found["dynamics"]
    columns = {"region": range(1, s.n_regions + 1), "stability": found["stability"]["regions"]}
    if part := dynamics.get("hierarchy"):
        columns["metastable group"] = [group or None for group in part["metastable"]]
        best = {max(partition["groups"]): partition["groups"] for partition in part["bottleneck"]}
        for count in sorted(best.keys() & range(2, 7)):
            columns[f"bottleneck, {count} groups"] = [group or None for group in best[count]]
    tests = [(lag_of(test, s), test["error"], test["p"]) for test in dynamics["markov"]]
    enriched, moves = [], []
    if part := found["meaning"]:
        enriched = [
            (
                part["labels"][row],
                region,
                *(part[n][row][region - 1] for n in ("share", "ratio", "p")),
            )
            for row, region in part["found"]
        ]
    if found["comparison"]:
        part = found["comparison"]["transitions"]
        moves = [
            (i, j, *(part[name][i - 1][j - 1] for name in ("ours", "theirs", "low", "high")))
            for i, j in part["found"][:_MOST_ROWS]
        ]
    tables = {
        "Stability and groups": (list(columns), list(zip(*columns.values(), strict=True))),
        "Chapman–Kolmogorov test": (["step", "error in probability", "p"], tests),
        "Enriched regions": (["label", "region", "share", "times its usual", "p"], enriched),
        "Transitions that differ": (
            ["from", "to", "here", "there", "difference from", "to"],
            moves,
        ),
    }
    return [Table(title, *content, folded=True) for title, content in tables.items()]
