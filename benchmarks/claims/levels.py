"""Coarse amplitudes whose truth is known: with distinct states, and with only their likeness.

Each function takes a random generator, and gives what is added to the noise, (cells, channels,
bands). Even seeds last 20 minutes and odd ones 5 hours.
"""

from collections.abc import Callable

import numpy as np
from scipy import signal

from gpukit.states import Coarse

CELLS, CHANNELS, BANDS, FILES = 2400, 6, 8, 6
SHAPE = CELLS, CHANNELS, BANDS
_NOISE = 0.25
_PROGRESS = np.linspace(0, 1, CELLS)

Maker = Callable[[np.random.Generator], np.ndarray]


def recording(make: Maker, seed: int) -> tuple[Coarse, np.ndarray]:
    """The coarse amplitudes, and each cell's file. Only `files` makes more than one."""
    rng, cell_s = np.random.default_rng(seed), (0.5, 7.5)[seed % 2]
    added = make(rng)
    # Wavelets make neighbouring bands alike, and brief cells too.
    white = rng.standard_normal((CELLS, CHANNELS, BANDS + 1))
    noise = _NOISE * (white[..., 1:] + white[..., :-1]) / 2**0.5
    noise = signal.lfilter([1], [1, -0.3 * (cell_s < 1)], noise, axis=0)
    levels = (3 + noise + added).astype(np.float32)
    file = np.arange(CELLS) * FILES // CELLS * (make is files)
    return Coarse(levels, (np.arange(CELLS) + 0.5) * cell_s, cell_s), file


def patterns(rng, count: int, size: float = 0.25) -> np.ndarray:
    return size * rng.standard_normal((count, CHANNELS, BANDS))


def slow(rng, memory: float, count: int, n: int = CELLS) -> np.ndarray:
    """(n, count) of Gaussian processes with unit variance, which forget in `memory` cells."""
    keep = np.exp(-1 / memory)
    pushes = rng.standard_normal((n, count)) * np.sqrt(1 - keep**2)
    pushes[0] = rng.standard_normal(count)
    return signal.lfilter([1], [1, -keep], pushes, axis=0)


def chain(rng, count: int, visit: float, n: int = CELLS, regular: float = 1) -> np.ndarray:
    """States from 0. Visits have a gamma distribution: at shape `regular` 1 the chain is Markov."""
    lengths = rng.gamma(regular, visit / regular, int(4 * n / visit) + 20)
    order = np.cumsum(rng.integers(1, count, len(lengths))) % count
    return order[np.searchsorted(np.cumsum(lengths), np.arange(n) + rng.uniform(0, visit))]


def _mixed(courses: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    return np.tensordot(courses, shapes, 1)


def noise(rng):
    """With a few loud pops on one channel."""
    added = np.zeros(SHAPE)
    for cell in rng.integers(CELLS, size=rng.integers(12)):
        added[cell : cell + 3, 0] += np.linspace(3, 1, BANDS)
    return added


def gain_ramp(rng):
    return np.log1p(rng.uniform(0.2, 1) * _PROGRESS)[:, None, None] + np.zeros(SHAPE)


def gain_steps(rng):
    """The gain of some or all channels goes up and down, by 20 to 100 %, up to 20 times."""
    raised = np.searchsorted(np.sort(rng.random(rng.integers(1, 21))), _PROGRESS) % 2
    channels = np.arange(CHANNELS) < rng.integers(2, CHANNELS + 1)
    return np.outer(raised, channels * np.log1p(rng.uniform(0.2, 1)))[..., None] + np.zeros(SHAPE)


def drift(rng):
    """A random walk of the spectra's shape."""
    walk = np.cumsum(rng.standard_normal((CELLS, 3)), axis=0) / CELLS**0.5
    return _mixed(walk, patterns(rng, 3, 0.5))


def lasting_steps(rng):
    """The spectra change for good, a few times, with no new file: as from one day to the next."""
    count = rng.integers(1, 7)
    return patterns(rng, count + 1)[np.searchsorted(np.sort(rng.random(count)), _PROGRESS)]


def files(rng):
    """Files take turns between two references, and each wanders a little."""
    file = np.arange(CELLS) * FILES // CELLS
    return patterns(rng, 2)[file % 2] + _mixed(slow(rng, 60, 1), patterns(rng, 1, 0.1))


def continuum(rng):
    count = rng.integers(1, 4)
    return _mixed(slow(rng, rng.uniform(20, 200), count), patterns(rng, count))


def skewed_continuum(rng):
    """A rhythm that waxes and wanes above a floor."""
    height = np.log1p(np.exp(2 * slow(rng, rng.uniform(20, 200), 1))) / 2
    return _mixed(height, np.abs(patterns(rng, 1, 0.5)))


def cycle(rng):
    """A smooth cycle, whose pace wavers."""
    pace = (1 + 0.3 * slow(rng, 200, 1)[:, 0]) / rng.uniform(100, 500)
    phase = 2 * np.pi * np.cumsum(pace)
    return _mixed(np.c_[np.cos(phase), np.sin(phase)], patterns(rng, 2))


def _members(rng, regular: float = 1) -> np.ndarray:
    """Each cell's share of two to six states, which change within cells as well as between them."""
    count = rng.integers(2, 7)
    fine = chain(rng, count, 4 * rng.uniform(16, 60), 4 * CELLS, regular)
    return np.eye(count)[fine].reshape(CELLS, 4, count).mean(axis=1)


def truth(seed: int) -> np.ndarray:
    """Each cell's state in the `recording` of `states`, with or without drift."""
    return _members(np.random.default_rng(seed)).argmax(axis=1)


def states(rng, regular: float = 1, size: float = 0.25):
    members = _members(rng, regular)
    return _mixed(members, patterns(rng, members.shape[1], size))


def faint_states(rng):
    return states(rng, size=0.12)


def regular_states(rng):
    return states(rng, regular=6)


def states_in_drift(rng):
    return states(rng) + gain_ramp(rng) + drift(rng) / 3


def gradual_states(rng):
    """Long visits, with changes that take several cells."""
    count, window = rng.integers(2, 6), np.hanning(9)[:, None]
    members = np.eye(count)[chain(rng, count, 100, regular=3)]
    return _mixed(signal.convolve(members, window / window.sum(), "same"), patterns(rng, count))
