"""Convolutional networks of any shape, described as data, and their plain evaluation."""

import functools
import math
import sys
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array, is_tensor, namespace, table
from gpuclean.backends.windows import gaussian_taps, toeplitz

#: The name by which a layer reads the network's input.
INPUT = "input"
LONGEST_RUN = 2048


@dataclass(frozen=True, eq=False)
class Layer:
    """One layer. Its output is ``(signals, positions, width)``, and zero beyond its ends.

    Attributes
    ----------
    name, source : str
        Its own name, and that of the earlier layer that it reads.
    kind : {"conv", "smooth", "max"}
        A convolution, a Gaussian average over positions, or the maximum over all positions.
    weights : array, shape (kernel, source's width, upsample * width)
    bias : array, shape (upsample * width,)
    stride, padding : int
        Output n reads the source from position ``n * stride - padding`` on.
    upsample, crop : int
        A sub-pixel convolution: each output is split into `upsample` positions. The first `crop`
        are dropped, and as many are kept as `skip` has.
    skip : str or None
        An earlier layer whose output is added, before the activation.
    relu : bool
    deviation : float
        Of the Gaussian, in positions.
    dilation : int
        The positions from one tap to the next, in a network that `advance` runs.
    """

    name: str
    source: str
    kind: Literal["conv", "smooth", "max"] = "conv"
    weights: Array = None
    bias: Array = None
    stride: int = 1
    padding: int = 0
    upsample: int = 1
    crop: int = 0
    skip: str | None = None
    relu: bool = False
    deviation: float = 0.0
    dilation: int = 1


