"""Figures that lie on the map."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from gpukit.plots.style import HEAT, INK, half, literal, panels, region_colours, tidy
from gpukit.regions import Watershed

# Paul Tol's "light" scheme, so that a channel's colour is not taken for a region's.
_GROUP_COLOURS = (
    "#77AADD", "#44BB99", "#EEDD88", "#EE8866", "#FFAABB", "#AAAA00", "#99DDFF", "#BBCC33",
)  # fmt: skip
_OTHER = "#DDDDDD"
_MOST_NUMBERS = 200
_MOST_ARCS = 1500
_WIDEST_ARC = 5.0
_HALO = [withStroke(linewidth=2.2, foreground="white")]


def _height(watershed: Watershed) -> NDArray[np.float32]:
    """Each pixel's density as a share of its region's peak."""
    ix, iy = watershed.grid.pixels(watershed.peaks).T
    return watershed.density / watershed.density[ix, iy].clip(1e-30)[watershed.labels - 1]


def footprint(watershed: Watershed) -> NDArray[np.int32]:
    """The pixels' regions, with 0 on the empty ground around them."""
    return np.where(_height(watershed) > 0.02, watershed.labels, 0)


def middles(watershed: Watershed) -> NDArray[np.float64]:
    """Where to write on each region, (K, 2): furthest from its edges, which a peak may touch."""
    from scipy.ndimage import distance_transform_edt, find_objects

    labels, pixels = footprint(watershed), watershed.grid.pixels(watershed.peaks)
    for row, box in enumerate(find_objects(labels)):
        if box is not None:
            depth = distance_transform_edt(np.pad(labels[box] == row + 1, 1))
            deepest = np.unravel_index(depth.argmax(), depth.shape)
            pixels[row] = [side.start + n - 1 for side, n in zip(box, deepest, strict=True)]
    return watershed.grid.centres(pixels)


def painted(watershed: Watershed, colours: Sequence[str]) -> NDArray[np.uint8]:
    """An RGB image ``[ix, iy]`` of the regions in `colours`, fading to white where sparse."""
    strength = np.where(footprint(watershed) > 0, 0.22 + 0.55 * np.sqrt(_height(watershed)), 0)
    rgb = to_rgba_array(list(colours))[watershed.labels - 1, :3]
    return (255 * (1 - strength.clip(0, 1)[..., None] * (1 - rgb))).round().astype(np.uint8)


def ground(ax: Axes, watershed: Watershed, image: NDArray[np.uint8] | None, line: str) -> None:
    """Set `ax` up as the map, with an RGB `image` and the regions' boundaries in colour `line`."""
    grid, labels = watershed.grid, footprint(watershed)
    if image is not None:
        ax.imshow(image.swapaxes(0, 1), origin="lower", extent=grid.extent, interpolation="none")
    across = np.argwhere(labels[1:] != labels[:-1])[:, None] + [[1, 0], [1, 1], [np.nan] * 2]
    along = np.argwhere(labels[:, 1:] != labels[:, :-1])[:, None] + [[0, 1], [1, 1], [np.nan] * 2]
    x, y = (grid.low + np.concatenate([across, along]).reshape(-1, 2) * grid.step).T
    ax.plot(x, y, color=line, linewidth=0.6, solid_capstyle="round", snap=False)
    ax.set(xlim=grid.extent[:2], ylim=grid.extent[2:], aspect="equal")
    ax.locator_params(nbins=5)
    tidy(ax, x="x (map units)", y="y (map units)")


def mark(ax: Axes, places: NDArray[np.floating], names: Sequence[str], size: float = 8) -> None:
    """Write `names` at `places` (n, 2), legibly on any ground."""
    for (x, y), name in zip(places, names, strict=True):
        ax.text(
            x, y, name, size=size, color=INK, ha="center", va="center", path_effects=_HALO,
            in_layout=False,
        )  # fmt: skip


def density(watershed: Watershed, values: NDArray[np.floating] | None = None) -> Figure:
    """The density of frames on the map (Yang's figure 2).

    Parameters
    ----------
    watershed : Watershed
        The map's K regions, from `gpukit.stages.regions`.
    values : array (size, size), optional
        Another density on the same grid, such as a later day's, in probability per square map unit.

    Returns
    -------
    Figure

    Examples
    --------
    >>> watershed = gpukit.stages.regions([[0, 0], [9, 9]], sigma=1)
    >>> gpukit.plots.density(watershed).savefig("density.png")
    """
    figure, ax = half("x (map units)", "y (map units)")
    shown = watershed.density if values is None else values
    image = ax.imshow(
        shown.T, origin="lower", extent=watershed.grid.extent, cmap=HEAT,
        norm=PowerNorm(0.6, 0, shown.max() or 1), interpolation="none",
    )  # fmt: skip
    ax.locator_params(nbins=5)
    bar = figure.colorbar(image, ax=ax, shrink=0.8, label="probability per square map unit")
    bar.ax.tick_params(labelsize=9)
    return figure


