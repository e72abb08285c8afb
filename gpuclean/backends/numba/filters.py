"""Short filters over time. Each row is first laid in a line with room at its ends."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.numba.jit import Floats, Kernel, loop
from gpuclean.backends.numba.simd import lane_count, lanes, load, splat, store, store_sums

#: Vectors that the loops may read or write past the end of what is asked of them.
OVERRUN = 8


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


@Kernel
def filter_rows(
    rows_view: Floats,
    lags: NDArray[Any],
    weights: Floats,
    step: int,
    before: int,
    mirror: bool,
    line: Floats,
    out: Floats,
) -> None:
    """Filter each row from `before` its start on, and keep every `step`.

    With a `step`, the weights are those of `strided_sums`. `out` has room after its last row.
    """
    size = out.shape[1]
    after = max(0, (size - 1) * step + lags[-1] + 1 - before - rows_view.shape[1])
    for row in range(len(rows_view)):
        lay(rows_view[row], line, before, after, mirror)
        if step == 1:
            correlate(line, lags, weights, size, out[row])
        else:
            strided_sums(line, weights, step, size, out[row])
