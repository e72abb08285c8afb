"""Explicit SIMD vectors for Numba, whose own vectoriser gives up on FFT butterflies.

A vector holds as many floats as the CPU's widest register. Vectors take ``+``, ``-`` and ``*``.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy.typing import DTypeLike, NDArray

from gpuclean.backends.numba.jit import FEATURES, helper

VECTOR_BYTES = 64 if "+avx512f" in FEATURES else 32

_CONTRACT = ("contract",)
_INDEX = ir.IntType(32)


def lane_count(dtype: DTypeLike) -> int:
    """Return how many floats of this type one vector holds."""
    return VECTOR_BYTES // np.dtype(dtype).itemsize


def aligned_empty(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return a flat array in which no vector straddles two cache lines."""
    raw = np.empty(size + lane_count(dtype), dtype)
    skip = -raw.ctypes.data % VECTOR_BYTES // raw.itemsize
    return raw[skip : skip + size]


def aligned_zeros(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return an array that starts on a cache line, filled with zeros."""
    array = aligned_empty(size, dtype)
    array.fill(0)
    return array


class Vector(types.Type):  # type: ignore[misc]
    """The Numba type of one register of floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype} x {self.lanes})")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


register_model(Vector)(_VectorModel)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that takes types, and returns a signature and what builds its code."""
    return cast(Callable[..., Any], extending.intrinsic(definition))


def address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    """Build a pointer to the vector that starts `index` floats into an array."""
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(Vector(array_type.dtype))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return address(context, builder, signature.args[0], arguments[0], index)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    return builder.shuffle_vector(first, second, mask)


def call(builder: Any, name: str, result: Any, arguments: list[Any], flags: Any = ()) -> Any:
    """Build a call of the LLVM intrinsic that suits the last argument's vector type."""
    vector = arguments[-1].type
    suffix = f"v{vector.count}f{32 if vector.element == ir.FloatType() else 64}"
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
    return builder.call(function, arguments, fastmath=flags)


