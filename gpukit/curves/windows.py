"""A recording's windows, read a block at a time, and the clusters of channels in each."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend
from gpukit.backends.threads import slices
from gpukit.clustering import Tree
from gpukit.clustering.hierarchy import MOST_CLUSTERS
from gpukit.curves import splines
from gpukit.curves.distances import Distances, Measure
from gpukit.curves.splines import Floats
from gpukit.recording import Recording
from gpukit.signal.stretch import Excerpt

# The most values in a block's samples, and in its distances.
_BLOCK_VALUES = 2**21


@dataclass(frozen=True)
class Windows:
    """Every whole window of `length` samples, `step` apart from the start of each segment."""

    recording: Recording
    length: int
    step: int
    measure: Measure
    smoothing: float = splines.SMOOTHING

    @cached_property
    def firsts(self) -> NDArray[np.int64]:
        """Each window's first sample."""
        spans = ((s.first, s.stop - self.length + 1) for s in self.recording.segments)
        return np.concatenate([np.arange(*span, self.step) for span in spans])

    @cached_property
    def segments(self) -> NDArray[np.intp]:
        """Each window's segment, from 0."""
        starts = [segment.first for segment in self.recording.segments]
        return np.searchsorted(starts, self.firsts, "right") - 1

    @cached_property
    def times(self) -> Floats:
        """Each window's middle, in seconds."""
        return self.recording.times(self.firsts) + (self.length - 1) / 2 / self.recording.sfreq

    def __len__(self) -> int:
        spans = (
            range(s.first, s.stop - self.length + 1, self.step) for s in self.recording.segments
        )
        return sum(map(len, spans))

    @property
    def per_block(self) -> int:
        n = len(self.recording.channels)
        return max(_BLOCK_VALUES // (n * max(n // 2, self.step)), 1)

    def blocks(self) -> list[slice]:
        """The windows in pieces of bounded size, each within a segment."""
        edges = np.flatnonzero(np.diff(self.segments, prepend=-1, append=-1)).tolist()
        return [
            slice(begin + piece.start, begin + piece.stop)
            for begin, end in pairwise(edges)
            for piece in slices(end - begin, self.per_block)
        ]


class WindowSplines:
    """The splines under the windows `rows`, which lie in one segment.

    Attributes
    ----------
    present : bool (n_windows, n_channels)
        False for a channel that is flat or missing anywhere in a window, and for all channels of a
        window that is masked anywhere.
    """

    def __init__(self, windows: Windows, rows: slice) -> None:
        self._length, self._measure = windows.length, windows.measure
        firsts, recording = windows.firsts[rows], windows.recording
        first, stop = int(firsts[0]), int(firsts[-1]) + windows.length
        segment = recording.segments[windows.segments[rows.start]]
        margin = splines.settling(windows.smoothing) + self._measure.max_lag
        excerpt = Excerpt(recording, segment, first, stop, margin)

        samples = np.arange(first, stop)
        faults = excerpt.missing(samples) | ~excerpt.valid(samples)
        self.present = np.ones((len(firsts), len(faults)), bool)
        for channel in np.flatnonzero(faults.any(axis=1)):
            counts = np.concatenate([[0], np.cumsum(faults[channel])])
            self.present[:, channel] = (
                counts[firsts - first + self._length] == counts[firsts - first]
            )

        origin = max(first - margin, segment.first)
        self._signal = excerpt.bridged()[
            :, origin - excerpt.origin : stop + margin - excerpt.origin
        ]
        self._coefficients = splines.fit(self._signal, windows.smoothing)
        self._starts = firsts - origin

    def distances(self, backend: Backend) -> Distances:
        """NaN for a pair with a channel that is not `present`."""
        found = self._measure.between(self._coefficients, self._starts, self._length, backend)
        self._blank(found.distance, self.present)
        return found

    def shifted(self, rows: NDArray[np.intp], shifts: Floats, backend: Backend) -> Floats:
        """The control: distances in the windows `rows`, with each curve rotated in time.

        `shifts` (len(rows), n_channels) are shares of the window. Each curve keeps its mean and its
        power, and loses its timing.
        """
        lag, period = self._measure.max_lag, self._length
        steps, channels = np.arange(period + 2 * lag + 2), np.arange(self.present.shape[1])
        distances = np.empty((len(rows), len(channels) * (len(channels) - 1) // 2))
        for n, start in enumerate(self._starts[rows]):
            turned = (steps[:, None] + (shifts[n] * period).astype(int)) % period
            curves = self._coefficients[start + 1 + turned, channels]
            distances[n] = self._measure.between(curves, [lag], period, backend).distance[0]
        self._blank(distances, self.present[rows])
        return distances

    def curves(self, row: int) -> tuple[NDArray[np.float32], Floats]:
        """A window's samples (n_channels, length) and coefficients (length + 2, n_channels)."""
        start, length = self._starts[row], self._length
        return self._signal[:, start : start + length], self._coefficients[start:][: length + 2]

    @staticmethod
    def _blank(distances: Floats, present: NDArray[np.bool_]) -> None:
        if not present.all():
            first, second = np.triu_indices(present.shape[1], 1)
            distances[~(present[:, first] & present[:, second])] = np.nan


def group_channels(
    triangle: NDArray[np.floating], n_channels: int, method: str, k: int | None = None
) -> tuple[NDArray[np.int32], Tree | None]:
    """Each channel's cluster, in `k` or in as many as G3 chooses; and the tree.

    Channels whose distances are NaN get 0, and are not in the tree.
    """
    labels, kept = np.zeros(n_channels, np.int32), np.ones(n_channels, bool)
    if (missing := np.isnan(triangle)).any():
        from scipy.spatial.distance import squareform

        known = squareform(~missing)
        kept = known.any(axis=1)
        # A mean over windows may lack a pair whose two channels were never present together.
        while (lacking := (~known[:, kept]).sum(axis=1) * kept).max() > 1:
            kept[lacking.argmax()] = False
        triangle = squareform(squareform(triangle)[np.ix_(kept, kept)], checks=False)
    if kept.sum() < 2:
        return labels, None
    tree = Tree.of(triangle, method, k or MOST_CLUSTERS)
    labels[kept] = tree.cuts[-1 if k else tree.best - 1]
    return labels, tree
