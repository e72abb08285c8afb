"""An inverse FFT of many signals at once, one in each SIMD lane, so that nothing is shuffled.

A point is two vectors side by side: real parts, then imaginary parts. The transform is in place
and decimates in frequency, which leaves its output in the order that `Passes.slots` gives.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpuclean.backends.numba.jit import Floats, helper, loop
from gpuclean.backends.numba.simd import lanes, load, splat, store

Point = tuple[Any, Any]

_SIN_60 = math.sin(math.pi / 3)
_COS_72, _SIN_72 = math.cos(0.4 * math.pi), math.sin(0.4 * math.pi)
_COS_144, _SIN_144 = math.cos(0.8 * math.pi), math.sin(0.8 * math.pi)


def factorise(size: int) -> list[int] | None:
    """Return the radix of each pass, or None if `size` has a prime factor above 5."""
    radices = []
    for radix in (5, 3, 4, 2):
        while size % radix == 0:
            radices.append(radix)
            size //= radix
    return radices if size == 1 else None


class Passes(NamedTuple):
    """The tables that `inverse_fft` takes, and where each output point lies after it."""

    passes: NDArray[np.int64]
    roots: Floats
    slots: NDArray[np.int64]


def make_passes(size: int, dtype: DTypeLike) -> Passes:
    """Return the tables for a size that `factorise` accepts."""
    radices = factorise(size) or []
    spans = size // np.cumprod(radices, dtype=np.int64)
    root = np.exp(2j * np.pi * np.arange(size) / size)
    return Passes(
        np.column_stack([radices, spans]).astype(np.int64),
        np.column_stack([root.real, root.imag]).astype(dtype),
        np.arange(size, dtype=np.int64).reshape(radices).T.ravel(),
    )


@helper
def get(data: Floats, at: int) -> Point:
    """Read the point that starts at float `at`."""
    return load(data, at), load(data, at + lanes(data))


@helper
def put(data: Floats, at: int, point: Point) -> None:
    """Write the point that starts at float `at`."""
    store(data, at, point[0])
    store(data, at + lanes(data), point[1])


@helper
def _put_turned(data: Floats, at: int, point: Point, roots: Floats, turn: int) -> None:
    if turn:
        cos, sin = splat(data, roots[np.uintp(turn), 0]), splat(data, roots[np.uintp(turn), 1])
        point = point[0] * cos - point[1] * sin, point[0] * sin + point[1] * cos
    put(data, at, point)


@helper
def _sum_and_difference(a: Point, b: Point) -> tuple[Point, Point]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@helper
def plus_and_minus_i(a: Point, b: Point) -> tuple[Point, Point]:
    """Return ``a + ib`` and ``a - ib``."""
    return (a[0] - b[1], a[1] + b[0]), (a[0] + b[1], a[1] - b[0])


@helper
def _scaled(a: Point, weight: float) -> Point:
    factor = splat(a[0], weight)
    return a[0] * factor, a[1] * factor


@helper
def add_scaled(a: Point, b: Point, weight: float) -> Point:
    """Return ``a + weight * b``."""
    factor = splat(a[0], weight)
    return a[0] + b[0] * factor, a[1] + b[1] * factor


@helper
def _radix_2(data: Floats, at: int, gap: int, roots: Floats, turn: int) -> None:
    first, second = _sum_and_difference(get(data, at), get(data, at + gap))
    put(data, at, first)
    _put_turned(data, at + gap, second, roots, turn)


@helper
def _radix_3(data: Floats, at: int, gap: int, roots: Floats, turn: int) -> None:
    x0 = get(data, at)
    total, difference = _sum_and_difference(get(data, at + gap), get(data, at + 2 * gap))
    y1, y2 = plus_and_minus_i(add_scaled(x0, total, -0.5), _scaled(difference, _SIN_60))
    put(data, at, add_scaled(x0, total, 1.0))
    _put_turned(data, at + gap, y1, roots, turn)
    _put_turned(data, at + 2 * gap, y2, roots, 2 * turn)


@helper
def _radix_4(data: Floats, at: int, gap: int, roots: Floats, turn: int) -> None:
    sum_02, difference_02 = _sum_and_difference(get(data, at), get(data, at + 2 * gap))
    sum_13, difference_13 = _sum_and_difference(get(data, at + gap), get(data, at + 3 * gap))
    y0, y2 = _sum_and_difference(sum_02, sum_13)
    y1, y3 = plus_and_minus_i(difference_02, difference_13)
    put(data, at, y0)
    _put_turned(data, at + gap, y1, roots, turn)
    _put_turned(data, at + 2 * gap, y2, roots, 2 * turn)
    _put_turned(data, at + 3 * gap, y3, roots, 3 * turn)


@helper
def _radix_5(data: Floats, at: int, gap: int, roots: Floats, turn: int) -> None:
    x0 = get(data, at)
    sum_14, difference_14 = _sum_and_difference(get(data, at + gap), get(data, at + 4 * gap))
    sum_23, difference_23 = _sum_and_difference(get(data, at + 2 * gap), get(data, at + 3 * gap))
    y1, y4 = plus_and_minus_i(
        add_scaled(add_scaled(x0, sum_14, _COS_72), sum_23, _COS_144),
        add_scaled(_scaled(difference_14, _SIN_72), difference_23, _SIN_144),
    )
    y2, y3 = plus_and_minus_i(
        add_scaled(add_scaled(x0, sum_14, _COS_144), sum_23, _COS_72),
        add_scaled(_scaled(difference_14, _SIN_144), difference_23, -_SIN_72),
    )
    put(data, at, add_scaled(add_scaled(x0, sum_14, 1.0), sum_23, 1.0))
    _put_turned(data, at + gap, y1, roots, turn)
    _put_turned(data, at + 2 * gap, y2, roots, 2 * turn)
    _put_turned(data, at + 3 * gap, y3, roots, 3 * turn)
    _put_turned(data, at + 4 * gap, y4, roots, 4 * turn)


@loop
def inverse_fft(data: Floats, start: int, passes: NDArray[np.int64], roots: Floats) -> None:
    """Transform the points from float `start` on, without scaling.

    `passes` holds each pass's radix and the distance between a butterfly's points. `roots` is
    ``(size, 2)``: the cosine and sine of each multiple of ``2 pi / size``.
    """
    width = 2 * lanes(data)
    stop = start + len(roots) * width
    blocks = 1
    for index in range(len(passes)):
        radix, span = passes[index, 0], passes[index, 1]
        gap = span * width
        for position in range(span):
            at, turn = start + position * width, position * blocks
            if radix == 4:
                while at < stop:
                    _radix_4(data, at, gap, roots, turn)
                    at += 4 * gap
            elif radix == 5:
                while at < stop:
                    _radix_5(data, at, gap, roots, turn)
                    at += 5 * gap
            elif radix == 2:
                while at < stop:
                    _radix_2(data, at, gap, roots, turn)
                    at += 2 * gap
            else:
                while at < stop:
                    _radix_3(data, at, gap, roots, turn)
                    at += 3 * gap
        blocks *= radix
