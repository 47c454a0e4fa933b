"""The figures of connectivity microstates, after Mheich et al. (2015)."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import NDArray
from scipy.spatial.distance import squareform

from gpukit.plots.layouts import Floats, Sites, draw_graph
from gpukit.plots.style import GREY, HEAT, INK, PALETTE, canvas, colour_of, half, name_ticks, tidy


def instant(sites: Sites, values: Floats, graph: Floats, time: float) -> Figure:
    """The phase locking `values` (n_pairs,) at `time` s, and the `graph` kept of it (figure 1B)."""
    figure = canvas(10, 4.6)
    left, right = figure.subplots(1, 2)
    matrix = squareform(values) + np.diag(np.full(len(sites.names), np.nan))
    image = tidy(left, f"{1000 * time:.0f} ms").imshow(matrix, HEAT, vmin=0, vmax=1)
    figure.colorbar(image, shrink=0.8, label="phase locking value")
    name_ticks(left.xaxis, sites.names, 32, rotation=90, fontsize=7)
    name_ticks(left.yaxis, sites.names, 32, fontsize=7)
    draw_graph(right, sites, squareform(graph), named=len(sites.names) <= 80)
    return figure


def sequence(
    sites: Sites,
    times: Floats,
    evoked: Floats,
    spans: Floats,
    labels: NDArray[np.integer],
    templates: Floats,
) -> Figure:
    """Evoked traces (n_times, n_channels), states' `spans` in s, and their graphs (figure 2A)."""
    columns = min(max(len(templates), 3), 4 if len(templates) <= 8 else 6)
    rows, side = -(-len(templates) // columns), 9.6 / columns
    figure = canvas(10, 3 + side * rows)
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[2.6] + [side] * rows)
    ax = tidy(figure.add_subplot(grid[0, :]), "", "time from the event (ms)", "µV")
    ax.plot(1000 * times, evoked, color=INK, linewidth=0.5, alpha=0.5)
    ax.margins(x=0)
    for span, label in zip(1000 * spans, labels, strict=True):
        ax.axvspan(*span, color=colour_of(label), alpha=0.3, linewidth=0)
        ax.text(span.mean(), 1.01, str(label), ha="center", transform=ax.get_xaxis_transform())
    for n, template in enumerate(templates):
        ax = figure.add_subplot(grid[1 + n // columns, n % columns])
        draw_graph(ax, sites, squareform(template), colour_of(n + 1), title=f"State {n + 1}")
    return figure


def existence(shares: Floats) -> Figure:
    """Each state's existence (n_subjects, k): mean, standard deviation and subjects (figure 2B)."""
    figure, (n, k) = canvas(5.8, 4.2), shares.shape
    ax, states = tidy(figure.subplots(), "", "state", "existence"), np.arange(1, k + 1)
    spread = shares.std(axis=0, ddof=1) if n > 1 else None
    ax.bar(states, shares.mean(axis=0), color=list(map(colour_of, states)), alpha=0.6, yerr=spread)
    offsets = np.linspace(-0.3, 0.3, n + 2)[1:-1, None]
    ax.scatter(states + offsets, shares, s=10, color=INK, zorder=3, clip_on=False)
    ax.set(xticks=states, ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def control(gev: float, controls: Floats) -> Figure:
    """The explained variance at the events, against that of each draw of random onsets."""
    figure, ax = half("global explained variance", "draws", 4.2)
    known = controls[np.isfinite(controls)]
    low, high = known.min(initial=gev) - 0.02, known.max(initial=gev) + 0.02
    ax.hist(known, np.linspace(low, high, 30).tolist(), color=GREY, label="random onsets")
    ax.axvline(gev, color=PALETTE[1], linewidth=2, label="the events")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def choice(ks: NDArray[np.integer], chosen: int, **criteria: Floats) -> Figure:
    """Each of `criteria` against the number of states."""
    figure = canvas(5.8, 4.2)
    axes = figure.subplots(len(criteria), sharex=True, squeeze=False)[:, 0]
    for ax, (name, values) in zip(axes, criteria.items(), strict=True):
        tidy(ax, y=name).plot(ks, values, "o-", color=PALETTE[0], markersize=4)
        ax.axvline(chosen, color=GREY, linestyle="--")
    axes[-1].set(xlabel="states", xticks=ks)
    return figure
