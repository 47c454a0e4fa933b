"""The products of many frames with chosen references, in register tiles.

BLAS has no integer product, and would first copy the chosen rows. Here a reference's row is read
in place, four bytes at a time, and each such word meets 16 frames in one instruction. A word holds
four int8, two int16 or one float32, whichever is the least that this processor multiplies quickly.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from gpukit.backends.cpu.simd import (
    AVX2,
    AVX512,
    VNNI,
    F,
    Lowering,
    address,
    broadcast,
    call,
    fetch,
    intrinsic,
    shuffle,
    transpose16,
)
from gpukit.backends.jit import kernel

# Frames are packed in panels: (words, 16), one frame to a lane.
PANEL = 16
# The type that ranks frames, and the one that only screens: ranking in int8 would save a sixth of
# the search, but move one planted frame in forty to another region.
FINE: Any = np.int16 if AVX2 else np.float32
COARSE: Any = np.int8 if VNNI else FINE

# Panels by references, chosen so that the sums stay in registers.
_WIDE = (4, 6) if AVX512 else (1, 5)
_NARROW = (2, 8) if AVX512 else (1, 5)

_INT = ir.IntType(32)
_WORDS = ir.VectorType(_INT, PANEL)
_FLOATS = ir.VectorType(ir.FloatType(), PANEL)


def _accumulate(builder: Any, dtype: Any, total: Any, reference: Any, frames: Any) -> Any:
    """IR that adds to each lane of `total` the dot product of that lane's two words."""
    if dtype is np.float32:
        floats = (builder.bitcast(words, _FLOATS) for words in (reference, frames))
        return call(builder, "llvm.fmuladd.v16f32", _FLOATS, *floats, total)
    if VNNI:
        name = "vpdpbusd" if dtype is np.int8 else "vpdpwssd"
        return call(builder, f"llvm.x86.avx512.{name}.512", _WORDS, total, reference, frames)
    shorts = [builder.bitcast(w, ir.VectorType(ir.IntType(16), 32)) for w in (reference, frames)]
    if AVX512:
        return builder.add(total, call(builder, "llvm.x86.avx512.pmaddw.d.512", _WORDS, *shorts))
    low, high = (
        call(
            builder,
            "llvm.x86.avx2.pmadd.wd",
            ir.VectorType(_INT, 8),
            *(shuffle(builder, words, words, list(half)) for words in shorts),
        )
        for half in (range(16), range(16, 32))
    )
    return builder.add(total, shuffle(builder, low, high, list(range(PANEL))))


def _tile(dtype: Any, n_panels: int, n_rows: int) -> Any:
    """A kernel for `n_panels` panels from `panel`, by the first `n_rows` of the rows at `rows`.

    `rows` holds the byte offsets in `words` of these, and from entry 16, of those to fetch ahead.
    The sums go to `out` (n_panels, 16, PANEL), as float32.
    """
    sums = _FLOATS if dtype is np.float32 else _WORDS
    byte = ir.IntType(8)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kinds = signature.args
        panels, panel, words, rows, out = values
        size = panel.type
        steps = builder.extract_value(
            context.make_array(kinds[2])(context, builder, words).shape, 1
        )
        base = address(context, builder, kinds[2], words, size(0), byte)
        table = address(context, builder, kinds[3], rows, size(0), size)

        def row(entry: Any) -> Any:
            start = builder.gep(base, [builder.load(builder.gep(table, [entry]))])
            return builder.bitcast(start, _INT.as_pointer())

        references = [row(size(r)) for r in range(n_rows)]
        first = address(context, builder, kinds[0], panels, size(0), _WORDS)
        starts = [
            builder.gep(first, [builder.mul(builder.add(panel, size(p)), steps)])
            for p in range(n_panels)
        ]
        totals = {
            (p, r): cgutils.alloca_once_value(builder, ir.Constant(sums, None))
            for p in range(n_panels)
            for r in range(n_rows)
        }
        with cgutils.for_range(builder, steps) as loop:
            # A line holds 16 words, so one prefetch a step keeps up with 16 rows.
            ahead = row(builder.add(builder.and_(loop.index, size(15)), size(16)))
            fetch(builder, builder.gep(ahead, [loop.index]))
            frames = [builder.load(builder.gep(p, [loop.index]), align=4) for p in starts]
            for r, reference in enumerate(references):
                word = broadcast(builder, builder.load(builder.gep(reference, [loop.index])), PANEL)
                for p in range(n_panels):
                    total = builder.load(totals[p, r])
                    builder.store(_accumulate(builder, dtype, total, word, frames[p]), totals[p, r])
        for (p, r), slot in totals.items():
            total = builder.load(slot)
            target = address(context, builder, kinds[4], out, size((p * 16 + r) * PANEL), _FLOATS)
            floats = total if sums is _FLOATS else builder.sitofp(total, _FLOATS)
            builder.store(floats, target, align=4)

    @intrinsic
    def tile(_: Any, panels: Any, panel: Any, words: Any, rows: Any, out: Any) -> Lowering:
        return types.void(panels, types.intp, words, rows, out), emit

    return tile


