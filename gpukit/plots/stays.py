"""Figures of a stay: its states by the clock, and its seizures."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from gpukit.plots.maps import ground
from gpukit.plots.style import (
    HEAT,
    INK,
    canvas,
    half,
    literal,
    name_ticks,
    panels,
    state_legend,
    tidy,
)
from gpukit.regions import Watershed

Floats = NDArray[np.floating]

_MOST_TICKS = 500


def rhythms(
    shares: Floats,
    daily: Floats,
    begins: float,
    onsets: Mapping[str, Floats],
    names: Sequence[str],
    colours: Sequence[str],
) -> Figure:
    """`shares` (n_days, n_bins, K) by the hour, `daily` (n_days, K) by the day, and events.

    Time 0, from which the `onsets` count in seconds, is `begins` seconds after midnight.
    """
    figure, top = canvas(10, 3.4 + 0.2 * len(onsets)), 1.03 + 0.08 * len(onsets)
    by_hour, by_day = figure.subplots(1, 2, sharey=True)
    tidy(by_hour, x="time of day", y="share of the time")
    tidy(by_day, x="days from the start")
    usual, width = np.ma.masked_invalid(shares).mean(axis=0).filled(np.nan), 24 / shares.shape[1]
    # The axis runs from noon to noon, and the bin that lies across noon is drawn at both ends.
    hours = (begins / 3600 - 12 + width * np.arange(len(usual))) % 24
    hours, usual = np.append(hours, hours.max() - 24), np.vstack([usual, usual[hours.argmax()]])
    for ax, places, values, step in (
        (by_hour, hours, usual, width),
        (by_day, np.arange(len(daily)), daily, 0.94),
    ):
        seen = np.isfinite(values[:, 0])
        values = values[seen].clip(0) / values[seen].clip(0).sum(axis=1, keepdims=True)
        for own, ceiling, colour in zip(values.T, values.cumsum(axis=1).T, colours, strict=True):
            ax.bar(places[seen], own, step, ceiling - own, align="edge", color=colour, lw=0)
    rows = 1.07 + 0.08 * np.arange(len(onsets))
    for row, own in zip(rows, onsets.values(), strict=True):
        some = own[:: -(-len(own) // _MOST_TICKS)]
        for ax, at in ((by_hour, ((some + begins) / 3600 - 12) % 24), (by_day, some / 86_400)):
            ax.vlines(at, row - 0.03, row + 0.03, INK, lw=1, clip_on=False)
    by_hour.set_xticks(range(0, 25, 3), [f"{(hour + 12) % 24:02}:00" for hour in range(0, 25, 3)])
    by_hour.set_yticks([0, 0.5, 1, *rows], ["0", "0.5", "1", *map(literal, onsets)])
    by_hour.set(xlim=(0, 24), ylim=(0, top))
    by_day.set_xlim(0, len(daily))
    by_day.xaxis.set_major_locator(MaxNLocator(integer=True))
    state_legend(figure, names, colours, 8)
    return figure


def paths(watershed: Watershed, places: Sequence[Floats], titles: Sequence[str]) -> Figure:
    """A small map for each path through `places` (n, 2)."""
    figure, axes = panels(len(places), 4, 2.5)
    for ax, own, title in zip(axes, places, titles, strict=True):
        ground(ax, watershed, None, "#D0D0D0")
        ax.set_title(title, loc="left", fontsize=9, y=1)
        time = np.linspace(0, 0.9, len(own))
        lines = LineCollection(list(np.stack([own[:-1], own[1:]], axis=1)), array=time[1:], lw=1.2)
        lines.set(cmap="viridis", clim=(0, 1), zorder=3)
        ax.add_collection(lines)
        ax.scatter(own[:, 0], own[:, 1], s=9, c=time, cmap="viridis", vmin=0, vmax=1, zorder=4)
        ax.plot(*own[0], "o", mfc="none", mec=INK, ms=10, zorder=5)
    return figure


def likeness(matrix: Floats, groups: NDArray[np.integer]) -> Figure:
    """The likeness (n, n) of seizures, in the order of their `groups` (n,)."""
    figure, ax = half("seizure", "seizure", 4.4)
    order = np.argsort(groups, kind="stable")
    image = ax.imshow(matrix[np.ix_(order, order)], cmap=HEAT, vmin=0, vmax=1)
    for axis in (ax.xaxis, ax.yaxis):
        name_ticks(axis, [str(n + 1) for n in order], 20)
    for (row, column), value in (
        np.ndenumerate(matrix[np.ix_(order, order)]) if len(order) <= 10 else ()
    ):
        ax.text(
            column,
            row,
            f"{value:.2f}",
            ha="center",
            va="center",
            size=8,
            color="white" if value > 0.45 else INK,
        )
    figure.colorbar(image, label="likeness", shrink=0.8)
    return figure
