"""The robust preset's frames: log amplitudes over a second, whitened, then a running median.

All is worked out on cells a tenth of a second apart, counted from the segment's first sample. So a
frame depends neither on the frame rate nor on how the recording is cut into stretches. Stored maps
rely on every constant here.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend
from gpukit.backends.bank import reflect
from gpukit.backends.protocol import Rows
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
        self._levels: tuple[Rows, NDArray[np.bool_]] | None = None
        self._frames: Rows | None = None

    def levels(self, samples: Samples, backend: Backend) -> Rows:
        """Logarithms of mean amplitudes, (n, n_features); NaN while a channel is missing."""
        levels = self._cells(backend)[0]
        nearest = (samples - self._origin + self._hop // 2) // self._hop
        return levels[nearest.clip(max=len(levels) - 1)]

    def frames(self, samples: Samples, backend: Backend, whiten: Callable[[Rows], Rows]) -> Rows:
        """The running median of ``whiten(levels)``, on the host. `whiten` must not vary."""
        levels, valid = self._cells(backend)
        if self._frames is None:
            self._frames = running_median(whiten(levels), valid, self._median)
        before, past = np.divmod(samples - self._origin, self._hop)
        after = (before + 1).clip(max=len(valid) - 1)
        share = np.where(valid[before], past / self._hop * valid[after], 1).astype(np.float32)
        return self._frames[before] + share[:, None] * (self._frames[after] - self._frames[before])

    def _cells(self, backend: Backend) -> tuple[Rows, NDArray[np.bool_]]:
        """Every cell's levels, and whether it holds a valid reading."""
        if self._levels is None:
            samples, where = np.unique(self._readings.ravel(), return_inverse=True)
            amplitudes = backend.to_host(self.stretch.amplitudes(samples, backend))
            if len(samples) < len(where):
                amplitudes = amplitudes[where]
            amplitudes = amplitudes.reshape(*self._readings.shape, *amplitudes.shape[1:])
            valid = self.stretch.valid(samples)[where].reshape(self._readings.shape)
            self._levels = log_means(amplitudes, valid, self._mean), np.asarray(valid.any(axis=1))
        return self._levels


def log_means(amplitudes: Rows, valid: NDArray[np.bool_], half: int) -> Rows:
    """Log Hann means over `half` cells each way, of `amplitudes` (cell, reading, channel, band).

    Readings that are NaN or not `valid` (cell, reading) carry no weight.
    """
    usable = valid[:, :, None] & ~np.isnan(amplitudes[..., 0])
    if not usable.all():
        amplitudes = np.where(usable[..., None], amplitudes, np.float32(0))
    sums = _hann(amplitudes.sum(axis=1), half)
    weights = _hann(usable.sum(axis=1, dtype=np.float32), half)
    sums /= np.where(weights > 0, weights, np.nan)[..., None]
    return np.log(np.maximum(sums, np.finfo(np.float32).tiny)).reshape(len(sums), -1)


def _hann(cells: Rows, half: int) -> Rows:
    from scipy.sparse import diags_array

    n, window = len(cells), np.hanning(2 * half + 3)[1:-1]
    offsets = np.arange(-min(half, n - 1), min(half, n - 1) + 1)
    band = diags_array(window[offsets + half], offsets=offsets, shape=(n, n), dtype=np.float32)
    return (band.tocsr() @ cells.reshape(n, -1)).reshape(cells.shape)


def running_median(values: Rows, valid: NDArray[np.bool_], half: int) -> Rows:
    """Each column's median over `half` rows each way, mirrored where `valid` changes."""
    edges = np.flatnonzero(np.diff(valid, prepend=~valid[0], append=~valid[-1]))
    lengths = np.diff(edges)
    first, length = (np.repeat(part, lengths)[:, None] for part in (edges[:-1], lengths))
    windows = np.arange(len(valid))[:, None] + np.arange(-half, half + 1)
    rows = first + reflect(windows - first, length)
    return np.ascontiguousarray(np.sort(np.take(values.T, rows, axis=1), axis=2)[:, :, half].T)
