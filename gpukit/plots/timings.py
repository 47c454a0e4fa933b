"""The figure of `gpukit bench`."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from gpukit.plots.style import GREY, PALETTE, canvas, literal, log_ticks, tidy


def timings(
    series: Mapping[str, Mapping[str, tuple[float, float, float]]], stages: Sequence[str]
) -> Figure:
    """For each series and stage: the least, median and greatest microseconds a frame."""
    figure = canvas(8, 1.4 + len(stages) * (0.22 + 0.09 * len(series)))
    ax = tidy(figure.subplots(), "Median and range of the repeats", "microseconds a frame")
    for number, (label, times) in enumerate(series.items()):
        rows = np.array([stages.index(name) for name in times])
        rows = rows + 0.7 * ((number + 0.5) / len(series) - 0.5)
        low, median, high = np.array(list(times.values())).T
        colour = PALETTE[number % len(PALETTE)]
        ax.hlines(rows, low, high, colors=colour)
        ax.plot(median, rows, "os^Dv"[number % 5], color=colour, ms=5, label=f" {literal(label)}")
    for row in range(1, len(stages)):
        ax.axhline(row - 0.5, color=GREY, linewidth=0.4)
    ax.set(xscale="log", ylim=(len(stages) - 0.5, -0.5))
    ax.set_yticks(range(len(stages)), list(map(literal, stages)))
    log_ticks(ax.xaxis)
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    return figure
