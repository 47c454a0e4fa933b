"""The figures of `validate`. Each takes its part of the findings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from gpukit.plots.style import (
    GREY,
    HEAT,
    INK,
    PALETTE,
    blank,
    canvas,
    half,
    literal,
    log_ticks,
    name_ticks,
    tidy,
)
from gpukit.validation import records

_MOST_SHOWN = 3
_MEASURES = {"structure": "variance between regions", "memory": "mean of |λ₂| to |λ₆|"}


def _by_region(ax: Axes, values: NDArray[np.float64], meaning: str) -> None:
    """An image of `values` (rows, regions)."""
    extent = (0.5, values.shape[1] + 0.5, len(values) - 0.5, -0.5)
    image = ax.imshow(
        values, cmap=HEAT.with_extremes(bad=GREY), vmin=0, aspect="auto", extent=extent
    )
    ax.figure.colorbar(image, label=meaning)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _name(axis: Axis, names: Sequence[str], **text: Any) -> None:
    """Put the states' `names`, if there are any, in place of their numbers."""
    if names:
        axis.set_ticks(range(1, len(names) + 1), map(literal, names), **text)


def jumps(part: records.Distinct, names: Sequence[str]) -> Figure:
    figure = canvas(10, max(2.8, 1 + 0.22 * len(part["by_state"])))
    every, each = figure.subplots(1, 2)
    x = "jump at a change, over that in a continuum"
    tidy(every, f"all states: p = {part['p']:.2g}", x, "continua")
    ends = np.sort([part["effect"], *part["surrogates"]])[[0, -1]] + [-1e-6, 1e-6]
    every.hist(part["surrogates"], 30, range=tuple(ends), color=GREY)
    every.axvline(part["effect"], color=PALETTE[1], linewidth=2)
    effect, low, high = part["by_state"].T
    rows = np.arange(len(effect)) + 1
    tidy(each, "each state", x).axvline(1, color=GREY, linestyle="--", linewidth=1)
    each.hlines(rows, low.clip(0), high.clip(max=np.nanmax(effect) + 2), color=PALETTE[0])
    each.plot(effect, rows, "o", color=PALETTE[0])
    each.set_ylim(len(rows) + 0.5, 0.5)
    for ax in (every, each):
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    _name(each.yaxis, names)
    return figure


def surrogates(part: records.Surrogates) -> Figure:
    figure = canvas(10, 2.8)
    for ax, test in zip(figure.subplots(1, len(part["tests"])), part["tests"], strict=True):
        title = f"{test['statistic']}, {test['preset']}: p = {test['p']:.2g}"
        tidy(ax, title, _MEASURES[test["statistic"]], "surrogates")
        ends = np.sort([test["data"], *test["surrogates"]])[[0, -1]] + [-1e-6, 1e-6]
        ax.hist(test["surrogates"], 30, range=tuple(ends), color=GREY)
        ax.axvline(test["data"], color=PALETTE[1], linewidth=2)
        ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    return figure


