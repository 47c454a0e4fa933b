"""The cleaning filters and the Morlet wavelets, as gains at each frequency."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError

OMEGA0 = 5.0
_PEAK = (OMEGA0 + math.sqrt(2 + OMEGA0**2)) / 2
# Twice the Gaussian's reciprocal at the nominal frequency, so that a cosine reads its amplitude.
GAIN = 2 * math.exp((_PEAK - OMEGA0) ** 2 / 2)
# A Gaussian notch 1 Hz wide at half depth: 31 dB down at 0.1 Hz, and 0.2 % at 1.5 Hz.
_NOTCH_SIGMA_HZ = 1 / math.sqrt(8 * math.log(2))
_ROLL_OFF = 0.9
# A window's level at each end is the mean of this many samples. One sample's noise would tilt the
# line between them, and even the 1e-5 that a wavelet passes of that shows in a quiet band.
END_SAMPLES = 32


@dataclass(frozen=True)
class Bank:
    """Morlet wavelets at `freqs` Hz, for a signal sampled at `sfreq` Hz.

    With `highpass`, the gain falls from 1 at the lowest band to 0 at half of it. `line_freq` and
    its harmonics are notched; 0 means none. All filters have zero phase.
    """

    sfreq: float
    freqs: tuple[float, ...]
    highpass: bool = False
    line_freq: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.sfreq < math.inf:
            raise InputError(f"The sample rate must be a positive number of Hz; got {self.sfreq}.")
        if not self.freqs or not all(0 < freq < math.inf for freq in self.freqs):
            raise InputError(f"The bands must be positive frequencies in Hz; got {self.freqs}.")
        if max(self.freqs) > self.sfreq / 2 * (1 + 1e-6):
            raise InputError(
                f"A band at {max(self.freqs):g} Hz lies above the Nyquist frequency, "
                f"{self.sfreq / 2:g} Hz, of a signal sampled at {self.sfreq:g} Hz."
            )
        if self.sfreq / min(self.freqs) > 1e6:
            raise InputError(
                f"A band at {min(self.freqs):g} Hz is too slow for {self.sfreq:g} Hz: "
                "a cycle may last a million samples at most."
            )
        if not (self.line_freq == 0 or 3 <= self.line_freq < math.inf):
            raise InputError(
                f"The mains frequency must be 3 Hz or more, or 0 for none; got {self.line_freq}."
            )

    @property
    def scales(self) -> NDArray[np.float64]:
        """Each wavelet's scale in seconds, which is its envelope's standard deviation."""
        return _PEAK / (2 * np.pi * np.array(self.freqs))

    @property
    def margin(self) -> int:
        """Samples on each side beyond which the signal moves an amplitude by under about 1e-4."""
        # A raised cosine's kernel decays as the cube of time, far more slowly than a wavelet.
        cycles = 12 if self.highpass else 5
        seconds = max(cycles / min(self.freqs), 2.5 if self.line_freq else 0.0)
        return max(math.ceil(seconds * self.sfreq), 512)

    def roll_off(self, hz: NDArray[np.floating]) -> NDArray[np.float64]:
        """The gain at `hz` ≥ 0 that takes every band to zero at Nyquist."""
        return _rise((1 - hz / (self.sfreq / 2)) / (1 - _ROLL_OFF))

    def cleaning(self, hz: NDArray[np.floating]) -> NDArray[np.float64]:
        """The gain of the high-pass and the notches at `hz` ≥ 0."""
        gain = (hz > 0).astype(np.float64)
        if self.highpass:
            gain *= _rise(2 * hz / min(self.freqs) - 1)
        if self.line_freq:
            harmonic = np.maximum(np.round(hz / self.line_freq), 1) * self.line_freq
            gain *= -np.expm1(-0.5 * ((hz - harmonic) / _NOTCH_SIGMA_HZ) ** 2)
        return gain

    def gains(self, hz: NDArray[np.floating]) -> NDArray[np.float64]:
        """Each band's whole gain at `hz` ≥ 0, (n_freqs, len(hz)). Below zero it is zero."""
        detuning = 2 * np.pi * self.scales[:, None] * hz - OMEGA0
        return GAIN * np.exp(-0.5 * detuning**2) * self.cleaning(hz) * self.roll_off(hz)

    def window(self, n_samples: int, start: int, stop: int, step: int = 1) -> NDArray[np.int64]:
        """The samples to transform for amplitudes from `start` to `stop`.

        Entry `margin` is `start`. The ends of the signal are reflected, as often as it takes. The
        length is quick for an FFT, and a multiple of `step`.
        """
        from scipy.fft import next_fast_len

        length = step * next_fast_len(-(-(stop - start + 2 * self.margin) // step), real=True)
        return reflect(np.arange(length) + (start - self.margin), n_samples)


def reflect(positions: NDArray[np.int64], n: int | NDArray[np.int64]) -> NDArray[np.int64]:
    """Fold `positions` into ``range(n)``, as mirrors on the first and last would."""
    period = np.maximum(2 * (n - 1), 1)
    folded = positions % period
    return np.minimum(folded, period - folded)


def _rise(x: NDArray[np.floating]) -> NDArray[np.float64]:
    """A raised cosine, from 0 at x = 0 to 1 at x = 1."""
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2
