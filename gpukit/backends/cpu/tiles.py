"""The products of a block of frames with chosen references, in register tiles.

BLAS has no integer product, and would first copy the chosen rows. Here a reference's row is read
in place, and each of its four-byte words meets 16 lanes of the block in one instruction. A word
holds two int16, or one float32 on a processor that does not multiply those any quicker.

A block (see `blocks.py`) has 4, 8, 16 or 32 rows along each part of the features. Where it has
fewer than 16, the lanes take 4 or 2 words at a step, so none is idle.

For example, in the part with 4 rows, a step loads words 0 to 3 of a reference and repeats them
across the 16 lanes. The panel holds the same words of the rows a, b, c and d:

    reference   w0 w1 w2 w3 | w0 w1 w2 w3 | w0 w1 w2 w3 | w0 w1 w2 w3
    panel       a0 a1 a2 a3 | b0 b1 b2 b3 | c0 c1 c2 c3 | d0 d1 d2 d3

So when the part ends, lanes 0 to 3 together hold row a's product. `_emit` adds neighbouring lanes,
which leaves two for each row, as the part with 8 rows has them; and once more for the part with 16.
Lane d then holds the product with polynomial d, over the first three parts. A frame's product is
the sum of those 16, each times its polynomial's value at that frame, plus its own lane of the last
part.
"""

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.types import Type
from numpy.typing import NDArray

from gpukit.backends.cpu import simd
from gpukit.backends.cpu.blocks import BASIS, BLOCK, PANEL, PackedFrames
from gpukit.backends.cpu.centring import INTEGERS, Rows, Words
from gpukit.backends.cpu.simd import AVX512, VNNI, F, broadcast, call, fetch, shuffle
from gpukit.backends.jit import inlined, kernel

# The panels and the references of a tile, chosen so that the sums stay in registers.
_PANELS, _ROWS = (2, 8) if AVX512 else (1, 4)
# Steps in one turn of a tile's loop, which share its address arithmetic. A line has at least 4.
_STEPS = 4 if INTEGERS else 1
# Cache lines of the next tile that a turn fetches.
_LINES = 4 if AVX512 else 1
#: References that one block meets before the next takes its turn: a multiple of 16.
TURN = 48 if AVX512 else 16
#: Columns after its last one that `some_products` may write to.
SPARE = 16

_INT = ir.IntType(32)
_WORDS = ir.VectorType(_INT, PANEL)
_FLOATS = ir.VectorType(ir.FloatType(), PANEL)
_SUMS = _WORDS if INTEGERS else _FLOATS


def _fma(builder: ir.IRBuilder, *floats: ir.Value) -> ir.Value:
    return call(builder, "llvm.fmuladd.v16f32", _FLOATS, *floats)


def _accumulate(
    builder: ir.IRBuilder, total: ir.Value, reference: ir.Value, frames: ir.Value
) -> ir.Value:
    """IR that adds to each lane of `total` the dot product of that lane's two words."""
    if not INTEGERS:
        return _fma(builder, *(builder.bitcast(w, _FLOATS) for w in (reference, frames)), total)
    if VNNI:
        # No sum overflows. But LLVM splits the form that does not saturate into two instructions.
        return call(builder, "llvm.x86.avx512.vpdpwssds.512", _WORDS, total, reference, frames)
    shorts = [builder.bitcast(w, ir.VectorType(ir.IntType(16), 32)) for w in (reference, frames)]
    if AVX512:
        products = call(builder, "llvm.x86.avx512.pmaddw.d.512", _WORDS, *shorts)
        return _settled(builder, builder.add(total, products))
    low, high = (
        call(
            builder,
            "llvm.x86.avx2.pmadd.wd",
            ir.VectorType(_INT, 8),
            *(shuffle(builder, words, words, list(half)) for words in shorts),
        )
        for half in (range(16), range(16, 32))
    )
    return _settled(builder, builder.add(total, shuffle(builder, low, high, list(range(PANEL)))))