def stability(part: records.Stability, marks: tuple[float, ...]) -> Figure:
    figure, ax = half("region", "overlap with its best match", 3.8)
    scores = part["regions"]
    ax.bar(np.arange(len(scores)) + 1, scores, color=PALETTE[0])
    for mark in marks:
        ax.axhline(mark, color=GREY, linestyle="--", linewidth=1)
    ax.set_ylim(0, 1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def spectra(part: records.Dynamics, frame_rate: float, unit: str) -> Figure:
    """Eigenvalues with and without self-transitions, and the implied time scales."""
    figure = canvas(10, 3.4)
    *panels, implied = figure.subplots(1, 3)
    tidy(panels[0], "with self-transitions", f"lag ({unit})", "|λ|")
    tidy(panels[1], "without", "lag (changes of region)")
    tidy(implied, "implied time scales", f"lag ({unit})", f"time scale ({unit})")
    for ax, own, rate in zip(
        panels, (part["frames"], part["changes"]), (frame_rate, 1), strict=True
    ):
        lags, values = own["lags"] / rate, own["values"]
        if len(lags) < 2 or np.isnan(values).all():
            blank(ax, "too few transitions")
            continue
        ax.axhspan(0, own["floor"] or 0, color=GREY, alpha=0.4, linewidth=0)
        for n, colour in enumerate(PALETTE[:5]):
            low, high = own["low"][:, n], own["high"][:, n]
            ax.fill_between(lags, low, high, color=colour, alpha=0.2, linewidth=0)
            ax.semilogx(lags, values[:, n], color=colour, label=f"λ{'₂₃₄₅₆'[n]}")
        ax.set_ylim(0, 1.02)
        log_ticks(ax.xaxis)
        ax.legend(frameon=False, fontsize=8, loc="lower left")
    lags, scales = part["frames"]["lags"] / frame_rate, part["frames"]["timescales"] / frame_rate
    if len(lags) < 2 or not (scales > 0).any():
        blank(implied, "too few transitions")
        return figure
    for column, colour in zip(np.where(scales > 0, scales, np.nan).T, PALETTE, strict=False):
        implied.loglog(lags, column, color=colour)
    implied.fill_between(lags, lags[0], lags, color=GREY, alpha=0.4, linewidth=0)
    implied.set_ylim(bottom=lags[0])
    log_ticks(implied.xaxis)
    log_ticks(implied.yaxis)
    return figure


def dwell_times(part: records.Dynamics, frame_rate: float, unit: str) -> Figure:
    figure, ax = half(f"length of a visit ({unit})", "share of visits that last as long", 3.8)
    counts, lengths = part["dwell_counts"], part["dwell_edges"][:-1] / frame_rate
    if not counts.any():
        blank(ax, "no visit has both its ends")
        return figure
    for row in [*counts[counts.any(axis=1)], None]:
        left = (counts.sum(axis=0) if row is None else row)[::-1].cumsum()[::-1]
        colour, width = (INK, 2) if row is None else (GREY, 0.6)
        ax.loglog(lengths[left > 0], left[left > 0] / left[0], color=colour, linewidth=width)
    log_ticks(ax.xaxis)
    log_ticks(ax.yaxis)
    return figure


def hours(part: records.Hours) -> Figure:
    figure, ax = half("region", "hour of the day" if part["dated"] else "hour from the start", 3.8)
    shares = np.where(part["seconds"][:, None] > 0, part["shares"], np.nan)
    _by_region(ax, shares, "share of the hour")
    return figure


def bottleneck(part: records.Hierarchy) -> Figure:
    figure, ax = half("entropy of the groups (bits)", "information on the future (bits)", 3.8)
    front = part["bottleneck"]
    ax.plot(
        [p["entropy"] for p in front], [p["information"] for p in front], ".-", color=PALETTE[0]
    )
    ax.axhline(part["information"], color=GREY, linestyle="--", linewidth=1)
    for count, best in {max(p["groups"]): p for p in front if max(p["groups"]) <= 6}.items():
        place = best["entropy"], best["information"]
        ax.annotate(str(count), place, (-8, 4), textcoords="offset points", fontsize=9)
    return figure


def enrichment(part: records.Meaning, names: Sequence[str] = ()) -> Figure:
    figure = canvas(10, max(2.4, 1.2 + 0.25 * len(part["labels"])))
    noun = "state" if names else "region"
    ax = tidy(figure.subplots(), "", noun)
    _by_region(ax, part["share"], f"share of the {noun}")
    _name(ax.xaxis, names, rotation=30, ha="right")
    name_ticks(ax.yaxis, part["labels"], 24)
    for label, region in part["found"]:
        ax.plot(region, label, "o", color="white", markeredgecolor=INK, markersize=5)
    return figure


def before(part: records.Before, names: Sequence[str] = ()) -> Figure:
    """The most raised class before each event; and on average the few most raised, or all."""
    figure = canvas(10, 3.6)
    each, every = figure.subplots(1, 2)
    occupancy, edges = part["occupancy"], part["edges"]
    seen = np.isfinite(occupancy).sum(axis=0)
    mean = np.nansum(occupancy, axis=0) / np.where(seen, seen, np.nan)
    last = np.nan_to_num(mean[-1])
    raised = part["raised"] - 1 if "raised" in part else np.argsort(part.get("p", -last))
    # What rises only in the last moments is diluted in the whole window.
    shown = dict.fromkeys([*raised[:_MOST_SHOWN], (last - np.nan_to_num(mean[0])).argmax()])
    called = [literal(names[row]) if names else f"region {row + 1}" for row in shown]
    middles, x = np.sqrt(edges[:-1] * edges[1:]), f"seconds before {literal(part['label'])}"
    tidy(each, f"{called[0]}, for each event", x, "share of the time")
    style = {"color": PALETTE[0], "alpha": 0.5, "marker": ".", "linewidth": 1}
    each.plot(middles, occupancy[:, :, raised[0]].T, **style)
    tidy(every, f"every {'state' if names else 'region'}, over all events", x)
    every.plot(middles, mean, color=GREY, linewidth=0.8)
    lines = []
    for row, colour in zip(shown, PALETTE, strict=False):
        lines += every.plot(middles, mean[:, row], color=colour, linewidth=2)
        for ax in [every, each][: 1 + (row == raised[0])] if "control" in part else ():
            ax.axhline(part["control"][row], color=colour, linestyle="--", linewidth=1)
    every.legend(lines, called, frameon=False, fontsize=8)
    for ax in (each, every):
        ax.set(xscale="log", xlim=(edges[0], edges[-1]))
        log_ticks(ax.xaxis)
    return figure


def comparison(part: records.RunComparison, names: Sequence[str] = ()) -> Figure:
    figure = canvas(10, 4)
    left, right = figure.subplots(1, 2)
    own, moves = part["occupancy"], part["transitions"]
    regions = np.arange(len(own["ours"])) + 1
    noun = "state" if names else "region"
    tidy(left, "occupancy", noun, "this run less the other")
    left.axhline(0, color=GREY, linewidth=1)
    colours = [PALETTE[region in own["found"]] for region in regions.tolist()]
    left.vlines(regions, own["low"], own["high"], colors=colours)
    left.scatter(regions, own["ours"] - own["theirs"], 12, colours)
    tidy(right, "transitions", f"to {noun}", f"from {noun}")
    change, end = moves["ours"] - moves["theirs"], len(regions) + 0.5
    most = np.abs(change).max() or 1
    image = right.imshow(change, cmap="RdBu_r", vmin=-most, vmax=most, extent=(0.5, end, end, 0.5))
    figure.colorbar(image, label="share of all changes")
    for axis in (left.xaxis, right.xaxis, right.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
        _name(axis, names, rotation=30 * (axis is not right.yaxis), ha="right")
    return figure
