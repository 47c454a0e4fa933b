"""Circular filtering of 16 channels at once, one in each vector lane.

SciPy's transform has four lanes, and its results would have to be transposed. A filter needs no
spectrum in order: decimation in frequency leaves it digit-reversed, the gains are put in that
order, and decimation in time undoes it.
"""

import cmath
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.types import Type
from numpy.typing import NDArray

from gpukit.backends.cpu.simd import CallSite, Lowering, broadcast, intrinsic, lowering
from gpukit.backends.jit import kernel

Floats = NDArray[np.float32]
#: A sample is this many real parts, and then as many imaginary ones.
CHANNELS = 16
_SAMPLE = 2 * CHANNELS
_LANES = ir.VectorType(ir.FloatType(), CHANNELS)
# Samples that stay in the second-level cache, and in the first.
_CACHED = 3000, 200
_GAINS = 0


@dataclass(frozen=True)
class Butterflies:
    """The transform of one length, there and back.

    Attributes
    ----------
    steps : (n_steps, 5)
        A radix, negative on the way back and 0 for the gains; the first sample and the end; the
        samples between a butterfly's inputs; and where its `twiddles` start.
    order : (n,)
        The frequency, as NumPy numbers them, in each place of the spectrum.
    """

    steps: NDArray[np.int64]
    twiddles: NDArray[np.complex64]
    order: NDArray[np.int64]