def _settled(builder: ir.IRBuilder, total: ir.Value) -> ir.Value:
    """No instruction, but without it LLVM regroups the steps' sums and runs out of registers."""
    floats = builder.bitcast(total, _FLOATS)
    return builder.bitcast(call(builder, "llvm.arithmetic.fence.v16f32", _FLOATS, floats), _WORDS)


class _Tile:
    """IR for one tile. `rows` holds the references' addresses, and then the next tile's."""

    def __init__(
        self, builder: ir.IRBuilder, panels: ir.Value, rows: ir.Value, n_words: ir.Value
    ) -> None:
        self._builder, self._panels, self._rows, self._size = builder, panels, rows, n_words.type
        self._last = builder.sub(n_words, self._size(_LINES * PANEL))
        self._turns = self._size(0)

    def _row(self, entry: ir.Value) -> ir.Value:
        builder = self._builder
        return builder.inttoptr(builder.load(builder.gep(self._rows, [entry])), _INT.as_pointer())

    def sums(
        self, begin: ir.Value, end: ir.Value, unit: int, n_panels: int
    ) -> list[list[ir.Value]]:
        """For each of the next `n_panels`, each reference's sums over words `begin` to `end`."""
        builder, size = self._builder, self._size
        steps = builder.udiv(builder.sub(end, begin), size(unit))
        references = [builder.gep(self._row(size(r)), [begin]) for r in range(_ROWS)]
        panels = []
        for _ in range(n_panels):
            panels.append(self._panels)
            self._panels = builder.gep(self._panels, [steps])
        zero = ir.Constant(_SUMS, None)
        totals = [[cgutils.alloca_once_value(builder, zero) for _ in references] for _ in panels]
        several = ir.VectorType(_INT, unit).as_pointer()
        turns = builder.udiv(steps, size(_STEPS))
        with cgutils.for_range(builder, turns) as loop:
            ahead = self._ahead(builder.add(self._turns, loop.index))
            first = builder.mul(loop.index, size(_STEPS))
            starts = [builder.gep(panel, [first]) for panel in panels]
            rows = [builder.gep(builder.bitcast(row, several), [first]) for row in references]
            for step in range(_STEPS):
                if step < _LINES:
                    fetch(builder, builder.gep(ahead, [size(step * PANEL)]))
                frames = [builder.load(builder.gep(at, [size(step)]), align=4) for at in starts]
                for r, row in enumerate(rows):
                    words = builder.load(builder.gep(row, [size(step)]), align=4)
                    words = shuffle(builder, words, words, [lane % unit for lane in range(PANEL)])
                    for slots, panel in zip(totals, frames, strict=True):
                        total = _accumulate(builder, builder.load(slots[r]), words, panel)
                        builder.store(total, slots[r])
        self._turns = builder.add(self._turns, turns)
        loaded = [[builder.load(slot) for slot in slots] for slots in totals]
        return [[builder.sitofp(s, _FLOATS) if INTEGERS else s for s in row] for row in loaded]

    def _ahead(self, turn: ir.Value) -> ir.Value:
        """Where this turn fetches from the next tile's rows: few lines, for an even pace."""
        builder, size = self._builder, self._size
        word = builder.mul(builder.udiv(turn, size(_ROWS)), size(_LINES * PANEL))
        word = builder.select(builder.icmp_signed("<", word, self._last), word, self._last)
        entry = builder.add(builder.urem(turn, size(_ROWS)), size(_ROWS))
        return builder.gep(self._row(entry), [word])


