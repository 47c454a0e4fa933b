"""What this processor can do, and the few vector operations that numba does not spell."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.registry import cpu_target
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import models, register_model
from numpy.typing import DTypeLike, NDArray

from gpukit.backends.jit import inlined

# As numba sees them, so NUMBA_CPU_NAME and NUMBA_CPU_FEATURES select the other code paths.
_FEATURES = set(cpu_target.target_context.codegen().magic_tuple()[2].split(","))
AVX512 = "+avx512bw" in _FEATURES
VNNI = AVX512 and "+avx512vnni" in _FEATURES
AVX2 = "+avx2" in _FEATURES

# A `Vector` fills a few registers. Two are enough independent work to hide an FMA's latency.
_REGISTERS, _WIDTH = (4, 16) if AVX512 else (5, 8) if AVX2 else (4, 4)
LANES = _REGISTERS * _WIDTH
_REGISTER = ir.VectorType(ir.FloatType(), _WIDTH)
_VECTOR = ir.ArrayType(_REGISTER, _REGISTERS)
_LINE_BYTES = 64

#: What a kernel holds in a variable of the numba type `Vector`. It has no Python class.
Lanes = Any
#: An intrinsic's signature, and the function with which numba writes the IR of a call to it.
Lowering = tuple[Signature, Callable[..., ir.Value]]
# A literal is float64 to numba, which would halve the lanes.
F: Any = np.float32
# Callers leave out an intrinsic's first argument, which mypy cannot know.
intrinsic: Callable[[Callable[..., Lowering]], Callable[..., Any]] = extending.intrinsic


def aligned(shape: tuple[int, ...], dtype: DTypeLike, *, zeros: bool = True) -> NDArray[Any]:
    """An array that starts on a cache line: a load across two lines costs double."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zeros else np.empty)(size + _LINE_BYTES, np.uint8)
    skip = -raw.ctypes.data % _LINE_BYTES
    return raw[skip : skip + size].view(dtype).reshape(shape)


class CallSite(NamedTuple):
    """Where an intrinsic is called: what writes the IR there, and the IR of the arguments."""

    context: BaseContext
    builder: ir.IRBuilder
    signature: Signature
    values: Sequence[ir.Value]

    def address(self, argument: int, offset: ir.Value, pointee: ir.Type) -> ir.Value:
        """IR for a pointer to `pointee` at element `offset` of an argument, a contiguous array."""
        context, builder, signature, values = self
        data = context.make_array(signature.args[argument])(context, builder, values[argument]).data
        return builder.bitcast(builder.gep(data, [offset]), pointee.as_pointer())


def lowering(signature: Signature, emit: Callable[[CallSite], ir.Value]) -> Lowering:
    return signature, lambda *given: emit(CallSite(*given))


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    """IR for a call of LLVM's intrinsic `name`."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def fetch(builder: ir.IRBuilder, pointer: ir.Value) -> None:
    """IR that starts to bring the line at `pointer` into the second-level cache."""
    line = builder.bitcast(pointer, ir.IntType(8).as_pointer())
    call(builder, "llvm.prefetch.p0", ir.VoidType(), line, *map(ir.IntType(32), (0, 2, 1)))


def shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, lanes: list[int]) -> ir.Value:
    """IR for the vector of the given `lanes` of `first` and `second`, laid end to end."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(first, second, mask)


def broadcast(builder: ir.IRBuilder, value: ir.Value, width: int) -> ir.Value:
    """IR for `value` in each of `width` lanes."""
    blank = ir.Constant(ir.VectorType(value.type, width), None)
    one = builder.insert_element(blank, value, ir.IntType(32)(0))
    return shuffle(builder, one, one, [0] * width)


class _Vector(Type):
    """`LANES` float32 values in registers."""


Vector = _Vector("Vector")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Type) -> None:
        super().__init__(manager, kind, _VECTOR)


def _registers(builder: ir.IRBuilder, vector: ir.Value) -> list[ir.Value]:
    return [builder.extract_value(vector, r) for r in range(_REGISTERS)]


def _each(signature: Signature, operation: Callable[..., ir.Value]) -> Lowering:
    """Applies ``operation(builder, ...)`` to vectors, register by register."""

    def emit(site: CallSite) -> ir.Value:
        sides = zip(*(_registers(site.builder, value) for value in site.values), strict=True)
        return cgutils.pack_array(site.builder, [operation(site.builder, *side) for side in sides])

    return lowering(signature, emit)


def _pointers(site: CallSite, offset: ir.Value) -> list[ir.Value]:
    """To each register of the vector at element `offset` of the first argument."""
    first = site.address(0, offset, _REGISTER)
    return [site.builder.gep(first, [offset.type(r)]) for r in range(_REGISTERS)]