def regions(watershed: Watershed) -> Figure:
    """The regions' boundaries and numbers (figure 3).

    Parameters
    ----------
    watershed : Watershed
        The map's K regions, from `gpukit.stages.regions`.

    Returns
    -------
    Figure

    Examples
    --------
    >>> watershed = gpukit.stages.regions([[0, 0], [9, 9]], sigma=1)
    >>> figure = gpukit.plots.regions(watershed)
    """
    figure, ax = half()
    ground(ax, watershed, painted(watershed, region_colours(watershed)), "white")
    shown = range(0, watershed.n_regions, -(-watershed.n_regions // _MOST_NUMBERS))
    mark(ax, middles(watershed)[shown], [str(n + 1) for n in shown])
    return figure


def side_by_side(watersheds: Sequence[Watershed], titles: Sequence[str]) -> Figure:
    """The regions of several maps, each under its title."""
    figure, axes = panels(len(watersheds), min(math.ceil(math.sqrt(len(titles) + 1)), 4), 3.6)
    for ax, watershed, title in zip(axes, watersheds, titles, strict=True):
        ground(ax, watershed, painted(watershed, region_colours(watershed)), "white")
        ax.set_axis_off()
        ax.set_title(title, loc="left", fontsize=9, y=1)
    return figure


def dominant(
    watershed: Watershed,
    names: Sequence[str],
    title: str = "dominant channel",
    order: Sequence[str] = (),
) -> Figure:
    """The map coloured by each region's dominant channel, or its anatomy (figure 5).

    Parameters
    ----------
    watershed : Watershed
        The map's K regions, from `gpukit.stages.regions`.
    names : list of K str
        One for each region; an empty one is unknown.
    title : str
        Of the legend.
    order : list of str
        Its first eight names get colours. By default, the commonest do.

    Returns
    -------
    Figure

    Examples
    --------
    >>> watershed = gpukit.stages.regions([[0, 0], [9, 9]], sigma=1)
    >>> figure = gpukit.plots.dominant(watershed, ["A1", "B4"])
    """
    figure, ax = half()
    commonest = [name for name, _ in Counter(filter(None, names)).most_common()]
    pairs = zip(order or commonest, _GROUP_COLOURS, strict=False)
    key = {name: colour for name, colour in pairs if name in commonest}
    rgb = to_rgba_array(["white", *(key.get(name, _OTHER) for name in names)])[:, :3]
    ground(ax, watershed, (255 * rgb).astype(np.uint8)[footprint(watershed)], "white")
    # Names on the map spare the reader a match of colours, wherever they fit.
    places, letter = middles(watershed), watershed.grid.step * watershed.grid.size / 60
    named: list[int] = []
    for n in np.argsort(-np.bincount(footprint(watershed).ravel(), minlength=len(names) + 1)[1:]):
        widths = np.array([len(literal(names[n])) + len(literal(names[m])) for m in named]) / 2
        dx, dy = np.abs(places[named] - places[n]).T / letter
        wanted = names[n] and (len(names[n]) <= 6 or names[n] not in key)
        if wanted and len(named) < _MOST_NUMBERS and not ((dx < widths + 0.5) & (dy < 2)).any():
            named.append(int(n))
    mark(ax, places[named], [literal(names[n]) for n in named], 6.5)
    entries = [(colour, literal(name)) for name, colour in key.items()]
    if any(name not in key for name in names):
        entries.append((_OTHER, "other" if all(names) else "other or unknown"))
    figure.legend(
        [Patch(color=colour) for colour, _ in entries], [name for _, name in entries],
        loc="outside upper center", title=title, frameon=False, fontsize=8, title_fontsize=9,
        ncols=np.clip(64 // (4 + max(len(name) for _, name in entries)), 2, 7),
        handlelength=1, columnspacing=1.2,
    )  # fmt: skip
    return figure


def arcs(watershed: Watershed, matrix: NDArray[np.floating]) -> Figure:
    """Transitions as arcs between the density's peaks (figure 8).

    An arc is as wide as its probability, and bows out to the right of the direction of travel.

    Parameters
    ----------
    watershed : Watershed
        The map's K regions, from `gpukit.stages.regions`.
    matrix : array (K, K)
        T(1) without self-transitions, from `gpukit.transition_matrix`.

    Returns
    -------
    Figure

    Examples
    --------
    >>> watershed = gpukit.stages.regions([[0, 0], [9, 9]], sigma=1)
    >>> matrix = gpukit.transition_matrix([1, 1, 2, 1], self_transitions=False)
    >>> figure = gpukit.plots.arcs(watershed, matrix)
    """
    figure, ax = half()
    ground(ax, watershed, painted(watershed, region_colours(watershed)) // 3 + 170, "white")
    source, target = np.nonzero((matrix >= 0.01) & ~np.eye(len(matrix), dtype=bool))
    strongest = np.argsort(matrix[source, target])[-_MOST_ARCS:]
    source, target = source[strongest], target[strongest]
    start, end = watershed.peaks[source, None], watershed.peaks[target, None]
    handle = (start + end) / 2 + 0.22 * (end - start)[..., ::-1] * [1, -1]
    t = np.linspace(0, 1, 17)[:, None]
    curves = (1 - t) ** 2 * start + 2 * t * (1 - t) * handle + t**2 * end
    widths = _WIDEST_ARC * matrix[source, target]
    ax.add_collection(LineCollection(list(curves), linewidths=widths, colors=INK, alpha=0.75))
    ax.plot(*watershed.peaks.T, "o", color="#CC3311", markersize=3.5, zorder=3)
    keys = [ax.plot([], [], color=INK, linewidth=_WIDEST_ARC * p)[0] for p in (0.05, 0.2, 0.5)]
    figure.legend(
        keys, ["0.05", "0.2", "0.5"], loc="outside upper center", ncols=3, frameon=False,
        title="probability" if len(source) else "no transition was counted", fontsize=8,
        title_fontsize=9,
    )  # fmt: skip
    return figure
