"""Coarse amplitudes with planted states, made without a signal."""

import numpy as np

from gpukit.states import Coarse

CELL_S = 0.5


def planted(n_states, seconds=900, channels=12, bands=6, dwell_s=10, seed=0):
    """Levels, and each cell's state from 1. The states' spectra do not depend on `seed`."""
    anatomy, rng = np.random.default_rng(99), np.random.default_rng(seed)
    n = round(seconds / CELL_S)
    usual = np.linspace(3.5, 1, bands) + anatomy.normal(0, 0.3, (channels, 1))
    spectra = np.tile(usual, (n_states, 1, 1))
    for state in range(n_states):
        spectra[state, anatomy.choice(channels, channels // 3, replace=False), state % bands] += 1
    lengths = np.ceil(rng.gamma(4, dwell_s / 4 / CELL_S, n)).astype(int)
    visited = np.cumsum(rng.integers(1, max(n_states, 2), n)) % n_states
    truth = np.repeat(visited, lengths)[:n]
    return (spectra[truth] + rng.normal(0, 0.25, (n, channels, bands))).astype("f4"), truth + 1


def coarse_of(levels, hum=None):
    return Coarse(levels, (np.arange(len(levels)) + 0.5) * CELL_S, CELL_S, hum)


def cells(start, stop=None):
    return slice(round(start / CELL_S), stop and round(stop / CELL_S))