@lru_cache(maxsize=4)
def butterflies_of(n: int) -> Butterflies:
    """`n` has no prime factor above 5."""
    stages, tables, length, start, order = [], [], n, 0, np.zeros(1, np.int64)
    for radix in (5, 3, 4, 2):
        while length % radix == 0:
            apart = length // radix
            turns = np.outer(np.arange(apart), np.arange(1, radix)).ravel() / length
            stages.append((radix, apart, start))
            tables.append(np.exp(-2j * np.pi * turns).astype(np.complex64))
            order = np.add.outer(order, np.arange(radix) * (n // length)).ravel()
            length, start = apart, start + len(turns)

    def steps(depth: int, first: int, stop: int) -> list[tuple[int, ...]]:
        if depth == len(stages):
            return [(_GAINS, first, stop, 1, 0)]
        radix, apart, start = stages[depth]
        # Once its parts fit a cache, each is finished before the next is begun.
        part = apart if any(apart <= most < radix * apart for most in _CACHED) else stop - first
        inner = [s for at in range(first, stop, part) for s in steps(depth + 1, at, at + part)]
        return [(radix, first, stop, apart, start), *inner, (-radix, first, stop, apart, start)]

    return Butterflies(np.array(steps(0, 0, n)), np.concatenate(tables), order)


@kernel
def filter_in_place(
    samples: Floats, steps: NDArray[np.int64], twiddles: Floats, gains: Floats
) -> None:
    """`samples` are (n, 2, CHANNELS). The complex `gains` are in their `order`, and hold 1/n."""
    for step in range(len(steps)):
        radix, first, stop = steps[step, 0], steps[step, 1], steps[step, 2]
        apart, start, size = steps[step, 3], steps[step, 4], max(abs(radix), 1)
        for block in range(first, stop, size * apart):
            for i in range(apart):
                if radix == _GAINS:
                    _scale(samples, block, gains)
                else:
                    _butterfly(samples, block + i, apart, twiddles, start + i * (size - 1), radix)


class _Complex:
    """IR for complex arithmetic on the lanes."""

    def __init__(self, builder: ir.IRBuilder, real: ir.Value, imaginary: ir.Value) -> None:
        self._builder, self.parts = builder, (real, imaginary)

    def _each(self, name: str, *others: ir.Value) -> "_Complex":
        operation, pairs = getattr(self._builder, name), zip(self.parts, others, strict=True)
        return _Complex(self._builder, *(operation(*pair, flags=["contract"]) for pair in pairs))

    def __add__(self, other: "_Complex") -> "_Complex":
        return self._each("fadd", *other.parts)

    def __sub__(self, other: "_Complex") -> "_Complex":
        return self._each("fsub", *other.parts)

    def __mul__(self, real: float) -> "_Complex":
        return self._each("fmul", *[ir.Constant(_LANES, [float(np.float32(real))] * CHANNELS)] * 2)

    def times_i(self, sign: int) -> "_Complex":
        (real, imaginary), minus = self.parts, self._builder.fneg
        parts = (minus(imaginary), real) if sign > 0 else (imaginary, minus(real))
        return _Complex(self._builder, *parts)

    def times(self, site: CallSite, table: int, at: ir.Value, sign: int = 1) -> "_Complex":
        """By entry `at` of the argument `table`, or with a `sign` of -1 by its conjugate."""
        builder = self._builder
        first = site.address(table, builder.add(at, at), ir.FloatType())
        real, imaginary = (
            broadcast(builder, builder.load(builder.gep(first, [at.type(part)])), CHANNELS)
            for part in (0, 1)
        )
        turned = self.times_i(sign)._each("fmul", imaginary, imaginary)
        return self._each("fmul", real, real) + turned


def _pointers(site: CallSite, sample: ir.Value) -> list[ir.Value]:
    first = site.address(0, site.builder.mul(sample, sample.type(_SAMPLE)), _LANES)
    return [first, site.builder.gep(first, [sample.type(1)])]


def _load(site: CallSite, sample: ir.Value) -> _Complex:
    parts = (site.builder.load(at, align=4) for at in _pointers(site, sample))
    return _Complex(site.builder, *parts)


def _store(site: CallSite, sample: ir.Value, value: _Complex) -> None:
    for part, at in zip(value.parts, _pointers(site, sample), strict=True):
        site.builder.store(part, at, align=4)


def _transformed(x: list[_Complex], sign: int) -> list[_Complex]:
    """Σ xⱼ exp(sign 2πi j k / radix) for each k."""
    radix = len(x)
    if radix == 2:
        return [x[0] + x[1], x[0] - x[1]]
    if radix == 4:
        a, b, c, d = x[0] + x[2], x[0] - x[2], x[1] + x[3], (x[1] - x[3]).times_i(sign)
        return [a + c, b + d, a - c, b - d]
    half = range(1, radix // 2 + 1)
    sums, differences = [x[j] + x[-j] for j in half], [x[j] - x[-j] for j in half]
    out = [sum(sums, x[0])] * radix
    for k in half:
        roots = [cmath.exp(2j * cmath.pi * j * k / radix) for j in half]
        even = sum((s * root.real for s, root in zip(sums, roots, strict=True)), x[0])
        first, *rest = (d * root.imag for d, root in zip(differences, roots, strict=True))
        odd = sum(rest, first).times_i(sign)
        out[k], out[-k] = even + odd, even - odd
    return out


@intrinsic
def _scale(_: object, samples: Type, sample: Type, gains: Type) -> Lowering:
    def emit(site: CallSite) -> None:
        at = site.values[1]
        _store(site, at, _load(site, at).times(site, 2, at))

    return lowering(types.void(samples, types.intp, gains), emit)


@intrinsic
def _butterfly(
    _: object, samples: Type, first: Type, apart: Type, twiddles: Type, start: Type, radix: Type
) -> Lowering:
    def one(site: CallSite, radix: int) -> None:
        builder, (_, first, apart, _, start, _) = site.builder, site.values
        places = [builder.add(first, builder.mul(apart, first.type(j))) for j in range(abs(radix))]

        def twiddled(x: list[_Complex], sign: int) -> list[_Complex]:
            entries = (builder.add(start, start.type(j)) for j in range(len(x) - 1))
            return [x[0], *(x[j].times(site, 3, at, sign) for j, at in enumerate(entries, 1))]

        x = [_load(site, at) for at in places]
        x = twiddled(_transformed(x, -1), 1) if radix > 0 else _transformed(twiddled(x, -1), 1)
        for at, value in zip(places, x, strict=True):
            _store(site, at, value)

    def emit(site: CallSite) -> None:
        builder, given = site.builder, site.values[5]
        after = builder.append_basic_block()
        switch = builder.switch(given, after)
        for radix in (2, 3, 4, 5, -2, -3, -4, -5):
            switch.add_case(given.type(radix), case := builder.append_basic_block())
            builder.position_at_end(case)
            one(site, radix)
            builder.branch(after)
        builder.position_at_end(after)

    index = types.intp
    return lowering(types.void(samples, index, index, twiddles, index, index), emit)
