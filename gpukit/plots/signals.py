"""Figures of the signal and of its spectra."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpukit.plots.layouts import Floats
from gpukit.plots.maps import ground, mark, middles, painted
from gpukit.plots.style import (
    GREY,
    INK,
    PALETTE,
    band_ticks,
    blank,
    canvas,
    log_ticks,
    name_ticks,
    region_colours,
    tidy,
)
from gpukit.regions import Watershed
from gpukit.regions.profiles import mean_present
from gpukit.wording import number

_NO_PROFILE = "No sampled frame lies here."


def traces(
    times: Floats,
    signal: Floats,
    channels: Sequence[str],
    zoom: tuple[Floats, Floats] | None = None,
) -> Figure:
    """The channels' signals, one above the other (Yang's figure 1).

    Parameters
    ----------
    times : array (samples,)
        In seconds.
    signal : array (channels, samples)
        In microvolts.
    channels : list of str
        Their names.
    zoom : (times, signal), optional
        A short stretch, to draw beside it.

    Returns
    -------
    Figure

    Examples
    --------
    >>> times = np.arange(100) / 50
    >>> figure = gpukit.plots.traces(times, 40 * np.sin([times, 9 * times]), ["A1", "A2"])
    """
    figure = canvas(10, min(1.8 + 0.24 * len(channels), 12))
    if zoom is None:
        _stack(figure.subplots(), times, signal, channels)
        return figure
    whole, part = figure.subplots(1, 2, width_ratios=[2, 1])
    _stack(whole, times, signal, channels)
    whole.axvspan(zoom[0][0], zoom[0][-1], color=PALETTE[1], alpha=0.35, zorder=3)
    _stack(part, *zoom, channels)
    part.set_yticks([])
    part.locator_params(axis="x", nbins=4)
    part.set_facecolor("#FCF4F5")
    return figure


def _stack(ax: Axes, times: Floats, signal: Floats, channels: Sequence[str]) -> None:
    centred = signal - mean_present(signal, axis=1)[:, None]
    present = np.abs(centred[np.isfinite(centred)])
    spacing = float(f"{2.5 * np.quantile(present, 0.98):.1g}") if present.any() else 1.0
    spacing = spacing or float(f"{present.max():.1g}")
    rows = np.arange(len(channels))[:, None] - centred / spacing
    ax.plot(times, rows.T, color=INK, linewidth=0.4)
    ax.set_ylim(len(channels), -1)
    ax.margins(x=0)
    tidy(ax, f"{number(spacing)} µV between traces", "time (s)")
    ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    name_ticks(ax.yaxis, channels, 48, fontsize=8)


def wavelets(
    profile: Floats,
    freqs: Floats | None,
    channels: Sequence[str],
    *,
    baseline: Floats | None = None,
    title: str = "",
    colour: str = INK,
) -> Figure:
    """A region's mean amplitude in each channel and band (figure 4).

    Parameters
    ----------
    profile : array (channels, freqs)
        In microvolts: one row of `gpukit.stages.profiles`.
    freqs : array (freqs,) or None
        In Hz. With None, the rows are features of any kind.
    channels : list of str
        Their names.
    baseline : array (channels, freqs), optional
        The whole recording's mean. A second panel then shows the ratio to it.
    title, colour : str
        Of the upper panel, and of the region's line.

    Returns
    -------
    Figure

    Examples
    --------
    >>> profile = np.array([[30.0, 20, 5], [25, 40, 4]])
    >>> figure = gpukit.plots.wavelets(profile, np.array([4.0, 10, 40]), ["A1", "A2"])
    """
    ratio = baseline is not None and freqs is not None and bool(np.isfinite(profile).any())
    figure = canvas(10, 5 if ratio else 3.2)
    axes = figure.subplots(1 + ratio, sharex=True, squeeze=False)[:, 0]
    top = tidy(axes[0], title, y="mean" if freqs is None else "mean amplitude (µV)")
    if not np.isfinite(profile).any():
        blank(top, _NO_PROFILE)
        return figure
    n_channels, n_freqs = profile.shape
    x = (np.arange(profile.size) + 0.5) / n_freqs - 0.5
    if baseline is not None:
        top.plot(x, baseline.ravel(), color=GREY, linewidth=0.9, label="whole recording")
    marker = "." if profile.size < 60 else ""
    top.plot(x, profile.ravel(), color=colour, linewidth=0.9, marker=marker, label="this region")
    top.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False, fontsize=9)
    top.set_xlim(-0.5, n_channels - 0.5)
    if ratio and baseline is not None and freqs is not None:
        _ratios(figure, tidy(axes[1], y="frequency (Hz)"), profile.T, baseline.T)
        axes[1].set_yticks(*band_ticks(freqs))
        top.tick_params(bottom=False)
        top.set_ylim(bottom=0)
    name_ticks(axes[-1].xaxis, channels, 64, rotation=90, fontsize=7.5)
    axes[-1].set_xlabel("feature" if freqs is None else "channel")
    return figure


def _ratios(figure: Figure, ax: Axes, values: Floats, baseline: Floats) -> None:
    with np.errstate(divide="ignore", invalid="ignore"):
        octaves = np.ma.masked_invalid(np.log2(values / baseline))
    limit = max(float(np.abs(octaves.filled(0)).max()), 0.1)
    image = ax.imshow(
        octaves, origin="lower", aspect="auto", cmap="RdBu_r", vmin=-limit, vmax=limit,
        interpolation="none",
    )  # fmt: skip
    bar = figure.colorbar(image, ax=ax, pad=0.015, aspect=14, label="against the mean")
    factor = max(f for f in (1.05, 1.1, 1.2, 1.5, 2, 3, 5, 10, 30, 100) if np.log2(f) <= limit)
    ticks = np.log2(factor) * np.array([-1, 0, 1])
    bar.set_ticks(list(ticks), labels=[f"÷{factor}", "1", f"×{factor}"], fontsize=9)


def path(
    watershed: Watershed,
    regions: Sequence[int],
    profiles: Floats,
    freqs: Floats,
    channels: Sequence[str],
    *,
    baseline: Floats | None = None,
) -> Figure:
    """Spectra along a path of regions (figure 6).

    Parameters
    ----------
    watershed : Watershed
        The map's K regions, from `gpukit.stages.regions`.
    regions : list of int
        The path, numbered from 1.
    profiles : array (K, channels, freqs)
        Mean amplitudes in microvolts, from `gpukit.stages.profiles`.
    freqs : array (freqs,)
        In Hz.
    channels : list of str
        Their names.
    baseline : array (channels, freqs), optional
        The whole recording's mean. By default, the mean over regions.

    Returns
    -------
    Figure

    Examples
    --------
    >>> watershed = gpukit.stages.regions([[0, 0], [9, 9]], sigma=1)
    >>> profiles, freqs = np.array([[[30.0, 20]], [[25, 40]]]), np.array([4.0, 10])
    >>> figure = gpukit.plots.path(watershed, [1, 2], profiles, freqs, ["A1"])
    """
    figure = canvas(10, 6.4)
    rows_of = figure.add_gridspec(2, height_ratios=[3, 2])
    upper, lower = figure.add_subfigure(rows_of[0]), figure.add_subfigure(rows_of[1])
    where, spectra = upper.subplots(1, 2, width_ratios=[2, 3])
    rows, names = np.asarray(regions) - 1, [str(region) for region in regions]
    colours = region_colours(watershed)
    faded = [colour if n in rows else "#E4E4E4" for n, colour in enumerate(colours)]
    ground(where, watershed, painted(watershed, faded), "white")
    stops = middles(watershed)[rows]
    where.plot(*stops.T, color=INK, linewidth=1)
    mark(where, stops, names, 9)

    by_channel = tidy(lower.subplots(), x="channel", y="region")
    tidy(spectra, x="frequency (Hz)", y="amplitude (µV), mean over channels")
    if not (profiles[rows] > 0).any():
        blank(spectra, _NO_PROFILE)
        blank(by_channel, _NO_PROFILE)
        return figure
    for place, row in enumerate(rows):
        repeats = [colours[earlier] for earlier in rows[:place]].count(colours[row])
        spectra.loglog(
            freqs, mean_present(profiles[row], axis=0), color=colours[row], label=names[place],
            linestyle=["-", "--", ":"][repeats % 3], marker="." if len(freqs) < 3 else "",
        )  # fmt: skip
    log_ticks(spectra.xaxis)
    log_ticks(spectra.yaxis)
    spectra.legend(
        title="region", loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9,
        ncols=1 + len(rows) // 13,
    )  # fmt: skip
    usual = mean_present(profiles, axis=0) if baseline is None else baseline
    _ratios(figure, by_channel, mean_present(profiles[rows], axis=2), mean_present(usual, axis=1))
    by_channel.invert_yaxis()
    name_ticks(by_channel.yaxis, names, 10)
    name_ticks(by_channel.xaxis, channels, 64, rotation=90, fontsize=7.5)
    return figure
