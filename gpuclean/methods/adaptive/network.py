"""The small U-Net that reads one signal's rows and sets their gains.

Activations are ``(signals, positions, width)``. Every layer is one matrix product over a window
of positions, so a backend needs only one kind of inner loop.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array, namespace, table

FEATURES, WIDTH, OUTPUTS = 8, 32, 8
#: Ticks to a step, which is a position of the output.
STEP = 4
#: How often the positions are halved. A position of the deepest level is a block.
DEPTH = 4
#: The deviation, in blocks, of the Gaussian over which the network sums its surroundings.
CONTEXT = 9.0

#: Each layer's inputs and outputs, in the order of use.
SHAPES = (
    (2 * STEP * FEATURES, WIDTH),
    (3 * WIDTH, WIDTH),
    *[(4 * WIDTH, WIDTH)] * DEPTH,
    (2 * WIDTH, WIDTH),
    (3 * WIDTH, WIDTH),
    *[(2 * WIDTH, 2 * WIDTH)] * DEPTH,
    (3 * WIDTH, WIDTH),
    (WIDTH, OUTPUTS),
)


class Layer(NamedTuple):
    """An affine map, with ``(inputs, outputs)`` weights."""

    weights: Array
    bias: Array

    def __call__(self, values: Array) -> Array:
        flat = values.reshape(-1, values.shape[-1])  # One large product, and not many small ones.
        return (flat @ self.weights + self.bias).reshape(*values.shape[:-1], -1)


def unpack(flat: Array, shapes: Sequence[tuple[int, int]]) -> list[Layer]:
    """Return views of a vector that holds each layer's weights and then its bias."""
    layers, start = [], 0
    for inputs, outputs in shapes:
        both = flat[start : start + (inputs + 1) * outputs].reshape(inputs + 1, outputs)
        layers.append(Layer(both[:-1], both[-1]))
        start += (inputs + 1) * outputs
    return layers


def padded(values: Array, before: int, after: int) -> Array:
    """Return ``(signals, positions, width)`` with zeros at the ends of its positions."""
    xp, (signals, _, width) = namespace(values), values.shape
    zeros = xp.zeros((signals, max(before, after), width), dtype=values.dtype, device=values.device)
    return xp.concat([zeros[:, :before], values, zeros[:, :after]], axis=1)


def gaussian_band(blocks: int, deviation: float, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return the ``(blocks, blocks)`` matrix that smooths. Beyond the ends lie zeros."""
    lags = np.subtract.outer(np.arange(blocks), np.arange(blocks)) / deviation
    bell = np.exp(-0.5 * np.minimum(lags**2, 16)) - np.exp(-8)
    return np.asarray(bell / (deviation * np.sqrt(2 * np.pi)), dtype)


def _windows(values: Array, size: int) -> Array:
    count = values.shape[1] - size + 1
    return namespace(values).concat([values[:, at : at + count] for at in range(size)], axis=-1)


def _same(layer: Layer, values: Array) -> Array:
    return layer(_windows(padded(values, 1, 1), 3)).clip(0)


def _down(layer: Layer, values: Array, stride: int) -> Array:
    signals, positions, width = values.shape
    whole = padded(values, stride // 2, stride // 2 + -positions % stride)
    return layer(_windows(whole.reshape(signals, -1, stride * width), 2)).clip(0)


def _up(layer: Layer, values: Array, skipped: Array) -> Array:
    # Each pair of neighbours gives the two finer positions that lie between them.
    finer = layer(_windows(padded(values, 1, 1), 2)).reshape(len(values), -1, WIDTH)
    return (finer[:, 1 : 1 + skipped.shape[1]] + skipped).clip(0)


def run(layers: Sequence[Layer], features: Array) -> Array:
    """Return ``(signals, steps, OUTPUTS)`` from ``(signals, ticks, FEATURES)``."""
    coming, skipped = iter(layers), []
    values = _down(next(coming), features, STEP)
    values = _same(next(coming), values)
    for _ in range(DEPTH):
        skipped.append(values)
        values = _down(next(coming), values, 2)
    # Half a minute of surroundings tells a waking recording from a sleeping one.
    around = table(gaussian_band, int(values.shape[1]), CONTEXT, like=values) @ values
    values = next(coming)(namespace(values).concat([values, around], axis=-1)).clip(0)
    values = _same(next(coming), values)
    while skipped:
        values = _up(next(coming), values, skipped.pop())
    values = _same(next(coming), values)
    return next(coming)(values)
