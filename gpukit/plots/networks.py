"""Figures of directed networks. The numbers in brackets are those of Newman (2016)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from gpukit.networks.simulation import Recovery
from gpukit.plots.layouts import Floats, Names, Sites
from gpukit.plots.style import (
    GREY,
    HEAT,
    INK,
    PALETTE,
    canvas,
    colour_of,
    half,
    literal,
    name_ticks,
    panels,
    tidy,
)

LAG = "time from the event (s)"
_MARKERS = "osD^vP*X"


def _site_panels(n: int) -> tuple[Figure, list[Axes]]:
    """Room for `n` maps of the electrodes. A single one takes half a row."""
    figure, axes = panels(n, 4, 4.5 if n <= 2 else 2.6)
    figure.set_figwidth(5.8 if n == 1 else 10)
    return figure, axes


def scale_of(values: Floats, signed: bool) -> dict[str, Any]:
    """Colours for `values`, which a few outliers do not wash out."""
    present = np.asarray(values)[np.isfinite(values)]
    present = present if present.size else np.zeros(1)
    if signed:
        limit = float(np.quantile(np.abs(present), 0.995)) or float(np.abs(present).max()) or 1
        return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    low, high = np.quantile(present, [0.005, 0.998])
    return {"cmap": HEAT, "vmin": low, "vmax": high if high > low else low + 1}


def extent(x: Floats, rows: int) -> tuple[float, float, float, float]:
    """Where an image with a column at each of the even `x` lies, with row 0 on top."""
    half = (x[-1] - x[0]) / max(len(x) - 1, 1) / 2 or 0.5
    return x[0] - half, x[-1] + half, rows - 0.5, -0.5


def channel_time(
    values: Floats,
    times: Floats,
    channels: Names,
    titles: Names = ("",),
    label: str = "",
    *,
    signed: bool = True,
    mask: NDArray[np.bool_] | None = None,
    x: str = LAG,
) -> Figure:
    """Channels against time, as an image for each panel (4.2, 5.2, 5.5, 6.2).

    Parameters
    ----------
    values, mask : arrays (panels, times, channels)
        What is outside the optional `mask` is faded.
    times : array (times,)
        In seconds. Where they jump, as across a gap, the columns still lie side by side.
    channels, titles, label, x : lists of str, and str
        The names of the rows, the panels, the colour bar and the time axis.
    signed : bool
        Whether the colours are centred on 0.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import networks
    >>> figure = networks.channel_time(np.eye(2)[None], np.array([0, 0.1]), ["A1", "A2"])
    """
    height = min(2 + 0.09 * len(channels), 7.5)
    figure, axes = panels(len(values), 4, height, sharey=True)
    scale, steps = scale_of(values, signed), np.diff(times)
    even = len(steps) < 2 or np.ptp(steps) < 0.6 * np.median(steps)
    places = times if even else np.arange(len(times), dtype=float)
    for index, ax in enumerate(axes):
        alpha = None if mask is None else np.where(mask[index].T, 1, 0.18)
        image = ax.imshow(
            values[index].T, aspect="auto", extent=extent(places, len(channels)), alpha=alpha,
            interpolation="nearest", **scale,
        )  # fmt: skip
        tidy(ax, literal(titles[index]), x).set_facecolor("#E8E8E8" if mask is None else "white")
        if not even:
            digits = max(2 - int(np.log10(np.ptp(times))), 0)
            name_ticks(ax.xaxis, [f"{time:,.{digits}f}" for time in times], 10)
        elif x == LAG and times[0] < 0 < times[-1]:
            ax.axvline(0, color=INK, linewidth=0.7)
        name_ticks(ax.yaxis, channels, 80, fontsize=6.5 if len(channels) > 24 else 9)
    bar = figure.colorbar(image, ax=axes, label=label, pad=0.015, aspect=35)
    if np.issubdtype(values.dtype, np.integer):
        image.set_clim(0, max(values.max(), 1))
        bar.locator = MaxNLocator(integer=True)
    return figure


def site_maps(
    values: Floats, sites: Sites, titles: Names, label: str, *, signed: bool = True
) -> Figure:
    """A value for each channel, on the electrodes; NaN is grey (3.2, 4.3, 6.6, 6.8).

    Parameters
    ----------
    values : array (panels, channels)
    sites : Sites, from `layouts.Sites.of`
    titles, label : list of str, and str
        The names of the panels and of the colour bar.
    signed : bool
        Whether the colours are centred on 0.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import layouts, networks
    >>> sites = layouts.Sites.of(["A1", "B1", "B2"])
    >>> figure = networks.site_maps(np.array([[2, 0, -1]]), sites, ["reach"], "z")
    """
    few = len(values) <= 2
    figure, axes = _site_panels(len(values))
    scale: dict = scale_of(values, signed) | ({} if signed else {"cmap": "viridis"})
    size = min((7000 if few else 2200) / len(sites.xy), 160 if few else 70)
    for ax, row, title in zip(axes, values, titles, strict=True):
        sites.frame(ax, literal(title), named=few)
        ax.scatter(sites.xy[:, 0], sites.xy[:, 1], s=size / 5, color=GREY, linewidths=0)
        dots = ax.scatter(
            sites.xy[:, 0], sites.xy[:, 1], s=size, c=row, edgecolors=GREY, linewidths=0.4, **scale
        )
    figure.colorbar(dots, ax=axes, label=label, shrink=0.7)
    return figure


def site_marks(marked: NDArray[np.bool_], sites: Sites, conditions: Names) -> Figure:
    """The channels that each condition marks, with a symbol of its own (5.6).

    Parameters
    ----------
    marked : bool array (conditions, channels)
    sites : Sites, from `layouts.Sites.of`
    conditions : list of str

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import layouts, networks
    >>> sites = layouts.Sites.of(["A1", "B1", "B2"])
    >>> figure = networks.site_marks(np.array([[True, False, True]]), sites, ["reach"])
    """
    figure = canvas(5.8, 4.9)
    sites.frame(ax := figure.subplots(), named=True)
    ax.scatter(sites.xy[:, 0], sites.xy[:, 1], s=8, color=GREY, linewidths=0)
    for index, (row, name) in enumerate(zip(marked, conditions, strict=True)):
        marker = _MARKERS[index % len(_MARKERS)]
        ax.scatter(
            sites.xy[row, 0], sites.xy[row, 1], 50 + 60 * index, marker=marker,
            facecolors="none", edgecolors=colour_of(index + 1), lw=1.4, label=f" {literal(name)}",
        )  # fmt: skip
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    return figure


def arrows(ax: Axes, xy: Floats, weights: Floats, most: int = 30, top: float | None = None) -> None:
    """The `most` strongest of `weights` (source, target), with `top` drawn the thickest."""
    values = np.nan_to_num(weights).ravel()
    for index in np.argsort(values, kind="stable")[-most:]:
        if values[index] > 0:
            share = min(values[index] / (top or values.max()), 1)
            source, target = divmod(int(index), len(weights))
            style: dict = {"lw": 0.2 + 2.2 * share, "alpha": 0.08 + 0.85 * share**1.5, "color": INK}
            style |= {"shrinkA": 5, "shrinkB": 5, "connectionstyle": "arc3,rad=0.12"}
            ax.add_patch(
                FancyArrowPatch(xy[source], xy[target], arrowstyle="-|>", mutation_scale=9, **style)
            )


def graphs(weights: Floats, ranks: Floats, sites: Sites, titles: Names) -> Figure:
    """The strongest edges of `weights` (panels, source, target), on nodes sized by `ranks`."""
    few = len(weights) <= 2
    figure, axes = _site_panels(len(weights))
    for ax, graph, rank, title in zip(axes, weights, ranks, titles, strict=True):
        sites.frame(ax, literal(title), named=few)
        arrows(ax, sites.xy, graph, min(len(graph), 30 if few else 15))
        sizes = np.nan_to_num(rank / (np.fmax.reduce(rank) or 1)) ** 2 * (130 if few else 50)
        ax.scatter(sites.xy[:, 0], sites.xy[:, 1], s=2 + sizes, color=PALETTE[1], linewidths=0)
    return figure


def recovery(study: Recovery) -> Figure:
    """The true and estimated graphs of the simulation, at each influence (5.3).

    Parameters
    ----------
    study : Recovery, from `gpukit.networks.four_node_study`

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import networks
    >>> figure = networks.recovery(gpukit.networks.four_node_study([0.5], repeats=2))
    """
    figure = canvas(min(2.1 * (1 + len(study.influences)), 12), 4.6)
    axes = figure.subplots(2, 1 + len(study.influences))
    corners = np.array([[-1.0, 1], [1, 1], [1, -1], [-1, -1]])
    means, ranks = study.graphs.mean(axis=1), study.centrality.mean(axis=1)
    for (phase, column), ax in np.ndenumerate(axes):
        ax.set(xlim=(-1.5, 1.5), ylim=(-1.6, 1.6), aspect="equal")
        ax.set_axis_off()
        name = (
            f"influence {study.influences[column - 1]:g}" if column else ("star", "cascade")[phase]
        )
        ax.set_title(name, fontsize=10)
        graph = means[column - 1, phase] if column else study.truth[phase]
        arrows(ax, corners, graph, 12, means.max() if column else 1)
        ax.scatter(corners[:, 0], corners[:, 1], s=40, color=PALETTE[1])
        for node, place in enumerate(corners):
            text = f"node {node + 1}"
            if column:
                star = "*" * bool(study.p[column - 1, phase, node] < 0.01)
                text = f"{ranks[column - 1, phase, node]:.2f}{star}"
            ax.text(*place * (1, 1.33), text, ha="center", va="center", fontsize=8)
    return figure


def entropy(traces: Sequence[Floats], times: Floats, names: Names, x: str = LAG) -> Figure:
    """Each condition's mean entropy against time, and its distribution (4.3).

    Parameters
    ----------
    traces : list of arrays (trials, times)
        In nats, one for each condition.
    times : array (times,)
        In seconds.
    names, x : list of str, and str
        The names of the conditions and of the time axis.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import networks
    >>> figure = networks.entropy([np.array([[1.0, 2], [1, 3]])], np.arange(2), ["reach"])
    """
    figure = canvas(10, 2.9)
    ax, side = figure.subplots(1, 2, sharey=True, width_ratios=[5, 1])
    for index, (values, name) in enumerate(zip(traces, names, strict=True)):
        mean, error = values.mean(axis=0), values.std(axis=0) / np.sqrt(max(len(values) - 1, 1))
        ax.fill_between(
            times, mean - error, mean + error, color=colour_of(index + 1), alpha=0.2, lw=0
        )
        ax.plot(times, mean, color=colour_of(index + 1), linewidth=1, label=f" {literal(name)}")
        if np.isfinite(mean).any():
            counts, edges = np.histogram(mean[np.isfinite(mean)].astype(np.float32).tolist(), 20)
            side.stairs(counts, edges, orientation="horizontal", color=colour_of(index + 1))
    tidy(ax, x=x, y="entropy (nats)").margins(x=0)
    tidy(side, x="count")
    if len(names) > 1:
        figure.legend(loc="outside upper left", ncols=6, frameon=False, fontsize=9)
    return figure


def correlations(r: Floats, conditions: Names) -> Figure:
    """A histogram of the channels' correlations between centrality and power (5.4).

    Parameters
    ----------
    r : array (conditions, channels)
    conditions : list of str

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import networks
    >>> figure = networks.correlations(np.array([[0.1, 0.4, -0.2]]), ["reach"])
    """
    figure, ax = half("r between centrality and power", "channels")
    for index, (row, name) in enumerate(zip(r, conditions, strict=True)):
        counts, edges = np.histogram(row[np.isfinite(row)], 20, (-1, 1))
        ax.stairs(
            counts, edges, color=colour_of(index + 1), linewidth=1.5, label=f" {literal(name)}"
        )
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, fontsize=9)
    return figure


def pair_tests(p: Sequence[Floats], conditions: Names, titles: Names) -> Figure:
    """Matrices of p-values between conditions, on a logarithmic scale (5.7).

    Parameters
    ----------
    p : list of arrays (conditions, conditions)
    conditions, titles : lists of str
        The names of the rows and of the matrices.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import networks
    >>> figure = networks.pair_tests([np.full((2, 2), 0.01)], ["reach", "grasp"], ["maps"])
    """
    figure, axes = panels(len(p), 2, min(2.2 + 0.3 * len(conditions), 5))
    for ax, values, title in zip(axes, p, titles, strict=True):
        shown = np.where(np.eye(len(values), dtype=bool), np.nan, values)
        image = ax.imshow(shown, cmap="viridis", norm=LogNorm(1e-4, 1))
        tidy(ax, title)
        for axis in (ax.xaxis, ax.yaxis):
            name_ticks(axis, conditions, 20)
        for (row, column), value in np.ndenumerate(shown) if len(values) <= 8 else ():
            if row != column:
                ink = INK if value > 0.01 else "white"
                ax.text(column, row, f"{value:.2g}", ha="center", va="center", color=ink, size=9)
    figure.colorbar(image, ax=axes, label="p")
    return figure


def spectrograms(decibels: Floats, times: Floats, freqs: Floats, titles: Names) -> Figure:
    """Differences of power against time and frequency (3.1).

    Parameters
    ----------
    decibels : array (panels, freqs, times)
    times, freqs : arrays (times,) and (freqs,)
        Evenly spaced, in seconds and in Hz.
    titles : list of str

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import networks
    >>> figure = networks.spectrograms(np.eye(2)[None], np.arange(2), np.array([8, 12]), ["C3"])
    """
    figure, axes = panels(len(decibels), 3, 2.2, sharex=True, sharey=True)
    scale = scale_of(decibels, True)
    for ax, values, title in zip(axes, decibels, titles, strict=True):
        limits = (*extent(times, 1)[:2], *extent(freqs, 1)[:2])
        image = ax.imshow(values, origin="lower", aspect="auto", extent=limits, **scale)
        tidy(ax, literal(title))
    figure.supxlabel(LAG, fontsize=10)
    figure.supylabel("frequency (Hz)", fontsize=10)
    figure.colorbar(image, ax=axes, label="dB")
    return figure


def causality(change: Floats, p: Floats, channels: Names, conditions: Names) -> Figure:
    """Each edge's largest `change` (conditions, windows, freqs, target, source), starred by `p`."""
    figure, axes = _site_panels(len(change))
    cells = change.reshape(len(change), -1, *change.shape[3:])
    largest = np.take_along_axis(cells, np.abs(cells).argmax(axis=1)[:, None], 1)[:, 0]
    largest = np.where(np.eye(len(channels), dtype=bool), np.nan, largest)
    scale = scale_of(largest, True)
    for ax, values, least, name in zip(axes, largest, p.min(axis=(1, 2)), conditions, strict=True):
        image = ax.imshow(values, **scale)
        tidy(ax, literal(name), "from", "to").set_facecolor("#E8E8E8")
        name_ticks(ax.xaxis, channels, 16, rotation=90)
        name_ticks(ax.yaxis, channels, 16)
        targets, sources = np.nonzero(least <= 0.05)
        ax.scatter(sources, targets, marker="*", s=120, color="white", edgecolors=INK)
    figure.colorbar(image, ax=axes, label="change of ζ", shrink=0.7)
    return figure
