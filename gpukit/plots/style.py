"""What the figures share: the canvas, colours, and the spelling of numbers and names."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from gpukit.regions import Watershed
from gpukit.wording import number

#: Paul Tol's "muted" scheme, which readers with any common colour blindness can tell apart.
PALETTE = (
    "#332288", "#CC6677", "#117733", "#88CCEE", "#882255", "#DDCC77", "#44AA99", "#AA4499",
    "#999933",
)  # fmt: skip
INK, GREY = "#222222", "#BBBBBB"
#: From white, for nothing, to black; its lightness falls evenly.
HEAT = LinearSegmentedColormap.from_list(
    "heat", ["white", *matplotlib.colormaps["magma_r"](np.linspace(0.06, 1, 16))]
)

_DPI = 130
_LONGEST_NAME = 26
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Canvas(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return encode(self, "png", dpi=96)


def canvas(width: float, height: float) -> Figure:
    """An empty figure, with its size in inches."""
    return Canvas((width, height), dpi=_DPI, layout="constrained", facecolor="white")


def encode(figure: Figure, format: str, dpi: float = _DPI) -> bytes:
    """`figure` as a file in the `format` "png", "svg" or "pdf", with no date in it."""
    buffer = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(format)
    # Journals refuse the Type 3 fonts that matplotlib embeds by default.
    settings: Any = {"svg.hashsalt": "gpukit", "pdf.fonttype": 42, "savefig.bbox": "standard"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        if format == "png" and dpi == figure.dpi:
            _pixels(figure).save(buffer, "png", dpi=(dpi, dpi), compress_level=4)
        else:
            figure.savefig(buffer, format=format, dpi=dpi, metadata=undated)
    return buffer.getvalue()


def _pixels(figure: Figure) -> Image.Image:
    """From one pass over the artists, where `savefig` makes two."""
    before = figure.canvas
    try:
        surface = FigureCanvasAgg(figure)
        surface.draw()
        return Image.fromarray(np.asarray(surface.buffer_rgba())).convert("RGB")
    finally:
        figure.set_canvas(before)


def tidy(ax: Axes, title: str = "", x: str = "", y: str = "") -> Axes:
    """Name an axes and drop its top and right lines."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=x, ylabel=y)
    # A given height spares matplotlib a search for one at every draw.
    ax.set_title(title, loc="left", fontsize=10, y=1)
    ax.tick_params(labelsize=9)
    return ax


def half(x: str = "", y: str = "", height: float = 4.9) -> tuple[Figure, Axes]:
    """A figure for half a row of the page, and its one axes."""
    figure = canvas(5.8, height)
    return figure, tidy(figure.subplots(), "", x, y)


def blank(ax: Axes, why: str) -> None:
    """Say in an axes why it is empty."""
    ax.set(xticks=[], yticks=[], xlabel="", ylabel="")
    ax.spines[:].set_visible(False)
    ax.set_facecolor("#F4F4F4")
    ax.text(0.5, 0.5, why, ha="center", va="center", color="#555555", transform=ax.transAxes)


def literal(name: str) -> str:
    """A user's name for something, short enough to draw and safe from being read as mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) > _LONGEST_NAME:
        text = text[: _LONGEST_NAME - 1] + "…"
    return text.replace("$", r"\$")


def name_ticks(axis: Axis, names: Sequence[str], most: int, **text: Any) -> None:
    """Label positions 0, 1, … with `names`, skipping evenly to show `most` at most."""
    shown = range(0, len(names), -(-len(names) // most))
    axis.set_ticks(shown, [literal(names[n]) for n in shown], **text)


def power(value: float) -> str:
    """A tick on a logarithmic axis: 0.01, 200, 10⁵."""
    if value <= 0 or 1e-3 <= value < 1e4:
        return f"{value:g}"
    digits, exponent = f"{value:.1e}".split("e")
    factor = "" if digits == "1.0" else f"{float(digits):g}×"
    return f"{factor}10{str(int(exponent)).translate(_RAISED)}"


def log_ticks(axis: Axis) -> None:
    """Few and plain ticks for a logarithmic axis whose limits are set."""
    low, high = sorted(axis.get_view_interval())
    steps = (1,) if high / low > 60 else (1, 2, 5) if high / low > 5 else range(1, 10)
    axis.set_major_locator(LogLocator(subs=tuple(steps), numticks=9))
    axis.set_major_formatter(FuncFormatter(lambda value, _: power(value)))
    axis.set_minor_locator(NullLocator())


def band_ticks(freqs: ArrayLike) -> tuple[list[float], list[str]]:
    """Round frequencies for an axis on which band n lies at n: their positions, and their names."""
    bands = np.asarray(freqs)
    ticks = np.outer(10.0 ** np.arange(-3, 6), [1, 2, 5]).ravel()
    ticks = ticks[(ticks > 0.999 * bands[0]) & (ticks < 1.001 * bands[-1])]
    if len(ticks) < 3:
        ticks = bands[:: -(-len(bands) // 7)]
    positions = np.interp(np.log(ticks), np.log(bands), np.arange(len(bands)))
    return positions.tolist(), [number(tick) for tick in ticks]


def region_colours(watershed: Watershed) -> list[str]:
    """Each region's colour, which depends on the map alone.

    No palette has sixty colours that can be told apart. So nine are reused, each as far as it can
    be from its other regions, and a region is named by its number.

    Parameters
    ----------
    watershed : Watershed
        The map's K regions, from `gpukit.stages.regions`.

    Returns
    -------
    list of K str
        Item 0 is region 1.

    Examples
    --------
    >>> gpukit.plots.region_colours(gpukit.stages.regions([[0, 0], [9, 9]], sigma=1))
    ['#332288', '#CC6677']
    """
    labels, peaks = watershed.labels, watershed.peaks
    touch = np.zeros((len(peaks) + 1,) * 2, bool)
    touch[labels[1:], labels[:-1]] = touch[labels[:, 1:], labels[:, :-1]] = True
    touch = (touch | touch.T)[1:, 1:]
    chosen: NDArray[np.intp] = np.zeros(len(peaks), np.intp)
    for region, peak in enumerate(peaks):
        crowding = 1 / (((peaks[:region] - peak) / watershed.grid.step) ** 2).sum(axis=1).clip(1)
        cost = crowding + touch[region, :region]
        cost[-2:] += 0.5  # Consecutive numbers are neighbours on the timeline.
        chosen[region] = np.bincount(chosen[:region], cost, len(PALETTE)).argmin()
    return [PALETTE[index] for index in chosen]


def colour_of(label: int) -> str:
    """The colour of cluster or state `label`, from 1. Ten are distinct."""
    return (*PALETTE, INK)[(label - 1) % (len(PALETTE) + 1)]


def state_legend(
    figure: Figure, names: Sequence[str], colours: Sequence[str], columns: int
) -> None:
    """A key to the colours of the states, above the figure."""
    figure.legend(
        [Patch(color=colour) for colour in colours[:36]], list(map(literal, names[:36])),
        loc="outside upper center", ncols=columns, frameon=False, fontsize=8, handlelength=1,
    )  # fmt: skip


def panels(n: int, columns: int, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    """A figure as wide as the page with `n` axes, in rows of `columns` and `height` inches."""
    rows = -(-n // columns)
    figure = canvas(10, height * rows + 0.4)
    axes = figure.subplots(rows, min(n, columns), squeeze=False, **shared).ravel().tolist()
    for spare in axes[n:]:
        spare.remove()
    return figure, axes[:n]
