"""Kernels that work across channels. See `gpuclean.backends.channels`."""

from typing import Any

import numpy as np

from gpuclean.backends.channels import Projection
from gpuclean.backends.containers import table
from gpuclean.backends.numba.filters import AHEAD, lay, polyphase, strided_sums
from gpuclean.backends.numba.jit import Floats, Kernel, helper, loop
from gpuclean.backends.numba.simd import (
    clip,
    lane_count,
    lanes,
    lanes_past_line,
    load,
    load_splat,
    packed,
    prefetch,
    side_by_side,
    splat,
    store,
)
from gpuclean.backends.windows import spline_taps

_CURVE_TILE = 16384  # Samples of the sources that stay in the cache while every channel is mixed.
_GRAM_TILE = 16  # Blocks of every channel that stay there while their products are summed.


@loop
def _lagged_products(tile: Floats, lag: int, size: int, out: Floats) -> None:
    """Sum each sample times the one `lag` later, over the rows."""
    count = lanes(tile)
    pitch = tile.shape[1]
    for first in range(0, size, 4 * count):
        a = b = c = d = splat(tile, 0)
        for at in range(first, tile.size, pitch):
            a = a + load(tile, at) * load(tile, at + lag)
            b = b + load(tile, at + count) * load(tile, at + count + lag)
            c = c + load(tile, at + 2 * count) * load(tile, at + 2 * count + lag)
            d = d + load(tile, at + 3 * count) * load(tile, at + 3 * count + lag)
        for part, sums in enumerate((a, b, c, d)):
            store(out, first + part * count, sums)


@Kernel
def _gram_norms(
    signals_view: Floats,
    size: int,
    limit: float,
    ones: Floats,
    tile: Floats,
    work: Floats,
    out: Floats,
) -> None:
    span = _GRAM_TILE * size
    count = lanes(tile)
    line = work[0]
    sums = work[1]
    fourth = work[2]
    for frame in range(len(signals_view)):
        for first in range(0, out.shape[2], _GRAM_TILE):
            for at in range(0, _GRAM_TILE, count):
                store(fourth, at, splat(tile, 0))
            for channel in range(len(tile)):
                part = side_by_side(signals_view[frame, channel, first * size :])[:span]
                row = tile[channel]
                lay(part, row, 0, span - len(part), False)
                for at in range(0, span, count):
                    values = clip(load(row, at), -limit, limit)
                    store(row, at, values)
                    store(line, at, values * values)
                strided_sums(line, ones, size, _GRAM_TILE, sums)
                for at in range(0, _GRAM_TILE, count):
                    store(fourth, at, load(fourth, at) + load(sums, at) * load(sums, at))
            for lag in range(size):
                _lagged_products(tile, lag, span, line)
                for block in range(min(_GRAM_TILE, out.shape[2] - first)):
                    trace = squares = 0.0
                    for at in range(np.uintp(block * size), np.uintp((block + 1) * size - lag)):
                        trace = trace + line[at]
                        squares = squares + line[at] * line[at]
                    norms = out[:, frame, first + block]
                    if lag:
                        norms[1] += 2 * squares
                    else:
                        norms[0] = trace
                        norms[1] = squares
                        norms[2] = fourth[block]


def block_gram_norms(signals: Floats, size: int, limit: float) -> Floats:
    """See `ChannelOperations.block_gram_norms`."""
    frames, channels, samples = signals.shape
    dtype = signals.dtype
    count = lane_count(dtype)
    room = (-(-(_GRAM_TILE + 1) * size // count) + 5) * count
    ones = np.asarray(np.arange(size + -size % count) < size, dtype)
    out = np.empty((3, frames, -(-samples // size)), dtype)
    scratch = np.zeros((channels, room), dtype), np.zeros((3, room), dtype)
    _gram_norms(packed(signals), size, float(limit), ones, *scratch, out)
    return out[:, :, None]


@helper
def _mixed(weights: Floats, curves: Floats, at: int) -> Any:
    total = load(curves, at) * load_splat(weights, 0)
    for source in range(1, len(weights)):
        total = total + load(curves, source * curves.shape[1] + at) * load_splat(weights, source)
    return total


@loop
def _mix(
    weights: Floats, curves: Floats, skip: int, given: Floats, subtract: bool, out: Floats
) -> None:
    size = len(out)
    count = lanes(out)
    if size < count:
        spare = curves[len(weights)]
        store(spare, 0, _mixed(weights, curves, skip))
        for at in range(size):
            out[at] = given[at] - spare[at] if subtract else spare[at]
        return
    # All but the first and the last vector fill one cache line each.
    for start in range(-lanes_past_line(out), size, count):
        at = min(max(start, 0), size - count)
        total = _mixed(weights, curves, skip + at)
        if subtract:
            prefetch(given, at + AHEAD * count)
            total = load(given, at) - total
        prefetch(out, at + AHEAD * count)
        store(out, at, total)


@Kernel
def _back_project(
    signals_view: Floats,
    maps: Floats,
    coefficients: Floats,
    taps: Floats,
    factor: int,
    first: int,
    subtract: bool,
    curves: Floats,
    out_rows: Floats,
) -> None:
    last = first + out_rows.shape[2]
    tile = curves.shape[1] - factor - lanes(curves)
    for frame in range(len(coefficients)):
        for start in range(first, last, tile):
            stop = min(last, start + tile)
            skip = start % factor
            for source in range(coefficients.shape[1]):
                near = coefficients[frame, source, start // factor :]
                polyphase(near, taps, factor, skip + stop - start, curves[source])
            for channel in range(maps.shape[1]):
                given = side_by_side(signals_view[frame, channel, start:])
                out = side_by_side(out_rows[frame, channel, start - first : stop - first])
                _mix(maps[frame % len(maps), channel], curves, skip, given, subtract, out)


def _wide_taps(factor: int, dtype: np.dtype[Any]) -> Floats:
    return np.pad(spline_taps(factor, dtype), ((0, 0), (0, -factor % lane_count(dtype)))).ravel()


def back_project(
    projection: Projection, signals: Floats, first: int, subtract: bool, out: Floats
) -> None:
    """Fill ``(frames, channels, samples)`` from sample `first` on, as if there were no envelope."""
    maps, inner, factor = projection[:3]
    # With a factor of 1 the ends have no weight, and need only be there.
    ends = (inner[..., 1:2], inner[..., -2:-1]) if factor > 1 else (inner[..., :1],) * 3
    room = min(_CURVE_TILE, out.shape[2] + 1) + factor + lane_count(signals.dtype)
    _back_project(
        packed(signals),
        np.require(maps, requirements=["C", "W"]),
        np.concatenate([ends[0], inner, *ends[1:]], axis=-1),
        table(_wide_taps, factor, like=signals),
        factor,
        first,
        subtract,
        np.empty((inner.shape[1] + 1, room), signals.dtype),
        out,
    )
