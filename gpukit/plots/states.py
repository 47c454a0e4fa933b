"""Figures of lasting states, and of the contacts that they were found on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from numpy.typing import NDArray

from gpukit.plots.clock import Floats, TimeAxis, column_means
from gpukit.plots.maps import ground
from gpukit.plots.style import (
    GREY,
    INK,
    band_ticks,
    blank,
    canvas,
    half,
    literal,
    log_ticks,
    name_ticks,
    state_legend,
    tidy,
)
from gpukit.regions import Watershed
from gpukit.states import Evidence, Fault
from gpukit.states.agreement import covered
from gpukit.states.counting import LEAST_VISIT

_COLUMNS, _LINE_INCHES, _MOST_LINES = 1100, 0.15, 110
_LABEL = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0, "alpha": 0.85}
_FAULT_COLOURS = {"dead": "black", "noisy": "#AA4499", "hum": "#117733", "gain": "#0077BB"}


@dataclass(frozen=True)
class Day:
    """One row of a hypnogram. All limits are (n, 2), in seconds into the day.

    `bouts` has the limits of each state's visits, and `events` those of each label's events.
    `spectrogram` (n, n_bands) holds over `bins`, as logarithms of the ratio to the usual.
    """

    number: int
    bouts: Sequence[Floats]
    events: dict[str, Floats]
    bins: Floats
    spectrogram: Floats


def hypnogram(
    days: Sequence[Day],
    names: Sequence[str],
    colours: Sequence[str],
    freqs: Sequence[float],
    begins: float | None,
    timed: bool = True,
) -> Figure:
    """States, events and the spectrogram by the time of day, a row for each day.

    A day begins `begins` seconds after midnight; None if there is no clock. Where all that would
    not fit a page, a day's states share one strip.
    """
    axis = TimeAxis.over(np.concatenate([day.bins for day in days]))
    edges, rgb = axis.columns(_COLUMNS), to_rgba_array(list(colours))[:, :3]
    full = sum(len(names) + len(day.events) + 6 for day in days) <= _MOST_LINES
    tall = (6 if len(days) == 1 else 4 if full else 1.5) * bool(freqs)
    norm = Normalize(*_symmetric(np.concatenate([day.spectrogram for day in days])))
    figure = canvas(10, 1)
    ax, y = tidy(figure.subplots()), 0.0
    ticks: list[tuple[float, str]] = []

    def strip(image: NDArray, lines: float, *labels: tuple[float, str], **how: object) -> None:
        nonlocal y
        box = (0, 1, y + lines, y)
        ax.imshow(image, aspect="auto", extent=box, interpolation="nearest", **how)  # type: ignore[arg-type]
        ticks.extend((y + at, label) for at, label in labels)
        y += lines + 0.25

    for day in days:
        shares = np.array([_share(limits, edges) for limits in day.bouts])
        if full:
            if len(days) > 1:
                ax.text(0, y + 1, f"Day {day.number}", weight="bold", size=9, color=INK)
                y += 1.3
            pale = np.where(shares.sum(axis=0) > 0, 0.95, 1)[:, None]
            image = pale + np.sqrt(shares)[..., None] * (rgb[:, None] - pale)
            rows = [(n + 0.5, literal(name)) for n, name in enumerate(names)]
            strip(image, len(names), *rows)
        else:
            mixed = np.where(shares.sum(axis=0)[:, None] > 0, rgb[shares.argmax(axis=0)], 1)
            strip(mixed[None], 1.5, (0.75, f"day {day.number}"))
        marks = {label: _marks(limits, axis, edges) for label, limits in day.events.items()}
        if marks and not full:
            marks = {"": np.max(list(marks.values()), axis=0)}
        for label, row in marks.items():
            strip(row[None], 0.75, (0.375, literal(label)), cmap="Greys", vmin=0, vmax=1.2)
        if tall:
            places, words = band_ticks(freqs)
            every = 2 if len(words) > tall else 1
            labels = [
                (tall * (1 - (at + 0.5) / len(freqs)), f"{word} Hz")
                for at, word in list(zip(places, words, strict=True))[::every]
                if full and tall * (1 - (at + 0.5) / len(freqs)) > 0.4
            ]
            image = column_means(day.bins, day.spectrogram, edges).T[::-1]
            strip(image, tall, *labels, cmap="RdBu_r", norm=norm)
        y += 0.4
    figure.set_figheight(1.1 + _LINE_INCHES * min(y, 2 * _MOST_LINES) * (1.3 if y < 25 else 1))
    ax.set_yticks([at for at, _ in ticks], [label for _, label in ticks], size=8)
    ax.set_ylim(y - 0.4, 0)
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)
    axis.draw(ax, begins, timed)
    if not full:
        state_legend(figure, names, colours, 6)
    if tall:
        _ratio_bar(figure, ax, norm, "against the usual")
    return figure


def _share(limits: Floats, edges: Floats) -> Floats:
    """The share of each column that the stretches `limits` cover."""
    if not len(limits):
        return np.zeros(len(edges) - 1)
    return (np.diff(covered(limits, edges)) / np.diff(edges).clip(1e-12)).clip(0, 1)


def _marks(limits: Floats, axis: TimeAxis, edges: Floats) -> Floats:
    """As `_share`, but an event too brief to see still gets two columns."""
    row = _share(limits, edges)
    brief = np.diff(axis(limits))[:, 0] * _COLUMNS < 2
    inside = (limits[:, 0] >= edges[0]) & (limits[:, 0] <= edges[-1])
    first = (axis(limits[brief & inside, 0]) * (_COLUMNS - 2)).astype(int)
    row[first] = row[first + 1] = 1
    return row


def _symmetric(values: Floats) -> tuple[float, float]:
    finite = np.abs(values[np.isfinite(values)])
    reach = max(float(np.quantile(finite, 0.98)) if len(finite) else 0, np.log(1.5))
    return -reach, reach


def _ratio_bar(figure: Figure, ax: Axes, norm: Normalize, label: str) -> None:
    share = min(1.0, 2.2 / figure.get_figheight())
    bar = figure.colorbar(ScalarMappable(norm, "RdBu_r"), ax=ax, shrink=share, aspect=18, pad=0.015)
    top = float(f"{np.exp(0.9 * (norm.vmax or 1)):.2g}")
    bar.set_ticks(
        np.log([1 / top, 1, top]).tolist(), labels=[f"÷{top:g}", "1", f"×{top:g}"], size=8
    )
    bar.set_label(label, size=8)


def contacts(
    bins: Floats,
    loudness: Floats,
    faults: Sequence[Fault],
    channels: Sequence[str],
    begins: float | None,
) -> Figure:
    """Channel against time: `loudness` (n, n_channels) over `bins` (n, 2), and the `faults`.

    Times are seconds from a moment that is `begins` seconds after midnight, if that is known.
    """
    axis, n = TimeAxis.over(bins), len(channels)
    figure = canvas(10, 1.6 + min(0.13 * n, 6))
    ax, norm = tidy(figure.subplots()), Normalize(-np.log(3), np.log(3))
    image = column_means(bins, loudness, axis.columns(_COLUMNS)).T
    box = (0, 1, n - 0.5, -0.5)
    ax.imshow(image, "RdBu_r", norm, aspect="auto", extent=box, interpolation="nearest")
    for fault in faults:
        low, high = axis([fault.start, fault.start + fault.duration])
        corner, colour = (low, fault.channel - 0.42), _FAULT_COLOURS[fault.kind]
        ax.add_patch(
            Rectangle(corner, high - low, 0.84, fill=False, color=colour, lw=1.4, zorder=4)
        )
    name_ticks(ax.yaxis, channels, 46, fontsize=7)
    axis.draw(ax, begins, days=bool(bins[:, 1].max() > 86_400))
    _ratio_bar(figure, ax, norm, "against the usual")
    if kinds := [kind for kind in _FAULT_COLOURS if any(fault.kind == kind for fault in faults)]:
        keys = [Patch(fill=False, color=_FAULT_COLOURS[kind], lw=1.4) for kind in kinds]
        figure.legend(keys, kinds, loc="outside upper center", ncols=4, frameon=False, fontsize=8)
    return figure


def on_the_map(
    watershed: Watershed,
    places: Floats,
    state: NDArray[np.integer],
    names: Sequence[str],
    colours: Sequence[str],
) -> Figure:
    """Frames at `places` (n, 2), coloured by their `state` from 1. State 0 is left out."""
    figure, ax = half()
    ground(ax, watershed, None, "#D0D0D0")
    shown = np.random.default_rng(0).permutation(np.flatnonzero(state))[:30_000]
    dots = to_rgba_array(list(colours))[state[shown] - 1]
    size = np.clip(30_000 / max(len(shown), 1), 1.5, 12)
    x, y = places[shown].T
    ax.scatter(x, y, s=size, c=dots, linewidths=0, zorder=2.5, rasterized=True)
    state_legend(figure, names, colours, 5 if max(map(len, names)) < 10 else 3)
    for n in np.unique(state[shown]):
        own = places[shown[state[shown] == n][:300]]
        crowded = np.partition(d := np.abs(own[:, None] - own).sum(axis=2), len(d) // 4)
        x, y = own[crowded[:, len(d) // 4].argmin()]
        ax.text(x, y, literal(names[n - 1]), size=8, ha="center", va="center", bbox=_LABEL)
    return figure


def spectra(
    contrasts: Floats,
    freqs: Sequence[float],
    channels: Sequence[str],
    names: Sequence[str],
    colours: Sequence[str],
) -> Figure:
    """Each state's levels against their mean, `contrasts` (n_states, n_channels, n_bands)."""
    if freqs:
        figure, ax = half("frequency (Hz)", "amplitude against the mean over states")
        lines = np.ma.masked_invalid(contrasts).mean(axis=1).filled(np.nan)
        for line, colour in zip(np.exp(lines), colours, strict=True):
            ax.loglog(freqs, line, color=colour, lw=2, marker="." if len(freqs) < 3 else "")
        ax.axhline(1, color=GREY, lw=0.8, zorder=0)
        ax.set_ylim(min(ax.get_ylim()[0], 0.6), max(ax.get_ylim()[1], 2.1))
        log_ticks(ax.xaxis)
        log_ticks(ax.yaxis)
    else:
        figure, ax = half("", "standard deviations from the mean")
        for line, colour in zip(contrasts[..., 0], colours, strict=True):
            ax.plot(line, color=colour, marker="." if len(channels) < 60 else "")
        name_ticks(ax.xaxis, channels, 20, rotation=90, fontsize=7)
    state_legend(figure, names, colours, 5 if max(map(len, names)) < 10 else 3)
    return figure


