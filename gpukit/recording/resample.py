"""Windows of a signal at another rate, equal to the same part of the whole signal resampled."""

from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from gpukit.importing import import_in_turn

# Zero crossings of the sinc on each side. With the Kaiser window below, the gain is within 0.1 %
# of one up to 0.9 of the lower Nyquist frequency, and 80 dB down from 1.1 of it.
_CROSSINGS = 26
_KAISER_BETA = 8.0
_MAX_TERM = 20_000


def ratio_of(target_hz: float, source_hz: float) -> Fraction:
    """Output samples for each input sample, in terms small enough for a polyphase filter."""
    if target_hz > source_hz:
        return 1 / ratio_of(source_hz, target_hz)
    return max(Fraction(target_hz / source_hz).limit_denominator(_MAX_TERM), Fraction(1, _MAX_TERM))


@lru_cache(maxsize=16)
def _taps(up: int, down: int) -> NDArray[np.float64]:
    from scipy.signal import firwin

    widest = max(up, down)
    taps = firwin(2 * _CROSSINGS * widest + 1, 1 / widest, window=("kaiser", _KAISER_BETA))
    # Each phase sums to one, or an amplifier's large offset would come out as a tone.
    phases = np.arange(len(taps)) % up
    return taps / (up * np.bincount(phases, taps)[phases])


def resampled(
    read: Callable[[int, int], NDArray[np.float32]],
    length: int,
    ratio: Fraction,
    start: int,
    stop: int,
) -> NDArray[np.float32]:
    """Output samples ``start:stop`` of a signal of `length` samples, whose ends are reflected.

    `read(a, b)` gives its samples ``a:b``, shape (channels, b - a).
    """
    resample_poly = import_in_turn("scipy.signal").resample_poly
    up, down = ratio.numerator, ratio.denominator
    margin = _CROSSINGS * max(up, down) // up + 2
    first = (start * down // up - margin) // down * down
    last = stop * down // up + margin
    low, high = min(max(first, 0), length - 1), min(last, length)
    padding = ((0, 0), (low - first, last - high))
    block = np.pad(read(low, high).astype(np.float64), padding, "reflect", reflect_type="odd")
    skip = start - first * up // down
    out = resample_poly(block, up, down, axis=1, window=_taps(up, down))
    return out[:, skip : skip + stop - start].astype(np.float32)
