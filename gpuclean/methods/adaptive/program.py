"""The network as a list of matrix products over one scratch array, which kernels follow.

Activations lie position after position, so a layer's window is one run of memory. Each buffer
has zeros before it and room after it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.methods.adaptive.network import DEPTH, FEATURES, OUTPUTS, SHAPES, STEP, WIDTH, unpack
from gpuclean.methods.adaptive.weights import Weights

#: The columns of `Program.layers`. Offsets are into the scratch array, or into `packed` weights.
SOURCE, STRIDE, INPUTS, WEIGHTS, COLUMNS, TARGET, PITCH, ROWS, KIND, BEGIN, END = range(11)
#: What a layer does with its product: clip it, add it to the target and clip, or just store it.
#: After `SURROUND`, which also clips, each position's second half gets its surroundings.
CLIP, ADD, PLAIN, SURROUND = range(4)
#: The zeros that a buffer needs at each end.
MARGIN = 2 * WIDTH


class Program(NamedTuple):
    """The layers, and the offsets of the features and the outputs in `size` values of scratch."""

    layers: NDArray[np.int64]
    features: int
    outputs: int
    size: int
    steps: int
    blocks: int


def _columns(outputs: int, multiple: int) -> int:
    return -(-outputs // multiple) * multiple


def packed(weights: Weights, multiple: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return each layer's weights and then its bias, in rows of a `multiple` of columns."""
    layers = (np.vstack(layer) for layer in unpack(weights.values, SHAPES))
    wide = (np.pad(each, ((0, 0), (0, -each.shape[1] % multiple))) for each in layers)
    return np.concatenate([each.ravel() for each in wide]).astype(dtype)


def make_program(ticks: int, multiple: int, spare: int) -> Program:
    """Return the program for one signal. A kernel may run `spare` rows past any layer's last."""
    layers: list[list[int]] = []
    counts = [-(-ticks // (STEP << level)) for level in range(DEPTH + 1)]
    size = used = 0

    def buffer(values: int) -> int:
        nonlocal size
        start = size + MARGIN
        size = start + _columns(values, WIDTH) + MARGIN + spare * 2 * WIDTH
        return start

    def layer(source: int, stride: int, target: int, level: int, kind: int = CLIP) -> int:
        nonlocal used
        inputs, outputs = SHAPES[len(layers)]
        columns, rows = _columns(outputs, multiple), counts[level]
        pitch = 2 * WIDTH if kind == SURROUND else columns
        start, end = target, target + rows * pitch
        if kind == ADD:  # Each pair of neighbours gives the two finer positions between them.
            start, rows, end = target - WIDTH, counts[level + 1] + 1, target + rows * WIDTH
        layers.append(
            [source, stride, inputs, used, columns, start, pitch, rows, kind, target, end]
        )
        used += (inputs + 1) * columns
        return target

    features, first = buffer(counts[0] * STEP * FEATURES), buffer(counts[0] * WIDTH)
    layer(features - STEP // 2 * FEATURES, STEP * FEATURES, first, 0)
    skipped = [layer(first - WIDTH, WIDTH, features, 0)]  # The features are no longer needed.
    for level in range(1, DEPTH):
        skipped.append(layer(skipped[-1] - WIDTH, 2 * WIDTH, buffer(counts[level] * WIDTH), level))
    deepest = layer(skipped[-1] - WIDTH, 2 * WIDTH, buffer(counts[-1] * 2 * WIDTH), DEPTH, SURROUND)
    values = layer(layer(deepest, 2 * WIDTH, first, DEPTH) - WIDTH, WIDTH, deepest, DEPTH)
    for level in reversed(range(DEPTH)):
        values = layer(values - WIDTH, WIDTH, skipped[level], level, ADD)
    layer(layer(values - WIDTH, WIDTH, first, 0), WIDTH, features, 0, PLAIN)
    assert _columns(OUTPUTS, multiple) <= WIDTH
    return Program(np.array(layers, np.int64), features, features, size, counts[0], counts[-1])