def choices(
    evidence: Evidence, count: int, autocorrelation: Floats, timescale: float, unit: str
) -> Figure:
    """Why the model has `count` states, and a time scale of `timescale` in `unit`."""
    figure = canvas(10, 3)
    last, apart, memory = figure.subplots(1, 3)
    several = evidence.counts > 1
    tidy(last, "Do they last?", "states", "briefest state's mean visit (steps)")
    tidy(apart, "Do they stand apart?", "states", "nearest pair's distance (SD)")
    for ax, found, needed in (
        (last, evidence.visit, np.full(len(several), LEAST_VISIT)),
        (apart, evidence.separation, evidence.needed),
    ):
        if not several.any():
            blank(ax, "Too short for two states.")
            continue
        counts = evidence.counts[several]
        ax.plot(counts, found[several], ".-", color=INK, label="found")
        ax.plot(counts, needed[several], "--", color="#CC6677", label="needed")
        ax.axvline(count, color=GREY, zorder=0, label="this model")
        ax.set_ylim(0, min(ax.get_ylim()[1], 5 * needed.max()))
        ax.locator_params(axis="x", integer=True)
    if several.any():
        last.legend(frameon=False, fontsize=8)
    tidy(memory, "How slowly do levels change?", f"lag ({unit})", "autocorrelation")
    lags, values = autocorrelation[:, autocorrelation[0] > 0]
    if len(lags):
        memory.semilogx(lags, values, color=INK)
        memory.axvline(timescale, color=GREY, zorder=0)
        log_ticks(memory.xaxis)
    else:
        blank(memory, "Too short to tell.")
    return figure
