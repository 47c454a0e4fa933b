"""Intervals and tests for transitions, by resampling long blocks of the sequence (Künsch 1989).

Neighbouring pairs of frames are far from independent, so counts alone overstate what is known.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.dynamics.sequences import LabelSequences, chunks_of, sequences_of
from gpukit.dynamics.transitions import LagCounter, count_pairs, moduli, normalise

Floats = NDArray[np.float64]

BLOCKS = 30
# Student's 97.5 % point for so many blocks, times √(30 / 29) for the bootstrap's bias.
STANDARD_ERRORS = 2.08
_SHIFTS = 19
_MULTIPLES = np.array([2, 4, 8])
_DRAWS = 199
# An eigenproblem's cost rises with the cube of its size, so large maps get fewer resamples.
_EIGEN_BUDGET, _FEWEST_DRAWS = 100 * 60**3, 20


def block_counts(
    states: LabelSequences, lags: ArrayLike, n_states: int | None = None
) -> NDArray[np.int64]:
    """`LagCounter.counts` for each of `BLOCKS` equal blocks, (blocks, n_lags, K, K).

    `states` is as in `transition_matrix`. A pair belongs to the block in which it ends.
    """
    sequences, highest = sequences_of(states)
    counter = LagCounter(n_states or highest, lags)
    ends = np.arange(1, BLOCKS + 1) * sum(map(len, sequences)) // BLOCKS
    counts, done = np.zeros((BLOCKS, *counter.counts.shape), np.int64), 0
    for labels, numbers in chunks_of(sequences):
        cuts = (ends - done).clip(0, len(labels))
        for block in np.flatnonzero(np.diff(cuts, prepend=0)):
            own = slice(cuts[block - 1] if block else 0, cuts[block])
            counter.add(labels[own], numbers[own])
            counts[block] += counter.counts
            counter.counts[:] = 0
        done += len(labels)
    return counts


def resampled(
    counts: NDArray[np.int64], draws: int, seed: int | Sequence[int] = 0
) -> Iterator[Floats]:
    """Totals of `counts` over its first axis, each of blocks drawn with replacement."""
    n, blocks = len(counts), counts.astype(np.float64)
    for weights in np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), draws):
        yield np.tensordot(weights, blocks, 1)


def connected(counts: NDArray[np.number]) -> NDArray[np.intp]:
    """The rows of the largest set of states that all lead to each other."""
    from scipy.sparse.csgraph import connected_components

    member = connected_components(counts > 0, connection="strong")[1]
    weight = np.bincount(member, counts.sum(axis=1)) / (counts.sum() + 1)
    return np.flatnonzero(member == (np.bincount(member) + weight).argmax())


def implied_timescales(counts: NDArray[np.number], lag: int, count: int = 5) -> Floats:
    """−lag / ln|λ| for eigenvalues 2 on, in steps, from the `counts` (K, K) at `lag`.

    Only the `connected` states take part: one that is never left would have no end to its time
    scale. NaN beyond their number.
    """
    inside = connected(counts)
    values = moduli(normalise(counts[np.ix_(inside, inside)]), count + 1)[1:]
    with np.errstate(divide="ignore"):
        return lag / np.abs(np.log(np.minimum(values, 1)))


class Spectra(TypedDict):
    """Eigenvalues 2 to 6 against the lag: their moduli, a 95 % interval, and their time scales.

    All are (n_lags, 5) but `floor`, which is what |λ₂| reaches by chance in a sample of this size.
    """

    lags: NDArray[np.int64]
    values: Floats
    low: Floats
    high: Floats
    timescales: Floats
    floor: float


def spectra(sequences: Sequence[NDArray[np.uint16]], n_states: int, seed: int = 0) -> Spectra:
    """At three lags a decade up to half a block: blocks would not be independent beyond that."""
    longest = max(sum(map(len, sequences)) // (2 * BLOCKS), 1)
    per_decade = 3 if n_states <= 200 else 1
    spaced = np.geomspace(1, longest, round(per_decade * np.log10(longest)) + 1)
    lags = np.unique(spaced.round().astype(np.int64))
    counts = block_counts(sequences, lags, n_states)
    used = counts.any(axis=(0, 2, 3))
    lags, counts = lags[used], counts[:, used]

    def curves(totals: NDArray[np.number]) -> Floats:
        return np.reshape([moduli(matrix)[1:] for matrix in normalise(totals)], (-1, 5))

    draws = int(np.clip(_EIGEN_BUDGET // n_states**3, _FEWEST_DRAWS, 100))
    values, others = curves(counts.sum(axis=0)), list(map(curves, resampled(counts, draws, seed)))
    # Noise only raises a modulus, so resamples lie too high: their spread is used, not their place.
    margin = STANDARD_ERRORS * np.std(others, axis=0, ddof=1)
    scales = [implied_timescales(*pair) for pair in zip(counts.sum(axis=0), lags, strict=True)]
    low, high = (values - margin).clip(0), (values + margin).clip(max=1)
    floor = sampling_floor(np.concatenate(sequences), n_states, seed)
    times = np.reshape(scales, (-1, 5))
    return Spectra(lags=lags, values=values, low=low, high=high, timescales=times, floor=floor)


def sampling_floor(labels: NDArray[np.uint16], n_states: int, seed: int = 0) -> float:
    """The largest |λ₂| between `labels` and 19 copies, each turned by a tenth to nine tenths.

    The copies keep every visit, and so the true number of independent pairs. A sequence with no
    memory at some lag exceeds this there one time in twenty.
    """
    n, found = len(labels), []
    for shift in np.random.default_rng(seed).integers(n // 10, n - n // 10, _SHIFTS):
        counts = count_pairs(labels[: n - shift], labels[shift:], n_states)
        counts += count_pairs(labels[n - shift :], labels[:shift], n_states)
        found.append(moduli(normalise(counts), 2)[1])
    return float(np.max(found))


@dataclass(frozen=True)
class MarkovTest:
    """`error` is the mean total variation between rows of T(kτ) and of T(τ)^k, at the worst k."""

    error: float
    p: float


def chapman_kolmogorov(states: LabelSequences, lag: int = 1, seed: int = 0) -> MarkovTest | None:
    """Test that T(k `lag`) is T(`lag`)^k for k = 2, 4 and 8. None if the data is too short."""
    sequences, _ = sequences_of(states)
    if sum(map(len, sequences)) < BLOCKS * _MULTIPLES[-1] * lag:
        return None
    counts = block_counts(sequences, lag * np.r_[1, _MULTIPLES])
    total = counts.sum(axis=0)
    if not total[-1].any():
        return None
    weights = (total.sum(axis=2) / total.sum(axis=(1, 2))[:, None])[1:, :, None]

    def departure(totals: NDArray[np.number]) -> Floats:
        step, *later = normalise(totals)
        return np.array(later) - [np.linalg.matrix_power(step, k) for k in _MULTIPLES]

    seen = departure(total)
    noise = [(weights * (departure(c) - seen) ** 2).sum() for c in resampled(counts, _DRAWS, seed)]
    beyond = np.count_nonzero(np.array(noise) >= (weights * seen**2).sum() - 1e-20)
    error = (weights * np.abs(seen)).sum(axis=(1, 2)).max() / 2
    return MarkovTest(float(error), (beyond + 1) / (_DRAWS + 1))
