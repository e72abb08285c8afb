"""The sums over blocks of moments, and the power iteration."""

import math
from typing import Any

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.numba.jit import Floats, Kernel, helper
from gpuclean.backends.numba.simd import clip, lane_count, lane_sum, lanes, load, splat, store
from gpuclean.methods.adaptive.estimator import TINY
from gpuclean.methods.adaptive.evidence import (
    BLOCK,
    LONE,
    LOUD,
    SCATTERED,
    SHAKEN,
    Bands,
    Levels,
    gains_of,
)
from gpuclean.methods.adaptive.filters import DEFLATION, POWER_STEPS


@Kernel
def _levels(slow: Floats, live: Floats, scales: Floats, sums: Floats, out: Floats) -> None:
    moments, blocks = slow.shape[1], sums.shape[1]
    for row in range(len(slow)):
        values, here, total = slow[row], live[row % len(live)], 0.0
        for block in range(blocks):
            power = weight = 0.0
            for at in range(np.uintp(block * BLOCK), np.uintp(min(moments, (block + 1) * BLOCK))):
                power, weight = power + values[at] * values[at], weight + here[at]
            sums[0, block], sums[1, block] = power / (weight + 1e-3 * BLOCK), weight / BLOCK
            total += sums[0, block]
        count = logs = 0.0
        for block in range(blocks if scales[row] > 0 else 0):
            count += sums[1, block]
            logs += sums[1, block] * math.log(sums[0, block] + 1e-4 * total / blocks + 1e-14)
        out[0, row], out[1, row] = (
            count,
            0.5 * logs + (count * math.log(scales[row]) if count else 0),
        )


def sum_levels(backend: Backend, bands: Bands, scales: Floats) -> Levels:
    """See the array version."""
    (frames, channels, moments), dtype = bands.slow.shape, scales.dtype
    live = np.ones((1, moments), dtype) if bands.live is None else bands.live.reshape(-1, moments)
    sums, out = np.empty((2, -(-moments // BLOCK)), dtype), np.empty((2, frames * channels), dtype)
    _levels(bands.slow.reshape(-1, moments), np.ascontiguousarray(live), scales.ravel(), sums, out)
    return Levels(*out.reshape(2, frames, channels))


@Kernel
def _weigh(
    slow: Floats, gains: Floats, line: Floats, lagged: Floats, fourth: Floats, out: Floats
) -> None:
    """A block's Gram matrix is read from `lagged`, the products of moments up to a block apart."""
    (frames, channels, moments), count = slow.shape, lanes(slow)
    for frame in range(frames):
        for row in range(BLOCK):
            for at in range(0, moments + BLOCK, count):
                store(lagged[row], at, splat(slow, 0))
        for block in range(len(fourth)):
            fourth[block] = 0
        for channel in range(channels):
            values, gain = slow[frame, channel], gains[frame, channel, 0]
            for at in range(moments):
                line[at] = values[at] * gain
            for at in range(0, moments, count):
                store(line, at, clip(load(line, at), -1e4, 1e4))
            for at in range(0, moments, count):
                for lag in range(BLOCK):
                    store(
                        lagged[lag],
                        at,
                        load(lagged[lag], at) + load(line, at) * load(line, at + lag),
                    )
            for block in range(len(fourth)):
                each = line[0] * 0
                for at in range(BLOCK):
                    each += line[np.uintp(block * BLOCK + at)] ** 2
                fourth[block] += each * each
        for block in range(len(fourth)):
            power = squares = 0.0
            for at in range(BLOCK):
                power += lagged[0, block * BLOCK + at]
                for lag in range(BLOCK - at):
                    squares += (2.0 if lag else 1.0) * lagged[lag, block * BLOCK + at] ** 2
            size = BLOCK * channels
            scatter, power = (power - math.sqrt(squares)) / size, power / size
            lone = max(0.0, math.sqrt(fourth[block]) / size - 0.8 * power) if channels >= 8 else 0.0
            weight = 1 / (1 + power / LOUD + (scatter / SCATTERED) ** 2 + (lone / LONE) ** 2)
            for at in range(block * BLOCK, min(moments, (block + 1) * BLOCK)):
                out[frame, 0, at] = weight if scatter < SHAKEN else 0.0


def weigh_moments(backend: Backend, bands: Bands, scales: Floats, levels: Levels) -> Floats:
    """See the array version."""
    (frames, _, moments), dtype = bands.slow.shape, scales.dtype
    room, out = moments + 2 * BLOCK + lane_count(dtype), np.empty((frames, 1, moments), dtype)
    scratch = (
        np.zeros(room, dtype),
        np.empty((BLOCK, room), dtype),
        np.empty(-(-moments // BLOCK), dtype),
    )
    _weigh(bands.slow, np.ascontiguousarray(gains_of(backend, scales, levels)), *scratch, out)
    return out if bands.live is None else out * bands.live.max(axis=1, keepdims=True)


@helper
def _dot(left: Floats, right: Floats) -> Any:
    size, count, sums = len(left), lanes(left), splat(left, 0)
    for at in range(0, size - count + 1, count):
        sums = sums + load(left, at) * load(right, at)
    total = lane_sum(sums)
    for at in range(size - size % count, size):
        total += left[at] * right[at]
    return total


@Kernel
def _leading(wanted: Floats, precision: Floats, vectors: Floats, out: Floats) -> None:
    size, vector, pattern = wanted.shape[1], vectors[0], vectors[1]
    for item in range(len(wanted)):
        rest, inverse = wanted[item], precision[item]
        for source in range(out.shape[2]):
            best = -math.inf
            for row in range(size):  # Both matrices are symmetric.
                vector[row] = _dot(inverse[row], rest[row])
                best = max(best, vector[row])
            for row in range(size):
                vector[row] = vector[row] >= 0.999 * best
            for step in range(POWER_STEPS + 2):
                for row in range(size):
                    pattern[row] = _dot(rest[row], vector)
                if step > POWER_STEPS:
                    break
                norm = 0.0
                for row in range(size):
                    norm += float(pattern[row]) ** 2
                for row in range(size):
                    pattern[row] /= math.sqrt(norm + 1e-200)
                for row in range(size):
                    vector[row] = _dot(inverse[row], pattern)
                norm = math.sqrt(abs(_dot(vector, pattern)) + TINY)
                for row in range(size):
                    vector[row] /= norm
            share = DEFLATION / (_dot(vector, pattern) + TINY)
            for row in range(size):
                out[item, row, source], scaled = vector[row], pattern[row] * share
                for column in range(size):
                    rest[row, column] -= scaled * pattern[column]


def leading(backend: Backend, wanted: Floats, precision: Floats, count: int) -> Floats:
    """See the array version."""
    out, vectors = (
        np.empty((*wanted.shape[:2], count), wanted.dtype),
        np.empty((2, wanted.shape[1]), wanted.dtype),
    )
    _leading(np.array(wanted, order="C"), np.ascontiguousarray(precision), vectors, out)
    return out
