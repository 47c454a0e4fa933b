"""32 consecutive frames, with each band at its own rate, ready for `tiles.some_products`.

Over so short a time a slow band's amplitude is a polynomial of low degree, and a product is linear
in it. So the features, slowest first, fall into four parts. The first three are given by their 4, 8
and 16 leading polynomials, and the last by all 32 frames. Each block measures what that would leave
out, and puts the borders where it is negligible: frames with nothing in common keep all their rows.

For example, take 104 channels by 25 bands at 500 frames a second. The 32 frames last 64 ms, over
which a 2 Hz amplitude is all but a cubic. Its 32 values x are then ``BASIS[:4].T @ c``, with
``c = BASIS[:4] @ x``. A reference's weight w for that feature adds w x to the 32 products, which is
``BASIS[:4].T @ (w c)``: 4 multiplications in place of 32, and the way back through `BASIS` is paid
once for all such features. Were the four parts equally wide, a product would cost (4 + 8 + 16 + 32)
/ 4 = 15 multiplications a feature for the whole block.

`pack_frames` goes through these steps:

1. `_divide_by_gains` takes out the flicker that dividing each frame by its sum put in.
2. `_extra_energy` measures, for each line of 32 features, what more rows would add.
3. `_borders` ends each part where adding rows begins to pay.
4. `_pack` rounds the rows, and lays them out as `tiles.py` reads them.
5. For an exact search, `_slacks` bounds all that was left out and rounded.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.cpu.centring import (
    FEATURES_A_WORD,
    LINE,
    LONGEST_ROUNDED,
    WORD,
    Centre,
    Rows,
    round_row,
)
from gpukit.backends.cpu.simd import AVX512, LANES, F, aligned, fma, load, splat, store
from gpukit.backends.jit import inlined, kernel

PANEL = 16
BLOCK = 2 * PANEL
#: The lanes that meet one load of a reference. Loads limit a tile, so they are as many as fit.
STEP_LANES = 4 * PANEL if AVX512 else PANEL
#: Orthonormal polynomials, (degree, frame).
BASIS = np.ascontiguousarray(
    np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, BLOCK), PANEL - 1))[0].T, F
)
# Beyond this factor, one frame's gain would take the others' digits.
_MOST_GAIN = 4


class PackedFrames(NamedTuple):
    """Blocks of frames as words, in the order in which a tile reads them.

    The first axis of each array, which is not listed here, is the block.

    Attributes
    ----------
    panels : (steps, STEP_LANES) words
        One panel for each part, end to end. With 16 lanes, the last part takes two.
    ends : (4,)
        The word at which each part ends.
    scales : (4, BLOCK)
        The unit of each row of each part, and 0 after its last.
    gains, slacks : (BLOCK,)
        See `tiles.some_products`.
    """

    panels: NDArray[np.int32]
    ends: NDArray[np.intp]
    scales: Rows
    gains: Rows
    slacks: Rows

    @classmethod
    def empty(cls, n_blocks: int, width: int) -> "PackedFrames":
        """Room for frames of `width`, which is whole lines."""
        steps = BLOCK * width // (FEATURES_A_WORD * STEP_LANES)
        panels = aligned((n_blocks, steps, STEP_LANES), np.int32, zeros=False)
        ends, scales = np.empty((n_blocks, 4), np.intp), np.zeros((n_blocks, 4, BLOCK), F)
        return cls(
            panels, ends, scales, np.empty((n_blocks, BLOCK), F), np.zeros((n_blocks, BLOCK), F)
        )


def packing_guide(centre: Centre, weights: Rows, n_slow: int) -> Rows:
    """What `pack_frames` needs to know of the references, whose centred rows are `weights`.

    A frame was divided by its sum, which flickers with the fast bands and would make the slow ones
    rough. So it is divided again by a gain: the share of the first `n_slow` features, if any.
    The rows are the mean frame, the weights of that share, and each feature's influence.
    """
    (mean, _, balance), guide = centre.terms, np.zeros((3, weights.shape[1]), F)
    guide[0, : len(mean)] = mean * balance
    guide[1, :n_slow] = 1 / balance[:n_slow]
    influence = np.square(weights[:: -(-len(weights) // 1024)], dtype=np.float64).mean(axis=0)
    guide[2] = influence / (influence.max() or 1)
    return guide


def packing_room(width: int) -> Rows:
    """What `pack_frames` works in."""
    return aligned((BLOCK + PANEL, width), F, zeros=False)


@kernel
def pack_frames(
    centred: Rows, guide: Rows, tolerance: float, out: PackedFrames, room: Rows, bound: bool
) -> None:
    """Rows of `centred` frames, whose width is whole lines, into the first blocks of `out`.

    Rows are left out where each holds less than `tolerance` of the block's energy, feature for
    feature. With `bound`, the slack makes each cost one that the true cost cannot lie below.
    """
    frames, weights = room[:BLOCK], room[BLOCK:]
    for b in range((len(centred) + BLOCK - 1) // BLOCK):
        _divide_by_gains(centred[b * BLOCK : (b + 1) * BLOCK], guide, out.gains[b], frames)
        _project(frames, weights)
        borders = _borders(_extra_energy(frames, weights, guide[2]), tolerance)
        _pack(frames, weights, borders, out.panels[b], out.scales[b])
        for part in range(4):
            out.ends[b, part] = borders[part + 1] // FEATURES_A_WORD
        if bound:
            _slacks(frames, weights, borders, out.scales[b], out.slacks[b])


@kernel
def _project(frames: Rows, weights: Rows) -> None:
    """``BASIS @ frames``. The last vector steps back to fit."""
    width = frames.shape[1]
    if width < LANES:
        for degree in range(PANEL):
            for f in range(width):
                weights[degree, f] = 0
                for t in range(BLOCK):
                    weights[degree, f] += BASIS[degree, t] * frames[t, f]
        return
    for start in range(0, width, LANES):
        first = min(start, width - LANES)
        for degree in range(0, PANEL, 2):
            even = odd = splat(F(0))
            for t in range(BLOCK):
                row = load(frames, t * width + first)
                even = fma(splat(BASIS[degree, t]), row, even)
                odd = fma(splat(BASIS[degree + 1, t]), row, odd)
            store(weights, degree * width + first, even)
            store(weights, (degree + 1) * width + first, odd)


@kernel
def _pack(
    frames: Rows, weights: Rows, borders: NDArray[np.intp], panels: NDArray[np.int32], scales: Rows
) -> None:
    whole, step = np.empty(frames.shape[1], WORD), 0
    for part in range(4):
        begin, end = borders[part], borders[part + 1]
        rows = weights[: 4 << part] if part < 3 else frames
        together = min(len(rows), STEP_LANES)
        words, unit = whole[: end - begin].view(np.int32), STEP_LANES // together
        for row in range(len(rows)):
            scales[part, row] = round_row(rows[row, begin:end], whole)
            lane, steps = row % together * unit, len(words) // unit
            for j in range(unit):
                for at in range(steps):
                    panels[np.uintp(step + at), np.uintp(lane + j)] = words[np.uintp(at * unit + j)]
            if lane + unit == STEP_LANES:  # The panel is full.
                step += steps


@kernel
def _divide_by_gains(centred: Rows, guide: Rows, gains: Rows, frames: Rows) -> None:
    """The frames over their gains, centred. A short block repeats its last."""
    mean, slow, last = guide[0], guide[1], len(centred) - 1
    for t in range(BLOCK):
        row, share = centred[min(t, last)], F(0)
        for f in range(len(row)):
            share += (row[f] + mean[f]) * slow[f]
        gains[t] = share
    usual = gains.sum() / BLOCK
    for t in range(BLOCK):
        gains[t] = min(max(gains[t] / usual, 1 / _MOST_GAIN), _MOST_GAIN) if usual > 0 else 1
        row, frame, inverse = centred[min(t, last)], frames[t], F(1) / gains[t]
        for f in range(len(row)):
            frame[f] = row[f] * inverse + mean[f] * (inverse - F(1))


@kernel
def _extra_energy(frames: Rows, weights: Rows, influence: Rows) -> Rows:
    """What the rows up to 8, 16 and 32 add to those before them, in each line of features.

    The unit is a line's share of the block's energy, were every frame as weak as the weakest: a
    loud one must not loosen the rule for the others.
    """
    width = frames.shape[1]
    added, least = np.zeros((3, width), F), np.inf
    for t in range(BLOCK):
        row, rest, energy = frames[t], added[2], F(0)
        for f in range(width):
            rest[f] += influence[f] * row[f] * row[f]
            energy += influence[f] * row[f] * row[f]
        least = min(least, energy)
    for degree in range(PANEL):
        row, rest, own = weights[degree], added[2], added[degree // 8]
        for f in range(width):
            rest[f] -= influence[f] * row[f] * row[f]
        for f in range(width if degree >= 4 else 0):
            own[f] += influence[f] * row[f] * row[f]
    lines = np.zeros((3, width // LINE), F)
    for part in range(3):
        for f in range(width):
            lines[part, f // LINE] += added[part, f]
        for line in range(lines.shape[1]):
            lines[part, line] /= max(least * BLOCK * LINE / width, 1e-30)
    return lines


@kernel
def _borders(added: Rows, tolerance: float) -> NDArray[np.intp]:
    """The first feature of each part, and the width."""
    borders = np.zeros(5, np.intp)
    borders[4] = added.shape[1] * LINE
    for part in range(2, -1, -1):
        loss = best = 0.0
        for line in range(borders[part + 2] // LINE):
            loss += added[part, line] - tolerance * (4 << part)
            if loss < best:
                best, borders[part + 1] = loss, (line + 1) * LINE
    return borders


@kernel
def _slacks(
    frames: Rows, weights: Rows, borders: NDArray[np.intp], scales: Rows, slacks: Rows
) -> None:
    """How far each frame's product can be off, by Cauchy and Schwarz.

    Rounding moves a row by at most half the root of its size, in its own unit.
    """
    frame = np.empty(frames.shape[1], F)
    for t in range(BLOCK):
        for f in range(len(frame)):
            frame[f] = frames[t, f]
        length = _length(frame)
        rounding = scales[3, t] * np.sqrt(borders[4] - borders[3]) / 2
        for part in range(3):
            begin, end = borders[part], borders[part + 1]
            left = frame[begin:end]
            for degree in range(4 << part):
                row, height = weights[degree, begin:end], BASIS[degree, t]
                for f in range(len(left)):
                    left[f] -= height * row[f]
                rounding += abs(height) * scales[part, degree] * np.sqrt(len(left)) / 2
        error = _length(frame[: borders[3]]) + rounding + 1e-5 * length
        slacks[t] = error * LONGEST_ROUNDED + length * np.sqrt(len(frame)) / 2


@inlined
def _length(row: Rows) -> float:
    total = 0.0
    for f in range(len(row)):
        total += np.float64(row[f]) * row[f]
    return np.sqrt(total)
