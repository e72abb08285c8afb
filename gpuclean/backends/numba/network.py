"""Follows a network's `Plan`: six positions by two vectors of columns at a time, in registers."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends import network_plan
from gpuclean.backends.containers import table
from gpuclean.backends.network import Network
from gpuclean.backends.network_plan import Plan
from gpuclean.backends.numba.jit import Floats, Kernel, helper, loop, numbers_of
from gpuclean.backends.numba.simd import (
    aligned_empty,
    lane_count,
    lanes,
    load,
    load_splat,
    part_of,
    splat,
    store,
    where_above,
)

Integers = NDArray[np.int64]
Field = numbers_of(network_plan.Field)
_TILE = 6
_SHORT = 1024  # Samples. Shorter signals fill a tile together, one position from each.


@helper
def _add(sums: tuple[Any, Any], data: Floats, at: int, weights: tuple[Any, Any]) -> tuple[Any, Any]:
    value = load_splat(data, at)
    return sums[0] + value * weights[0], sums[1] + value * weights[1]


class _Window(NamedTuple):
    """What a tile reads: `runs` of so many values side by side, and the weights that go with them.

    Each offset comes with the distance to the next slot of the tile, value of a run, or run.
    """

    runs: int
    values: int
    source: int
    source_slot: int
    source_run: int
    weights: int
    weights_value: int
    weights_run: int


@helper
def _tile(
    step: Integers,
    window: _Window,
    parameters: Floats,
    column: int,
    source: Floats,
    place: int,
    slots: int,
    data: Floats,
) -> None:
    """The tile's results go `slots` apart, from `place` on in the target."""
    count = lanes(data)
    bias = step[Field.PARAMETERS] + column
    gap = window.source_slot
    a = b = c = d = e = f = load(parameters, bias), load(parameters, bias + count)
    for run in range(window.runs):
        at = bias + window.weights + run * window.weights_run
        first = window.source + run * window.source_run
        for index in range(first, first + window.values):
            pair = load(parameters, at), load(parameters, at + count)
            a = _add(a, source, index, pair)
            b = _add(b, source, index + gap, pair)
            c = _add(c, source, index + 2 * gap, pair)
            d = _add(d, source, index + 3 * gap, pair)
            e = _add(e, source, index + 4 * gap, pair)
            f = _add(f, source, index + 5 * gap, pair)
            at += window.weights_value
    floor = splat(data, 0 if step[Field.RELU] else -np.inf)
    skip = step[Field.SKIP]
    target = step[Field.TARGET]
    for slot, (low, high) in enumerate((a, b, c, d, e, f)):
        at = place + slot * slots + column
        if skip >= 0:
            low = low + load(data, skip + at)
            high = high + load(data, skip + at + count)
        store(data, target + at, where_above(floor, low, floor, low))
        store(data, target + at + count, where_above(floor, high, floor, high))


@loop
def _convolve(
    step: Integers, parameters: Floats, inputs: Floats, feature_pitch: int, size: int, data: Floats
) -> None:
    """Run a step on one signal, or on a tile of them that each have `size` of `data`."""
    length = step[Field.LENGTH]
    stride = step[Field.STRIDE]
    kernel = step[Field.KERNEL_SIZE]
    width = step[Field.INPUTS]
    columns = step[Field.COLUMNS]
    pitch = step[Field.TARGET_PITCH]
    several = len(data) > size
    reads_input = step[Field.SOURCE] < 0
    position = 0
    source = inputs if reads_input else part_of(data, step[Field.SOURCE], 0)
    # The positions before this one have their whole kernel before the source's end.
    inner = min(step[Field.COUNT], (length - kernel - step[Field.START]) // stride + 1)
    while position < step[Field.COUNT]:
        if not several and position < inner and step[Field.START] + (inner - _TILE) * stride >= 0:
            position = min(position, inner - _TILE)
        start = step[Field.START] + position * stride
        # A tile is one position of several signals, or several positions of one. At an end of one
        # signal, it is the same position six times.
        along = int(not several and start >= 0 and position + _TILE <= inner)
        first = max(0, -start)
        taps = min(kernel, length - start) - max(0, -start)
        at = start + first
        weights = (1 + first * width) * columns
        if reads_input:
            gap = length if several else along * stride
            window = _Window(width, taps, at, gap, feature_pitch, weights, width * columns, columns)
        else:
            gap = size if several else along * stride * width
            window = _Window(1, taps * width, at * width, gap, 0, weights, columns, 0)
        slots = size if several else along * pitch
        for column in range(0, columns, 2 * lanes(data)):
            _tile(step, window, parameters, column, source, position * pitch, slots, data)
        position += _TILE if along else 1


@loop
def _smooth(step: Integers, parameters: Floats, data: Floats) -> None:
    count = lanes(data)
    pitch = step[Field.COLUMNS]
    taps = step[Field.PARAMETERS]
    for position in range(step[Field.COUNT]):
        start = step[Field.START] + position
        for column in range(0, pitch, 2 * count):
            low = high = splat(data, 0)
            stop = min(step[Field.LENGTH], start + step[Field.KERNEL_SIZE])
            for other in range(max(0, start), stop):
                at = step[Field.SOURCE] + other * pitch + column
                weight = load_splat(parameters, taps + other - start)
                low = low + load(data, at) * weight
                high = high + load(data, at + count) * weight
            store(data, step[Field.TARGET] + position * pitch + column, low)
            store(data, step[Field.TARGET] + position * pitch + column + count, high)


@Kernel
def _evaluate(inputs: Floats, plan: Plan, parameters: Floats, data: Floats, out: Floats) -> None:
    _, total, samples = inputs.shape
    size = plan.size
    together = len(data) // size
    for start in range(0, total, together):
        first = min(start, total - together)
        for number in range(len(plan.steps)):
            step = plan.steps[number]
            if step[Field.INPUTS]:
                _convolve(step, parameters, inputs[0, first], total * samples, size, data)
                continue
            for slot in range(together):
                _smooth(step, parameters, data[slot * size :])
        for slot in range(together):
            for feature in range(len(out)):
                row = out[feature, first + slot]
                at = slot * size + plan.output + feature
                for position in range(len(row)):
                    row[position] = data[np.uintp(at + position * plan.pitch)]


def _aligned_parameters(network: Network, dtype: np.dtype[Any]) -> Floats:
    values = network_plan.parameters(network, 2 * lane_count(dtype), dtype)
    aligned = aligned_empty(values.size, dtype)
    aligned[:] = values
    return aligned


def run(network: Network, inputs: Floats) -> Floats:
    """See `ChannelOperations.run_network`."""
    features, frames, rows, samples = inputs.shape
    dtype = inputs.dtype
    plan = network_plan.make_plan(network, samples, 2 * lane_count(dtype))
    together = _TILE if samples < _SHORT and frames * rows >= _TILE else 1
    out = np.empty((len(network.outputs), frames * rows, plan.positions), dtype)
    _evaluate(
        np.require(inputs.reshape(features, -1, samples), requirements=["C", "W"]),
        plan,
        table(_aligned_parameters, network, like=inputs),
        aligned_empty(together * plan.size, dtype),
        out,
    )
    return out.reshape(len(out), frames, rows, -1)
