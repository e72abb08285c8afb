"""An inverse FFT of many signals at once, one in each SIMD lane, so that nothing is shuffled.

A point is two vectors side by side: real parts, then imaginary parts. The transform is in place
and decimates in frequency. Its last pass is left to the caller, who can then use each output
while it is in registers.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpuclean.backends.numba.butterflies import butterfly
from gpuclean.backends.numba.jit import Floats, helper, loop
from gpuclean.backends.numba.simd import lanes, load, load_splat, store

Point = tuple[Any, Any]


def factorise(size: int) -> list[int] | None:
    """Return the radix of each pass, or None if `size` has a prime factor above 5."""
    radices = []
    for radix in (5, 3, 4, 2):
        while size % radix == 0:
            radices.append(radix)
            size //= radix
    if radices[-2:] == [4, 2]:  # The last pass has no twiddles to hold, so it has room for 8.
        radices[-2:] = [8]
    return (radices or [1]) if size == 1 else None


class Passes(NamedTuple):
    """The tables of one size.

    Output k of the last pass's butterfly b is point ``firsts[b] + k * len(firsts)`` of the result.
    """

    radices: NDArray[np.int64]
    roots: Floats  # (size, 2): the cosine and sine of each multiple of 2 pi / size.
    firsts: NDArray[np.int64]


def make_passes(size: int, dtype: DTypeLike) -> Passes:
    """Return the tables for a size that `factorise` accepts."""
    radices = factorise(size) or []
    root = np.exp(2j * np.pi * np.arange(size) / size)
    return Passes(
        np.array(radices, np.int64),
        np.column_stack([root.real, root.imag]).astype(dtype),
        np.arange(size // radices[-1], dtype=np.int64).reshape(radices[-2::-1]).T.ravel(),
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
def times(a: Point, b: Point) -> Point:
    """Return the complex product."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@helper
def _put_turned(state: Any, index: int, point: Point) -> Any:
    data, at, gap, roots, turn = state
    if index:
        root = 2 * index * turn
        point = times(point, (load_splat(roots, root), load_splat(roots, root + 1)))
    put(data, at + index * gap, point)
    return state


@loop
def early_passes(data: Floats, radices: NDArray[np.int64], roots: Floats) -> None:
    """Run every pass but the last, whose butterflies are then of consecutive points."""
    width = 2 * lanes(data)
    span = len(roots)
    blocks = 1
    for number in range(len(radices) - 1):
        radix = radices[number]
        span //= radix
        gap = span * width
        for block in range(blocks):
            at = block * radix * gap
            turn = 0
            stop = at + gap
            while at < stop:
                butterfly(radix, data, at, gap, _put_turned, (data, at, gap, roots, turn))
                at = at + width
                turn = turn + blocks
        blocks *= radix
