"""A recording's band power at regular steps, or around its events, read a piece at a time."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpukit.engine.inputs import with_retries
from gpukit.methods.statemap.sources import pieces
from gpukit.networks.checks import Floats
from gpukit.networks.power import Band, PowerStream
from gpukit.recording import Recording, Segment
from gpukit.recording.names import listing
from gpukit.signal.stretch import Excerpt

Piece = tuple[int, int]

# Samples of all channels that a worker reads at once. It then holds about 60 bytes for each.
_PIECE_VALUES = 2_500_000
_PIECE_STEPS = 4096


class Steps:
    """The windows of `band` in each segment of `recording`, numbered end to end."""

    def __init__(self, recording: Recording, band: Band) -> None:
        self.recording, self.band, self.name = recording, band, listing(recording.sources, 2)
        lengths = [band.n_steps(segment.stop - segment.first) for segment in recording.segments]
        self.bounds = np.cumsum([0, *lengths], dtype=np.int64)

    def __len__(self) -> int:
        return int(self.bounds[-1])

    @property
    def per_piece(self) -> int:
        fits = _PIECE_VALUES // (len(self.recording.channels) * self.band.hop)
        return max(min(fits, _PIECE_STEPS), 1)

    def pieces(self) -> list[Piece]:
        """First and stop steps of pieces that fit in memory and lie in one segment."""
        return list(pieces(self.bounds, 0, len(self), self.per_piece))

    def locate(self, step: int) -> tuple[int, int]:
        """The number of the segment of `step`, and the first sample of its window."""
        at = int(np.searchsorted(self.bounds, step, "right")) - 1
        return at, self.recording.segments[at].first + int(step - self.bounds[at]) * self.band.hop

    def times(self, first: int, stop: int) -> Floats:
        """The centres of a piece's windows, on the recording's time axis."""
        start = self.recording.times(self.locate(first)[1]) + self.band.window / 2
        return start + self.band.step * np.arange(stop - first)

    def power(self, first: int, stop: int, margin: int = 0) -> Floats:
        """Log power (steps, channels) of a piece, and of `margin` steps on each side."""
        at, sample = self.locate(first)
        begin = sample - margin * self.band.hop
        return self._power(self.recording.segments[at], begin, stop - first + 2 * margin)

    def sample_of(self, onset: float) -> tuple[Segment, int]:
        """The segment in which `onset` lies, and its sample."""
        segments, sfreq = self.recording.segments, self.recording.sfreq
        at = np.searchsorted([segment.start for segment in segments], onset + 0.5 / sfreq, "right")
        segment = segments[max(int(at) - 1, 0)]
        return segment, segment.first + round((onset - segment.start) * sfreq)

    def stretch_of(self, samples: Sequence[int]) -> NDArray[np.intp]:
        """For each of `samples`, a number that rises with each file and each gap."""
        firsts, at = [segment.first for segment in self.recording.segments], np.array(samples)
        return np.searchsorted(firsts, at, "right") + self.recording.source_of(at)

    def around(self, onset: float, steps: range) -> Floats | None:
        """Log power in windows centred `steps` from `onset`; None if they leave its segment."""
        segment, zero = self.sample_of(onset)
        begin = zero + steps.start * self.band.hop - self.band.width // 2
        if begin < segment.first or begin + self.band.n_samples(len(steps)) > segment.stop:
            return None
        return self._power(segment, begin, len(steps))

    def signals(self, onsets: Floats, offset: int, size: int, channels: list[int]) -> Floats:
        """(onsets, channels, size): the raw signal from `offset` samples after each onset."""
        firsts = (self.sample_of(onset)[1] + offset for onset in onsets)
        reads = (partial(self.recording.read, first, first + size) for first in firsts)
        return np.stack([with_retries(read, self.name)[channels] for read in reads], dtype=float)

    def between(self, start: float, stop: float) -> range:
        """The steps from an onset whose centres lie from `start` to `stop` seconds."""
        step = self.band.step
        return range(math.ceil(start / step - 1e-9), math.floor(stop / step + 1e-9) + 1)

    def _power(self, segment: Segment, begin: int, n: int) -> Floats:
        """For `n` windows from sample `begin`: NaN where masked, or outside `segment`."""
        band = self.band
        first = max(-band.settling, -((begin - segment.first) // band.hop))
        stop = min(n, (segment.stop - band.width - begin) // band.hop + 1)
        low = begin + first * band.hop
        high = low + band.n_samples(stop - first)
        excerpt = Excerpt(self.recording, segment, low, high, 0)
        signal = excerpt.bridged()[:, low - excerpt.origin : high - excerpt.origin]
        values = PowerStream(band, len(signal)).push(signal)
        samples = np.arange(low, high)
        if (masked := excerpt.missing(samples) | ~excerpt.valid(samples)).any():
            values[band.touched(masked)] = np.nan
        out = np.full((n, len(signal)), np.nan)
        out[max(first, 0) : stop] = values[max(-first, 0) :]
        return out
