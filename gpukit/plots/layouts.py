"""Where channels are drawn on a page, and a graph between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Circle
from numpy.typing import ArrayLike, NDArray

from gpukit.plots.style import GREY, INK, literal
from gpukit.recording.names import loose_key

Floats = NDArray[np.floating]
Labels = NDArray[np.integer]
Names = Sequence[str]

_CAPTIONS = {
    "scalp": "Channels lie where their names put them in the 10-05 system, nose up.",
    "electrodes": "Channels lie at their electrodes' positions, seen on their flattest side.",
    "circle": "No positions are known, so channels lie on a circle, clockwise from the top.",
}


@dataclass(frozen=True)
class Sites:
    """Named places `xy` (n, 2), within about 1 of the origin. `kind` says where they came from."""

    names: Sequence[str]
    xy: Floats
    kind: str

    @classmethod
    def of(cls, names: Sequence[str], positions: ArrayLike | None = None) -> "Sites":
        """Place channels by their 10-05 names, or by their positions, or else on a circle.

        Channels that have no place while most have one are put in a row below.

        Parameters
        ----------
        names : list of str
            The channels.
        positions : array (channels, 3), optional
            x, y and z in any one unit; NaN where unknown.

        Returns
        -------
        Sites

        Examples
        --------
        >>> from gpukit.plots.layouts import Sites
        >>> Sites.of(["A1", "B1", "B2"]).kind
        'circle'
        """
        n = len(names)
        given = np.full((n, 3), np.nan) if positions is None else np.asarray(positions, float)
        known = np.isfinite(given).all(axis=1)
        scalp = np.array([_scalp().get(loose_key(name), (np.nan, np.nan)) for name in names])
        # Contacts of a grid may well be called C3 or P4.
        if np.isfinite(scalp[:, 0]).sum() >= max(0.75 * n, 0.9 * known.sum()):
            xy, kind = scalp, "scalp"
        elif 2 * known.sum() > n and np.ptp(given[known], axis=0).any():
            xy, kind = np.full((n, 2), np.nan), "electrodes"
            xy[known] = _flattened(given[known])
        else:
            angles = 2 * np.pi * np.arange(n) / n
            xy, kind = np.stack([np.sin(angles), np.cos(angles)], axis=1), "circle"
        lost = np.isnan(xy[:, 0])
        xy[lost, 1] = xy[~lost, 1].min() - 0.25
        xy[lost, 0] = np.linspace(-1, 1, lost.sum() + 2)[1:-1]
        return cls(names, xy, kind)

    @classmethod
    def stored(cls, attrs: Mapping[str, Any], unused: bool = False) -> "Sites":
        """From a store's attributes. With `unused`, the channels left out follow the others."""
        names = attrs["channels"]
        for extra in (attrs["unused"] if unused else [], []):
            places = [attrs["positions"].get(name, [np.nan] * 3) for name in names + extra]
            if (sites := cls.of(names + extra, places)).kind != "circle":
                break
        return sites

    @property
    def caption(self) -> str:
        return _CAPTIONS[self.kind]

    def frame(self, ax: Axes, title: str = "", named: bool = False) -> None:
        """Prepare `ax` for marks at the sites: no axes, a head if it is a scalp, perhaps names."""
        # A place on a circle says nothing without its name.
        named = named or (self.kind == "circle" and len(self.names) <= 40)
        ax.set_aspect("equal")
        ax.set_axis_off()
        ax.set_title(title, fontsize=10, y=1)
        reach = np.abs(self.xy).max() + (0.55 if named and self.kind == "circle" else 0.2)
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
        if self.kind == "scalp":
            ax.add_patch(Circle((0, 0), 1, fill=False, color=GREY))
            ax.plot([-0.1, 0, 0.1], [1, 1.12, 1], color=GREY, lw=1)
        size = 6.5 if len(self.names) <= 24 else 5.5
        for name, (x, y) in zip(self.names, self.xy, strict=True) if named else ():
            style: dict = {"xytext": (0, 5), "va": "bottom", "ha": "center"}
            if self.kind == "circle":
                turn = np.degrees(np.arctan2(y, x)) + 180 * (x < 0)
                style = {"xytext": (7 * x, 7 * y), "va": "center", "rotation": turn}
                style |= {"ha": "right" if x < 0 else "left", "rotation_mode": "anchor"}
            ax.annotate(literal(name), (x, y), textcoords="offset points", size=size, **style)


def draw_graph(
    ax: Axes,
    sites: Sites,
    weights: Floats,
    colour: str = INK,
    most: int = 60,
    title: str = "",
    named: bool = False,
) -> None:
    """The `most` strongest positive edges of `weights` (n, n), read above its diagonal."""
    sites.frame(ax, title, named)
    first, second = np.triu_indices(len(weights), 1)
    values = np.nan_to_num(weights[first, second])
    shown = np.argsort(values, kind="stable")[-most:]
    shown = shown[values[shown] > 0]
    if len(shown):
        shares = values[shown] / values[shown].max()
        lines = np.stack([sites.xy[first[shown]], sites.xy[second[shown]]], axis=1)
        colours = [to_rgba(colour, 0.1 + 0.85 * share**2) for share in shares]
        ax.add_collection(LineCollection(list(lines), colors=colours, linewidths=0.3 + 2 * shares))
    ax.scatter(sites.xy[:, 0], sites.xy[:, 1], s=9, color=INK, linewidths=0, zorder=3)


def _flattened(positions: Floats) -> Floats:
    centred = positions - (positions.max(axis=0) + positions.min(axis=0)) / 2
    if np.ptp(centred[:, 2]):
        axes = np.linalg.svd(centred - centred.mean(axis=0))[2][:2]
        centred = centred @ (axes * np.sign(axes[[0, 1], np.abs(axes).argmax(axis=1)])[:, None]).T
    return centred[:, :2] / np.abs(centred[:, :2]).max()


@cache
def _scalp() -> dict[str, tuple[float, float]]:
    """The 10-05 system seen from above, with the distance from the vertex kept."""
    from mne.channels import get_builtin_montages, make_standard_montage

    kind = "spherical_1005" if "spherical_1005" in get_builtin_montages() else "standard_1005"
    places = make_standard_montage(kind).get_positions()["ch_pos"]
    x, y, z = (np.array(list(places.values())) - places["Cz"] * [1, 1, 0]).T
    radius = np.arctan2(np.hypot(x, y), z) / (np.pi / 2) / np.hypot(x, y).clip(1e-12)
    found = {loose_key(name): (radius[n] * x[n], radius[n] * y[n]) for n, name in enumerate(places)}
    older = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
    return found | {old: found[new] for old, new in older.items()}
