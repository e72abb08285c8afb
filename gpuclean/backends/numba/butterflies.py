"""Writes out a short inverse DFT as straight-line vector code, for each radix.

Constant factors wait beside their values until an addition can take them in, which turns nearly
every twiddle into a part of a fused multiply-add.
"""

import cmath
import functools
import math
import operator
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir
from numba import types

from gpuclean.backends.numba.simd import Vector, address, call, intrinsic

#: A larger one would not fit in the 16 registers of AVX2, and measures slower.
RADICES = (1, 2, 3, 4, 5, 8)


@dataclass(frozen=True)
class _Term:
    """A vector of the code that is being built, times a constant."""

    builder: Any
    vector: Any
    factor: float = 1.0

    def __mul__(self, factor: float) -> "_Term":
        return replace(self, factor=self.factor * factor)

    def __sub__(self, other: "_Term") -> "_Term":
        return self + other * -1

    def __add__(self, other: "_Term") -> "_Term":
        lead, rest = sorted((self, other), key=_Term._merit, reverse=True)
        ratio = rest.factor / lead.factor
        if abs(ratio) < 1e-12:
            return lead
        if abs(abs(ratio) - 1) < 1e-12:
            combine = self.builder.fadd if ratio > 0 else self.builder.fsub
            return replace(lead, vector=combine(lead.vector, rest.vector))
        operands = [rest.vector, self._filled(ratio), lead.vector]
        return replace(lead, vector=call(self.builder, "fmuladd", lead.vector.type, operands))

    def _filled(self, value: float) -> Any:
        return ir.Constant(self.vector.type, [value] * self.vector.type.count)

    def _merit(self) -> tuple[bool, float, float]:
        """Rank factors by how well they suit a sum: 1 needs no product in the end."""
        size = round(abs(self.factor), 12)
        return size == 1, size, self.factor

    def value(self) -> Any:
        """Return the product."""
        if abs(self.factor - 1) < 1e-12:
            return self.vector
        return self.builder.fmul(self.vector, self._filled(self.factor))


_Point = tuple[_Term, _Term]


def _sum(terms: list[_Term]) -> _Term:
    return functools.reduce(operator.add, terms)


def _turned(point: _Point, turns: float) -> _Point:
    real, imaginary = point
    root = cmath.exp(2j * math.pi * turns)
    return real * root.real - imaginary * root.imag, real * root.imag + imaginary * root.real


def _prime_dft(points: list[_Point]) -> list[_Point]:
    size = len(points)
    first = points[0]
    if size == 2:
        (a, b), (c, d) = points
        return [(a + c, b + d), (a - c, b - d)]
    pairs = range(1, size // 2 + 1)
    even = [[points[n][part] + points[-n][part] for n in pairs] for part in (0, 1)]
    odd = [[points[n][part] - points[-n][part] for n in pairs] for part in (0, 1)]
    out = [(_sum([first[0], *even[0]]), _sum([first[1], *even[1]]))] * size
    for k in pairs:
        roots = [cmath.exp(2j * math.pi * k * n / size) for n in pairs]
        a, b = (
            _sum([first[part], *(x * w.real for x, w in zip(even[part], roots, strict=True))])
            for part in (0, 1)
        )
        c, d = (_sum([x * w.imag for x, w in zip(part, roots, strict=True)]) for part in odd)
        out[k] = (a - d, b + c)
        out[-k] = (a + d, b - c)
    return out


def _dft(read: Any, indices: range) -> Any:
    """Yield each output with its index. Reading late and yielding early spares registers."""
    size = len(indices)
    if size == 1:
        yield 0, read(indices[0])
        return
    prime = next(factor for factor in range(2, size + 1) if size % factor == 0)
    parts = [dict(_dft(read, indices[start::prime])) for start in range(prime)]
    for k in range(size // prime):
        turned = [_turned(part[k], k * n / size) for n, part in enumerate(parts)]
        yield from zip(range(k, size, size // prime), _prime_dft(turned), strict=True)


@intrinsic
def butterfly(typer: Any, radix: Any, data: Any, at: Any, gap: Any, visit: Any, state: Any) -> Any:
    """Transform `radix` points, `gap` floats apart from float `at` on, with no scaling.

    A point is a real and an imaginary vector. Once all are read, each output goes through
    ``state = visit(state, index, point)``, in no set order. Returns the last state.
    """
    vector = Vector(data.dtype)
    point_type = types.UniTuple(vector, 2)
    visiting = visit.get_call_type(typer, (state, types.intp, point_type), {})

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen, _, start, stride, _, given = arguments

        def read(index: int) -> _Point:
            first = builder.add(start, builder.mul(stride, stride.type(index)))
            real = address(context, builder, data, arguments[1], first)
            imaginary = address(
                context, builder, data, arguments[1], builder.add(first, first.type(vector.lanes))
            )
            return _Term(builder, builder.load(real, align=1)), _Term(
                builder, builder.load(imaginary, align=1)
            )

        done = builder.append_basic_block()
        ends = [(given, builder.block)]
        switch = builder.switch(chosen, done)
        for size in RADICES:
            block = builder.append_basic_block()
            builder.position_at_end(block)
            switch.add_case(size, block)
            current = given
            for index, point in _dft(read, range(size)):
                values = context.make_tuple(builder, point_type, [part.value() for part in point])
                current = context.get_function(visit, visiting)(
                    builder, [current, chosen.type(index), values]
                )
            ends.append((current, builder.block))
            builder.branch(done)
        builder.position_at_end(done)
        result = builder.phi(given.type)
        for end in ends:
            result.add_incoming(*end)
        return result

    return state(types.intp, data, types.intp, types.intp, visit, state), build
