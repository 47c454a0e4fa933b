"""The figures of curve clustering, after Vsevolozhskaya (2009)."""

from collections.abc import Sequence
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.cluster.hierarchy import leaves_list
from scipy.interpolate import BSpline

from gpukit.plots.layouts import Floats, Labels, Sites
from gpukit.plots.style import (
    GREY,
    HEAT,
    INK,
    PALETTE,
    canvas,
    colour_of,
    literal,
    name_ticks,
    panels,
    tidy,
)
from gpukit.recording.names import listing

_MARKERS = "os^DvPX*h<>"
_MOST_NAMES, _SMALL_PANEL_NAMES = 160, 24


def _marks(ax: Axes, xy: Floats, labels: Labels, size: float) -> None:
    """Each point in its cluster's colour and symbol. One with no cluster is hollow."""
    for label in np.unique(labels):
        x, y = xy[labels == label].T
        if label:
            marker = _MARKERS[(label - 1) % len(_MARKERS)]
            ax.scatter(x, y, s=size, color=colour_of(label), marker=marker, linewidths=0)
        else:
            ax.scatter(x, y, s=size, facecolors="none", edgecolors="#777777", linewidths=0.8)


def _on_sites(ax: Axes, sites: Sites, labels: Labels, title: str) -> None:
    sites.frame(ax, title, len(sites.xy) <= _MOST_NAMES)
    size = np.clip((1100 if sites.kind == "circle" else 2600) / len(sites.xy), 6, 50)
    _marks(ax, sites.xy, np.pad(labels, (0, len(sites.xy) - len(labels))), size)


def _site_panels(sites: Sites, n: int) -> tuple[Figure, list[Axes]]:
    """Panels with room for the contacts' names."""
    return (
        panels(n, 2, 4.6)
        if _SMALL_PANEL_NAMES < len(sites.xy) <= _MOST_NAMES
        else panels(n, 4, 2.6)
    )


def electrodes(sites: Sites, n_used: int) -> Figure:
    """The sites, of which those after the first `n_used` are hollow (figure 1)."""
    figure = canvas(5.8, 4.9)
    _on_sites(figure.subplots(), sites, np.ones(n_used, int), "")
    return figure


def fitted(samples: Floats, curve: BSpline, sfreq: float, name: str) -> Figure:
    """One channel's samples (n,), alone and with their spline (figures 2 and 5)."""
    figure, n = canvas(5.8, 4.9), len(samples)
    upper, lower = figure.subplots(2)
    tidy(upper, f"{literal(name)}: samples", y="µV")
    upper.plot(np.arange(n) * 1000 / sfreq, samples, ".", color=INK, ms=3)
    part = min(n, 40)
    fine = np.linspace(0, part - 1, 400)
    tidy(lower, "The first of them, with the spline", "time in the window (ms)", "µV")
    lower.plot(fine * 1000 / sfreq, curve(fine), color=PALETTE[1])
    lower.plot(np.arange(part) * 1000 / sfreq, samples[:part], ".", color=INK, ms=4)
    return figure


def basis(counts: Sequence[int] = (10, 256)) -> Figure:
    """The cubic B-splines on so many equally spaced knots (figures 3 and 4)."""
    figure = canvas(5.8, 4.9)
    for ax, n in zip(figure.subplots(len(counts), squeeze=False)[:, 0], counts, strict=True):
        x, knots = np.linspace(0, 1, 8 * n + 200), np.pad(np.linspace(0, 1, n), 3, "edge")
        values = BSpline.design_matrix(x, knots, 3).toarray().T
        lines = [np.stack([x, y], axis=1)[np.convolve(y, [1, 1, 1], "same") > 0] for y in values]
        ax.add_collection(LineCollection(lines, colors=PALETTE, linewidths=1.2 if n < 50 else 0.5))
        tidy(ax, f"{n} knots", "share of the window").set(xlim=(0, 1), ylim=(0, 1.02))
    return figure


def dendrogram(merges: Floats, labels: Labels, names: Sequence[str], x: str) -> Figure:
    """The tree `merges`, coloured by its cut `labels`, with named leaves (figures 6 and 7)."""
    n, order, figure = len(labels), leaves_list(merges), canvas(10, 3.6)
    place, height = np.zeros(2 * n - 1), np.concatenate([np.zeros(n), merges[:, 2]])
    place[order], cluster = np.arange(n), np.pad(labels, (0, n - 1))
    lines, colours = [], []
    for node, (a, b) in enumerate(merges[:, :2].astype(int), n):
        place[node], cluster[node] = place[[a, b]].mean(), cluster[a] * (cluster[a] == cluster[b])
        lines.append(np.stack([place[[a, a, b, b]], height[[a, node, node, b]]], axis=1))
        colours.append(colour_of(cluster[node]) if cluster[node] else "#777777")
    ax, k, top = tidy(figure.subplots(), "", x, "distance"), labels.max(), height.max() or 1
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=1 if n < 300 else 0.6))
    ax.scatter(place[:n], np.zeros(n), s=9, c=[colour_of(label) for label in labels], linewidths=0)
    if 1 < k < n:
        ax.axhline(height[-k:][:2].mean(), color=GREY, linestyle="--", linewidth=1)
    ax.set(xlim=(-1, n), ylim=(-0.02 * top, 1.03 * top))
    name_ticks(ax.xaxis, [names[leaf] for leaf in order], 110, rotation=90, fontsize=5.5)
    return figure


