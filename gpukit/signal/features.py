"""The bands, filters and rate that define a frame."""

import math
from dataclasses import dataclass

import numpy as np

from gpukit.backends import Bank
from gpukit.errors import InputError

_HIGHEST_BAND_HZ = 250.0
_HIGHEST_FRAME_RATE = 1000.0
_MOST_BANDS = 1000


@dataclass(frozen=True)
class Features:
    """Morlet bands at `freqs` Hz, after a high-pass and a notch at `line_freq` (0 for none)."""

    freqs: tuple[float, ...]
    line_freq: float = 0.0

    def __post_init__(self) -> None:
        # Plain numbers, so that what is read from JSON equals what was written.
        object.__setattr__(self, "freqs", tuple(float(freq) for freq in self.freqs))
        object.__setattr__(self, "line_freq", float(self.line_freq))

    def bank(self, sfreq: float) -> Bank:
        """The filters for a signal at `sfreq` Hz, which must cover the bands."""
        return Bank(float(sfreq), self.freqs, highpass=True, line_freq=self.line_freq)


def default_freqs(
    sfreq: float, low: float = 1.0, high: float | None = None, n: int = 25
) -> tuple[float, ...]:
    """`n` geometric bands from `low` to `high` Hz: by default, 250 Hz or Nyquist if lower."""
    top = min(_HIGHEST_BAND_HZ, sfreq / 2) if high is None else high
    if not 1 <= n <= _MOST_BANDS or n != int(n):
        raise InputError(f"The number of bands must be a whole number, 1 to {_MOST_BANDS}: {n}.")
    if not (0 < low < top < math.inf or (0 < low == top and n == 1)):
        raise InputError(
            f"The bands must rise from a positive frequency; got {low:g} to {top:g} Hz "
            f"for a signal sampled at {sfreq:g} Hz. Set them with --freqs LOW HIGH N."
        )
    return tuple(np.geomspace(low, top, int(n)).tolist())


def frame_step(sfreq: float, rate: float | None = None) -> int:
    """Samples from one frame to the next, for the rate nearest to `rate` frames a second.

    By default every sample is a frame, or every n-th, to stay between 500 and 1,000 a second.
    """
    if rate is None:
        return max(math.ceil(sfreq / _HIGHEST_FRAME_RATE - 1e-9), 1)
    if not 0 < rate < math.inf:
        raise InputError(f"The frame rate must be a positive number of Hz; got {rate}.")
    return max(round(sfreq / rate), 1)
