"""A quick look at samples that clears most channels of being absent, flat or clipped."""

import math

import numpy as np
from numpy.typing import NDArray

_SHORTEST_S = 0.1
# At low rates, a healthy signal can repeat a digital value for a tenth of a second.
_SHORTEST_SAMPLES = 5
#: Microvolts. No amplifier gives a volt.
ABSURD = 1e6


def shortest_run(sfreq: float) -> int:
    """The fewest equal samples in a row that are a fault."""
    return max(math.ceil(_SHORTEST_S * sfreq - 1e-9), _SHORTEST_SAMPLES)


def maybe_constant(samples: NDArray[np.float32], sfreq: float) -> NDArray[np.bool_]:
    """Which rows of `samples` may hold the `shortest_run`: it covers four consecutive probes."""
    probes = samples[:, :: shortest_run(sfreq) // 4]
    same = probes[:, 1:] == probes[:, :-1]
    return np.any(same[:, 2:] & same[:, 1:-1] & same[:, :-2], axis=1)


def wild(samples: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Which rows of `samples` hold NaN, which fails both comparisons, or an `ABSURD` value."""
    return ~((samples.max(axis=1, initial=0) < ABSURD) & (samples.min(axis=1, initial=0) > -ABSURD))


def suspects_of_block(samples: NDArray[np.float32], sfreq: float) -> NDArray[np.bool_]:
    """The channels of a block that may have a fault, or half of a run that crosses its edge."""
    half = shortest_run(sfreq) // 2
    head, tail = samples[:, :half] == samples[:, :1], samples[:, -half:] == samples[:, -1:]
    return maybe_constant(samples, sfreq) | wild(samples) | head.all(axis=1) | tail.all(axis=1)
