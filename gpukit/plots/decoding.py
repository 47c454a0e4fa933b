"""Figures of decoders and of spike trains. The numbers in brackets are those of Newman (2016)."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from gpukit.networks.states import nmi
from gpukit.plots.layouts import Floats, Labels, Names, Sites
from gpukit.plots.style import (
    GREY,
    HEAT,
    INK,
    canvas,
    colour_of,
    half,
    literal,
    name_ticks,
    panels,
    tidy,
)


def by_count(
    scores: Floats,
    sizes: Labels,
    names: Names,
    *,
    x: str = "channels",
    y: str = "balanced accuracy",
    chance: float | None = None,
) -> Figure:
    """A decoder's mean score and its standard deviation, against its inputs' number (5.8, 7.4).

    Parameters
    ----------
    scores : array (pools, sizes, draws)
    sizes : list of int
        Channels or units in a subset.
    names, x, y : list of str, and str
        The names of the pools and of the axes.
    chance : float, optional
        Drawn as a line.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import decoding
    >>> scores = np.array([[[0.5, 0.6], [0.8, 0.9]]])
    >>> figure = decoding.by_count(scores, [1, 2], ["all"], chance=0.5)
    """
    figure, ax = half(x, y)
    for index, (values, name) in enumerate(zip(scores, names, strict=True)):
        mean, sd = values.mean(axis=1), values.std(axis=1)
        label = f" {literal(name)}{' (too few)' * bool(np.isnan(mean).all())}"
        ax.fill_between(
            sizes, mean - sd, mean + sd, color=colour_of(index + 1), alpha=0.2, linewidth=0
        )
        ax.plot(sizes, mean, "o-", color=colour_of(index + 1), markersize=4, label=label)
    if chance is not None:
        ax.axhline(chance, color=INK, linestyle="--", linewidth=1, label="chance")
    ax.set_xscale("log")
    ax.set_xticks(sizes, [str(size) for size in sizes])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.legend(frameon=False, fontsize=9)
    return figure


def shuffles(shuffled: Floats, score: float) -> Figure:
    """The accuracies with `shuffled` labels, and the `score` with the given ones."""
    figure, ax = half("balanced accuracy", "shuffles")
    ax.hist(shuffled, 30, range=(0, 1), color=GREY, label="shuffled")
    ax.axvline(score, color=colour_of(2), linewidth=2, label="as given")
    ax.legend(frameon=False, fontsize=9)
    return figure


def cursor(commands: Labels, conditions: Labels, names: Names, step: float) -> Figure:
    """Each trial's path under `commands` (trials, windows), which come every `step` seconds."""
    figure, ax = half("time under control (s)", "cursor position")
    paths = np.pad(np.cumsum(commands, axis=1), ((0, 0), (1, 0)))
    times = step * np.arange(paths.shape[1])
    for index, name in enumerate(names):
        own = paths[conditions == index]
        ax.plot(times, own[:200].T, color=colour_of(index + 1), alpha=0.15, linewidth=1)
        ax.plot(
            times, own.mean(axis=0), color=colour_of(index + 1), lw=2.5, label=f" {literal(name)}"
        )
    ax.legend(frameon=False, fontsize=9)
    return figure


def movement(times: Floats, actual: Floats, estimates: Floats, sd: Floats, names: Names) -> Figure:
    """Targets (steps, d) and their estimates, with a band of one standard deviation."""
    figure, axes = panels(len(names), 1, 2.4, sharex=True)
    for ax, name, true, found, spread in zip(axes, names, actual.T, estimates.T, sd.T, strict=True):
        ax.fill_between(times, found - spread, found + spread, color=colour_of(2), alpha=0.2, lw=0)
        ax.plot(times, found, color=colour_of(2), linewidth=1, label="decoded")
        ax.plot(times, true, color=INK, linewidth=1, label="actual")
        tidy(ax, literal(name)).margins(x=0)
    axes[0].legend(frameon=False, fontsize=9, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97))
    axes[-1].set_xlabel("time (s)")
    return figure


def raster(trains: Sequence[Floats], labels: Labels, names: Names | None = None) -> Figure:
    """Spike trains, sorted and coloured by their communities (7.1).

    Parameters
    ----------
    trains : list of arrays
        Spike times in seconds.
    labels : int array (trains,)
        From 1, as from `gpukit.networks.spike_communities`.
    names : list of str, optional
        Of the trains.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import decoding
    >>> figure = decoding.raster([np.array([0.1, 0.5]), np.array([0.3])], [2, 1])
    """
    order = np.argsort(labels, kind="stable")
    figure = canvas(10, min(1.8 + 0.12 * len(order), 8))
    ax = tidy(figure.subplots(), x="time (s)", y="train")
    colours = [colour_of(labels[at]) for at in order]
    ax.eventplot([trains[at] for at in order], colors=colours, linelengths=0.8, linewidths=0.7)
    name_ticks(ax.yaxis, [names[at] if names else str(at) for at in order], 40, fontsize=7)
    ax.set_ylim(len(order) - 0.5, -0.5)
    ax.margins(x=0)
    return figure


def membership(labels: Labels, strength: Floats, sites: Sites) -> Figure:
    """Units at their sites, coloured by community and sized by their strength in it (7.2).

    Parameters
    ----------
    labels, strength : arrays (units,)
        As from `gpukit.networks.spike_communities`.
    sites : Sites
        From `layouts.Sites.of`.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import decoding, layouts
    >>> sites = layouts.Sites.of(["u1", "u2", "u3"])
    >>> figure = decoding.membership([1, 1, 2], np.array([4.0, 1, 2]), sites)
    """
    figure = canvas(5.8, 4.9)
    sites.frame(ax := figure.subplots(), named=True)
    sizes = 15 + 130 * np.sqrt(strength / strength.max())
    ax.scatter(
        sites.xy[:, 0],
        sites.xy[:, 1],
        s=sizes,
        c=[colour_of(label) for label in labels],
        linewidths=0,
    )
    return figure


def bin_widths(widths: Floats, gains: Floats) -> Figure:
    """ΔQ at each of `widths`, in seconds."""
    figure, ax = half("bin width (ms)", "ΔQ")
    ax.semilogx(1000 * widths, gains, "o-", color=colour_of(1))
    ax.set_xticks([10, 20, 50, 100, 200, 500], ["10", "20", "50", "100", "200", "500"])
    ax.axhline(0, color=GREY, linewidth=1)
    return figure


def agreement(labelings: Sequence[Labels], names: Names) -> Figure:
    """The normalised mutual information between conditions' communities (7.3).

    Parameters
    ----------
    labelings : list of int arrays (trains,)
        The same trains' communities, in each condition.
    names : list of str
        Of the conditions.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import decoding
    >>> figure = decoding.agreement([[1, 1, 2], [1, 2, 2]], ["reach", "grasp"])
    """
    figure, ax = half()
    image = ax.imshow([[nmi(a, b) for b in labelings] for a in labelings], HEAT, vmin=0, vmax=1)
    name_ticks(ax.xaxis, names, 20, rotation=90)
    name_ticks(ax.yaxis, names, 20)
    figure.colorbar(image, ax=ax, label="NMI", ticks=MaxNLocator(5))
    return figure
