"""Whether features follow a target, beyond what two slow series share by chance."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import detrend

from gpukit.networks.checks import Floats, p_value

BLOCKS = 20
_FLIPS, _RESAMPLES = 9999, 999


@dataclass(frozen=True)
class Following:
    """Within 20 blocks of time, each less its own straight line. Every array is (d,).

    Attributes
    ----------
    r, low, high
        Between the target and its held-out estimate, with a 95 % bootstrap interval over blocks.
    p
        That the features covary with the target alike in different blocks, against the target
        turned over in random blocks. It is corrected for the d targets.
    fast
        The share of the target's variance that lies within the blocks.
    """

    r: Floats
    low: Floats
    high: Floats
    p: Floats
    fast: Floats


def following(features: Floats, target: Floats, estimates: Floats, seed: int = 0) -> Following:
    """For `features` (steps, n), and a `target` and its `estimates` (steps, d).

    The test is of a linear regression, which stands in for the filter: its held-out covariance has
    a closed form, so no flip needs a new fit.
    """
    rng, n, d = np.random.default_rng(seed), features.shape[1], target.shape[1]
    gram, cross, sums = np.zeros((n, n)), np.empty((BLOCKS, n, d)), np.empty((BLOCKS, 3, d))
    for at, rows in enumerate(np.array_split(np.arange(len(target)), BLOCKS)):
        y, x, guess = (detrend(one[rows], axis=0) for one in (features, target, estimates))
        gram += y.T @ y
        cross[at], sums[at] = y.T @ x, np.sum([x * guess, x * x, guess * guess], axis=1)
    weighed = np.linalg.pinv(gram, 1e-10, hermitian=True) @ cross
    signs = np.vstack([np.ones(BLOCKS), rng.choice([-1.0, 1.0], (_FLIPS, BLOCKS))])
    agreement = np.einsum("anj,bnj->jab", cross, weighed)
    scores = ((signs @ agreement) * signs).sum(axis=2)
    p = p_value((scores[:, 1:] >= scores[:, :1] * (1 - 1e-9)).sum(axis=1), _FLIPS)

    counts = np.vstack(
        [np.ones(BLOCKS), rng.multinomial(BLOCKS, [1 / BLOCKS] * BLOCKS, _RESAMPLES)]
    )
    both, own, other = np.einsum("kb,bij->ikj", counts, sums)
    r = both / np.sqrt(own * other).clip(1e-300)
    low, high = np.quantile(r, [0.025, 0.975], axis=0)
    fast = own[0] / (len(target) * target.var(axis=0))
    return Following(r[0], low, high, np.minimum(d * p, 1), fast)