def _emit(site: simd.CallSite) -> None:
    builder, values = site.builder, site.values
    size = values[-1].type

    def pointer(argument: int, pointee: ir.Type, index: int = 0) -> ir.Value:
        return builder.gep(site.address(argument, size(0), pointee), [size(index)])

    def floats(argument: int, index: int) -> ir.Value:
        return builder.load(pointer(argument, _FLOATS, index), align=4)

    ends = [size(0), *(builder.load(pointer(1, size, part)) for part in range(4))]
    tile = _Tile(builder, pointer(0, _WORDS), pointer(4, size), ends[-1])
    zero = ir.Constant(_FLOATS, None)
    for part, unit in enumerate((4, 2, 1)):
        for r, sums in enumerate(tile.sums(ends[part], ends[part + 1], unit, 1)[0]):
            # Adding neighbouring lanes brings the last part's sums into the order of this one's.
            last = floats(5, r) if part else zero
            halves = (shuffle(builder, last, zero, list(range(odd, 32, 2))) for odd in (0, 1))
            total = _fma(builder, sums, floats(2, part), builder.fadd(*halves))
            builder.store(total, pointer(5, _FLOATS, r), align=4)

    out = site.address(6, values[7], _FLOATS)
    for first in range(0, 2, _PANELS):
        for panel, rows in enumerate(tile.sums(ends[3], ends[4], 1, _PANELS), first):
            totals = [builder.fmul(sums, floats(2, 3 + panel)) for sums in rows]
            for degree in range(PANEL):
                polynomial = floats(3, 2 * degree + panel)
                for r in range(_ROWS):
                    weight = builder.load(pointer(5, ir.FloatType(), r * PANEL + degree))
                    totals[r] = _fma(
                        builder, broadcast(builder, weight, PANEL), polynomial, totals[r]
                    )
            for r, total in enumerate(totals):
                builder.store(total, builder.gep(out, [size(2 * r + panel)]), align=4)


@simd.intrinsic
def _tile(
    _: object,
    panels: Type,
    ends: Type,
    scales: Type,
    basis: Type,
    rows: Type,
    spare: Type,
    out: Type,
    to: Type,
) -> simd.Lowering:
    """The products (references, BLOCK) into `out`, from its element `to`."""
    return simd.lowering(
        types.void(panels, ends, scales, basis, rows, spare, out, types.intp), _emit
    )


@inlined
def scratch() -> tuple[NDArray[np.intp], Rows, Rows]:
    """What `some_products` works in."""
    return np.empty(2 * _ROWS, np.intp), np.empty((_ROWS, PANEL), F), np.zeros((TURN, BLOCK), F)


@kernel
def some_products(
    blocks: PackedFrames,
    number: int,
    references: Words,
    chosen: NDArray[np.int32],
    count: int,
    costs: Rows,
    column: int,
    room: tuple[NDArray[np.intp], Rows, Rows],
) -> None:
    """A block's costs for the first `count` of `chosen`, into `costs` from `column` on.

    `count` is `TURN` at most. The references after those are fetched for the next call. A cost is
    ``-gain * ((product + slack) * the reference's scale + its bias)``.
    """
    panels, ends, scales = blocks.panels[number], blocks.ends[number], blocks.scales[number]
    gains, slacks = blocks.gains[number], blocks.slacks[number]
    (words, terms), (rows, spare, sums), width = references, room, costs.shape[1]
    for first in range(0, count, _ROWS):
        for entry in range(2 * _ROWS):
            reference = chosen[min(first + entry, len(chosen) - 1)]
            rows[entry] = words.ctypes.data + reference * words.strides[0]
        _tile(panels, ends, scales, BASIS, rows, spare, sums, first * BLOCK)
    for j in range(count):
        scale, bias, row = terms[chosen[j], 0], terms[chosen[j], 1], sums[j]
        for frame in range(len(row)):
            row[frame] = -gains[frame] * ((row[frame] + slacks[frame]) * scale + bias)
    for j in range(0, count, 16):
        for frame in range(0, BLOCK, 16):
            to = frame * width + column + j
            simd.transpose16(sums, j * BLOCK + frame, BLOCK, costs, to, width)


@kernel
def all_products(
    blocks: PackedFrames, references: Words, everyone: NDArray[np.int32], costs: Rows
) -> None:
    """`costs` (n_blocks, BLOCK, n_references + SPARE). All blocks meet a reference in the cache."""
    room = scratch()
    for first in range(0, len(everyone), TURN):
        count = min(TURN, len(everyone) - first)
        for b in range(len(costs)):
            some_products(blocks, b, references, everyone[first:], count, costs[b], first, room)
