"""Follows a `Program`: six rows and two vectors of columns at a time, all in registers."""

from typing import Any

from numpy.typing import NDArray

from gpuclean.backends.numba.jit import Floats, helper, loop
from gpuclean.backends.numba.simd import lanes, load, load_splat, splat, store, where_above
from gpuclean.methods.adaptive import program
from gpuclean.methods.adaptive.network import WIDTH

TILE = 6


@helper
def _add(sums: tuple[Any, Any], data: Floats, at: int, weights: tuple[Any, Any]) -> tuple[Any, Any]:
    value = load_splat(data, at)
    return sums[0] + value * weights[0], sums[1] + value * weights[1]


@loop
def _tile(
    data: Floats,
    source: int,
    gap: int,
    weights: Floats,
    column: int,
    layer: Any,
    target: int,
    pitch: int,
) -> None:
    count, columns, inputs = lanes(data), layer[program.COLUMNS], layer[program.INPUTS]
    at = layer[program.WEIGHTS] + column
    bias = at + inputs * columns
    a = b = c = d = e = f = load(weights, bias), load(weights, bias + count)
    for index in range(source, source + inputs):
        pair = load(weights, at), load(weights, at + count)
        a, b = _add(a, data, index, pair), _add(b, data, index + gap, pair)
        c, d = _add(c, data, index + 2 * gap, pair), _add(d, data, index + 3 * gap, pair)
        e, f = _add(e, data, index + 4 * gap, pair), _add(f, data, index + 5 * gap, pair)
        at += columns
    zero, kind = splat(data, 0), layer[program.KIND]
    for row, (low, high) in enumerate((a, b, c, d, e, f)):
        at = target + row * pitch + column
        if kind == program.ADD:
            low, high = low + load(data, at), high + load(data, at + count)
        if kind != program.PLAIN:
            low, high = where_above(low, zero, low, zero), where_above(high, zero, high, zero)
        store(data, at, low)
        store(data, at + count, high)


@loop
def clear(data: Floats, start: int, size: int) -> None:
    """Set whole vectors to zero."""
    for at in range(start, start + size, lanes(data)):
        store(data, at, splat(data, 0))


@loop
def _surround(data: Floats, start: int, band: Floats) -> None:
    for block in range(len(band)):
        for column in range(0, WIDTH, lanes(data)):
            total = splat(data, 0)
            for other in range(len(band)):
                at = start + other * 2 * WIDTH + column
                total = total + load(data, at) * load_splat(band, block * len(band) + other)
            store(data, start + block * 2 * WIDTH + WIDTH + column, total)


@loop
def run(
    layers: NDArray[Any], weights: Floats, band: Floats, signals: int, size: int, data: Floats
) -> None:
    """Run the network on one signal, or on `TILE` short ones that each have `size` of `data`."""
    for number in range(len(layers)):
        layer = layers[number]
        stride, pitch = layer[program.STRIDE], layer[program.PITCH]
        gaps = (stride, pitch) if signals == 1 else (size, size)
        for row in range(0, layer[program.ROWS], TILE // signals):
            source, target = (
                layer[program.SOURCE] + row * stride,
                layer[program.TARGET] + row * pitch,
            )
            for column in range(0, layer[program.COLUMNS], 2 * lanes(data)):
                _tile(data, source, gaps[0], weights, column, layer, target, gaps[1])
        for origin in range(0, signals * size, size):
            clear(data, origin + layer[program.BEGIN] - program.MARGIN, program.MARGIN)
            clear(data, origin + layer[program.END], program.MARGIN)
            if layer[program.KIND] == program.SURROUND:
                _surround(data, origin + layer[program.BEGIN], band)