def cluster_curves(
    times_ms: Floats, curves: Floats, labels: Labels, names: Sequence[str]
) -> Figure:
    """The `curves` (n_channels, n), one panel for each cluster, on one scale."""
    figure, axes = panels(int(labels.max()), 5, 2.3, sharex=True, sharey=True)
    for label, ax in enumerate(axes, 1):
        own = curves[labels == label]
        members = [literal(names[at]) for at in np.flatnonzero(labels == label).tolist()]
        tidy(ax).set_title(fill(f"{label}: {listing(members, 12)}", 30), fontsize=7, loc="left")
        ax.plot(times_ms, own.T, color=colour_of(label), linewidth=0.7, alpha=0.8)
    figure.supxlabel("time in the window (ms)", fontsize=10)
    figure.supylabel("µV", fontsize=10)
    return figure


def mirror(times_ms: Floats, first: Floats, second: Floats, names: Sequence[str]) -> Figure:
    """Two channels' curves, and the second one's mirror image (figure 9)."""
    figure, (one, other) = canvas(5.8, 4.9), map(literal, names)
    ax = tidy(figure.subplots(), "", "time in the window (ms)", "µV from the curve's mean")
    first, second = first - first.mean(), second - second.mean()
    lines = [
        *ax.plot(times_ms, first, color=PALETTE[0]),
        *ax.plot(times_ms, second, color=PALETTE[1], alpha=0.4),
        *ax.plot(times_ms, -second, "--", color=PALETTE[1]),
    ]
    figure.legend(
        lines, [f" {one}", f" {other}", f" {other}, mirrored"], loc="outside upper center", ncols=3,
        frameon=False, fontsize=9,
    )  # fmt: skip
    return figure


def _plane(ax: Axes, stress: float) -> None:
    tidy(ax, f"stress {stress:.3f}").set(xticks=[], yticks=[])
    ax.set_aspect("equal", "datalim")


def _name_apart(ax: Axes, places: Floats, names: Sequence[str]) -> None:
    """Name each place whose name would cover no earlier one."""
    room, taken = np.nanmax(np.abs(places)) * np.array([0.13, 0.045]), np.empty((0, 2))
    for name, place in zip(names, places, strict=False):
        if np.isfinite(place).all() and (np.abs(taken - place) > room).any(axis=1).all():
            ax.annotate(literal(name), place, (3, 2), textcoords="offset points", size=5.5)
            taken = np.vstack([taken, place])


def window_maps(
    sites: Sites, titles: Sequence[str], labels: Labels, places: Floats, stress: Floats
) -> Figure:
    """For each window, its channels' clusters on the sites, beside their MDS map."""
    figure, axes = _site_panels(sites, 2 * len(titles))
    for n, title in enumerate(titles):
        _on_sites(axes[2 * n], sites, labels[n], title)
        _plane(axes[2 * n + 1], stress[n])
        _marks(axes[2 * n + 1], places[n], labels[n], 22)
        _name_apart(axes[2 * n + 1], places[n], sites.names)
    return figure


def groupings(sites: Sites, titles: Sequence[str], labels: Labels) -> Figure:
    """Each row of `labels` (n, n_channels) on the sites."""
    figure, axes = _site_panels(sites, len(titles))
    for ax, title, own in zip(axes, titles, labels, strict=True):
        _on_sites(ax, sites, own, title)
    return figure


def windows(places: Floats, numbers: Labels, labels: Labels, stress: float) -> Figure:
    """The MDS map of numbered windows, coloured by cluster (figure 8)."""
    figure = canvas(5.8, 4.9)
    _plane(ax := figure.subplots(), stress)
    _marks(ax, places, labels, 26)
    every = -(-len(numbers) // 40)
    for number, place in zip(numbers[::every], places[::every], strict=True):
        ax.annotate(str(number), place, (3, 3), textcoords="offset points", size=6.5)
    return figure


def mantel(times: Floats, successive: Floats, among: Floats) -> Figure:
    """Each window's r with the one before, and the matrix of r `among` some windows."""
    figure = canvas(10, 3)
    left, right = figure.subplots(1, 2, width_ratios=[2, 1])
    every = -(-len(times) // 4000)
    tidy(left, x="time (s)", y="Mantel's r").plot(times[::every], successive[::every], ".", ms=2.5)
    image = tidy(right, x="mapped window").imshow(among, HEAT, vmax=1)
    figure.colorbar(image, label="Mantel's r")
    return figure


def criteria(g3: Floats, chosen: int, stress: Floats) -> Figure:
    """G3 against the number of clusters, and stress against that of dimensions; both from 1."""
    figure = canvas(5.8, 4.9)
    upper, lower = figure.subplots(2)
    for ax, values, x, y in ((upper, g3, "states", "G3"), (lower, stress, "dimensions", "stress")):
        tidy(ax, x=x, y=y).plot(np.arange(1, len(values) + 1), values, "o-", color=PALETTE[0])
        ax.set_ylim(bottom=0)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    upper.axvline(chosen, color=GREY, linestyle="--")
    lower.axhline(0.05, color=GREY, linestyle="--")
    return figure


def control(times: Floats, real: Labels, shifted: Labels, agreement: Floats) -> Figure:
    """The windows' clusters over those with shifted channels, and how far each cut agrees."""
    figure = canvas(10, 2.8)
    left, right = figure.subplots(1, 2, width_ratios=[5, 2])
    tidy(left, x="time (s)").set_ylim(-0.6, 1.6)
    left.set_yticks([0, 1], ["shifted", "as recorded"])
    for row, labels in enumerate((shifted, real)):
        colours = [colour_of(label) for label in labels]
        width = float(np.clip(380 / len(times), 0.4, 8))
        left.vlines(times, row - 0.4, row + 0.4, colors=colours, linewidth=width)
    tidy(right, x="states", y="adjusted Rand index").set_ylim(-0.1, 1.05)
    right.plot(np.arange(2, len(agreement) + 1), agreement[1:], "o-", color=PALETTE[0])
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
