"""The products of a block of frames with chosen references, in register tiles.

BLAS has no integer product, and would first copy the chosen rows. Here a reference's row is read
in place, and each of its four-byte words meets 16 lanes of the block in one instruction. A word
holds two int16, or one float32 on a processor that does not multiply those any quicker.

A block (see `blocks.py`) has 4, 8, 16 or 32 rows along each part of the features. Where a step has
more lanes than that, each row takes several words at once, so no lane is idle.

For example, with 16 lanes and in the part with 4 rows, a step loads words 0 to 3 of a reference and
repeats them across the lanes. The panel holds the same words of the rows a, b, c and d:

    reference   w0 w1 w2 w3 | w0 w1 w2 w3 | w0 w1 w2 w3 | w0 w1 w2 w3
    panel       a0 a1 a2 a3 | b0 b1 b2 b3 | c0 c1 c2 c3 | d0 d1 d2 d3

When the part ends, adding neighbouring lanes twice leaves row a's product in lane 0, b's in lane 1,
and so on. Over the first three parts, lane d thus gathers the product with polynomial d. A frame's
product is the sum of those 16, each times its polynomial's value at that frame, plus its own lane
of the last part.
"""

from itertools import product, zip_longest

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.types import Type
from numpy.typing import NDArray

from gpukit.backends.cpu import simd
from gpukit.backends.cpu.blocks import BASIS, BLOCK, PANEL, STEP_LANES, PackedFrames
from gpukit.backends.cpu.centring import INTEGERS, Rows, Words
from gpukit.backends.cpu.simd import AVX512, VNNI, F, broadcast, call, fetch, shuffle
from gpukit.backends.jit import inlined, kernel

