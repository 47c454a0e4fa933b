"""Where frames come from. The stages know only `Source` and `Span`; a recording is one source."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any, Protocol, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Array, Backend
from gpukit.engine.inputs import with_retries
from gpukit.methods.statemap.settings import Settings
from gpukit.recording import Recording
from gpukit.signal import Features, Stretch, default_freqs, detect_line_freq, frame_step
from gpukit.signal.smoothing import Smoothed
from gpukit.signal.stretch import surely_valid
from gpukit.store.folder import Folder

Frames = NDArray[np.int64]
Fill = NDArray[np.float32] | None
T = TypeVar("T")

_SPAN_S = 60.0
_SPAN_SAMPLES = 1 << 23
# Bytes that a worker holds for each sample that it has read: measured, with the transform's.
_BYTES_A_SAMPLE = 40
# However few the channels are, it holds the window's indices, and the CPU's transform has up to
# three rows a sample of this many channels.
_INDEX_BYTES, _LANES = 40, 64


@dataclass(frozen=True)
class Space:
    """What the features are: `channels` by `freqs` in Hz, or just named columns if it is empty."""

    channels: list[str]
    freqs: list[float]
    reference: str | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.channels), len(self.freqs) or 1

    @property
    def n_features(self) -> int:
        return self.shape[0] * self.shape[1]


class Span(Protocol):
    """Consecutive frames of one segment, read once. Methods take ascending frame numbers."""

    @property
    def smoothed(self) -> Smoothed | None:
        """The levels of a signal, which share the frames' transform."""

    def valid(self, frames: Frames) -> NDArray[np.bool_]: ...

    def masked(self, frames: Frames) -> dict[str, int]:
        """Counts of frames by cause."""

    def amplitudes(self, frames: Frames, backend: Backend) -> Array:
        """The features as they are, (n, *space.shape), NaN where one is missing."""

    def frames(self, frames: Frames, backend: Backend, fill: Fill = None) -> Array:
        """What the distance is taken on, (n, n_features). Missing features take `fill`."""

    def release(self) -> None:
        """Free what the span keeps on a device."""


class Source(Protocol):
    """Numbered frames in segments that lie end to end. Picklable, and safe in threads."""

    space: Space
    # The most numbers in a frame: one a feature, unless frames are projected.
    width: int
    # The settings that define a frame, with the defaults that this input implies.
    settings: Settings
    # Frames a second, and whether that is known. If not, it is 1.
    frame_rate: float
    timed: bool
    # The first frame of each segment, and then the number of frames.
    bounds: Frames
    # The most frames to read at once, and what a worker then holds, in bytes.
    longest: int
    span_bytes: int

    @property
    def recording(self) -> Recording | None:
        return None

    def span(self, first: int, stop: int) -> Span: ...

    def surely_valid(self, first: int, stop: int) -> bool:
        """Whether these frames of one segment are known to be valid without reading them."""
        return False

    def attach(self, store: Folder) -> None:
        """Take what defines a frame, beyond the settings, from the map that `store` will hold."""
        return None

    def rehearse(self, spans: Sequence[tuple[int, int]], backend: Backend) -> None:
        """With no map to `attach`, learn a stand-in for it from the frames in `spans`."""
        return None

    def frame_width(self) -> int:
        """The numbers in a frame, once that has been learnt."""
        return self.width

    def axes(self, frames: Frames) -> tuple[NDArray[np.float64], NDArray[np.integer]]:
        """Each frame's time in seconds, and its index into ``describe()["sources"]``."""

    def digest(self) -> str:
        """A digest of the content, whatever its path."""

    def describe(self) -> dict[str, Any]:
        """For run.json. It holds `sources` and `warnings` at least."""


def on_device(span: Span, backend: Backend, work: Callable[[], T]) -> T:
    """``work()`` on a span that has been read, once the device has room for it."""

    def attempt() -> T:
        try:
            return work()
        finally:
            span.release()

    return backend.admitted(attempt)


def host_frames(span: Span, frames: Frames, backend: Backend) -> NDArray[np.float32]:
    """The span's `frames` on the host, with NaN where a feature is missing."""
    return on_device(span, backend, lambda: backend.to_host(span.frames(frames, backend)))


def segment_of(source: Source, frames: Any) -> Any:
    return np.searchsorted(source.bounds, frames, side="right") - 1


