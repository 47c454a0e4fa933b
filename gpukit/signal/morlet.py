"""Morlet amplitudes of an array."""

import numpy as np
from numpy.typing import ArrayLike

from gpukit.backends import Array, Bank, Exchange
from gpukit.backends.threads import in_parallel, slices
from gpukit.errors import InputError

# A piece is this many margins long: more wastes cache, and fewer wastes work on the margins.
_PIECE_MARGINS = 8


def morlet_amplitudes(
    signal: Array, sfreq: float, freqs: ArrayLike, *, backend: str = "auto"
) -> Array:
    """The modulus of the Morlet transform (ω₀ = 5) at every sample, with no filters.

    A cosine of amplitude A at a band's frequency reads A. The signal's ends are reflected, and
    every band rolls off from 0.9 of the Nyquist frequency.

    Parameters
    ----------
    signal : array (n_channels, n_samples)
        A NumPy or CuPy array, or a torch tensor. The result is of the same kind.
    sfreq : float
        The sample rate in Hz.
    freqs : array (n_freqs,)
        The bands' frequencies in Hz, up to ``sfreq / 2``.
    backend : {"auto", "cpu", "cuda", "torch"}
        "auto" computes where `signal` is.

    Returns
    -------
    float32 (n_samples, n_channels, n_freqs)
        In the signal's unit.

    Examples
    --------
    >>> signal = 50 * np.cos(2 * np.pi * 10 * np.arange(500) / 250)
    >>> gpukit.morlet_amplitudes(signal[None], 250, [10, 40])[250].round().tolist()
    [[50.0, 0.0]]
    """
    try:
        listed = freqs.tolist() if hasattr(freqs, "tolist") else freqs
        bands, rate = tuple(map(float, np.atleast_1d(listed).tolist())), float(sfreq)
    except (TypeError, ValueError) as error:
        raise InputError(f"`sfreq` must be a number and `freqs` a list of Hz: {error}.") from error
    bank = Bank(rate, bands)
    exchange = Exchange(signal, backend)
    samples = exchange.take(signal, "signal")
    if len(samples.shape) != 2 or 0 in samples.shape:
        raise InputError(f"`signal` must be (channels, samples); got {tuple(samples.shape)}.")
    n_channels, n_samples = samples.shape
    device = exchange.backend
    amplitudes = device.empty((n_samples, n_channels, len(bands)))

    def fill(piece: slice) -> None:
        transform = device.transform(samples, bank, piece.start, piece.stop)
        transform.at(np.arange(piece.start, piece.stop), out=amplitudes[piece])

    threads = device.caller_threads()
    rounds = -(-n_samples // (threads * _PIECE_MARGINS * bank.margin))
    size = max(-(-n_samples // (threads * rounds)), bank.margin)
    in_parallel(fill, slices(n_samples, size), threads)
    return exchange.give(amplitudes)
