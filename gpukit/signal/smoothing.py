"""The robust preset's frames: log amplitudes over a second, whitened, then a running median.

All is worked out on cells a tenth of a second apart, counted from the segment's first sample. So a
frame depends neither on the frame rate nor on how the recording is cut into stretches. Stored maps
rely on every constant here.
"""

from typing import TYPE_CHECKING

import numpy as np

from gpukit.backends import Array, Backend
from gpukit.backends.bank import reflect
from gpukit.backends.protocol import Mask, Positions, Rows
from gpukit.backends.whitener import Whitener
from gpukit.signal.features import Features, frame_step
from gpukit.signal.stretch import Samples, Stretch

if TYPE_CHECKING:
    from gpukit.recording import Recording, Segment


CELL_RATE = 10.0
_READINGS_A_CELL = 5
# Half-widths. The mean steadies the logarithm. The median does the rest: unlike a longer mean, it
# keeps a change of state sharp, and ignores a spike or a blink.
_MEAN_S, _MEDIAN_S = 0.5, 2.0
#: How far an onset shows before its time, and after: the smoothing, and a slow wavelet's width.
LEAK_S = 3.0


class Smoothed:
    """Samples `first` to `stop` of `segment`, and the cells on either side that reach them.

    The methods take ascending sample numbers of the recording. `stretch` gives their validity.
    """

    def __init__(
        self, recording: "Recording", segment: "Segment", first: int, stop: int, features: Features
    ) -> None:
        self._hop = hop = frame_step(recording.sfreq, CELL_RATE)
        self._mean, self._median = (round(s * recording.sfreq / hop) for s in (_MEAN_S, _MEDIAN_S))
        reach = (self._mean + self._median + 1) * hop
        self._origin = max(first - (first - segment.first) % hop - reach, segment.first)
        centres = np.arange(self._origin, min(stop + reach, segment.stop), hop)
        offsets = (np.arange(_READINGS_A_CELL) - _READINGS_A_CELL // 2) * hop / _READINGS_A_CELL
        readings = centres[:, None] + offsets.round().astype(np.int64)
        self._readings = readings.clip(segment.first, segment.stop - 1)
        begin, end = int(self._readings[0, 0]), max(int(self._readings[-1, -1]) + 1, stop)
        self.stretch = Stretch(recording, segment, begin, end, features)
        valid = self.stretch.valid(self._readings.ravel()).reshape(readings.shape)
        self._valid: Mask = np.asarray(valid.any(axis=1))
        self._levels: Array = None
        self._medians: Array = None

    def levels(self, samples: Samples, backend: Backend) -> Rows:
        """Logarithms of mean amplitudes, (n, n_features); NaN while a channel is missing."""
        return backend.to_host(self._cells(backend), self._nearest(samples))

    def mean_levels(self, samples: Samples, used: Mask, backend: Backend) -> Rows:
        """The means of `levels` over those of each row of `samples` (n, count) that are `used`."""
        means = backend.means(self._cells(backend), self._nearest(samples), used.astype(np.float32))
        return backend.to_host(means)

    def frames(self, samples: Samples, backend: Backend, whiten: Whitener) -> Rows:
        """`whitened`, on the host."""
        return backend.to_host(self.whitened(samples, backend, whiten))

    def whitened(self, samples: Samples, backend: Backend, whiten: Whitener) -> Array:
        """The running median of ``whiten(levels)``, on the device. `whiten` must not vary."""
        valid = self._valid
        if self._medians is None:
            coordinates = backend.whiten(self._cells(backend), whiten)
            self._medians = backend.medians(coordinates, median_windows(valid, self._median))
        before, past = np.divmod(samples - self._origin, self._hop)
        after = (before + 1).clip(max=len(valid) - 1)
        share = np.where(valid[before], past / self._hop * valid[after], 1).astype(np.float32)
        rows, weights = np.column_stack([before, after]), np.column_stack([1 - share, share])
        return backend.means(self._medians, rows, weights)

    def release(self) -> None:
        """Free what is kept on the device. It is made again if it is needed."""
        self._levels = self._medians = None
        self.stretch.release()

    def _nearest(self, samples: Samples) -> Positions:
        return ((samples - self._origin + self._hop // 2) // self._hop).clip(
            0, len(self._valid) - 1
        )

    def _cells(self, backend: Backend) -> Array:
        """Every cell's levels: the logarithms of Hann means over the cells about it."""
        if self._levels is None:
            n, half = len(self._valid), self._mean
            cells = np.arange(n)[:, None] + np.arange(-half, half + 1)
            inside = cells.clip(0, n - 1)
            weights = (cells == inside) * np.hanning(2 * half + 3)[1:-1].astype(np.float32)
            self._levels = self.stretch.levels(self._readings, inside, weights, backend)
        return self._levels


def median_windows(valid: Mask, half: int) -> Positions:
    """The rows (n, 2 half + 1) within `half` of each row, mirrored where `valid` changes."""
    edges = np.flatnonzero(np.diff(valid, prepend=~valid[0], append=~valid[-1]))
    lengths = np.diff(edges)
    first, length = (np.repeat(part, lengths)[:, None] for part in (edges[:-1], lengths))
    windows = np.arange(len(valid))[:, None] + np.arange(-half, half + 1)
    return first + reflect(windows - first, length)
