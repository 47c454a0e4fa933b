"""Mu-band power from autoregressive spectra (Newman 2016, §3.3.2)."""

import numpy as np
from numpy.typing import ArrayLike

from gpukit.errors import InputError
from gpukit.networks.checks import Floats, floats
from gpukit.signal.trials import require_band

MU = (8.0, 12.0)
WINDOW_S = 0.5
_GRID_HZ = 0.5


def burg(windows: Floats, order: int) -> tuple[Floats, Floats]:
    """Coefficients (..., order) and noise variance (...) of `windows` (..., samples), all at once.

    Each loses its mean first. The variance is the mean squared forward and backward residual.
    """
    forward = backward = windows - windows.mean(axis=-1, keepdims=True)
    coefficients = np.zeros((*windows.shape[:-1], 0))
    for _ in range(order):
        forward, backward = forward[..., 1:], backward[..., :-1]
        energy = np.vecdot(forward, forward) + np.vecdot(backward, backward)
        k = (2 * np.vecdot(forward, backward) / energy.clip(1e-300))[..., None]
        forward, backward = forward - k * backward, backward - k * forward
        coefficients = np.concatenate([coefficients - k * coefficients[..., ::-1], k], axis=-1)
    return coefficients, (forward**2 + backward**2).mean(axis=-1) / 2


def mean_decibels(
    coefficients: Floats, variance: Floats, sfreq: float, band: tuple[float, float] = MU
) -> Floats:
    """A model's spectrum in dB, averaged over `band` on a 0.5 Hz grid that includes its ends."""
    hz = np.linspace(band[0], band[1], max(round((band[1] - band[0]) / _GRID_HZ), 1) + 1)
    waves = np.exp(-2j * np.pi * np.outer(np.arange(1, coefficients.shape[-1] + 1), hz) / sfreq)
    with np.errstate(divide="ignore"):
        gain = -20 * np.log10(np.abs(1 - coefficients @ waves)).mean(axis=-1)
        return 10 * np.log10(variance) + gain


def mu_power(
    signal: ArrayLike,
    sfreq: float,
    band: tuple[float, float] = MU,
    *,
    window: float = WINDOW_S,
    order: int = 15,
) -> Floats:
    """Power in a band, from autoregressive spectra fitted by Burg's method.

    Parameters
    ----------
    signal : array (..., channels, samples)
        In any unit, such as microvolts.
    sfreq : float
        The sample rate in Hz.
    band : (low, high)
        In Hz, below ``sfreq / 2``.
    window : float
        In seconds. Windows lie end to end.
    order : int
        The model's lags, in samples.

    Returns
    -------
    float64 (..., windows, channels)
        In dB. A window that is flat or holds a NaN gives NaN.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=250)
    >>> power = gpukit.decoding.mu_power([noise, 10 * noise], 250)
    >>> (power[:, 1] - power[:, 0]).round().tolist()
    [20.0, 20.0]
    """
    samples = floats(signal, "signal", "...", "channels", "samples", gaps=True)
    band, width = require_band(band, sfreq), round(window * sfreq)
    if not 0 < order < width - 1 < samples.shape[-1]:
        raise InputError(
            f"A window of {width} samples must be longer than the order, {order}, and no longer "
            f"than the signal, {samples.shape[-1]}."
        )
    count = samples.shape[-1] // width
    windows = samples[..., : count * width].reshape(*samples.shape[:-1], count, width)
    power = mean_decibels(*burg(windows, order), sfreq, band)
    return np.where(np.isfinite(power) & (np.ptp(windows, axis=-1) > 0), power, np.nan).mT
