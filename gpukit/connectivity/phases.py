"""The phase locking value over trials."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from gpukit.backends import Array, Backend, Exchange
from gpukit.backends.jit import kernel
from gpukit.backends.threads import cores, in_parallel, one_blas_thread, slices
from gpukit.errors import InputError
from gpukit.signal.trials import require_band

MODES = ("hilbert", "morlet")
_CYCLES = 7

Floats = NDArray[np.floating]
Complex = NDArray[np.complexfloating]


def phase_locking(
    trials: Array,
    sfreq: float,
    band: Sequence[float],
    *,
    mode: str = "hilbert",
    backend: str = "auto",
) -> Array:
    """How steady each pair's phase difference is over trials, at every sample: from 0 to 1.

    Independent channels give a mean square of 1 / n_trials, so compare equal numbers of trials.
    The filters need room: give longer trials than you will look at.

    Parameters
    ----------
    trials : (n_trials, n_channels, n_samples)
        A NumPy or CuPy array, or a torch tensor. The result is of the same kind.
    sfreq : float
        The sample rate in Hz.
    band : (low, high)
        In Hz, below ``sfreq / 2``.
    mode : "hilbert" or "morlet"
        The phases after one zero-phase band-pass; or the mean of the values for Morlet wavelets of
        7 cycles, 1 Hz apart.
    backend : "auto", "cpu", "cuda" or "torch"
        Where the products are taken, if a device would be quicker than the host's cores. The
        filters run on the host.

    Returns
    -------
    array (n_samples, n_channels, n_channels)
        Symmetric, with ones on the diagonal. It is float32 if `trials` is, and else float64.

    Examples
    --------
    >>> trials = np.random.default_rng(0).normal(size=(30, 3, 200))
    >>> trials[:, 1] = -trials[:, 0]  # Always half a cycle apart.
    >>> (gpukit.phase_locking(trials, 250, (30, 45))[100, 0] > 0.9).tolist()
    [True, True, False]
    """
    if mode not in MODES:
        raise InputError(f"`mode` must be 'hilbert' or 'morlet'; got {mode!r}.")
    try:
        rate = float(sfreq)
    except (TypeError, ValueError):
        raise InputError(f"`sfreq` must be a number of Hz; got {sfreq!r}.") from None
    edges, exchange = require_band(band, rate), Exchange(trials, backend)
    data = _checked(exchange.on_host(trials, "trials"))
    n_trials, n_channels, n_samples = data.shape
    everything = [np.arange(n_trials)], np.arange(n_samples)
    values = locking(data, rate, edges, mode, *everything, exchange.backend, cores())[0]
    return exchange.give(_matrices(values, n_channels))


def _checked(data: NDArray[np.number]) -> Floats:
    if data.ndim != 3 or data.shape[1] < 1 or data.shape[2] < 2:
        raise InputError(f"`trials` must be (trials, channels, samples); got {data.shape}.")
    if len(data) < 2:
        raise InputError(f"Too few trials: phase locking needs 2 or more; got {len(data)}.")
    trials: Floats = np.asarray(data, "f4" if data.dtype == np.float32 else "f8")
    low, high = trials.min(axis=2), trials.max(axis=2)
    for wrong, cause in (
        (~(np.isfinite(low) & np.isfinite(high)), "holds NaN or infinity"),
        (low == high, "is flat, and so has no phase,"),
    ):
        if wrong.any():
            trial, channel = np.argwhere(wrong)[0]
            raise InputError(
                f"Channel {channel} {cause} in {wrong[:, channel].sum()} of {len(data)} trials, "
                f"first in trial {trial} (counting from 0). Leave out that channel or those trials."
            )
    return trials


def settling(sfreq: float, band: tuple[float, float], mode: str) -> float:
    """Seconds of signal that the phase at a sample depends on, on each side."""
    if mode == "morlet":
        return 5 * _CYCLES / (2 * np.pi * band[0])
    return len(_band_pass(sfreq, *band)) / 2 / sfreq + 2 / band[0]


def locking(
    trials: Floats,
    sfreq: float,
    band: tuple[float, float],
    mode: str,
    groups: Sequence[NDArray[np.integer]],
    columns: NDArray[np.integer],
    backend: Backend,
    threads: int = 1,
) -> Floats:
    """The values over each of `groups` of the trials, at the samples `columns`.

    Returns (n_groups, n_columns, n_pairs), with the pairs in the order of `triu_indices`.
    """
    n_trials, n_channels, _ = trials.shape
    values = np.zeros((len(groups), len(columns), n_channels * (n_channels - 1) // 2), trials.dtype)
    # Real parts above imaginary ones, so that one symmetric product gives all four sums.
    phasors = np.empty((len(columns), 2 * n_channels, n_trials), trials.dtype)
    backend = backend.for_products(2 * n_channels, n_trials, trials.dtype, values.shape[2])
    each = 2 * n_channels * (2 * n_channels + n_trials)
    pieces = slices(len(columns), max(backend.product_batch // each, 1))

    def fill(analytic: Callable[[int], Complex], channel: int) -> None:
        _unit_phasors(analytic(channel), columns, channel, phasors)

    def add(piece: slice) -> None:
        for sums, group in zip(values, groups, strict=True):
            rows = phasors[piece] if len(group) == n_trials else phasors[piece].take(group, axis=2)
            backend.add_moduli(rows, sums[piece])

    n_bands = 0
    with one_blas_thread():
        for analytic in (_morlet if mode == "morlet" else _hilbert)(trials, sfreq, band):
            in_parallel(partial(fill, analytic), range(n_channels), threads)
            in_parallel(add, pieces, threads)
            n_bands += 1
    values /= np.array([n_bands * len(group) for group in groups])[:, None, None]
    return np.minimum(values, 1, out=values)


@lru_cache(8)
def _band_pass(sfreq: float, low: float, high: float) -> Floats:
    from mne.filter import create_filter

    return create_filter(None, sfreq, low, high, verbose="error")


def _hilbert(
    trials: Floats, sfreq: float, band: tuple[float, float]
) -> Iterator[Callable[[int], Complex]]:
    """MNE's `filter_data` and then SciPy's `hilbert`, on all trials of a channel at once."""
    taps, n = _band_pass(sfreq, *band), trials.shape[2]
    pad = min(len(taps) // 2, n - 1)
    first = pad + len(taps) // 2
    size = fft.next_fast_len(max(first + n, len(taps)), real=True)
    gain = fft.rfft(taps.astype(trials.dtype), size)

    def analytic(channel: int) -> Complex:
        rows = np.pad(trials[:, channel], [(0, 0), (pad, pad)], "reflect", reflect_type="odd")
        spectra = fft.rfft(fft.irfft(fft.rfft(rows, size) * gain, size)[:, first : first + n])
        spectra[:, 1 : (n + 1) // 2] *= 2
        return fft.ifft(spectra, n)

    yield analytic


def _morlet(
    trials: Floats, sfreq: float, band: tuple[float, float]
) -> Iterator[Callable[[int], Complex]]:
    """MNE's wavelet transform, with zeros beyond the ends: one function a frequency."""
    from mne.time_frequency import morlet

    wavelets = morlet(sfreq, np.arange(band[0], band[1] + 1e-9), _CYCLES, zero_mean=True)
    n = trials.shape[2]
    size = fft.next_fast_len(n + min(len(wavelets[0]) // 2, n), True)
    spectra = fft.fft(trials.transpose(1, 0, 2), size)

    def analytic(gain: Complex, channel: int) -> Complex:
        return fft.ifft(spectra[channel] * gain, norm="forward", overwrite_x=True)

    for wavelet in wavelets:
        middle, centred = len(wavelet) // 2, np.zeros(size, spectra.dtype)
        reach = min(middle, n - 1)
        centred[np.arange(-reach, reach + 1)] = wavelet[middle - reach : middle + reach + 1]
        yield partial(analytic, fft.fft(centred, norm="forward"))


@kernel
def _unit_phasors(
    analytic: Complex, columns: NDArray[np.integer], channel: int, out: Floats
) -> None:
    for at in range(len(columns)):
        real, imaginary = out[at, channel], out[at, len(out[0]) // 2 + channel]
        for trial in range(len(analytic)):
            value = analytic[trial, columns[at]]
            real[trial], imaginary[trial] = value.real, value.imag
        for trial in range(len(analytic)):
            # In float64, a magnetometer's teslas do not underflow when they are squared.
            x, y = np.float64(real[trial]), np.float64(imaginary[trial])
            scale = 1 / np.sqrt(x * x + y * y + 1e-300)
            real[trial], imaginary[trial] = x * scale, y * scale


def _matrices(values: Floats, n_channels: int) -> Floats:
    first, second = np.triu_indices(n_channels, 1)
    pair = np.full((n_channels, n_channels), len(first))
    pair[first, second] = pair[second, first] = np.arange(len(first))
    return np.pad(values, [(0, 0), (0, 1)], constant_values=1).take(pair, axis=1)
