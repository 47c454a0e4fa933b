"""A piece of one segment, read once: which of its frames are valid, and their amplitudes."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Array, Backend, Transform
from gpukit.recording.recording import known_faultless, n_suspects
from gpukit.signal.faults import REACH_S, at_rails, bridge, find_faults
from gpukit.signal.features import Features

if TYPE_CHECKING:
    from gpukit.recording import Recording, Segment

Samples = NDArray[np.int64]


def _enough(n_faulty: int | NDArray[np.int64], n_channels: int) -> NDArray[np.bool_]:
    return np.less_equal(4 * n_faulty, n_channels)


def surely_valid(recording: "Recording", first: int, stop: int) -> bool:
    """Whether the digest has shown that `Excerpt.valid` holds from sample `first` to `stop`."""
    begins, ends = np.reshape(recording.bad_spans, (-1, 2)).T
    if ((begins < stop) & (ends > first)).any():
        return False
    return bool(_enough(n_suspects(recording, first, stop), len(recording.channels)))


class Excerpt:
    """Samples `first` to `stop` of `segment`, with `margin` samples or more on each side.

    The methods take ascending sample numbers of the recording, within the excerpt. Column 0 of
    `bridged` is sample `origin`.
    """

    def __init__(
        self, recording: "Recording", segment: "Segment", first: int, stop: int, margin: int
    ) -> None:
        self._sfreq = recording.sfreq
        margin = max(margin, math.ceil(REACH_S * recording.sfreq))
        self.origin = max(first - margin, segment.first)
        limits = self.origin, min(stop + margin, segment.stop)
        self._signal, cleared = recording.read(*limits), known_faultless(recording, *limits)
        self._faults = None if cleared else find_faults(self._signal, recording.sfreq)
        self._annotated = np.zeros(self._signal.shape[1], bool)
        spans = np.clip(np.reshape(recording.bad_spans, (-1, 2)) - self.origin, 0, None)
        for begin, end in spans[(spans[:, 1] > 0) & (spans[:, 0] < len(self._annotated))]:
            self._annotated[begin:end] = True

    def valid(self, samples: Samples) -> NDArray[np.bool_]:
        """False where annotated bad, or over a quarter of the channels have a fault."""
        at = samples - self.origin
        return ~self._annotated[at] & _enough(self._fault_counts(at).sum(axis=0), len(self._signal))

    def masked(self, samples: Samples) -> dict[str, int]:
        """Counts of frames.

        Each invalid frame counts under one cause: `annotated`, or the commonest of `missing`,
        `flat` and `clipped`. Valid frames count under `kept_filled` while a channel takes the
        training mean, and under `kept_clipped` while one clips.
        """
        at = samples - self.origin
        valid, annotated, counts = self.valid(samples), self._annotated[at], self._fault_counts(at)
        causes = np.bincount(counts[:, ~valid & ~annotated].argmax(axis=0), minlength=3)
        filled = counts[:2].any(axis=0)
        clipping = (counts[2] > 0) | (at_rails(self._signal)[at] & (counts[1] == 0))
        return {
            "annotated": int(annotated.sum()),
            **dict(zip(("missing", "flat", "clipped"), causes.tolist(), strict=True)),
            "kept_filled": int((valid & filled).sum()),
            "kept_clipped": int((valid & clipping).sum()),
        }

    def missing(self, samples: Samples) -> NDArray[np.bool_]:
        """Where a channel is absent or flat: (n_channels, n)."""
        if self._faults is None:
            return np.zeros((len(self._signal), len(samples)), bool)
        at = samples - self.origin
        return self._faults.absent[:, at] | self._faults.flat[:, at]

    def bridged(self) -> NDArray[np.float32]:
        """The signal with its margins, in which nothing unusable can leak into a valid frame."""
        return self._bridged

    @cached_property
    def _bridged(self) -> NDArray[np.float32]:
        if self._faults is None and not self._annotated.any():
            return self._signal
        signal = self._signal.copy()
        for channel, row in enumerate(signal):
            unusable = self._annotated
            if self._faults is not None:
                unusable = unusable | self._faults.absent[channel] | self._faults.flat[channel]
            if unusable.any():
                bridge(row, unusable, self._sfreq)
        return signal

    def _fault_counts(self, at: Samples) -> NDArray[np.int64]:
        """Channels that are absent, flat and clipped: (3, len(at))."""
        if self._faults is None:
            return np.zeros((3, len(at)), np.int64)
        return self._counts[:, at]

    @cached_property
    def _counts(self) -> NDArray[np.int64]:
        assert self._faults
        masks = self._faults.absent, self._faults.flat, self._faults.clipped
        return np.stack([mask.sum(axis=0, dtype=np.int32) for mask in masks]).astype(np.int64)


class Stretch(Excerpt):
    """An excerpt with the margins that make its edges invisible to the wavelets."""

    def __init__(
        self, recording: "Recording", segment: "Segment", first: int, stop: int, features: Features
    ) -> None:
        self._bank = features.bank(recording.sfreq)
        super().__init__(recording, segment, first, stop, self._bank.margin)
        self._span = first - self.origin, stop - self.origin
        self._transform: Transform | None = None

    def amplitudes(self, samples: Samples, backend: Backend) -> Array:
        """(n, n_channels, n_freqs) in microvolts; NaN while a channel is absent or flat."""
        return self._transformed(backend).at(*self._positions(samples))

    def frames(
        self, samples: Samples, backend: Backend, fill: NDArray[np.float32] | None = None
    ) -> Array:
        """Amplitudes over their sum, (n, n_features). Missing features take `fill`, or stay NaN."""
        return backend.wavelet_frames(self._transformed(backend), *self._positions(samples), fill)

    def levels(
        self, readings: Samples, cells: Samples, weights: NDArray[np.float32], backend: Backend
    ) -> Array:
        """As `Backend.levels`. Readings that are invalid or missing carry no weight."""
        positions, missing = self._positions(readings.ravel())
        absent = ~self.valid(readings.ravel())[:, None] | (False if missing is None else missing)
        missing = None
        if absent.any():
            shape = *readings.shape, len(self._signal)
            missing = np.broadcast_to(absent.reshape(*readings.shape, -1), shape)
        positions = positions.reshape(readings.shape)
        return backend.levels(self._transformed(backend), positions, missing, cells, weights)

    def release(self) -> None:
        """Free the transform's memory. It is made again if it is needed."""
        self._transform = None

    def _transformed(self, backend: Backend) -> Transform:
        if self._transform is None:
            self._transform = backend.transform(self.bridged(), self._bank, *self._span)
        return self._transform

    def _positions(self, samples: Samples) -> tuple[Samples, NDArray[np.bool_] | None]:
        missing = None if self._faults is None else np.ascontiguousarray(self.missing(samples).T)
        return np.asarray(samples, np.int64) - self.origin, missing
