"""Figures of many participants."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gpukit.plots.style import (
    GREY,
    INK,
    canvas,
    colour_of,
    half,
    literal,
    log_ticks,
    name_ticks,
    panels,
    state_legend,
    tidy,
)

Floats = NDArray[np.floating]

_ROW_INCHES, _MOST_INCHES, _MOST_NAMED = 0.26, 12.0, 100


def strips(
    states: NDArray[np.integer],
    participants: Sequence[str],
    lengths: Sequence[str],
    marks: Sequence[Floats],
    colours: Sequence[str],
    names: Sequence[str] = (),
) -> Figure:
    """A row of `states` (n, columns), from 1, for each participant, with `marks` from 0 to 1."""
    n = len(states)
    figure = canvas(10, 0.9 + min(_ROW_INCHES * n, _MOST_INCHES))
    ax = tidy(figure.subplots(), x="share of the participant's valid time")
    palette = (255 * to_rgba_array(["white", *colours])).astype(np.uint8)
    ax.imshow(palette[states], aspect="auto", extent=(0, 1, n - 0.5, -0.5), interpolation="nearest")
    if n <= _MOST_NAMED:
        ax.hlines(np.arange(n + 1) - 0.5, 0, 1, "white", lw=min(3, 100 / n))
    rows = np.repeat(np.arange(n), list(map(len, marks)))
    ax.vlines(np.concatenate(marks), rows - 0.5, rows + 0.5, "black", lw=1.5)
    for axis, texts in ((ax.yaxis, participants), (ax.secondary_yaxis("right").yaxis, lengths)):
        name_ticks(axis, texts, _MOST_NAMED, size=9 if n < 50 else 7)
        axis.set_tick_params(length=0)
        axis.axes.spines[["left", "right"]].set_visible(False)
    if names:
        state_legend(figure, names, colours, 8)
    return figure


def shapes(spectra: Floats, freqs: Floats, names: Sequence[str], colours: Sequence[str]) -> Figure:
    """Each state's `spectra` (n_states, n_bands), which are log ratios, over `freqs` in Hz."""
    figure, ax = half("frequency (Hz)", "amplitude against the mean of the states", 4.2)
    lines = [
        ax.loglog(freqs, np.exp(own), color=c, lw=2)[0]
        for own, c in zip(spectra, colours, strict=True)
    ]
    ax.axhline(1, color=GREY, lw=0.8, zorder=0)
    log_ticks(ax.xaxis)
    log_ticks(ax.yaxis)
    figure.legend(
        lines[:20],
        list(map(literal, names[:20])),
        loc="outside right upper",
        frameon=False,
        fontsize=8,
    )
    return figure


def _spread(n: int) -> Floats:
    """Sideways places for `n` dots, which do not follow their order."""
    return 0.4 * ((0.5 + 0.618 * np.arange(n)) % 1 - 0.5)


def occupancy(shares: Floats, names: Sequence[str], colours: Sequence[str]) -> Figure:
    """Each participant's `shares` (n, n_states) of the time."""
    figure, ax = half("", "share of the time", 4.2)
    places = np.arange(len(names))
    ax.bar(places, shares.mean(axis=0), color=colours, alpha=0.6)
    ax.plot((places + _spread(len(shares))[:, None]).ravel(), shares.ravel(), ".", color=INK, ms=5)
    name_ticks(ax.xaxis, names, 20, rotation=30, ha="right")
    return figure


def groups(
    values: Mapping[str, Mapping[str, Floats]],
    titles: Sequence[str],
    ratios: Sequence[bool],
    paired: bool,
) -> Figure:
    """A panel for each measure. `values` gives each patient's measures (m,), by group.

    `ratios` go on a logarithmic axis. If the groups are `paired`, a line joins a patient's dots.
    """
    figure, axes = panels(len(titles), 4 if len(titles) != 10 else 5, 2.1)
    patients = list(dict.fromkeys(name for own in values.values() for name in own))
    absent = np.full(len(titles), np.nan)
    table = np.array([[own.get(name, absent) for name in patients] for own in values.values()])
    places = np.arange(len(values))[:, None] + _spread(len(patients)) * (0.3 if paired else 1)
    for ax, own, title, ratio in zip(axes, np.moveaxis(table, 2, 0), titles, ratios, strict=True):
        name, star, _ = title.partition(" *")
        tidy(ax).set_title(literal(name) + star, loc="left", fontsize=9, y=1)
        if paired:
            ax.plot(places, own, color=GREY, lw=0.7)
        for n, row in enumerate(own):
            ax.plot(places[n], row, "o", color=colour_of(n + 1), ms=4, alpha=0.8)
        if ratio and np.isfinite(own).any():
            ax.set(yscale="log", ylim=(np.nanmin(own) / 1.5, np.nanmax(own) * 1.5))
            log_ticks(ax.yaxis)
        ax.set_xlim(-0.5, len(values) - 0.5)
        crowded = sum(map(len, values)) > 16
        name_ticks(
            ax.xaxis, list(values), 6, **({"rotation": 30, "ha": "right"} if crowded else {})
        )
    return figure