@intrinsic
def load(_: object, array: Type, offset: Type) -> Lowering:
    """The vector at element `offset` of a contiguous float32 array."""

    def emit(site: CallSite) -> ir.Value:
        loaded = [site.builder.load(at, align=4) for at in _pointers(site, site.values[1])]
        return cgutils.pack_array(site.builder, loaded)

    return lowering(Vector(array, types.intp), emit)


@intrinsic
def store(_: object, array: Type, offset: Type, vector: Type) -> Lowering:
    def emit(site: CallSite) -> None:
        pointers = _pointers(site, site.values[1])
        for register, at in zip(_registers(site.builder, site.values[2]), pointers, strict=True):
            site.builder.store(register, at, align=4)

    return lowering(types.void(array, types.intp, Vector), emit)


@intrinsic
def copy8(_: object, source: Type, at: Type, target: Type, to: Type) -> Lowering:
    """Copy eight float32 values, which divide `LANES`. Offsets count elements."""

    def emit(site: CallSite) -> None:
        eight = ir.VectorType(ir.FloatType(), 8)
        first, second = (site.address(n, site.values[n + 1], eight) for n in (0, 2))
        site.builder.store(site.builder.load(first, align=4), second, align=4)

    return lowering(types.void(source, types.intp, target, types.intp), emit)


@intrinsic
def prefetch(_: object, array: Type, offset: Type) -> Lowering:
    """Start to fetch the line at element `offset`, which may lie outside the array."""
    signature, byte = types.void(array, types.intp), ir.IntType(8)
    return lowering(signature, lambda at: fetch(at.builder, at.address(0, at.values[1], byte)))


@intrinsic
def splat(_: object, value: Type) -> Lowering:
    def emit(site: CallSite) -> ir.Value:
        register = broadcast(site.builder, site.values[0], _WIDTH)
        return cgutils.pack_array(site.builder, [register] * _REGISTERS)

    return lowering(Vector(types.float32), emit)


def _fma(builder: ir.IRBuilder, *terms: ir.Value) -> ir.Value:
    return call(builder, f"llvm.fmuladd.v{_WIDTH}f32", _REGISTER, *terms)


@intrinsic
def fma(_: object, a: Type, b: Type, c: Type) -> Lowering:
    """a b + c."""
    return _each(Vector(a, b, c), _fma)


@intrinsic
def add(_: object, a: Type, b: Type) -> Lowering:
    return _each(Vector(a, b), lambda builder, *terms: builder.fadd(*terms))


@intrinsic
def sum_of(_: object, vector: Type) -> Lowering:
    """Of all lanes, in float64."""

    def emit(site: CallSite) -> ir.Value:
        builder, doubles = site.builder, ir.VectorType(ir.DoubleType(), _WIDTH)
        parts = (builder.fpext(part, doubles) for part in _registers(builder, site.values[0]))
        total, width = reduce(builder.fadd, parts), _WIDTH
        while width := width // 2:
            halves = (list(range(first, first + width)) for first in (0, width))
            total = builder.fadd(*(shuffle(builder, total, total, half) for half in halves))
        return builder.extract_element(total, ir.IntType(32)(0))

    return lowering(types.float64(vector), emit)


@intrinsic
def lanes_below(_: object, vector: Type, limit: Type) -> Lowering:
    """A bit for each lane that is under `limit`, lane 0 lowest."""

    def emit(site: CallSite) -> ir.Value:
        builder, word = site.builder, ir.IntType(64)
        limits, mask = broadcast(builder, site.values[1], _WIDTH), word(0)
        for r, register in enumerate(_registers(builder, site.values[0])):
            below = builder.bitcast(builder.fcmp_ordered("<", register, limits), ir.IntType(_WIDTH))
            mask = builder.or_(mask, builder.shl(builder.zext(below, word), word(r * _WIDTH)))
        return mask

    return lowering(types.uint64(vector, types.float32), emit)


@intrinsic
def count_bits(_: object, mask: Type) -> Lowering:
    return types.int64(types.uint64), lambda _, b, __, v: b.ctpop(v[0])


@intrinsic
def lowest_bit(_: object, mask: Type) -> Lowering:
    """The number of the lowest bit that is set."""
    return types.int64(types.uint64), lambda _, b, __, v: b.cttz(v[0], ir.IntType(1)(1))


