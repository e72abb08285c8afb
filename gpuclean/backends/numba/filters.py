"""Short filters over time. Each row is first laid in a line with room at its ends."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.numba.jit import Floats, Kernel, helper, loop
from gpuclean.backends.numba.simd import (
    lane_count,
    lanes,
    load,
    load_splat,
    prefetch,
    reverse,
    side_by_side,
    splat,
    store,
    store_sums,
)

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


def line_for(taps: Taps, samples: int) -> Floats:
    """Return the scratch space in which `filter_row` lays rows of this length."""
    size = taps.before + samples + int(taps.lags[-1]) + 6 * taps.step
    return with_room((size,), taps.weights.dtype, zeroed=True)


def with_room(shape: tuple[int, ...], dtype: np.dtype[Any], zeroed: bool = False) -> Floats:
    """Return an array that the loops may overrun."""
    room = 2 * OVERRUN * lane_count(dtype)
    return (np.zeros if zeroed else np.empty)(math.prod(shape) + room, dtype)[:-room].reshape(shape)


@helper
def copy(row: Floats, line: Floats, first: int) -> None:
    """Copy a packed row into a line, from `first` on."""
    samples = len(row)
    count = lanes(line)
    if samples < count:
        for at in range(samples):
            line[np.uintp(first + at)] = row[np.uintp(at)]
        return
    for at in range(0, samples - count, count):
        store(line, first + at, load(row, at))
    store(line, first + samples - count, load(row, samples - count))


@loop
def lay(row: Floats, line: Floats, before: int, after: int, mirror: bool) -> None:
    """Copy a packed row into a line, between zeros or its own mirror images."""
    samples = len(row)
    count = lanes(line)
    end = before + len(row)
    copy(row, line, before)
    for outward, edge, size in ((-1, before - 1, before), (1, end, after)):
        whole = (min(size, samples) if mirror else size) // count * count
        for at in range(0, whole, count):
            source = at
            target = edge + 1 - count - at
            if outward > 0:
                source = samples - count - at
                target = edge + at
            store(line, target, reverse(load(row, source)) if mirror else splat(line, 0))
        for at in range(whole, size):  # A row that is shorter than its ends repeats.
            source = edge - outward * (1 + at if at < samples else 2 * samples - at)
            line[np.uintp(edge + outward * at)] = line[np.uintp(source)] if mirror else 0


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
            at = first * step + part * count
            weights = load(taps, part * count)
            a = a + load(line, at) * weights
            b = b + load(line, at + step) * weights
            c = c + load(line, at + 2 * step) * weights
            d = d + load(line, at + 3 * step) * weights
        store_sums(out, first, a, b, c, d)


@helper
def _four(line: Floats, at: int) -> tuple[Any, Any, Any, Any]:
    count = lanes(line)
    return (
        load(line, at),
        load(line, at + count),
        load(line, at + 2 * count),
        load(line, at + 3 * count),
    )


@helper
def _plus(sums: Any, values: Any, weight: Any) -> tuple[Any, Any, Any, Any]:
    a = sums[0] + values[0] * weight
    b = sums[1] + values[1] * weight
    return a, b, sums[2] + values[2] * weight, sums[3] + values[3] * weight


@helper
def _store_four(out: Floats, at: int, sums: Any) -> None:
    for index, each in enumerate(sums):
        store(out, at + index * lanes(out), each)


@loop
def correlate(line: Floats, lags: NDArray[Any], weights: Floats, size: int, out: Floats) -> None:
    """Set ``out[n]`` to the sum of `weights` times ``line[n + lags]``. The lags rise."""
    count = lanes(out)
    zero = splat(out, 0)
    # With no gaps in the lags, taps that are one vector apart share all their loads but one.
    apart = count if lags[-1] - lags[0] == len(lags) - 1 else len(lags)
    for first in range(0, size, 8 * count):
        early = late = zero, zero, zero, zero
        for phase in range(min(apart, len(lags))):
            at = first + lags[np.uintp(phase)]
            tap = phase
            a, b, c, d = _four(line, at)
            e, f, g, h = _four(line, at + 4 * count)
            while True:
                weight = load_splat(weights, tap)
                early = _plus(early, (a, b, c, d), weight)
                late = _plus(late, (e, f, g, h), weight)
                at = at + count
                tap = tap + apart
                if tap >= len(lags):
                    break
                a = b
                b = c
                c = d
                d = e
                e = f
                f = g
                g = h
                h = load(line, at + 7 * count)
        _store_four(out, first, early)
        _store_four(out, first + 4 * count, late)


@loop
def _sums(line: Floats, taps: Taps, size: int, out: Floats) -> None:
    if taps.step == 1:
        correlate(line, taps.lags, taps.weights, size, out)
    else:
        strided_sums(line, taps.weights, taps.step, size, out)


@loop
def filter_row(row: Floats, taps: Taps, line: Floats, out: Floats) -> None:
    """Fill `out`, which has room after it, with the filtered row."""
    lags, _, step, before, mirror = taps
    samples = len(row)
    size = len(out)
    span = lags[-1] + 1
    after = max(0, (size - 1) * step + span - before - samples)
    # Only the ends of a long row need the line, and the rest is read where it lies.
    batch = 4 if step > 1 else OVERRUN * lanes(out)
    head = batch * (before // (batch * step) + 1)
    tail = min(size, (samples + before - 2 * span) // step) // batch * batch
    if tail < 4 * head:
        lay(row, line, before, after, mirror)
        _sums(line, taps, size, out)
        return
    lay(row[: head * step + span], line, before, 0, mirror)
    _sums(line, taps, head, out)
    _sums(row[head * step - before :], taps, tail - head, out[head:])
    lay(row[tail * step - before :], line, 0, after, mirror)
    _sums(line, taps, size - tail, out[tail:])


@loop
def polyphase(values: Floats, taps: Floats, factor: int, size: int, out: Floats) -> None:
    """Fill `size` of `out`, which has room after it, with `factor` samples for each value.

    `taps` are four rows of whole vectors, for that value and the three after it.
    """
    width = len(taps) // 4
    count = lanes(out)
    # A vector may spill into the next block, so the last phases go first.
    for at in range(width - count, -1, -count):
        p = load(taps, at)
        q = load(taps, width + at)
        r = load(taps, 2 * width + at)
        s = load(taps, 3 * width + at)
        a = load_splat(values, 0)
        b = load_splat(values, 1)
        c = load_splat(values, 2)
        for block, first in enumerate(range(at, size, factor)):
            d = load_splat(values, block + 3)
            store(out, first, (a * p + b * q) + (c * r + d * s))
            a = b
            b = c
            c = d


@Kernel
def filter_rows(rows_view: Floats, taps: Taps, line: Floats, out: Floats) -> None:
    """Filter each row. `out` has room after its last one."""
    for row in range(len(rows_view)):
        filter_row(side_by_side(rows_view[row]), taps, line, out[row])
