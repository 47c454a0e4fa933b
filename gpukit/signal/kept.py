"""Minutes of a recording, taken from all over it, which stand for the whole."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gpukit.recording import Recording
from gpukit.signal.stretch import Excerpt

#: Each piece fades in and out over this time, so that the pieces join without a step.
FADE_S = 1.0
MOST_VALUES = 1 << 24
_SHORTEST_S, LONGEST_S = 120.0, 1200.0
_PIECES, _SHORTEST_PIECE_S = 4, 8.0
_RATE_OVER_BAND = 4


@dataclass(frozen=True, eq=False)
class KeptSignal:
    """Pieces of a recording, end to end: `signal` (channels, samples) in microvolts.

    Piece i is samples ``edges[i]`` to ``edges[i + 1]``.
    """

    signal: NDArray[np.float32]
    sfreq: float
    edges: list[int]

    @classmethod
    def take(
        cls, recording: Recording, valid: NDArray[np.int64], highest_hz: float
    ) -> "KeptSignal | None":
        """From `valid` runs of samples (n, 2), each in one segment; None if too short."""
        thinning = max(int(recording.sfreq / (_RATE_OVER_BAND * highest_hz)), 1)
        sfreq, n_channels = recording.sfreq / thinning, len(recording.channels)
        seconds = float(np.clip(MOST_VALUES / n_channels / sfreq, _SHORTEST_S, LONGEST_S))
        chosen = _from_all_over(valid, seconds, recording.sfreq)
        if not chosen:
            return None
        channels = slice(None, None, math.ceil(n_channels * seconds * sfreq / MOST_VALUES - 1e-6))
        firsts = [segment.first for segment in recording.segments]
        parts, missing = [], 0
        for first, stop in chosen:
            segment = recording.segments[np.searchsorted(firsts, first, side="right") - 1]
            excerpt = Excerpt(recording, segment, first, stop, 0)
            missing += excerpt.missing(np.arange(first, stop))[channels].sum(axis=1)
            part = excerpt.bridged()[channels, first - excerpt.origin : stop - excerpt.origin]
            part = _levelled(part)
            if thinning > 1:
                from scipy.signal import resample_poly

                part = resample_poly(part, 1, thinning, axis=1)
            fade = np.hanning(2 * round(FADE_S * sfreq) + 1)[: round(FADE_S * sfreq)]
            part[:, : len(fade)] *= fade
            part[:, part.shape[1] - len(fade) :] *= fade[::-1]
            parts.append(part)
        # A channel that drops out would pass for a state.
        whole = missing <= np.median(missing)
        edges = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
        return cls(np.concatenate([part[whole] for part in parts], axis=1), sfreq, edges)


def _levelled(signal: NDArray[np.float32]) -> NDArray[np.float32]:
    """Each channel less the straight line through its ends, and so starting and ending at zero."""
    slope = np.linspace(0, 1, signal.shape[1], dtype=np.float32)
    level = signal - signal[:, :1]
    level -= level[:, -1:] * slope
    return level


def _from_all_over(valid: NDArray[np.int64], seconds: float, sfreq: float) -> list[tuple[int, int]]:
    """Pieces of `valid` that last `seconds` in all, or less, from all over the recording."""
    valid = valid[np.diff(valid)[:, 0] >= _SHORTEST_PIECE_S * sfreq]
    if np.diff(valid).sum() <= seconds * sfreq:
        return [(first, stop) for first, stop in valid.tolist()]
    longest = math.ceil(seconds * sfreq / _PIECES)
    every: list[tuple[int, int]] = []
    for first, stop in valid.tolist():
        n = math.ceil((stop - first) / longest)
        every += pairwise(first + (stop - first) * i // n for i in range(n + 1))
    count = int(seconds * sfreq / np.diff(every).mean())
    return [every[(2 * i + 1) * len(every) // (2 * count)] for i in range(count)]
