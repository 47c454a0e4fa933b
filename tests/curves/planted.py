"""Channels of equal power, whose grouping changes."""

import numpy as np

CHANNELS = np.arange(24)
GROUPINGS = np.stack([CHANNELS % 3, CHANNELS // 8, CHANNELS // 2 % 3])


def grouped(states, samples, seed=0):
    """For each of `states` (from 0), three fresh white prototypes in its grouping, plus noise."""
    rng = np.random.default_rng(seed)
    signal = np.hstack([rng.normal(size=(3, samples))[GROUPINGS[state]] for state in states])
    return signal + rng.normal(0, 0.3, signal.shape)
