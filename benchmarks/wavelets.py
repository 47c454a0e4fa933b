"""Morlet amplitudes at the thesis shape: gpukit against fCWT, ssqueezepy and MNE.

All do one job: from a float32 signal to a new array of its amplitudes, right at every sample. A
peer has one process a core, its own array layout, FFT plans made beforehand, short margins, and the
best of several piece lengths. gpukit is timed through its public function. fCWT needs FFTW
(Debian: libfftw3-single3).
"""

import contextlib
import multiprocessing
import os
import tempfile
from collections.abc import Callable
from functools import partial
from threading import Barrier

import numpy as np
from commands import best_seconds
from numpy.typing import NDArray

import gpukit
from gpukit.backends import Bank
from gpukit.backends.reference import Reference
from gpukit.backends.threads import cores, one_blas_thread
from gpukit.signal import default_freqs

SFREQ, CHANNELS, SAMPLES = 500.0, 104, 59_000
FREQS = np.array(default_freqs(SFREQ))
BANK = Bank(SFREQ, tuple(FREQS))
# The margin is four scales of the slowest band.
PIECES, MARGIN = (2**14, 2**15, 2**16), 1600

Array = NDArray[np.float32]
# From one channel's piece to its complex bands, (bands, samples), highest first.
Transform = Callable[[Array], NDArray[np.complexfloating]]


def _fcwt(n: int) -> Transform:
    import fcwt

    # It names a band by the peak of its gain, and a wavelet by ω₀ / 2π.
    wavelet, (low, high) = fcwt.Morlet(5 / (2 * np.pi)), 5 / (2 * np.pi * BANK.scales[[0, -1]])
    scales = fcwt.Scales(wavelet, fcwt.FCWT_LOGSCALES, int(SFREQ), low, high, len(FREQS))
    engine = fcwt.FCWT(wavelet, 1, True, False)
    engine.create_FFT_optimization_plan(n, "FFTW_MEASURE")
    waves = np.zeros((len(FREQS), n), np.complex64)

    # The engine does not keep its wavelet alive.
    def transform(piece: Array, wavelet: object = wavelet) -> NDArray[np.complex64]:
        engine.cwt(piece, scales, waves)
        return waves

    return transform


def _ssqueezepy(n: int) -> Transform:
    os.environ["SSQ_PARALLEL"] = "0"
    from ssqueezepy import Wavelet, cwt

    wavelet = Wavelet(("morlet", {"mu": 5, "dtype": "float32"}), N=n)
    scales = (BANK.scales[::-1] * SFREQ).copy()
    return lambda piece: cwt(piece, wavelet, scales, padtype=None, cache_wavelet=True)[0]


def _mne(n: int) -> Transform:
    from mne.time_frequency import morlet
    from mne.time_frequency.tfr import cwt

    scales = BANK.scales[::-1]
    wavelets = morlet(SFREQ, 5 / (2 * np.pi * scales), n_cycles=5, zero_mean=False)
    return lambda piece: cwt(piece[None], wavelets)[0]


PEERS = {"fCWT": _fcwt, "ssqueezepy": _ssqueezepy, "MNE": _mne}


def _signal(channels: int) -> Array:
    return np.random.default_rng(0).standard_normal((channels, SAMPLES), np.float32)


def _error(signal: Array, amplitudes: Array, rescale: bool) -> float:
    """The largest error, over each band's peak, in the bands up to half of Nyquist."""
    middle = np.arange(3000, signal.shape[1] - 3000)
    bands = FREQS <= SFREQ / 4
    truth = Reference().transform(signal[-1:], BANK, 0, signal.shape[1]).at(middle)[:, 0, bands]
    found = amplitudes[bands][:, middle].T.astype(np.float64)
    if rescale:
        found *= (truth * found).sum(axis=0) / (found * found).sum(axis=0)
    return float((np.abs(found - truth) / truth.max(axis=0)).max())


def _amplitudes(signal: Array, transform: Transform, n: int) -> Array:
    """(channels, bands, samples), from overlapping pieces of `n` samples."""
    out = np.empty((len(signal), len(FREQS), SAMPLES), np.float32)
    padded, hop = np.pad(signal, [(0, 0), (MARGIN, n)], "reflect"), n - 2 * MARGIN
    for row, bands in zip(padded, out, strict=True):
        for start in range(0, SAMPLES, hop):
            target = bands[:, start : start + hop]
            np.abs(transform(row[start : start + n])[:, MARGIN:][:, : target.shape[1]], out=target)
    return out


def _work(name: str, barrier: Barrier) -> list[tuple[float, float]]:
    """One core's share of the channels, at each piece length: seconds, and the error."""
    # fCWT writes its plans into the working directory, and talks about it.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    signal, results = _signal(-(-CHANNELS // cores())), []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), one_blas_thread():
        for n in PIECES:
            transform = PEERS[name](n)
            error = _error(signal, _amplitudes(signal[-1:], transform, n)[0, ::-1], rescale=True)
            barrier.wait()
            work = partial(_amplitudes, signal, transform, n)
            results.append((best_seconds(work, 1 if name == "MNE" else 5), error))
    return results


def measure() -> dict[str, dict[str, float]]:
    """For gpukit and each peer: frames a second on all cores, and the error."""
    signal = _signal(CHANNELS)
    error = _error(signal, gpukit.morlet_amplitudes(signal, SFREQ, FREQS)[:, -1].T, rescale=False)
    # As many tries as a peer has, over its piece lengths.
    seconds = best_seconds(lambda: gpukit.morlet_amplitudes(signal, SFREQ, FREQS), 5 * len(PIECES))
    results = {"gpukit": {"rate": SAMPLES / seconds, "error": error}}
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, context.Pool(cores()) as pool:
        for name in PEERS:
            jobs = [(name, manager.Barrier(cores()))] * cores()
            seconds, error = min(map(tuple, np.max(pool.starmap(_work, jobs, 1), axis=0)))
            results[name] = {"rate": SAMPLES / seconds, "error": error}
    return results


if __name__ == "__main__":
    for tool, figures in measure().items():
        print(f"{tool:12}{figures['rate']:10,.0f} frames a second, error {figures['error']:.1e}")