def pieces(bounds: Frames, first: int, stop: int, longest: int) -> Iterator[tuple[int, int]]:
    """Frames `first` to `stop`, cut at `bounds`, and then evenly into at most `longest`."""
    inside = bounds[np.searchsorted(bounds, first, "right") : np.searchsorted(bounds, stop)]
    for begin, end in pairwise([first, *inside.tolist(), stop]):
        n = -(-(end - begin) // longest)
        for i in range(n):
            yield begin + (end - begin) * i // n, begin + (end - begin) * (i + 1) // n


class _Retrying:
    """Stands in for `recording`, and reads `with_retries`."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        first, *others = recording.sources
        self._name = f"{first} or a later input" if others else first

    def __reduce__(self) -> tuple[Any, ...]:
        return _Retrying, (self._recording,)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._recording, name)

    def read(self, *span: int) -> NDArray[np.float32]:
        return with_retries(lambda: self._recording.read(*span), self._name)

    def digest(self) -> str:
        return with_retries(self._recording.digest, self._name)


class RecordingSource(Source):
    """The wavelet frames of `recording`: one at every `step`-th sample of each segment."""

    timed = True

    def __init__(self, recording: Recording, settings: Settings) -> None:
        self._recording = cast(Recording, _Retrying(recording))
        sfreq, line_freq = recording.sfreq, settings.line_freq
        freqs = default_freqs(sfreq, *settings.freqs or ())
        if line_freq is None:
            line_freq = detect_line_freq(self.recording)
        self.features = Features(freqs, line_freq)
        margin = self.features.bank(sfreq).margin
        self.step = frame_step(sfreq, settings.rate)
        self.frame_rate = sfreq / self.step
        bands = float(freqs[0]), float(freqs[-1]), len(freqs)
        self.settings = replace(
            settings,
            rate=settings.rate or float(self.frame_rate),
            freqs=settings.freqs or bands,
            line_freq=float(line_freq),
        )
        self.space = Space(list(recording.channels), list(freqs), recording.reference)
        self.width = self.space.n_features
        self._firsts = np.array([segment.first for segment in recording.segments])
        lengths = [-(-(s.stop - s.first) // self.step) for s in recording.segments]
        self.bounds = np.cumsum([0, *lengths], dtype=np.int64)
        # Many channels at a high rate get shorter spans, but never more margin than span.
        seconds = min(max(_SPAN_SAMPLES / len(recording.channels), 2 * margin) / sfreq, _SPAN_S)
        self.longest = int(np.ceil(seconds * self.frame_rate))
        self.span_samples = seconds * sfreq
        samples = min(seconds * sfreq, max(lengths) * self.step) + 2 * margin
        n, rows = len(recording.channels), min(3, 22 * freqs[-1] / sfreq)
        each = _BYTES_A_SAMPLE * n + _INDEX_BYTES + 4 * rows * (-n % _LANES)
        self.span_bytes = int(each * samples)

    @property
    def recording(self) -> Recording:
        return self._recording

    def samples(self, frames: Frames) -> Frames:
        segment = segment_of(self, frames)
        return self._firsts[segment] + (frames - self.bounds[segment]) * self.step

    def span(self, first: int, stop: int) -> Span:
        offset = int(self.samples(np.array([first]))[0]) - first * self.step
        return _Stretched(self.smoothed(first, stop), self.step, offset)

    def surely_valid(self, first: int, stop: int) -> bool:
        begin, last = self.samples(np.array([first, stop - 1])).tolist()
        return surely_valid(self.recording, begin, last + 1)

    def smoothed(self, first: int, stop: int) -> Smoothed:
        segment = self.recording.segments[segment_of(self, first)]
        begin, last = self.samples(np.array([first, stop - 1])).tolist()
        return Smoothed(self.recording, segment, begin, last + 1, self.features)

    def axes(self, frames: Frames) -> tuple[NDArray[np.float64], NDArray[np.integer]]:
        samples = self.samples(frames)
        return self.recording.times(samples), self.recording.source_of(samples)

    def digest(self) -> str:
        return self.recording.digest()

    def describe(self) -> dict[str, Any]:
        recording = self.recording
        return {
            "sources": list(recording.sources),
            "sfreq": recording.sfreq,
            **asdict(self.space),
            "duration_s": recording.n_samples / recording.sfreq,
            "n_segments": len(recording.segments),
            "excluded": dict(recording.excluded),
            "absent": list(recording.absent),
            "warnings": list(recording.warnings),
        }


@dataclass(frozen=True)
class _Stretched:
    """The stretch of `smoothed`, in which frame n is sample ``n * step + offset``."""

    smoothed: Smoothed
    step: int
    offset: int

    @property
    def stretch(self) -> Stretch:
        return self.smoothed.stretch

    def valid(self, frames: Frames) -> NDArray[np.bool_]:
        return self.stretch.valid(frames * self.step + self.offset)

    def masked(self, frames: Frames) -> dict[str, int]:
        return self.stretch.masked(frames * self.step + self.offset)

    def amplitudes(self, frames: Frames, backend: Backend) -> Array:
        return self.stretch.amplitudes(frames * self.step + self.offset, backend)

    def frames(self, frames: Frames, backend: Backend, fill: Fill = None) -> Array:
        return self.stretch.frames(frames * self.step + self.offset, backend, fill)

    def release(self) -> None:
        self.smoothed.release()
