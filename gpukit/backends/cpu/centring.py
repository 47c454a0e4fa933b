"""Distances as inner products of centred vectors, and those vectors rounded to integers.

Under either metric, a distance (its square, if Euclidean) is ``h(p) - p' · w'(q) - b(q)``. Here p'
is the frame less the references' mean, and w' is log q, or 2q, less its mean. Uncentred, what all
frames share would use up the digits that tell neighbours apart.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.simd import AVX2, F, aligned, bits, from_bits, log2
from gpukit.backends.jit import inlined, kernel
from gpukit.backends.protocol import Metric, Rows

# References' rows as words, and each one's (scale, bias).
Words = tuple[NDArray[np.int32], Rows]

# Any centre gives the same distances, so a sample's mean will do.
_SAMPLE = 1024
# The type that frames are ranked in. int8 would move one planted frame in forty to another region.
INTEGERS = AVX2
WORD: type[np.number] = np.int16 if INTEGERS else np.float32
FEATURES_A_WORD = 2 if INTEGERS else 1
# Rows are padded to a multiple of this many features: whole cache lines of either type.
LINE = 32
# The product of two int16 rows of this length fits in an int32.
LONGEST_ROUNDED = 46_300.0


@dataclass(frozen=True)
class Centre:
    """`terms` (3, n_features): the mean of q, the mean of log q, and each feature's balance.

    p' is multiplied by the balance and w' divided by it, which evens out their rounding errors.
    """

    terms: Rows
    kl: bool

    @classmethod
    def of(cls, references: Rows, metric: Metric) -> "Centre":
        sample = references[:: -(-len(references) // _SAMPLE)]
        mean = sample.mean(axis=0, dtype=np.float64)
        terms = [mean, np.zeros_like(mean), np.ones_like(mean)]
        if metric == "kl":
            logs = np.log2(sample)
            spreads = logs.std(axis=0) + 0.01, sample.std(axis=0) + 0.01 * mean + 0.01 / len(mean)
            terms[1:] = logs.mean(axis=0, dtype=np.float64), np.sqrt(spreads[0] / spreads[1])
        return cls(np.array(terms, np.float32), metric == "kl")

    def frames(self, frames: Rows, out: Rows | None = None) -> tuple[Rows, Rows]:
        """p' and h(p). Spare rows and columns of `out` are left as they are."""
        out = np.empty(frames.shape, np.float32) if out is None else out
        constants = np.empty(len(frames), np.float32)
        _centre_frames(frames, self.terms, self.kl, out, constants)
        return out, constants

    def references(self, references: Rows, out: Rows | None = None) -> tuple[Rows, Rows]:
        """w' and b(q)."""
        out = np.empty(references.shape, np.float32) if out is None else out
        biases = np.empty(len(references), np.float32)
        _centre_references(references, self.terms, self.kl, out, biases)
        return out, biases


def rounded(weights: Rows, biases: Rows) -> Words:
    """`weights`, whose width is whole lines, as `WORD`."""
    terms = np.column_stack([np.ones_like(biases), biases])
    if not INTEGERS:
        return weights.view(np.int32), terms
    out = aligned(weights.shape, WORD, zeros=False)
    _round(weights, out, terms)
    return out.view(np.int32), terms


@kernel
def _centre_frames(frames: Rows, terms: Rows, kl: bool, out: Rows, constants: Rows) -> None:
    mean, mean_log, balance = terms[0], terms[1], terms[2]
    for i in range(len(frames)):
        frame, centred, total = frames[i], out[i], 0.0
        for f in range(len(frame)):
            centred[f] = (frame[f] - mean[f]) * balance[f]
        if kl:
            for f in range(len(frame)):
                total += frame[f] * (log2(frame[f]) - mean_log[f])
        else:
            for f in range(len(frame)):
                total += centred[f] * centred[f]
        constants[i] = total


@kernel
def _centre_references(references: Rows, terms: Rows, kl: bool, out: Rows, biases: Rows) -> None:
    mean, mean_log, balance = terms[0], terms[1], terms[2]
    for j in range(len(references)):
        reference, centred, total = references[j], out[j], 0.0
        if kl:
            for f in range(len(reference)):
                weight = log2(reference[f]) - mean_log[f]
                centred[f] = weight / balance[f]
                total += mean[f] * weight
        else:
            for f in range(len(reference)):
                offset = reference[f] - mean[f]
                centred[f] = F(2) * offset
                total -= offset * offset
        biases[j] = total


@inlined
def round_row(row: Rows, out: NDArray[np.number]) -> float:
    """`row` as `WORD`, into the start of `out`. Returns the unit."""
    if not INTEGERS:
        for f in range(len(row)):
            out[f] = row[f]
        return 1.0
    peak, squares = np.int32(0), 0.0
    for f in range(len(row)):
        peak = max(peak, np.int32(bits(row[f]) & 0x7FFFFFFF))
        squares += np.float64(row[f]) * row[f]
    # Rounding lengthens a row by half the root of its size, at most.
    longest = LONGEST_ROUNDED - 1 - np.sqrt(len(row)) / 2
    scale = max(from_bits(peak) / 32767.0, np.sqrt(squares) / longest, 1e-30)
    inverse = F(1 / scale)
    for f in range(len(row)):
        out[f] = np.int32(np.rint(row[f] * inverse))
    return scale


@kernel
def _round(rows: Rows, out: NDArray[np.number], terms: Rows) -> None:
    for i in range(len(rows)):
        terms[i, 0] = round_row(rows[i], out[i])