_wide_coarse, _wide_fine = _tile(COARSE, *_WIDE), _tile(FINE, *_WIDE)
_narrow_fine = _tile(FINE, *_NARROW)


@kernel
def pack(words: NDArray[np.int32], panels: NDArray[np.int32]) -> None:
    """From `words` (16 n, 16 m) to `panels` (n, 16 m, PANEL)."""
    steps = words.shape[1]
    for panel in range(len(panels)):
        start = panel * PANEL * steps
        for step in range(0, steps, 16):
            transpose16(words, start + step, steps, panels, start + step * PANEL, PANEL)


@kernel
def products(
    coarse: bool,
    panels: NDArray[np.int32],
    frame_terms: NDArray[np.float32],
    words: NDArray[np.int32],
    reference_terms: NDArray[np.float32],
    chosen: NDArray[np.int32],
    costs: NDArray[np.float32],
    column: int,
) -> None:
    """Each frame's cost for each of the `chosen` references, into `costs` from `column` on.

    A cost is ``-(product + frame offset) * frame scale * reference scale - reference bias``, where
    the terms' rows are (scale, offset) and (scale, bias). `costs` has 15 columns to spare.
    The panels come in twos, or in fours if the words are `coarse`.
    """
    wide = len(panels) % _WIDE[0] == 0
    n_panels, n_rows = _WIDE if wide else _NARROW
    n, width = len(chosen), costs.shape[1]
    rows = np.empty(32, np.intp)
    sums = np.zeros((_WIDE[0] * 16, PANEL), np.float32)
    for first in range(0, n, n_rows):
        for r in range(16):
            rows[r] = chosen[min(first + r, n - 1)] * words.strides[0]
            rows[16 + r] = (
                chosen[min(first + n_rows + min(r, n_rows - 1), n - 1)] * words.strides[0]
            )
        for panel in range(0, len(panels), n_panels):
            if coarse:
                _wide_coarse(panels, panel, words, rows, sums)
            elif wide:
                _wide_fine(panels, panel, words, rows, sums)
            else:
                _narrow_fine(panels, panel, words, rows, sums)
            # Each block spills into columns that the next one writes again.
            for p in range(n_panels):
                to = (panel + p) * PANEL * width + column + first
                transpose16(sums, p * 16 * PANEL, PANEL, costs, to, width)

    scales, biases = np.empty(n, np.float32), np.empty(n, np.float32)
    for j in range(n):
        scales[j], biases[j] = reference_terms[chosen[j], 0], reference_terms[chosen[j], 1]
    for frame in range(len(panels) * PANEL):
        scale, offset, row = frame_terms[frame, 0], frame_terms[frame, 1], costs[frame, column:]
        for j in range(n):
            row[j] = F(0) - ((row[j] + offset) * scale * scales[j] + biases[j])
