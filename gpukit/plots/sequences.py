"""Figures of how the state changes in time."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import PowerNorm, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike, NDArray

from gpukit.dynamics import Memory, SpeedHistogram
from gpukit.plots.clock import TimeAxis
from gpukit.plots.style import (
    GREY,
    HEAT,
    INK,
    PALETTE,
    blank,
    canvas,
    literal,
    log_ticks,
    name_ticks,
    power,
    tidy,
)
from gpukit.recording.labels import as_one
from gpukit.wording import counted, duration, time_unit

MOST_EVENT_ROWS = 8
_COLUMNS, _MOST_NAMED = 600, 14


def speed(speeds: SpeedHistogram | ArrayLike) -> Figure:
    """The histogram of speeds, and its resting and moving components (Yang's figure 7).

    Parameters
    ----------
    speeds : array (n,)
        In map units a second, as from `gpukit.stages.speed`. NaN is skipped.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = gpukit.plots.speed(np.random.default_rng(0).lognormal(size=100))
    """
    histogram = speeds if isinstance(speeds, SpeedHistogram) else SpeedHistogram().add(speeds)
    figure = canvas(5.8, 4.9)
    title = f"{counted(histogram.zeros, 'frame')} of speed 0 left out" if histogram.zeros else ""
    ax = tidy(figure.subplots(), title, "speed (map units a second)", "probability per decade")
    total = histogram.counts.sum()
    if not total:
        blank(ax, "No frame moved.")
        return figure
    low, high = np.searchsorted(np.cumsum(histogram.counts), total * np.array([5e-4, 1 - 5e-4]))
    width = int((high - low) / np.clip(np.sqrt(total), 8, 70)) + 1
    cuts = np.arange(low, high + width + 1, width).clip(max=len(histogram.counts))
    heights = np.diff(np.concatenate([[0], np.cumsum(histogram.counts)])[cuts])
    edges = histogram.edges[cuts]
    ax.stairs(heights / total / np.diff(edges), edges, fill=True, color="#D5DCE4", label="frames")
    if mixture := histogram.mixture():
        x = np.linspace(edges[0], edges[-1], 400)
        parts = mixture.densities(x)
        ax.plot(x, parts.sum(axis=1), color=INK, label="mixture")
        for n, name in enumerate(("resting", "moving")):
            label = f"{name}, {mixture.weights[n]:.0%}"
            ax.plot(x, parts[:, n], ["--", "-."][n], color=PALETTE[n], label=label)
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: power(float(f"{10**value:.3g}"))))
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9, columnspacing=1)
    return figure


def _lag(lag: int, frame_rate: float | None, states: Sequence[str]) -> str:
    if frame_rate is None:
        return f"τ = {counted(lag, 'transition')}"
    return f"τ = {counted(lag, 'step' if states else 'frame')} ({duration(lag / frame_rate)})"


def _matrices(
    panels: Sequence[tuple[str, NDArray[np.floating] | None]], states: Sequence[str]
) -> Figure:
    """Titled transition matrices, two to a row, on one colour scale."""
    n_rows = -(-len(panels) // 2)
    figure = canvas(5.8, 0.3 + 2.45 * n_rows)
    axes = figure.subplots(n_rows, 2, squeeze=False).ravel()
    norm = PowerNorm(0.4, 0, 1)
    for ax, (title, matrix) in zip(axes, panels, strict=False):
        kind = "state" if states else "region"
        tidy(ax, x=f"to {kind}", y=f"from {kind}").set_box_aspect(1)
        ax.set_title(title, fontsize=9, y=1)
        if matrix is None:
            blank(ax, "No pairs at this lag.")
            continue
        ax.spines[:].set(visible=True, color=GREY)
        end = len(matrix) + 0.5
        ax.imshow(matrix, HEAT, norm, extent=(0.5, end, end, 0.5), interpolation="none")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1, steps=[1, 2, 5]))
            if 0 < len(states) <= _MOST_NAMED:
                turn = 90 if axis is ax.xaxis else 0
                places = range(1, len(states) + 1)
                axis.set_ticks(
                    places, [literal(name[:10]) for name in states], size=7, rotation=turn
                )
    for ax in axes[len(panels) :]:
        ax.set_axis_off()
    bar = figure.colorbar(ScalarMappable(norm, HEAT), ax=list(axes), shrink=0.7, aspect=28)
    bar.set_ticks([0, 0.01, 0.1, 0.5, 1], labels=["0", "0.01", "0.1", "0.5", "1"], fontsize=9)
    bar.set_label("probability")
    return figure


def transitions(
    memory: Memory,
    frame_rate: float | None,
    lags: Sequence[int] = (1, 100, 10_000, 100_000),
    *,
    states: Sequence[str] = (),
) -> Figure:
    """The transition matrix T(τ) at several lags (figure 9).

    Parameters
    ----------
    memory : Memory
        From `gpukit.stages.memory`.
    frame_rate : float or None
        Frames a second, or None if `memory` has no self-transitions.
    lags : list of int
        In frames, or in transitions. One that `memory` lacks gets an empty panel.
    states : list of str, optional
        The names of the labels, if they are lasting states at steps, and not regions at frames.

    Returns
    -------
    Figure

    Examples
    --------
    >>> memory = gpukit.stages.memory([1, 1, 2, 3] * 30, lags=[1, 10])
    >>> figure = gpukit.plots.transitions(memory, 50, lags=[1, 10])
    """
    return _matrices([(_lag(lag, frame_rate, states), memory.matrix(lag)) for lag in lags], states)


def markov(
    frames: Memory,
    collapsed: Memory,
    frame_rate: float,
    lags: tuple[int, int] = (100, 10),
    *,
    states: Sequence[str] = (),
) -> Figure:
    """T(τ) of the data beside a Markov model's T(1)^τ (figure 10).

    Parameters
    ----------
    frames, collapsed : Memory
        From `gpukit.stages.memory`, with self-transitions and without.
    frame_rate : float
        Frames a second.
    lags : (int, int)
        In frames for `frames`, and in transitions for `collapsed`.
    states : list of str, optional
        The names of the labels, if they are lasting states at steps, and not regions at frames.

    Returns
    -------
    Figure

    Examples
    --------
    >>> labels = np.random.default_rng(0).integers(1, 4, 200)
    >>> frames = gpukit.stages.memory(labels)
    >>> collapsed = gpukit.stages.memory(labels, self_transitions=False)
    >>> figure = gpukit.plots.markov(frames, collapsed, 50)
    """
    panels: list[tuple[str, NDArray[np.floating] | None]] = []
    for memory, rate, lag in ((frames, frame_rate, lags[0]), (collapsed, None, lags[1])):
        data, step = memory.matrix(lag), memory.matrix(1)
        model = None if data is None or step is None else np.linalg.matrix_power(step, lag)
        at = _lag(lag, rate, states)
        panels += [(f"Data\n{at}", data), (f"Markov model\n{at}", model)]
    return _matrices(panels, states)


def eigenvalues(
    frames: Memory, collapsed: Memory, frame_rate: float, *, states: Sequence[str] = ()
) -> Figure:
    """Eigenvalues 2 to 6 of T(τ) beside a Markov chain's (figure 11).

    Parameters
    ----------
    frames, collapsed : Memory
        From `gpukit.stages.memory`, with self-transitions and without.
    frame_rate : float
        Frames a second.
    states : list of str, optional
        The names of the labels, if they are lasting states at steps, and not regions at frames.

    Returns
    -------
    Figure

    Examples
    --------
    >>> labels = np.random.default_rng(0).integers(1, 4, 200)
    >>> frames = gpukit.stages.memory(labels)
    >>> collapsed = gpukit.stages.memory(labels, self_transitions=False)
    >>> figure = gpukit.plots.eigenvalues(frames, collapsed, 50)
    """
    figure = canvas(10, 4.2)
    left, right = figure.subplots(1, 2)
    _curves(left, collapsed, "τ (transitions)", "Without self-transitions")
    if _curves(right, frames, "τ (steps)" if states else "τ (frames)", "With self-transitions"):
        seconds = right.twiny()
        seconds.set(xscale="log", xlim=np.array(right.get_xlim()) / frame_rate, xlabel="τ (s)")
        seconds.spines["right"].set_visible(False)
        seconds.tick_params(labelsize=9)
        log_ticks(seconds.xaxis)
    keys = [Line2D([], [], color=colour, linewidth=3) for colour in PALETTE[:5]]
    keys += [Line2D([], [], color=INK, linestyle=style) for style in ("-", "--", ":")]
    names = [*(f"λ{n}" for n in "₂₃₄₅₆"), "data", "Markov model", "simulated chain"]
    figure.legend(keys, names, loc="outside upper center", ncols=8, frameon=False, fontsize=9)
    return figure


def _curves(ax: Axes, memory: Memory, x: str, title: str) -> bool:
    tidy(ax, x=x, y="|λ|")
    if not np.isfinite(memory.data).any():
        why = "There is no second eigenvalue." if len(memory.lags) else "No pairs at any lag."
        blank(ax, f"{title}\n\n{why}")
        return False
    for values, style in ((memory.data, "-"), (memory.markov, "--"), (memory.simulated, ":")):
        # Backwards, so that λ₂ lies on top of its complex conjugate.
        ax.set_prop_cycle(color=PALETTE[4::-1])
        width, marker = (1.6, ".") if style == "-" else (1, "")
        ax.plot(memory.lags, values[:, ::-1], style, linewidth=width, marker=marker, markersize=4)
    ax.set(xscale="log", xlim=(0.9, max(1.1 * memory.lags[-1], 10)), ylim=(-0.02, 1.02))
    ax.set_xlabel(f"{x}\n{title.lower()}; last lag with pairs: {memory.lags[-1]:,}")
    log_ticks(ax.xaxis)
    return True


def event_rows(labels: Sequence[str]) -> tuple[list[str], list[int]]:
    """The names of the rows that events are drawn in, and each event's row.

    Of too many labels, the rarer share the last row.
    """
    labels = as_one(labels)
    counts = Counter(labels)
    crowded = len(counts) > MOST_EVENT_ROWS
    names = sorted(label for label, _ in counts.most_common(MOST_EVENT_ROWS - crowded))
    row_of = {name: row for row, name in enumerate(names)}
    return names + ["other events"] * crowded, [row_of.get(label, len(names)) for label in labels]


def timeline(
    time: NDArray[np.floating],
    region: NDArray[np.integer],
    colours: Sequence[str],
    events: Sequence[tuple[float, float, str]] = (),
) -> Figure:
    """Each region's share of the frames against time, one row a region.

    Parameters
    ----------
    time : array (n,)
        Each frame's, in seconds.
    region : int array (n,)
        From 1, with 0 for an invalid frame.
    colours : list of str
        One for each region, as from `region_colours`.
    events : list of (onset, duration, label)
        In seconds. They are drawn above.

    Returns
    -------
    Figure

    Examples
    --------
    >>> time, region = np.arange(100.0), np.repeat([1, 2], 50)
    >>> figure = gpukit.plots.timeline(time, region, ["navy", "red"], [(50, 10, "seizure")])
    """
    labels, rows = event_rows([label for _, _, label in events])
    figure = canvas(10, 3.6 + 0.2 * len(labels))
    axes = figure.subplots(
        1 + bool(labels), sharex=True, squeeze=False,
        height_ratios=[len(labels), 15] if labels else None,
    )[:, 0]  # fmt: skip
    step = float(np.median(np.diff(time))) if len(time) > 1 else 1.0
    axis = TimeAxis.over(np.column_stack([time, time + step]))
    if gapped := len(axis.pieces) > 1:
        # From here on, time is the place on that axis.
        spans = axis([(onset, onset + span) for onset, span, _ in events]).reshape(-1, 2)
        events = [(low, high - low, "") for low, high in spans]
        time, step = axis(time), float(axis(time[0] + step))
    start, end = time[0], time[-1] + step
    unit, length = ("", 1.0) if gapped else time_unit(end - start)
    n_columns = int(np.clip(round((end - start) / step), 1, _COLUMNS))
    if (changes := int(np.count_nonzero(np.diff(region)))) >= 2000:
        # Visits are far too brief to draw, so wider columns show a mixture and not a speckle.
        n_columns = int(np.clip(changes // 100, 160, _COLUMNS))
    column = ((time + step / 2 - start) / (end - start) * n_columns).astype(np.intp)
    counts = np.zeros((len(colours) + 1, n_columns))
    np.add.at(counts, (region, column), 1)
    shares = counts[1:] / counts.sum(axis=0).clip(1)
    full = np.quantile(shares[shares > 0], 0.98) if shares.any() else 1
    image = np.repeat(to_rgba_array(list(colours))[:, None], n_columns, axis=1)
    image[..., 3] = np.minimum(shares / full, 1) ** 0.7
    ax = tidy(axes[-1], x=f"time ({unit})", y="region")
    extent = (start / length, end / length, len(colours) + 0.5, 0.5)
    ax.imshow(image, aspect="auto", extent=extent, interpolation="none")
    ax.yaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1, steps=[1, 2, 5]))
    if labels:
        busy = np.zeros((len(labels), _COLUMNS))
        per_second = busy.shape[1] / (end - start)
        for (onset, span, _), row in zip(events, rows, strict=True):
            first, last = (np.array([onset - start, onset + span - start]) * per_second).astype(int)
            busy[row, max(first, 0) : max(last, first + 1, 0)] = 1
        box = (*extent[:2], len(labels) - 0.5, -0.5)
        axes[0].imshow(
            busy, "Greys", vmin=0, vmax=1.4, aspect="auto", extent=box, interpolation="none"
        )
        axes[0].hlines(np.arange(len(labels) + 1) - 0.5, *extent[:2], color="white", linewidth=3)
        tidy(axes[0]).set_ylim(len(labels) - 0.5, -0.5)
        name_ticks(axes[0].yaxis, labels, MOST_EVENT_ROWS, fontsize=8)
    ax.set_xlim(extent[:2])
    if gapped:
        axis.draw(ax, None)
    return figure