# The vectors of a step and the references of a tile, chosen so that the sums stay in registers.
_VECTORS, _ROWS = STEP_LANES // PANEL, 6 if AVX512 else 4
# Steps in one turn of a tile's loop, which share its address arithmetic. A turn is a line at most.
_STEPS = 2 if AVX512 else 4 if INTEGERS else 1
# Cache lines of the next tile that a turn fetches.
_LINES = 2 if AVX512 else 1
# The blocks that stay in the second-level cache, even with all their rows.
_CACHED_BLOCKS = 2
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

    def sums(self, begin: ir.Value, end: ir.Value, unit: int) -> list[list[ir.Value]]:
        """Each reference's sums with the next panel, whose rows take `unit` words at a step."""
        builder, size = self._builder, self._size
        steps = builder.udiv(builder.sub(end, begin), size(unit))
        unrolled = min(_STEPS, PANEL // unit)
        references = [builder.gep(self._row(size(r)), [begin]) for r in range(_ROWS)]
        panel = self._panels
        self._panels = builder.gep(panel, [builder.mul(steps, size(_VECTORS))])
        zero = ir.Constant(_SUMS, None)
        totals = [
            [cgutils.alloca_once_value(builder, zero) for _ in range(_VECTORS)] for _ in references
        ]
        several = ir.VectorType(_INT, unit).as_pointer()
        turns = builder.udiv(steps, size(unrolled))
        with cgutils.for_range(builder, turns) as loop:
            ahead = self._ahead(builder.add(self._turns, loop.index))
            for line in range(_LINES):
                fetch(builder, builder.gep(ahead, [size(line * PANEL)]))
            first = builder.mul(loop.index, size(unrolled))
            start = builder.gep(panel, [builder.mul(first, size(_VECTORS))])
            rows = [builder.gep(builder.bitcast(row, several), [first]) for row in references]
            for step in range(unrolled):
                places = (builder.gep(start, [size(step * _VECTORS + v)]) for v in range(_VECTORS))
                frames = [builder.load(at, align=4) for at in places]
                for row, slots in zip(rows, totals, strict=True):
                    words = builder.load(builder.gep(row, [size(step)]), align=4)
                    words = shuffle(builder, words, words, [lane % unit for lane in range(PANEL)])
                    for slot, vector in zip(slots, frames, strict=True):
                        builder.store(_accumulate(builder, builder.load(slot), words, vector), slot)
        self._turns = builder.add(self._turns, turns)
        return [[builder.load(slot) for slot in slots] for slots in totals]

    def _ahead(self, turn: ir.Value) -> ir.Value:
        """Where this turn fetches from the next tile's rows: few lines, for an even pace."""
        builder, size = self._builder, self._size
        word = builder.mul(builder.udiv(turn, size(_ROWS)), size(_LINES * PANEL))
        word = builder.select(builder.icmp_signed("<", word, self._last), word, self._last)
        entry = builder.add(builder.urem(turn, size(_ROWS)), size(_ROWS))
        return builder.gep(self._row(entry), [word])


def _by_row(builder: ir.IRBuilder, sums: list[ir.Value], unit: int) -> list[ir.Value]:
    """IR that adds up each `unit` neighbouring lanes of `sums`, as floats. Spare lanes are 0."""
    add, zero = builder.add if INTEGERS else builder.fadd, ir.Constant(_SUMS, None)
    halves = [list(range(odd, 2 * PANEL, 2)) for odd in (0, 1)]
    for _ in range(unit.bit_length() - 1):
        pairs = zip_longest(sums[::2], sums[1::2], fillvalue=zero)
        sums = [add(*(shuffle(builder, *pair, half) for half in halves)) for pair in pairs]
    return [builder.sitofp(total, _FLOATS) if INTEGERS else total for total in sums]


def _emit(site: simd.CallSite) -> None:
    builder, values = site.builder, site.values
    size = values[-1].type

    def pointer(argument: int, pointee: ir.Type, index: int = 0) -> ir.Value:
        return builder.gep(site.address(argument, size(0), pointee), [size(index)])

    def floats(argument: int, index: int) -> ir.Value:
        return builder.load(pointer(argument, _FLOATS, index), align=4)

    ends = [size(0), *(builder.load(pointer(1, size, part)) for part in range(4))]
    tile = _Tile(builder, pointer(0, _WORDS), pointer(4, size), ends[-1])
    for r in range(_ROWS):
        builder.store(ir.Constant(_FLOATS, None), pointer(5, _FLOATS, r), align=4)
    for part in range(3):
        unit = STEP_LANES // (4 << part)
        references = tile.sums(ends[part], ends[part + 1], unit)
        with builder.if_then(builder.icmp_signed("<", ends[part], ends[part + 1])):
            for r, sums in enumerate(references):
                (rows,) = _by_row(builder, sums, unit)
                total = _fma(builder, rows, floats(2, 2 * part), floats(5, r))
                builder.store(total, pointer(5, _FLOATS, r), align=4)

    out, unit = site.address(6, values[7], _FLOATS), max(STEP_LANES // BLOCK, 1)
    places = [[builder.gep(out, [size(2 * r + half)]) for r in range(_ROWS)] for half in (0, 1)]
    for first in range(0, 2, _VECTORS):
        for r, sums in enumerate(tile.sums(ends[3], ends[4], unit)):
            for half, rows in enumerate(_by_row(builder, sums, unit), first):
                builder.store(builder.fmul(rows, floats(2, 6 + half)), places[half][r], align=4)
    with builder.if_then(builder.icmp_signed(">", ends[3], size(0))):
        for together in [(0, 1)] if AVX512 else [(0,), (1,)]:
            totals = {h: [builder.load(at, align=4) for at in places[h]] for h in together}
            for degree, r, half in product(range(PANEL), range(_ROWS), together):
                weight = builder.load(pointer(5, ir.FloatType(), r * PANEL + degree))
                factors = broadcast(builder, weight, PANEL), floats(3, 2 * degree + half)
                totals[half][r] = _fma(builder, *factors, totals[half][r])
            for r, half in product(range(_ROWS), together):
                builder.store(totals[half][r], places[half][r], align=4)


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
        # Each tile also fetches a share of the lines that the costs will go to.
        for frame in range(first * BLOCK // count, min((first + _ROWS) * BLOCK // count, BLOCK)):
            for j in range(0, count + 15, 16):
                simd.prefetch(costs, frame * width + column + j)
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
    """`costs` (n_blocks, BLOCK, n_references + SPARE). Blocks share references in the cache."""
    room = scratch()
    for group in range(0, len(costs), _CACHED_BLOCKS):
        for first in range(0, len(everyone), TURN):
            count, chosen = min(TURN, len(everyone) - first), everyone[first:]
            for b in range(group, min(group + _CACHED_BLOCKS, len(costs))):
                some_products(blocks, b, references, chosen, count, costs[b], first, room)
