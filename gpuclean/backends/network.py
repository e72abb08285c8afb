"""Convolutional networks of any shape, described as data, and their plain evaluation."""

import functools
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array, namespace, table
from gpuclean.backends.windows import gaussian_taps, toeplitz

#: The name by which a layer reads the network's input.
INPUT = "input"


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
                positions, width = -(-positions // layer.stride), columns // layer.upsample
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


def _parameter(layer: Layer, name: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    return np.array(getattr(layer, name), dtype, order="C")


def _like(layer: Layer, name: str, like: Array) -> Array:
    values = getattr(layer, name)  # In training these are tensors, which must stay as they are.
    return table(_parameter, layer, name, like=like) if isinstance(values, np.ndarray) else values


def _convolve(layer: Layer, values: Array, positions: int) -> Array:
    xp, (signals, length, width) = namespace(values), values.shape
    weights, bias = (_like(layer, name, values) for name in ("weights", "bias"))
    count, stride = -(-(positions + layer.crop) // layer.upsample), layer.stride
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


def run(network: Network, inputs: Array) -> Array:
    """Return ``(signals, positions, outputs)`` from ``(signals, samples, inputs)``."""
    xp, shapes, kept = namespace(inputs), network.shapes(int(inputs.shape[1])), {INPUT: inputs}
    last_readers = {name: layer for layer in network.layers for name in (layer.source, layer.skip)}
    for layer in network.layers:
        values, positions = kept[layer.source], shapes[layer.name][0]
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
        kept[layer.name] = values.clip(0) if layer.relu else values
    return kept[network.layers[-1].name]
