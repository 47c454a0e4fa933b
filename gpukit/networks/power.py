"""Multitaper or Welch band power in sliding windows (Newman 2016, §3.4, §5.3.3)."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray
from scipy import signal as dsp

from gpukit.backends.threads import slices
from gpukit.errors import InputError
from gpukit.networks.checks import Floats, floats, one_of
from gpukit.signal.trials import require_band

HIGH_GAMMA = (70.0, 120.0)
ESTIMATORS = ("multitaper", "welch")
_WINDOW_S, _STEP_S = 0.128, 0.016
_HALF_BANDWIDTH, _TAPERS = 2.0, 3
_FEWEST_SAMPLES = 8
# The thesis cuts at 16 Hz for a band from 70 Hz. Slow waves would leak in through the side lobes.
_CUT_OVER_LOW = 16 / 70
_NOTCH_WIDTH_HZ = 2.0
_BATCH_VALUES = 2**18


@dataclass(frozen=True)
class Band:
    """Power from `low` to `high` Hz, in windows of `width` samples that start every `hop`."""

    sfreq: float
    low: float
    high: float
    width: int
    hop: int
    line_freq: float = 0.0
    estimator: str = "multitaper"

    @classmethod
    def of(
        cls,
        sfreq: float,
        band: tuple[float, float] = HIGH_GAMMA,
        window: float | None = None,
        step: float | None = None,
        line_freq: float = 0.0,
        estimator: str = "multitaper",
    ) -> "Band":
        """From seconds. The window is 128 ms, or 4 over the band's width if that is longer."""
        one_of(estimator, "The estimator", ESTIMATORS)
        low, high = require_band(band, sfreq)
        window = max(_WINDOW_S, 2 * _HALF_BANDWIDTH / (high - low)) if window is None else window
        step = _STEP_S if step is None else step
        if not (0 < window <= 60 and 0 < step <= 3600):
            raise InputError(
                "The window and the step are positive numbers of seconds, at most 60 and 3,600; "
                f"got {window:g} and {step:g}."
            )
        if not (line_freq == 0 or 3 <= line_freq < math.inf):
            raise InputError(f"The mains frequency is 3 Hz or more, or 0; got {line_freq:g}.")
        width, hop = round(window * sfreq), max(round(step * sfreq), 1)
        made = cls(sfreq, low, high, width, hop, line_freq, estimator)
        if made.width < _FEWEST_SAMPLES or not len(made._bins):
            raise InputError(
                f"A window of {window:g} s is too short for {low:g} to {high:g} Hz at {sfreq:g} "
                f"Hz. Try {max(2 * _HALF_BANDWIDTH / (high - low), _FEWEST_SAMPLES / sfreq):.3g} s."
            )
        return made

    @property
    def window(self) -> float:
        return self.width / self.sfreq

    @property
    def step(self) -> float:
        return self.hop / self.sfreq

    def n_steps(self, n_samples: int) -> int:
        return max((n_samples - self.width) // self.hop + 1, 0)

    def n_samples(self, n_steps: int) -> int:
        return (n_steps - 1) * self.hop + self.width

    @cached_property
    def sections(self) -> Floats:
        """A causal high-pass, and a notch at each harmonic of the mains that the tapers can see."""
        parts = [dsp.butter(4, _CUT_OVER_LOW * self.low, "high", fs=self.sfreq, output="sos")]
        if self.line_freq:
            reach = 2 * _HALF_BANDWIDTH / self.window
            top = min(self.high + reach, self.sfreq / 2 - _NOTCH_WIDTH_HZ)
            for hum in np.arange(self.line_freq, top, self.line_freq):
                if hum >= self.low - reach:
                    parts.append(np.hstack(dsp.iirnotch(hum, hum / _NOTCH_WIDTH_HZ, self.sfreq)))
        return np.vstack(parts)

    @cached_property
    def settling(self) -> int:
        """Steps after which the filters have forgotten all but 1e-7 of how they started."""
        slowest = max(np.abs(np.roots(section[3:])).max() for section in self.sections)
        return math.ceil(math.log(1e-7) / math.log(slowest) / self.hop)

    @property
    def _length(self) -> int:
        """Of what is transformed: the window, or one of Welch's segments."""
        return self.width // 2 if self.estimator == "welch" else self.width

    @property
    def _bins(self) -> NDArray[np.intp]:
        hz = np.fft.rfftfreq(self._length, 1 / self.sfreq)
        return np.flatnonzero((hz >= self.low) & (hz <= self.high))

    @property
    def basis_bytes(self) -> int:
        """The most memory that making the tapered waves takes."""
        return 16 * self.width * len(self._bins) * (1 + 3 * _TAPERS)

    @cached_property
    def _basis(self) -> Floats:
        """Columns whose squared products with a window sum to its power in the band.

        The band holds a few of the Fourier bins, so this product is cheaper than an FFT.
        """
        n, welch = self._length, self.estimator == "welch"
        if welch:
            # Hann segments of half a window, which overlap by half.
            starts, hann = range(0, self.width - n + 1, n - n // 2), dsp.get_window("hann", n)
            tapers, ratios = hann[None] / np.sqrt(len(starts) * hann @ hann), np.ones(1)
        else:
            tapers, ratios = dsp.windows.dpss(
                n, _HALF_BANDWIDTH, _TAPERS, sym=False, norm=2, return_ratios=True
            )
        sides = np.where(2 * self._bins == n, 1, 2)
        waves = np.exp(2j * np.pi * np.outer(np.arange(n), self._bins) / n)
        tapered = (tapers.T * np.sqrt(ratios / ratios.sum()))[:, :, None] * waves[:, None]
        basis = np.ascontiguousarray(tapered * np.sqrt(sides / n))
        columns = basis.reshape(n, -1).view(np.float64)
        columns = columns - columns.mean(axis=0)
        if welch:
            return np.hstack(
                [np.pad(columns, [(at, self.width - n - at), (0, 0)]) for at in starts]
            )
        return columns

    def touched(self, mask: NDArray[np.bool_], width: int | None = None) -> NDArray[np.bool_]:
        """Which windows (steps, channels) hold any of `mask` (channels, time)."""
        width = width or self.width
        if mask.shape[1] < width:
            return np.zeros((0, len(mask)), bool)
        return np.transpose(sliding_window_view(mask, width, axis=1)[:, :: self.hop].any(axis=2))

    def power(self, samples: Floats) -> Floats:
        """(steps, channels) in the square of the unit of `samples` (channels, time). No filter."""
        out = np.empty((self.n_steps(samples.shape[1]), len(samples)))
        if len(out):
            windows = sliding_window_view(samples, self.width, axis=1)[:, :: self.hop]
            for part in slices(len(out), max(_BATCH_VALUES // (len(samples) * self.width), 1)):
                products = windows[:, part].reshape(-1, self.width) @ self._basis
                out[part] = np.einsum("ij,ij->i", products, products).reshape(len(samples), -1).T
        return out


class PowerStream:
    """The logarithm of a band's power, from samples that arrive in blocks of any size."""

    def __init__(self, band: Band, n_channels: int) -> None:
        self._band = band
        self._state = np.zeros((len(band.sections), n_channels, 2))
        # Each channel's first and latest finite sample.
        self._offset, self._held = np.full((2, n_channels), np.nan)
        self._raw = self._filtered = np.empty((n_channels, 0))
        self._skip = 0

    def push(self, block: Floats) -> Floats:
        """(steps, channels) for the windows that `block` (channels, samples) completes.

        A window that holds a NaN, or one value throughout, gives NaN.
        """
        band = self._band
        if not block.shape[1]:
            return np.empty((0, len(block)))
        filtered, self._state = dsp.sosfilt(band.sections, self._level(block), zi=self._state)
        raw = np.hstack([self._raw, block[:, self._skip :]])
        filtered = np.hstack([self._filtered, filtered[:, self._skip :]])
        with np.errstate(divide="ignore"):
            values = np.log(band.power(filtered))
        flat = ~band.touched(raw[:, 1:] != raw[:, :-1], band.width - 1)
        values[band.touched(~np.isfinite(raw)) | flat | np.isinf(values)] = np.nan
        used = len(values) * band.hop
        self._skip = max(self._skip - block.shape[1], used - raw.shape[1], 0)
        self._raw, self._filtered = raw[:, used:].copy(), filtered[:, used:].copy()
        return values

    def _level(self, block: Floats) -> Floats:
        """`block` less each channel's first sample, and held over gaps: no jump rings a filter."""
        finite, rows = np.isfinite(block), np.arange(len(block))
        new = np.isnan(self._offset) & finite.any(axis=1)
        self._offset[new] = block[rows, finite.argmax(axis=1)][new]
        if not finite.all():
            latest = np.maximum.accumulate(np.where(finite, np.arange(block.shape[1]), -1), axis=1)
            block = np.where(latest < 0, self._held[:, None], block[rows[:, None], latest])
        self._held = block[:, -1].astype(np.float64)
        level = block - self._offset[:, None]
        return level if finite.all() else np.nan_to_num(level)


def band_power(
    signal: ArrayLike,
    sfreq: float,
    band: tuple[float, float] = HIGH_GAMMA,
    *,
    window: float | None = None,
    step: float | None = None,
    line_freq: float = 0.0,
    estimator: str = "multitaper",
) -> Floats:
    """The natural logarithm of power in a band, after causal filters.

    Parameters
    ----------
    signal : array (..., channels, samples)
        In any unit, such as microvolts.
    sfreq : float
        The sample rate in Hz.
    band : (low, high)
        In Hz, below ``sfreq / 2``.
    window, step : float, optional
        In seconds, and rounded to samples: 128 ms (longer for a narrow band) and 16 ms. Window
        ``t`` starts ``t`` steps after the first sample.
    line_freq : float
        The mains frequency to notch in Hz, or 0.
    estimator : {"multitaper", "welch"}
        Three tapers; or Hann segments of half a window, which overlap by half.

    Returns
    -------
    float64 (..., steps, channels)
        The logarithm of the signal's unit squared. NaN where a window is flat or holds a NaN.

    Examples
    --------
    >>> signal = np.random.default_rng(0).normal(size=(3, 1000))
    >>> gpukit.networks.band_power(signal, 500, (70, 120)).shape
    (118, 3)
    """
    samples = floats(signal, "signal", "...", "channels", "samples", gaps=True)
    settings = Band.of(sfreq, band, window, step, line_freq, estimator)
    if samples.shape[-1] < settings.width or not samples.size:
        raise InputError(
            f"A signal of shape {samples.shape} does not fill a window of {settings.width} "
            "samples. Time is the last axis."
        )
    rows = samples.reshape(-1, samples.shape[-1])
    values = PowerStream(settings, len(rows)).push(rows)
    return np.moveaxis(values.reshape(-1, *samples.shape[:-1]), 0, -2)


def spectral_change(
    before: Floats, during: Floats, sfreq: float, width: int
) -> tuple[Floats, Floats, Floats]:
    """Hz, seconds, and the spectrograms of `during` (..., samples) in dB over `before`'s mean."""
    spectra = []
    for part in (before, during):
        hz, times, power = dsp.spectrogram(part, sfreq, "hann", width, width * 7 // 8)
        spectra.append(10 * np.log10(power.clip(1e-30)))
    return hz, times, spectra[1] - spectra[0].mean(axis=-1, keepdims=True)


@dataclass(frozen=True)
class Moments:
    """Counts, sums and sums of squares that skip NaN. Those of several parts add up."""

    count: NDArray[np.integer] = field(default_factory=lambda: np.array(0))
    total: Floats = field(default_factory=lambda: np.zeros(()))
    squares: Floats = field(default_factory=lambda: np.zeros(()))

    @classmethod
    def of(cls, values: Floats) -> "Moments":
        """Over the first axis."""
        present = ~np.isnan(values)
        kept = values if present.all() else np.where(present, values, 0)
        return cls(present.sum(axis=0), kept.sum(axis=0), np.einsum("i...,i...->...", kept, kept))

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            self.count + other.count, self.total + other.total, self.squares + other.squares
        )

    @property
    def mean(self) -> Floats:
        return self.total / np.where(self.count > 0, self.count, np.nan)

    @property
    def sd(self) -> Floats:
        return np.sqrt(np.maximum(self.squares / np.maximum(self.count, 1) - self.mean**2, 0))

    def z(self, values: Floats) -> Floats:
        """`values` in standard deviations from the mean. What never varied is only centred."""
        sd = self.sd
        return (values - self.mean) / np.where(sd > 0, sd, 1)


def zscore(values: ArrayLike, baseline: ArrayLike | None = None) -> Floats:
    """Each channel in standard deviations from its baseline's mean.

    Parameters
    ----------
    values : array (..., channels)
        Such as `band_power` gives.
    baseline : array (..., channels), optional
        Pooled over its leading axes, skipping NaN. By default, all of `values`.

    Returns
    -------
    float64 (..., channels)
        A channel that never varied in the baseline is only centred.

    Examples
    --------
    >>> gpukit.networks.zscore([[5.0]], baseline=[[1.0], [3.0]]).tolist()
    [[3.0]]
    """
    values = floats(values, "values", "...", "channels", gaps=True)
    base = values if baseline is None else floats(baseline, "baseline", "...", "n", gaps=True)
    if base.shape[-1] != values.shape[-1] or not base.size:
        raise InputError(f"A baseline of shape {base.shape} does not suit {values.shape}.")
    return Moments.of(base.reshape(-1, base.shape[-1])).z(values)
