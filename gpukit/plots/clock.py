"""An axis of time from which long gaps are cut, and which reads as a clock if there is one."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from gpukit.wording import time_unit

Floats = NDArray[np.floating]

# As shares of the recorded time: the shortest gap that is cut, what is left of it, and of them all.
_CUT, _LEFT, _ALL_LEFT = 0.15, 0.02, 0.2
_CLOCK_STEPS = np.array([1, 2, 5, 10, 15, 30]), np.array([1, 2, 3, 6, 12, 24, 48, 168, 720])
_TICKS = 10


@dataclass(frozen=True)
class TimeAxis:
    """The stretches `pieces` (n, 2), in seconds, drawn at `places` (n, 2) between 0 and 1."""

    pieces: Floats
    places: Floats

    @classmethod
    def over(cls, limits: Floats) -> "TimeAxis":
        """For the recorded stretches `limits` (n, 2), which may overlap."""
        starts, stops = np.sort(limits, axis=0).T
        gaps = (starts[1:] - stops[:-1]).clip(0)
        cut = gaps > _CUT * (stops[-1] - starts[0] - gaps.sum())
        pieces = np.column_stack([starts[np.append(True, cut)], stops[np.append(cut, True)]])
        lengths = np.diff(pieces)[:, 0].clip(1e-9)
        left = min(_LEFT, _ALL_LEFT / len(pieces)) * lengths.sum()
        ends = np.cumsum(lengths + left) - left
        return cls(pieces, np.column_stack([ends - lengths, ends]) / ends[-1])

    def __call__(self, times: ArrayLike) -> Floats:
        return np.interp(np.asarray(times, float), self.pieces.ravel(), self.places.ravel())

    def columns(self, n: int) -> Floats:
        """The seconds (n + 1,) at the edges of `n` columns of equal width."""
        return np.interp(np.linspace(0, 1, n + 1), self.places.ravel(), self.pieces.ravel())

    def draw(self, ax: Axes, begins: float | None, timed: bool = True, days: bool = False) -> None:
        """Make it the x axis of `ax`.

        Time 0 is `begins` seconds after midnight; with None, times are shown as they are. With
        `days`, a tick also says where a new day, from time 0, has begun.
        """
        recorded = float(np.diff(self.pieces).sum())
        if begins is None:
            unit, length = time_unit(self.pieces[-1, 1]) if timed else ("frames", 1.0)
            step = np.diff(MaxNLocator(_TICKS).tick_values(0, recorded / length))[0] * length
            name = f"time from the start ({unit})"
        else:
            steps = np.concatenate([_CLOCK_STEPS[0], 60 * _CLOCK_STEPS[0], 3600 * _CLOCK_STEPS[1]])
            step = steps[np.searchsorted(steps[:-1], recorded / _TICKS)]
            name = "time of day"
        ticks = self._ticks(step, begins or 0.0)
        if begins is None:
            labels = [f"{tick / length:z.6g}" for tick in ticks]
        else:
            seconds = np.round(ticks + begins).astype(int).tolist()
            labels = [f"{n // 3600 % 24:02}:{n // 60 % 60:02}:{n % 60:02}" for n in seconds]
            labels = [label if step < 60 else label[:5] for label in labels]
            day = (ticks // 86_400).astype(int) + 1
            for n in np.flatnonzero(np.diff(day, prepend=0)) if days else ():
                labels[n] += f"\nday {day[n]}"
        ax.set_xticks(self(ticks), labels)
        ax.set(xlim=(0, 1), xlabel=name + ", with gaps cut out" * (len(self.pieces) > 1))
        for low, high in zip(self.places[:-1, 1], self.places[1:, 0], strict=True):
            ax.axvspan(
                low, high, facecolor="white", edgecolor="#999999", hatch="///", lw=0, zorder=3
            )

    def _ticks(self, step: float, origin: float) -> Floats:
        ticks: list[float] = []
        for low, high in self.pieces + origin:
            own = np.arange(np.ceil(low / step - 1e-9), high / step + 1e-9) * step
            for tick in np.subtract(own if len(own) else [low], origin):
                if not ticks or self(tick) - self(ticks[-1]) > 0.5 / _TICKS - 1e-9:
                    ticks.append(tick)
        return np.array(ticks)


def column_means(limits: Floats, values: Floats, edges: Floats) -> Floats:
    """Means (n_columns, k) of `values` (n, k), which hold over `limits` (n, 2), between `edges`.

    A column that no value reaches is NaN. The stretches must not overlap.
    """
    order, seen = np.argsort(limits[:, 0], kind="stable"), ~np.isnan(values)
    knots = np.maximum.accumulate(limits[order].ravel())
    weights = np.diff(knots)[::2, None] * seen[order]

    def totals(parts: Floats) -> Floats:
        running = np.repeat(np.cumsum(np.pad(parts, ((1, 0), (0, 0))), axis=0), 2, axis=0)[1:-1]
        return np.diff([np.interp(edges, knots, column) for column in running.T]).T

    sums, counts = totals(weights * np.nan_to_num(values[order])), totals(weights)
    return sums / np.where(counts > 1e-9, counts, np.nan)
