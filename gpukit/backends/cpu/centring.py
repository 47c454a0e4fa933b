"""Distances as inner products of centred vectors, and those vectors rounded to integers.

Under either metric, a distance (its square, if Euclidean) is ``h(p) - p' · w'(q) - b(q)``. Here p'
is the frame less the references' mean, and w' is log q, or 2q, less its mean. Uncentred, what all
frames share would use up the digits that tell neighbours apart.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.simd import AVX2, F, aligned, bits, from_bits, log2, transpose16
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
    Features that come as channels by `n_bands` leave as bands by channels, and so are the terms.
    """

    terms: Rows
    kl: bool
    n_bands: int = 1

    @classmethod
    def of(cls, references: Rows, metric: Metric, n_bands: int = 1) -> "Centre":
        sample = sample_of(references)
        mean = sample.mean(axis=0, dtype=np.float64)
        terms = [mean, np.zeros_like(mean), np.ones_like(mean)]
        if metric == "kl":
            logs = np.log2(sample)
            spreads = logs.std(axis=0) + 0.01, sample.std(axis=0) + 0.01 * mean + 0.01 / len(mean)
            terms[1:] = logs.mean(axis=0, dtype=np.float64), np.sqrt(spreads[0] / spreads[1])
        by_band = np.array(terms, np.float32).reshape(3, -1, n_bands).transpose(0, 2, 1)
        return cls(np.ascontiguousarray(by_band).reshape(3, -1), metric == "kl", n_bands)

    def frames(self, frames: Rows, out: Rows | None = None) -> tuple[Rows, Rows]:
        """p' and h(p). Spare rows and columns of `out` are left as they are."""
        out = np.empty(frames.shape, np.float32) if out is None else out
        constants = np.empty(len(frames), np.float32)
        _centre_frames(frames, self.n_bands, self.terms, self.kl, out, constants)
        return out[: len(frames)], constants

    def references(self, references: Rows, out: Rows | None = None) -> tuple[Rows, Rows]:
        """w' and b(q)."""
        out = np.empty(references.shape, np.float32) if out is None else out
        biases = np.empty(len(references), np.float32)
        _centre_references(references, self.n_bands, self.terms, self.kl, out, biases)
        return out, biases


def sample_of(references: Rows) -> Rows:
    """The rows that a `Centre` is taken from."""
    return references[:: -(-len(references) // _SAMPLE)]


def words_for(weights: Rows) -> Words:
    """Room for `weights`, whose width is whole lines, as `WORD`. `round_into` fills it."""
    words = aligned(weights.shape, WORD, zeros=False) if INTEGERS else weights
    return words.view(np.int32), np.ones((len(weights), 2), F)


def round_into(out: Words, rows: slice, weights: Rows, biases: Rows) -> None:
    """The `weights` and `biases` of some `rows`."""
    words, terms = out[0][rows], out[1][rows]
    terms[:, 1] = biases
    if INTEGERS:
        _round(weights, words.view(WORD), terms)


def rounded(weights: Rows, biases: Rows) -> Words:
    """All of them at once."""
    round_into(out := words_for(weights), slice(None), weights, biases)
    return out


@kernel
def _by_band(row: Rows, n_bands: int, out: Rows) -> Rows:
    """From (channel, band) to (band, channel). The last block of each axis steps back to fit."""
    n_channels = len(row) // n_bands
    if n_bands < 16 or n_channels < 16:
        for band in range(n_bands):
            for channel in range(n_channels):
                out[np.uintp(band * n_channels + channel)] = row[np.uintp(channel * n_bands + band)]
        return out
    for channels in range(0, n_channels, 16):
        for bands in range(0, n_bands, 16):
            channel, band = min(channels, n_channels - 16), min(bands, n_bands - 16)
            source, target = channel * n_bands + band, band * n_channels + channel
            transpose16(row, source, n_bands, out, target, n_channels)
    return out


@kernel
def _centre_frames(
    frames: Rows, n_bands: int, terms: Rows, kl: bool, out: Rows, constants: Rows
) -> None:
    mean, mean_log, balance = terms[0], terms[1], terms[2]
    room = np.empty(frames.shape[1], F)
    for i in range(len(frames)):
        frame, centred, total = _by_band(frames[i], n_bands, room), out[i], 0.0
        for f in range(len(frame)):
            centred[f] = (frame[f] - mean[f]) * balance[f]
        if kl:
            for f in range(len(frame)):
                frame[f] *= log2(frame[f]) - mean_log[f]
        else:
            for f in range(len(frame)):
                frame[f] = centred[f] * centred[f]
        for f in range(len(frame)):
            total += frame[f]
        constants[i] = total


@kernel
def _centre_references(
    references: Rows, n_bands: int, terms: Rows, kl: bool, out: Rows, biases: Rows
) -> None:
    mean, mean_log = terms[0], terms[1]
    room, inverse = np.empty(len(mean), F), np.empty(len(mean), F)
    for f in range(len(mean)):
        inverse[f] = F(1) / terms[2, f]
    for j in range(len(references)):
        reference, centred, total = _by_band(references[j], n_bands, room), out[j], 0.0
        if kl:
            for f in range(len(reference)):
                weight = log2(reference[f]) - mean_log[f]
                centred[f], reference[f] = weight * inverse[f], mean[f] * weight
        else:
            for f in range(len(reference)):
                offset = reference[f] - mean[f]
                centred[f], reference[f] = F(2) * offset, -offset * offset
        # Apart, since float64 would halve the lanes of the loops above.
        for f in range(len(reference)):
            total += reference[f]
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