@dataclass(frozen=True, eq=False)
class Network:
    """Layers in order of evaluation, with names for the input's and the last layer's features."""

    inputs: tuple[str, ...]
    layers: tuple[Layer, ...]
    outputs: tuple[str, ...]

    def shapes(self, samples: int) -> dict[str, tuple[int, int]]:
        """Return each layer's positions and width, or raise an error if the layers do not fit."""
        shapes = {INPUT: (samples, len(self.inputs))}
        for layer in self.layers:
            if layer.name in shapes or not {layer.source, layer.skip or INPUT} <= set(shapes):
                raise ValueError(f"layer {layer.name} needs a new name, and earlier layers to read")
            positions, width = shapes[layer.source]
            if layer.kind == "conv":
                _, inputs, columns = layer.weights.shape
                if (inputs, (columns,), 0) != (width, layer.bias.shape, columns % layer.upsample):
                    raise ValueError(f"layer {layer.name} does not fit a width of {width}")
                positions = -(-positions // layer.stride)
                width = columns // layer.upsample
            if layer.upsample > 1:
                positions = shapes[layer.skip or INPUT][0]
            if layer.skip and shapes[layer.skip] != (positions, width):
                raise ValueError(f"layer {layer.name} does not fit its skip from {layer.skip}")
            shapes[layer.name] = positions, width
        if shapes[self.layers[-1].name][1] != len(self.outputs):
            raise ValueError(f"the last layer does not give {len(self.outputs)} outputs")
        return shapes

    @functools.cached_property
    def stride(self) -> int:
        """Input samples from one output position to the next."""
        samples = 2**20
        return round(samples / self.shapes(samples)[self.layers[-1].name][0])

    def without_inputs(self, names: tuple[str, ...]) -> "Network":
        """Return the network that gives the same outputs as when these inputs are zero."""
        return _without_inputs(self, names) if set(names) & set(self.inputs) else self


@functools.lru_cache(maxsize=16)
def _without_inputs(network: Network, names: tuple[str, ...]) -> Network:
    kept = [number for number, name in enumerate(network.inputs) if name not in names]
    layers = [
        replace(layer, weights=layer.weights[:, kept]) if layer.source == INPUT else layer
        for layer in network.layers
    ]
    inputs = tuple(network.inputs[number] for number in kept)
    return Network(inputs, tuple(layers), network.outputs)


def _parameter(layer: Layer, name: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    return np.array(getattr(layer, name), dtype, order="C")


def _like(layer: Layer, name: str, like: Array) -> Array:
    values = getattr(layer, name)  # In training these are tensors, which must stay as they are.
    return table(_parameter, layer, name, like=like) if isinstance(values, np.ndarray) else values


def _activated(layer: Layer, values: Array) -> Array:
    if not layer.relu:
        return values
    return values.relu() if is_tensor(values) else namespace(values).maximum(values, 0)


def _convolve(layer: Layer, values: Array, positions: int) -> Array:
    xp = namespace(values)
    signals, length, width = values.shape
    weights = _like(layer, "weights", values)
    bias = _like(layer, "bias", values)
    count = -(-(positions + layer.crop) // layer.upsample)
    stride = layer.stride
    # Positions are grouped by the stride, so that a window is made of a few whole groups.
    groups = -(-len(weights) // stride)
    after = (count + groups - 1) * stride - layer.padding - length
    if layer.padding or after > 0:
        shape = signals, max(layer.padding, after), width
        zeros = xp.zeros(shape, dtype=values.dtype, device=values.device)
        values = xp.concat([zeros[:, : layer.padding], values, zeros[:, : max(0, after)]], axis=1)
    values = values[:, : (count + groups - 1) * stride].reshape(signals, -1, stride * width)
    if groups > 1:
        values = xp.concat([values[:, at : at + count] for at in range(groups)], axis=-1)
    windows = values.reshape(signals * count, -1)[:, : len(weights) * width]
    products = windows @ weights.reshape(-1, weights.shape[2]) + bias
    finer = products.reshape(signals, count * layer.upsample, -1)
    return finer[:, layer.crop : layer.crop + positions]


def windows(values: Array, length: int) -> Array:
    """Return a view of ``(signals, samples)`` as ``(signals, windows, length)``, on the host."""
    if is_tensor(values):
        return values.unfold(-1, length, 1)
    values = np.ascontiguousarray(values)
    count = values.shape[1] - length + 1
    strides = *values.strides, values.itemsize  # This is far quicker than `sliding_window_view`.
    return np.ndarray((len(values), count, length), values.dtype, values, 0, strides)


@functools.cache
def _growth(constant: float) -> NDArray[np.float64]:
    return np.exp(np.arange(1, LONGEST_RUN + 1) / constant)


def running_mean(values: Array, last: Array | float, constant: float) -> Array:
    """Return the mean along the last axis, which goes on from `last` and forgets exponentially.

    Its time `constant` is a hundred samples or more. It takes up to `LONGEST_RUN` at once.
    """
    growth = _growth(constant)[: values.shape[-1]]
    growth = values.new_tensor(growth) if is_tensor(values) else growth
    return ((values * growth).cumsum(-1) * -math.expm1(-1 / constant) + last) / growth


def _dilated(layer: Layer, values: Array, count: int) -> Array:
    taps, width, columns = layer.weights.shape
    if is_tensor(values):  # PyTorch's own convolution trains faster, and copies less.
        image = values[:, None].permute(0, 3, 1, 2)
        kernel = layer.weights.permute(2, 1, 0)[:, :, None]
        result = sys.modules["torch"].conv2d(image, kernel, layer.bias, dilation=layer.dilation)
        return result[:, :, 0].mT
    values = np.ascontiguousarray(values)
    signal, position, feature = values.strides
    strides = signal, position, position * layer.dilation, feature
    taken = np.ndarray((len(values), count, taps, width), values.dtype, values, 0, strides)
    products = np.dot(taken.reshape(-1, taps * width), layer.weights.reshape(-1, columns))
    return products.reshape(-1, count, columns) + layer.bias


def advance(network: Network, inputs: Array, pasts: dict[str, Array]) -> Array:
    """Run convolutions that read only the past, on more ``(signals, positions, inputs)``.

    A "smooth" layer is a `running_mean`, whose constant is its deviation. `pasts` starts empty,
    and carries what each layer still needs. The parameters must be arrays like the inputs.
    """
    xp = namespace(inputs)
    count = inputs.shape[1]
    kept = {INPUT: inputs}
    for layer in network.layers:
        values = kept[layer.source]
        if layer.kind == "smooth":
            sums = running_mean(values.mT, pasts.get(layer.name, 0.0), layer.deviation)
            pasts[layer.name] = sums[..., -1:]
            kept[layer.name] = sums.mT
            continue
        taps, width, _ = layer.weights.shape
        if reach := (taps - 1) * layer.dilation:
            past = pasts.get(layer.name)
            if past is None:
                past = xp.zeros((len(values), reach, width), dtype=values.dtype)
            values = xp.concat([past, values], axis=1)
            pasts[layer.name] = values[:, count:]
        values = _dilated(layer, values, count)
        values = values + kept[layer.skip] if layer.skip else values
        kept[layer.name] = values = _activated(layer, values)
    return values


def run(network: Network, inputs: Array) -> Array:
    """Return ``(signals, positions, outputs)`` from ``(signals, samples, inputs)``."""
    xp = namespace(inputs)
    shapes = network.shapes(int(inputs.shape[1]))
    kept = {INPUT: inputs}
    last_readers = {name: layer for layer in network.layers for name in (layer.source, layer.skip)}
    for layer in network.layers:
        values = kept[layer.source]
        positions = shapes[layer.name][0]
        if layer.kind == "conv":
            values = _convolve(layer, values, positions)
        elif layer.kind == "smooth":
            values = (
                table(toeplitz, gaussian_taps(layer.deviation), positions, like=values) @ values
            )
        else:
            values = xp.broadcast_to(xp.max(values, axis=1, keepdims=True), values.shape)
        values = values + kept[layer.skip] if layer.skip else values
        kept = {name: each for name, each in kept.items() if last_readers.get(name) is not layer}
        kept[layer.name] = _activated(layer, values)
    return kept[network.layers[-1].name]
