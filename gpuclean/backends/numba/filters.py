"""Short filters over time. Each row is first laid in a line with room at its ends."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.numba.jit import Floats, Kernel, loop
from gpuclean.backends.numba.simd import (
    lane_count,
    lanes,
    load,
    prefetch,
    side_by_side,
    splat,
    store,
    store_sums,
)
from gpuclean.backends.windows import spline_taps

#: Vectors that the loops may read or write past the end of what is asked of them.
OVERRUN = 8
#: Vectors by which fetching runs ahead of use.
AHEAD = 32


class Taps(NamedTuple):
    """A filter that starts `before` a row does, and of whose output every `step` is kept.

    With a `step`, the weights are those of `strided_sums`.
    """

    lags: NDArray[np.int64]
    weights: Floats
    step: int
    before: int
    mirror: bool


@functools.lru_cache(maxsize=256)
def make_taps(
    values: tuple[float, ...], step: int, before: int, mirror: bool, dtype: np.dtype[Any]
) -> Taps:
    """Return a filter in the form that `filter_row` takes."""
    weights = np.array(values, dtype)
    if step == 1:
        return Taps(weights.nonzero()[0].copy(), weights[weights != 0], step, before, mirror)
    weights = np.pad(weights, (0, -len(values) % lane_count(dtype)))
    return Taps(np.arange(len(weights)), weights, step, before, mirror)


@functools.lru_cache(maxsize=64)
def spline_filter(step: int, dtype: np.dtype[Any]) -> Taps:
    """Return the filter of `Backend.spline_sums`."""
    values = tuple(spline_taps(step, float)[::-1].ravel().tolist())
    return make_taps(values, step, 2 * step, False, dtype)


def line_for(taps: Taps, samples: int) -> Floats:
    """Return the scratch space in which `filter_row` lays rows of this length."""
    size = taps.before + samples + int(taps.lags[-1]) + 6 * taps.step
    return with_room((size,), taps.weights.dtype, zeroed=True)


def with_room(shape: tuple[int, ...], dtype: np.dtype[Any], zeroed: bool = False) -> Floats:
    """Return an array that the loops may overrun."""
    room = 2 * OVERRUN * lane_count(dtype)
    return (np.zeros if zeroed else np.empty)(math.prod(shape) + room, dtype)[:-room].reshape(shape)


@loop
def lay(row: Floats, line: Floats, before: int, after: int, mirror: bool) -> None:
    """Copy a packed row into a line, between zeros or its own mirror images."""
    samples, count = len(row), lanes(line)
    for at in range(0, samples - count + 1, count):
        store(line, before + at, load(row, at))
    for at in range(samples - samples % count, samples):
        line[before + at] = row[at]
    period, end = 2 * samples, before + samples
    for at in range(before):  # A row that is shorter than its ends repeats.
        source = before + at if at < samples else before - 1 - at + period
        line[before - 1 - at] = line[source] if mirror else 0
    for at in range(after):
        source = end - 1 - at if at < samples else end + at - period
        line[end + at] = line[source] if mirror else 0


@loop
def strided_sums(line: Floats, taps: Floats, step: int, size: int, out: Floats) -> None:
    """Set ``out[n]`` to `taps`, padded to whole vectors, times the line from ``n * step`` on."""
    count = lanes(out)
    # Four at once share each load of the taps, and hide each other's latency.
    for first in range(0, size, 4):
        a = b = c = d = splat(out, 0)
        for ahead in range(0, 4 * step, count):
            prefetch(line, first * step + ahead + AHEAD * count)
        for part in range(len(taps) // count):
            at, weights = first * step + part * count, load(taps, part * count)
            a = a + load(line, at) * weights
            b = b + load(line, at + step) * weights
            c = c + load(line, at + 2 * step) * weights
            d = d + load(line, at + 3 * step) * weights
        store_sums(out, first, a, b, c, d)


@loop
def correlate(line: Floats, lags: NDArray[Any], weights: Floats, size: int, out: Floats) -> None:
    """Set ``out[n]`` to the sum of `weights` times ``line[n + lags]``."""
    count = lanes(out)
    for first in range(0, size, 8 * count):
        a = b = c = d = e = f = g = h = splat(out, 0)
        for tap in range(len(lags)):
            at, weight = first + lags[tap], splat(out, weights[tap])
            a, b = a + load(line, at) * weight, b + load(line, at + count) * weight
            c, d = c + load(line, at + 2 * count) * weight, d + load(line, at + 3 * count) * weight
            e, f = e + load(line, at + 4 * count) * weight, f + load(line, at + 5 * count) * weight
            g, h = g + load(line, at + 6 * count) * weight, h + load(line, at + 7 * count) * weight
        for index, sums in enumerate((a, b, c, d, e, f, g, h)):
            store(out, first + index * count, sums)


@loop
def filter_row(row: Floats, taps: Taps, line: Floats, out: Floats) -> None:
    """Fill `out`, which has room after it, with the filtered row."""
    lags, weights, step, before, mirror = taps
    samples, size, span = len(row), len(out), lags[-1] + 1
    after = max(0, (size - 1) * step + span - before - samples)
    if step == 1:
        lay(row, line, before, after, mirror)
        correlate(line, lags, weights, size, out)
        return
    # Only the ends of a long row need the line, and the rest is read where it lies.
    head, tail = 4 * (before // (4 * step) + 1), (samples + before - 2 * span) // (4 * step) * 4
    if tail < 4 * head:
        lay(row, line, before, after, mirror)
        strided_sums(line, weights, step, size, out)
        return
    lay(row[: head * step + span], line, before, 0, mirror)
    strided_sums(line, weights, step, head, out)
    strided_sums(row[head * step - before :], weights, step, tail - head, out[head:])
    lay(row[tail * step - before :], line, 0, after, mirror)
    strided_sums(line, weights, step, size - tail, out[tail:])


@Kernel
def filter_rows(rows_view: Floats, taps: Taps, line: Floats, out: Floats) -> None:
    """Filter each row. `out` has room after its last one."""
    for row in range(len(rows_view)):
        filter_row(side_by_side(rows_view[row]), taps, line, out[row])
