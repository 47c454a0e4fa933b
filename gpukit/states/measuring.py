"""The coarse amplitudes of a signal, a chunk at a time.

A cell is the mean of the robust preset's log amplitudes over a fixed time, whatever the preset.
Means of logarithms can be averaged further, so a model that was fitted on cells of one length
decodes those of another.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend
from gpukit.backends.threads import slices
from gpukit.signal import Features, frame_step
from gpukit.signal.smoothing import CELL_RATE, Smoothed
from gpukit.states.coarse import SHORTEST_CELL_S, Coarse, Rows, least_merged

if TYPE_CHECKING:
    from gpukit.recording import Recording, Segment

# `Smoothed` has exact levels this many readings beyond its samples. A cell that reaches further is
# read in its middle.
_REACH = 19
_MAINS_HZ, _FLANK_HZ = (50.0, 60.0), 4.0


@dataclass(frozen=True, eq=False)
class Cells:
    """How a recording is cut into cells. A cell belongs to the chunk that holds its middle.

    Attributes
    ----------
    middles : (n_cells,)
        The sample in the middle of each cell.
    readings : int
        Tenths of a second in a cell.
    sfreq : float

    Examples
    --------
    >>> cells = Cells.of(recording, n_bands=25)  # doctest: +SKIP
    >>> smoothed = Smoothed(recording, segment, first, stop, features)  # doctest: +SKIP
    >>> found = cells.measure(smoothed, segment, first, stop, backend)  # doctest: +SKIP
    """

    middles: NDArray[np.int64]
    readings: int
    sfreq: float

    @classmethod
    def of(cls, recording: "Recording", n_bands: int, input_bytes: float | None = None) -> "Cells":
        """The shortest cells, from 0.2 s, that fit 100 MB or 5 % of `input_bytes` as float16.

        By default the input counts two bytes a sample, so that its format does not matter.
        """
        n_channels, hop = len(recording.channels), frame_step(recording.sfreq, CELL_RATE)
        size = 2 * n_channels * recording.n_samples if input_bytes is None else input_bytes
        row_bytes = 2 * n_channels * (n_bands + 1) + 8
        readings = least_merged(recording.n_samples / hop, row_bytes, size)
        readings = max(readings, round(SHORTEST_CELL_S * CELL_RATE))
        middles = []
        for segment in recording.segments:
            firsts = np.arange(segment.first, segment.stop, readings * hop)
            lasts = np.minimum(firsts + (readings - 1) * hop, segment.stop - 1)
            middles.append((firsts + lasts) // 2)
        return cls(np.concatenate(middles), readings, recording.sfreq)

    @property
    def cell_s(self) -> float:
        return self.readings * frame_step(self.sfreq, CELL_RATE) / self.sfreq

    @property
    def slack(self) -> int:
        """The samples by which the `stop` of `measure` may lie beyond that of its `smoothed`."""
        return (1 + _REACH - min(self.readings // 2, _REACH)) * frame_step(self.sfreq, CELL_RATE)

    def measure(
        self, smoothed: Smoothed, segment: "Segment", first: int, stop: int, backend: Backend
    ) -> tuple[slice, NDArray[np.float16], NDArray[np.float16]]:
        """The cells of samples `first` to `stop` of `segment`, for which `smoothed` was made.

        Returns their place among all cells, their levels (n, n_channels, n_bands) and their hum
        (n, n_channels).
        """
        rows = slice(*np.searchsorted(self.middles, [first, stop]).tolist())
        middles, hop = self.middles[rows], frame_step(self.sfreq, CELL_RATE)
        signal = smoothed.stretch.bridged()
        number = (middles - segment.first) // (self.readings * hop)
        samples = segment.first + hop * (number[:, None] * self.readings + np.arange(self.readings))
        used = (samples < segment.stop) & (np.abs(samples - middles[:, None]) <= _REACH * hop)
        used[used] = smoothed.stretch.valid(samples[used])
        levels = smoothed.mean_levels(samples, used, backend)
        shape = len(middles), len(signal), levels.shape[1] // len(signal)
        if not len(middles):
            return rows, np.empty(shape, np.float16), np.empty(shape[:2], np.float16)
        levels = levels.reshape(shape)

        second = round(self.sfreq)
        starts = middles - (middles - segment.first) % second
        starts = starts.clip(max=max(segment.stop - second, segment.first))
        hum = _hum(signal, starts - smoothed.stretch.origin, self.sfreq)
        hum[np.isnan(levels[..., 0])] = np.nan
        return rows, levels.astype(np.float16), hum.astype(np.float16)


def _hum(signal: Rows, starts: NDArray[np.int64], sfreq: float) -> Rows:
    """How far 50 or 60 Hz stands out in the second from each of `starts`: (n, n_channels).

    It is taken from the samples, since the wavelets see the signal after the notch.
    """
    width, waves = round(sfreq), _mains_waves(sfreq)
    if not waves.size or starts[-1] + width > signal.shape[1]:
        return np.zeros((len(starts), len(signal)), np.float32)
    distinct, where = np.unique(starts, return_inverse=True)
    parts = []
    # Seconds that lie end to end need no copy, and only one call.
    for run in np.split(distinct, np.flatnonzero(np.diff(distinct) != width) + 1):
        seconds = signal[:, run[0] : run[-1] + width].reshape(len(signal), len(run), width)
        parts.append(seconds.swapaxes(0, 1) @ waves)
    moduli = np.abs(np.concatenate(parts).view(np.complex64))
    heights = np.log(moduli.clip(np.finfo(np.float32).tiny)).reshape(*moduli.shape[:2], 3, -1)
    return (heights[:, :, 0] - np.maximum(heights[:, :, 1], heights[:, :, 2])).max(axis=-1)[where]


@lru_cache(maxsize=8)
def _mains_waves(sfreq: float) -> Rows:
    """A second of cosines and sines, in pairs: at the mains' frequencies, below, and above."""
    width = round(sfreq)
    lines = [line for line in _MAINS_HZ if line + _FLANK_HZ / 2 < sfreq / 2]
    hz = np.add.outer([0, -_FLANK_HZ, _FLANK_HZ], lines).ravel()
    waves = np.exp(2j * np.pi * np.outer(np.arange(width) / sfreq, hz)) * np.hanning(width)[:, None]
    return (waves - waves.mean(axis=0)).astype(np.complex64).view(np.float32)


def coarse_amplitudes(
    recording: "Recording", features: Features, backend: Backend, chunk_s: float = 60.0
) -> Coarse:
    """The coarse amplitudes of a whole `recording`, read `chunk_s` seconds at a time.

    Examples
    --------
    >>> features = Features(default_freqs(recording.sfreq), line_freq=50)  # doctest: +SKIP
    >>> coarse = coarse_amplitudes(recording, features, get_backend("cpu"))  # doctest: +SKIP
    """
    cells = Cells.of(recording, len(features.freqs))
    shape = len(cells.middles), len(recording.channels), len(features.freqs)
    levels, hum = np.empty(shape, np.float16), np.empty(shape[:2], np.float16)
    for segment in recording.segments:
        for part in slices(segment.stop - segment.first, math.ceil(chunk_s * recording.sfreq)):
            first, stop = segment.first + part.start, segment.first + part.stop
            smoothed = Smoothed(recording, segment, first, stop, features)
            rows, *found = cells.measure(smoothed, segment, first, stop, backend)
            levels[rows], hum[rows] = found
    return Coarse(levels, recording.times(cells.middles), cells.cell_s, hum)