@intrinsic
def mirrored_fma(
    _: object, array: Type, late: Type, early: Type, weights: Type, sums: Type
) -> Lowering:
    """Two `sums`, plus two `weights` times the sum and the difference of two vectors of `array`.

    It goes register by register. Whole vectors would not fit in those of AVX2.
    """

    def emit(site: CallSite) -> ir.Value:
        builder, values = site.builder, site.values
        lates, earlies = (_pointers(site, offset) for offset in values[1:3])
        factors = [broadcast(builder, w, _WIDTH) for w in cgutils.unpack_tuple(builder, values[3])]
        totals = [_registers(builder, total) for total in cgutils.unpack_tuple(builder, values[4])]
        for r, pointers in enumerate(zip(lates, earlies, strict=True)):
            pair = [builder.load(at, align=4) for at in pointers]
            for total, factor, join in zip(
                totals, factors, (builder.fadd, builder.fsub), strict=True
            ):
                total[r] = _fma(builder, factor, join(*pair), total[r])
            # No instruction, but it keeps the compiler from loading all the rest first.
            builder.fence("acquire", "singlethread")
        return cgutils.pack_array(builder, [cgutils.pack_array(builder, total) for total in totals])

    return lowering(sums(array, types.intp, types.intp, weights, sums), emit)


@intrinsic
def sqrt(_: object, vector: Type) -> Lowering:
    name = f"llvm.sqrt.v{_WIDTH}f32"
    return _each(Vector(vector), lambda builder, terms: call(builder, name, _REGISTER, terms))


@intrinsic
def transpose16(
    _: object, source: Type, at: Type, stride: Type, target: Type, to: Type, target_stride: Type
) -> Lowering:
    """Copy a block of 16 by 16 four-byte elements, transposed. Offsets count elements."""

    def emit(site: CallSite) -> None:
        builder, values = site.builder, site.values

        def pointer(first: int, line: int, column: int, width: int) -> ir.Value:
            start, step = values[first + 1 : first + 3]
            offset = builder.add(start, builder.mul(step, step.type(line)))
            offset = builder.add(offset, step.type(column))
            return site.address(first, offset, ir.VectorType(ir.FloatType(), width))

        def joined(lines: range, column: int, side: int) -> ir.Value:
            parts = [builder.load(pointer(0, line, column, side), align=4) for line in lines]
            return shuffle(builder, parts[0], parts[-1], list(range(_WIDTH)))

        # Squares as wide as a shuffle is cheap: AVX2 has two side by side in a register.
        side = 16 if AVX512 else 4
        starts = range(0, _WIDTH, side)
        halves = [
            [s + h + i + _WIDTH * n for s in starts for i in range(side // 2) for n in (0, 1)]
            for h in (0, side // 2)
        ]
        for column, top in product(range(0, 16, side), range(0, 16, _WIDTH)):
            rows = [joined(range(top + i, top + _WIDTH, side), column, side) for i in range(side)]
            # As many perfect shuffles as a row's number has bits are the transpose.
            for _ in range(side.bit_length() - 1):
                pairs = zip(rows, rows[side // 2 :], strict=False)
                rows = [shuffle(builder, *pair, half) for pair in pairs for half in halves]
            for line, vector in enumerate(rows, column):
                builder.store(vector, pointer(3, line, top, _WIDTH), align=4)

    return lowering(
        types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit
    )


@intrinsic
def bits(_: object, value: Type) -> Lowering:
    """A float32's bits, as int32."""
    return types.int32(types.float32), lambda _, b, __, v: b.bitcast(v[0], ir.IntType(32))


@intrinsic
def from_bits(_: object, value: Type) -> Lowering:
    return types.float32(types.int32), lambda _, b, __, v: b.bitcast(v[0], ir.FloatType())


@inlined
def log2(x: np.float32) -> np.float32:
    """To float32's precision for a positive normal `x`. Unlike libm's, it vectorises."""
    exponent = np.int32(bits(x) - 0x3F3504F3) >> 23  # Less the bits of √½.
    mantissa = from_bits(bits(x) - (exponent << 23))
    t = (mantissa - F(1)) / (mantissa + F(1))
    u = t * t
    # The series of 2 artanh(t) / ln 2.
    tail = F(0.57707802) + u * (F(0.41219858) + u * F(0.32059890))
    return F(np.int32(exponent)) + t * (F(2.88539008) + u * (F(0.96179669) + u * tail))


@inlined
def exp2(x: np.float32) -> np.float32:
    """To 2e-7 for `x` from -120 to 120. It vectorises."""
    whole = np.floor(x + F(0.5))
    r = (x - whole) * F(0.69314718)
    tail = F(1 / 24) + r * (F(1 / 120) + r * F(1 / 720))
    series = F(1) + r * (F(1) + r * (F(0.5) + r * (F(1 / 6) + r * tail)))
    return series * from_bits((np.int32(whole) + 127) << 23)
