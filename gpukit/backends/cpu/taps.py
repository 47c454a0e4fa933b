"""The Morlet bank as short filters in time.

Octave e holds the signal at one row for each 2**e half-samples. A band works in the last octave
that holds all of it. In octaves 0 and 1, which have a row at every sample, it is one symmetric
filter. Below them its Gaussian is split into two, in cascade. The first, with the carrier, gives
the band, shifted down to zero frequency, at nodes a few rows apart. The second is real and ten
nodes long, and gives any sample from the nodes about it. In the slow octaves a node at every row
costs little, and so close together a cubic B-spline of four nodes serves as the second Gaussian.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.bank import GAIN, OMEGA0, Bank

# The second Gaussian's length and width, in nodes, and the least width of the two together. With
# these, what is cut off and what aliases are each about 1e-5.
NODE_TAPS = 10
_NODE_WIDTH = 1.08
_LEAST_WIDTH = 1.75
SPLINE_TAPS = 4
_SPLINE_WIDTH = math.sqrt(1 / 3)
_FIRST_SPLINE_OCTAVE = 4
# The shift is a whole number of turns in this many nodes, so that a short table holds it.
TURN = 32
# A band's gain is under 2e-5 beyond 1.9 times its frequency, so this rate holds all of it.
_RATE_OVER_FREQ = 4.2
# A spline aliases more than a Gaussian does.
_SPLINE_RATE_OVER_FREQ = 5.5
_REACH_WIDTHS = 4.5
HALVING_REACH = 19

# The columns of `Taps.bands`.
OCTAVE, STRIDE, COUNT, FIRST, SECOND, NODES = range(6)


@dataclass(frozen=True)
class Taps:
    """Filters come in pairs, with their taps interleaved: two sums share each load of a row.

    Attributes
    ----------
    bands : (n_freqs, 6)
        The octave, the rows from node to node, the first filter's length, where in `values` the
        first (length, 2) and the second (half-samples between nodes, nodes) start, and nodes. The
        first runs from its middle, and the shift's (TURN, 2) cosines and sines follow it. A band
        of one filter has a stride of 0.
    halving : (length, 2)
        Two consecutive rows of the octave below.
    """

    bands: NDArray[np.int64]
    values: NDArray[np.float32]
    halving: NDArray[np.float32]


@lru_cache(maxsize=8)
def taps_of(bank: Bank) -> Taps:
    bands, tables, start = [], [], 0
    for freq, scale in zip(bank.freqs, bank.scales, strict=True):
        octave = math.floor(math.log2(2 * bank.sfreq / (_SPLINE_RATE_OVER_FREQ * freq)))
        if not (spline := octave >= _FIRST_SPLINE_OCTAVE):
            octave = max(math.floor(math.log2(2 * bank.sfreq / (_RATE_OVER_FREQ * freq))), 0)
        width = scale * 2 * bank.sfreq / 2**octave
        stride = 1 if spline else int(width / _LEAST_WIDTH) if octave > 1 else 0
        first, second = _cascade(width, stride, 2**octave, spline) if stride else _whole(width)
        count, nodes = len(first) // 2 - TURN * bool(stride), second.shape[-1]
        bands.append((octave, stride, count, start, start + first.size, nodes))
        tables += [first.ravel(), second.ravel()]
        start += first.size + second.size
    return Taps(np.array(bands), np.concatenate(tables), _halving())


def _whole(width: float) -> list[NDArray[np.float32]]:
    """The later half of a wavelet whose scale is `width` rows, and no second filter."""
    lags = np.arange(math.ceil(_REACH_WIDTHS * width - 0.5) + 1)
    taps = GAIN * _gaussian(lags, width) * np.exp(1j * OMEGA0 / width * lags)
    # The middle row is its own mirror image, and so comes twice.
    taps[0] /= 2
    return [taps.astype(np.complex64).view(np.float32), np.empty(0, np.float32)]


def _cascade(width: float, stride: int, phases: int, spline: bool) -> list[NDArray[np.float32]]:
    """The two filters of a wavelet whose scale is `width` rows."""
    second_width = (_SPLINE_WIDTH if spline else _NODE_WIDTH) * stride
    first_width = math.sqrt(width**2 - second_width**2)
    shift = 2 * math.pi / (TURN * stride) * round(OMEGA0 / width * TURN * stride / (2 * math.pi))
    # Two Gaussians about `carrier` and `shift` multiply to one about the wavelet's own frequency.
    carrier = (OMEGA0 * width - shift * second_width**2) / first_width**2
    gain = GAIN * math.exp(((carrier - shift) * first_width * second_width / width) ** 2 / 2)

    lags = np.arange(math.ceil(_REACH_WIDTHS * first_width - 0.5) + 1)
    half = gain * _gaussian(lags, first_width) * np.exp(-1j * carrier * lags)
    half[0] /= 2
    first = np.concatenate([half, np.exp(-1j * shift * stride * np.arange(TURN))])
    between = np.arange(stride * phases)[:, None] / (stride * phases)
    nodes = SPLINE_TAPS if spline else NODE_TAPS
    x = np.abs(between + nodes // 2 - 1 - np.arange(nodes))
    second = ((2 - x) ** 3 - 4 * (1 - x).clip(0) ** 3) / 6 if spline else _gaussian(x, _NODE_WIDTH)
    return [first.astype(np.complex64).view(np.float32), second.astype(np.float32)]


def _gaussian(x: NDArray[np.number], width: float) -> NDArray[np.float64]:
    return np.exp(-0.5 * (x / width) ** 2) / (width * math.sqrt(2 * math.pi))


def _halving() -> NDArray[np.float32]:
    """A half-band filter. It need not be sharp, since no wavelet has much gain near its edge."""
    lags = np.arange(-HALVING_REACH, HALVING_REACH + 1)
    taps = np.sinc(lags / 2) / 2 * np.kaiser(len(lags), 10)
    return np.stack([np.pad(taps, (0, 2)), np.pad(taps, (2, 0))], axis=1).astype(np.float32)
