"""Short traces of a recording, thinned to what a figure can show."""

from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.backends.threads import in_order
from gpukit.recording import Recording

Floats = NDArray[np.floating]

_OPENING_S = 360
_OPENING_VALUES = 40_000_000
_BLOCK_VALUES = 2_000_000
_OPENING_BINS = 700
_SHOWN_CHANNELS = 16
_EXCERPT_S = 2.0
_EXCERPT_POINTS = 1000


class Opening(TypedDict):
    """The first minutes and their most abrupt change, on the channels `shown`."""

    shown: list[int]
    opening_time: Floats
    opening: Floats
    change_time: Floats
    change: Floats


def envelope(signal: Floats, width: int) -> Floats:
    """The lowest and highest of every `width` samples, in turn: drawn, it looks like the whole."""
    if width <= 2:
        return signal
    starts = np.arange(0, signal.shape[1], width)
    ends = [extreme.reduceat(signal, starts, axis=1) for extreme in (np.fmin, np.fmax)]
    return np.stack(ends, axis=2).reshape(len(signal), -1)


def _window(recording: Recording) -> tuple[int, int, float]:
    """An excerpt's length in samples, its envelope's width, and the seconds between its points."""
    length = max(round(_EXCERPT_S * recording.sfreq), 200)
    width = 2 * -(-length // _EXCERPT_POINTS)
    return length - length % width, width, width / 2 / recording.sfreq


def _excerpt(recording: Recording, rows: ArrayLike, time: float) -> tuple[float, Floats]:
    """The start and the points of a window about `time`, kept within its segment."""
    length, width, _ = _window(recording)
    segment = next(s for s in reversed(recording.segments) if s.start <= time or not s.first)
    middle = segment.first + round((time - segment.start) * recording.sfreq)
    first = max(min(middle - length // 2, segment.stop - length), segment.first)
    signal = recording.read(first, min(first + length, segment.stop))[np.asarray(rows)]
    start = segment.start + (first - segment.first) / recording.sfreq
    return start, envelope(signal, width)


def excerpts(
    recording: Recording | None, channels: NDArray[np.integer], times: Floats, threads: int = 1
) -> tuple[Floats, Floats]:
    """The signal about each of `times`, on that row of `channels` (n, traces).

    Returns each window's start and step (n, 2), and its points (n, traces, points), NaN where a
    segment is too short.
    """
    if recording is None:
        return np.empty((0, 2)), np.empty((0, channels.shape[1], 1), np.float32)
    length, width, step = _window(recording)
    axes = np.full((len(times), 2), step)
    points = np.full((*channels.shape, 2 * length // width), np.nan, np.float32)
    order = np.argsort(times)
    read = in_order(lambda n: _excerpt(recording, channels[n], times[n]), order, threads)
    for n, (start, found) in zip(order, read, strict=True):
        axes[n, 0] = start
        points[n, :, : found.shape[1]] = found
    return axes, points


def opening(recording: Recording | None) -> Opening:
    if recording is None:
        time, empty = np.zeros(1), np.empty((0, 1))
        return Opening(shown=[], opening_time=time, opening=empty, change_time=time, change=empty)
    n_channels = len(recording.channels)
    present = [n for n, name in enumerate(recording.channels) if name not in recording.absent]
    picks = np.linspace(0, len(present) - 1, min(len(present), _SHOWN_CHANNELS)).round()
    shown = [present[int(n)] for n in picks]
    most = min(round(_OPENING_S * recording.sfreq), _OPENING_VALUES // n_channels)
    enough = min(most, max(s.stop - s.first for s in recording.segments)) / 4
    segment = next(s for s in recording.segments if s.stop - s.first >= enough)
    stop = min(segment.stop, segment.first + most)
    width = max(-(-(stop - segment.first) // _OPENING_BINS), 2)
    block = width * max(_BLOCK_VALUES // n_channels // width, 1)
    signal = np.concatenate(
        [
            envelope(recording.read(first, min(first + block, stop))[shown], width)
            for first in range(segment.first, stop, block)
        ],
        axis=1,
    )
    times = segment.start + np.arange(signal.shape[1]) * width / 2 / recording.sfreq
    steps = np.nan_to_num(np.abs(np.diff(signal, axis=1, prepend=signal[:, :1])), posinf=0)
    steps /= steps.mean(axis=1, keepdims=True).clip(1e-30)
    start, change = _excerpt(recording, shown, times[steps.sum(axis=0).argmax()])
    return {
        "shown": shown,
        "opening_time": times,
        "opening": signal,
        "change_time": start + np.arange(change.shape[1]) * _window(recording)[2],
        "change": change,
    }
