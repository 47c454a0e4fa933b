"""Frames as coloured dots on the map."""

from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, to_hex, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from gpukit.plots.style import literal
from gpukit.wording import number

NO_VALUE = "#CFD4DA"
_SHADES, _MOST_NAMED = 48, 24


@dataclass(frozen=True, eq=False)
class Colouring:
    """Each frame's `codes` count from 1 into `colours`; 0 is no value.

    There is a name for each colour, unless they form a `ramp`: its names are evenly spaced ticks.
    """

    title: str
    codes: NDArray[np.integer]
    colours: list[str]
    names: list[str]
    ramp: bool = False

    @classmethod
    def shaded(
        cls, title: str, shares: NDArray[np.floating], ticks: Sequence[str], scheme: str = "viridis"
    ) -> "Colouring":
        """From each frame's place on a ramp, 0 to 1; NaN is no value."""
        codes = np.nan_to_num(1 + (shares * _SHADES).clip(0, _SHADES - 1)).astype(np.uint8)
        colours = matplotlib.colormaps[scheme]((np.arange(_SHADES) + 0.5) / _SHADES)
        return cls(title, codes, list(map(to_hex, colours)), list(ticks), ramp=True)

    @classmethod
    def of_values(cls, title: str, values: NDArray[np.floating], logs: bool = False) -> "Colouring":
        """A ramp over all but the most extreme `values`. If they are `logs`, the ticks are not."""
        known = values[np.isfinite(values)]
        low, high = np.quantile(known, [0.005, 0.995]) if len(known) else (0.0, 1.0)
        ticks = np.linspace(low, high, 3).round(3 - int(np.log10(high - low or 1)))
        names = [number(tick) for tick in (np.exp(ticks) if logs else ticks)]
        return cls.shaded(title, (values - low) / (high - low or 1), names)


def dotted(figure: Figure, places: NDArray[np.floating], colouring: Colouring) -> Figure:
    """`figure`, a map, with its colours turned pale and grey under a dot at each of `places`."""
    ax, codes = figure.axes[0], colouring.codes
    for image in ax.images:
        if (pixels := np.asarray(image.get_array())).ndim == 2:
            image.set(cmap="Greys", alpha=0.45)
        else:
            image.set_data(np.full_like(pixels, 255))
            ax.lines[0].set(color="#777777", zorder=1.5)
    # Shuffled, so that the end of a recording does not hide its beginning.
    order = np.random.default_rng(0).permutation(len(codes))
    order = order[np.argsort(codes[order] > 0, kind="stable")]
    inks = to_rgba_array([NO_VALUE, *colouring.colours])[codes[order]]
    size = float(np.clip(40_000 / len(codes), 0.6, 14))
    x, y = places[order].T
    ax.scatter(x, y, size, inks, linewidths=0, rasterized=True, zorder=1)
    if colouring.ramp:
        scale = ScalarMappable(cmap=ListedColormap(colouring.colours))
        bar = figure.colorbar(scale, ax=ax, location="bottom", shrink=0.6, aspect=30, pad=0.02)
        bar.set_ticks(np.linspace(0, 1, len(colouring.names)).tolist(), labels=colouring.names)
        bar.set_label(" ".join(map(literal, colouring.title.split())))
    else:
        figure.legend(
            [Patch(color=colour) for colour in colouring.colours[:_MOST_NAMED]],
            [literal(name) for name in colouring.names[:_MOST_NAMED]],
            loc="outside lower center", title=colouring.title, frameon=False, fontsize=8,
            title_fontsize=9, ncols=4, handlelength=1,
        )  # fmt: skip
    return figure