@intrinsic
def lanes(typer: Any, array: Any) -> Any:
    """Return the number of lanes for this array's type, as a compile-time constant."""
    count = Vector(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@helper
def lanes_past_line(row: Any) -> int:
    """Return how many floats lie between the last whole vector's place in memory and the row."""
    return int(np.intp(row.ctypes.data % VECTOR_BYTES) // row.itemsize)


def packed(array: NDArray[Any]) -> NDArray[Any]:
    """Return the array with neighbouring samples side by side, as vector loads need them."""
    return array if array.strides[-1] == array.itemsize and array.flags.aligned else array.copy()


@intrinsic
def side_by_side(typer: Any, row: Any) -> Any:
    """Vouch that a row is packed. Loops then take it as any other, and are compiled only once."""
    plain = types.Array(row.dtype, 1, "C")

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return arguments[0]

    return plain(row), build


def _row(context: Any, builder: Any, kind: Any, data: Any, length: Any) -> Any:
    made = context.make_array(kind)(context, builder)
    size = kind.dtype.bitwidth // 8
    itemsize = context.get_constant(types.intp, size)
    layout = {"shape": [length], "strides": [itemsize], "itemsize": itemsize}
    context.populate_array(made, data=data, meminfo=None, **layout)
    return made._getvalue()


@intrinsic
def row_at(typer: Any, like: Any, place: Any, length: Any) -> Any:
    """Return the packed row that starts at a memory address, at the precision of `like`."""
    row = types.Array(like.dtype, 1, "C")

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.inttoptr(arguments[1], context.get_value_type(like.dtype).as_pointer())
        return _row(context, builder, row, data, arguments[2])

    return row(like, types.intp, types.intp), build


@intrinsic
def part_of(typer: Any, row: Any, first: Any, length: Any) -> Any:
    """Return a slice of a packed row, without checks that cost more than a short row's work."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(row)(context, builder, arguments[0]).data
        return _row(context, builder, row, builder.gep(data, [arguments[1]]), arguments[2])

    return row(row, types.intp, types.intp), build


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    """Read the vector that starts `index` floats into the array. Nothing checks bounds."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=1)

    return Vector(array.dtype)(array, index), build


@intrinsic
def store(typer: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector, starting `index` floats into the array. Nothing checks bounds."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)

    return types.void(array, index, vector), build


@intrinsic
def prefetch(typer: Any, array: Any, index: Any) -> Any:
    """Start bringing the float at `index` into the outer caches. It may lie anywhere."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INDEX, _INDEX, _INDEX])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [place, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, index), build


@intrinsic
def splat(typer: Any, like: Any, value: Any) -> Any:
    """Fill a vector with `value`, at the precision of the array or vector `like`."""
    vector = Vector(like.dtype)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalar = context.cast(builder, arguments[1], value, like.dtype)
        blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
        first = builder.insert_element(blank, scalar, _INDEX(0))
        return _shuffle(builder, first, blank, [0] * vector.lanes)

    return vector(like, value), build


@intrinsic
def load_splat(typer: Any, array: Any, index: Any) -> Any:
    """Fill a vector with the float at `index`. Nothing checks bounds."""
    vector = Vector(array.dtype)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(vector)
        place = builder.bitcast(
            _address(context, builder, signature, arguments), kind.element.as_pointer()
        )
        blank = ir.Constant(kind, ir.Undefined)
        first = builder.insert_element(blank, builder.load(place), _INDEX(0))
        return _shuffle(builder, first, blank, [0] * vector.lanes)

    return vector(array, index), build


@intrinsic
def store_sums(typer: Any, array: Any, index: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Write the sums of four vectors side by side, which takes far less than each alone."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def added(left: Any, right: Any, low: list[int], gap: int) -> Any:
            halves = (
                _shuffle(builder, left, right, [at + shift for at in low]) for shift in (0, gap)
            )
            return builder.fadd(*halves)

        count = a.lanes
        pairs = [
            at + side + lane for at in range(0, count, 4) for side in (0, count) for lane in (0, 2)
        ]
        left = added(arguments[2], arguments[2 + 1], pairs, 1)
        right = added(arguments[4], arguments[4 + 1], pairs, 1)
        sums = added(left, right, pairs, 1)
        while count > 4:
            count //= 2
            sums = added(sums, sums, list(range(count)), count)
        place = _address(context, builder, signature, arguments)
        builder.store(sums, builder.bitcast(place, sums.type.as_pointer()), align=1)

    return types.void(array, index, a, b, c, d), build


@intrinsic
def interleave(typer: Any, real: Any, imaginary: Any) -> Any:
    """Return the two vectors that hold these parts as NumPy lays out complex numbers."""
    order = [lane + side * real.lanes for lane in range(real.lanes) for side in (0, 1)]

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = order[: real.lanes], order[real.lanes :]
        parts = [_shuffle(builder, arguments[0], arguments[1], half) for half in halves]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(real, 2)(real, imaginary), build


@intrinsic
def deinterleave(typer: Any, early: Any, late: Any) -> Any:
    """Return the even and the odd floats of two vectors in a row."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        orders = (list(range(side, 2 * early.lanes, 2)) for side in (0, 1))
        parts = [_shuffle(builder, arguments[0], arguments[1], order) for order in orders]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(early, 2)(early, late), build


@intrinsic
def reverse(typer: Any, vector: Any) -> Any:
    """Return the lanes in the opposite order."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, arguments[0], arguments[0], list(range(vector.lanes))[::-1])

    return vector(vector), build


@intrinsic
def magnitude(typer: Any, vector: Any) -> Any:
    """Return each lane's absolute value."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return call(builder, "fabs", arguments[0].type, list(arguments))

    return vector(vector), build


@intrinsic
def where_above(typer: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """Take `then` in lanes where ``value > limit``, and `otherwise` in the rest."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return value(value, limit, then, otherwise), build


@intrinsic
def if_any_above(typer: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` if ``value > limit`` in any lane, and else `otherwise`, with no branch."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *arguments[:2]), ir.IntType(value.lanes))
        return builder.select(builder.icmp_unsigned("!=", bits, bits.type(0)), *arguments[2:])

    return then(value, limit, then, then), build


@helper
def clip(vector: Any, low: float, high: float) -> Any:
    """Hold each lane to a range."""
    least = splat(vector, low)
    most = splat(vector, high)
    return where_above(vector, most, most, where_above(least, vector, least, vector))


@intrinsic
def sqrt(typer: Any, vector: Any) -> Any:
    """Return each lane's square root."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return call(builder, "sqrt", arguments[0].type, list(arguments))

    return vector(vector), build


@intrinsic
def quick_sqrt(typer: Any, vector: Any) -> Any:
    """Return each lane's square root to about one unit in the last place, if finite and >= 0."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value,) = arguments
        if VECTOR_BYTES < 64:
            return call(builder, "sqrt", value.type, [value])
        return _sqrt_by_estimate(builder, value, single=vector.dtype == types.float32)

    return vector(vector), build


def _sqrt_by_estimate(builder: Any, value: Any, single: bool) -> Any:
    """Refine AVX-512's 14-bit reciprocal root, which is several times faster than its root."""
    kind = value.type
    mask = ir.IntType(value.type.count)
    name = f"llvm.x86.avx512.rsqrt14.{'ps' if single else 'pd'}.512"
    estimate = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind, kind, mask]), name
    )
    zero = ir.Constant(kind, [0.0] * kind.count)
    half = ir.Constant(kind, [0.5] * kind.count)
    positive = builder.bitcast(builder.fcmp_ordered(">", value, zero), mask)
    reciprocal = builder.call(estimate, [value, zero, positive])
    root = builder.fmul(value, reciprocal)
    slope = builder.fmul(half, reciprocal)
    for _ in range(1 if single else 3):  # Each step gains 14 bits.
        error = builder.fsub(value, builder.fmul(root, root, flags=_CONTRACT), flags=_CONTRACT)
        root = builder.fadd(root, builder.fmul(error, slope, flags=_CONTRACT), flags=_CONTRACT)
    return root


@intrinsic
def lane_sum(typer: Any, vector: Any) -> Any:
    """Return the sum of all lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = arguments[0].type.element
        return call(builder, "vector.reduce.fadd", element, [element(0), *arguments], ("reassoc",))

    return vector.dtype(vector), build


@intrinsic
def lane_max(typer: Any, vector: Any) -> Any:
    """Return the largest lane. No lane may be NaN."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = arguments[0].type.element
        return call(builder, "vector.reduce.fmax", element, list(arguments), ("nnan",))

    return vector.dtype(vector), build


def _define_operator(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(typer: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=_CONTRACT)

        return left(left, right), build

    # Numba compares this signature with the lambda's, annotations included.
    def choose(left, right):  # type: ignore[no-untyped-def]
        if isinstance(left, Vector) and left == right:
            return lambda left, right: apply(left, right)
        return None

    overload(symbol)(choose)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
