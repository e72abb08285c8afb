"""Lays a network out for kernels: a table of steps over one signal's scratch space."""

import functools
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.network import INPUT, Layer, Network
from gpuclean.backends.windows import gaussian_taps


class Field(IntEnum):
    """The columns of `Plan.steps`. A step makes `COUNT` positions, each of `COLUMNS` features.

    Tap k of position n reads the source's position ``START + n * STRIDE + k``, and nothing outside
    its `LENGTH`. That position's `INPUTS` features lie side by side, unless the source is the
    network's input. The result goes to ``TARGET + n * TARGET_PITCH``, and `SKIP` lies likewise.
    """

    SOURCE = 0  # -1 for the network's input.
    LENGTH = 1
    START = 2
    STRIDE = 3
    KERNEL_SIZE = 4
    INPUTS = 5  # 0 for a step that smooths each feature alone.
    PARAMETERS = 6  # Where its bias starts. Its (kernel, inputs, columns) weights follow.
    COLUMNS = 7
    TARGET = 8
    TARGET_PITCH = 9
    COUNT = 10
    SKIP = 11  # -1 for none.
    RELU = 12


class Plan(NamedTuple):
    """The steps, and the `size` of scratch space that they use.

    The output's `positions` lie from offset `output` on, `pitch` apart.
    """

    steps: NDArray[np.int64]
    size: int
    output: int
    pitch: int
    positions: int


class _Scratch:
    """Hands out offsets, and reuses those that are released. `size` is the total so far."""

    def __init__(self) -> None:
        self.size = 0
        self._capacities = dict[int, int]()
        self._free = list[int]()

    def take(self, size: int) -> int:
        if fitting := [offset for offset in self._free if self._capacities[offset] >= size]:
            offset = min(fitting, key=self._capacities.__getitem__)
            self._free.remove(offset)
            return offset
        offset = self.size
        self.size = self.size + size
        self._capacities[offset] = size
        return offset

    def release(self, offset: int) -> None:
        self._free.append(offset)


@functools.lru_cache(maxsize=16)
def has_plan(network: Network) -> bool:
    """Return whether kernels can run every layer."""
    layers = network.layers
    return all(
        layer.skip != INPUT and (layer.kind == "conv" or _is_plain_smoothing(layer))
        for layer in layers
    )


def _is_plain_smoothing(layer: Layer) -> bool:
    return layer.kind == "smooth" and layer.source != INPUT and not (layer.skip or layer.relu)


@functools.lru_cache(maxsize=256)
def _phases(layer: Layer, multiple: int) -> list[NDArray[Any]]:
    """Return the parameters of each of a layer's steps."""
    if layer.kind == "smooth":
        taps = gaussian_taps(layer.deviation)
        return [np.pad(taps, (0, -len(taps) % multiple))]
    extra = 0 if layer.source == INPUT else -layer.weights.shape[1] % multiple
    weights = np.pad(layer.weights, ((0, 0), (0, extra), (0, 0))).reshape(-1, len(layer.bias))
    phases = np.split(np.vstack([layer.bias, weights]), layer.upsample, axis=1)
    return [np.pad(each, ((0, 0), (0, -each.shape[1] % multiple))).ravel() for each in phases]


def parameters(network: Network, multiple: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return all steps' parameters end to end, with each width padded to a `multiple`."""
    phases = [phase for layer in network.layers for phase in _phases(layer, multiple)]
    return np.concatenate(phases).astype(dtype)


@functools.lru_cache(maxsize=64)
def make_plan(network: Network, samples: int, multiple: int) -> Plan:
    """Return the plan for an input of so many samples."""
    shapes = network.shapes(samples)
    scratch = _Scratch()
    used = 0
    last_readers = {name: layer for layer in network.layers for name in (layer.source, layer.skip)}
    offsets = {INPUT: -1}
    pitches = {INPUT: len(network.inputs)}
    steps = []
    for layer in network.layers:
        length = shapes[layer.source][0]
        positions, width = shapes[layer.name]
        pitch = pitches[layer.name] = -(-width // multiple) * multiple
        target = offsets[layer.name] = scratch.take(positions * pitch)
        smooths = layer.kind == "smooth"
        kernel = len(gaussian_taps(layer.deviation) if smooths else layer.weights)
        for phase, values in enumerate(_phases(layer, multiple)):
            skipped = -(-(layer.crop - phase) // layer.upsample)
            first = skipped * layer.upsample + phase - layer.crop
            step = {
                Field.SOURCE: offsets[layer.source],
                Field.LENGTH: length,
                Field.START: skipped * layer.stride - (kernel // 2 if smooths else layer.padding),
                Field.STRIDE: layer.stride,
                Field.KERNEL_SIZE: kernel,
                Field.INPUTS: 0 if smooths else pitches[layer.source],
                Field.PARAMETERS: used,
                Field.COLUMNS: pitch,
                Field.TARGET: target + first * pitch,
                Field.TARGET_PITCH: layer.upsample * pitch,
                Field.COUNT: -(-(positions - first) // layer.upsample),
                Field.SKIP: offsets[layer.skip] + first * pitch if layer.skip else -1,
                Field.RELU: layer.relu,
            }
            steps.append([step[field] for field in Field])
            used += len(values)
        for name in {layer.source, layer.skip or INPUT} - {INPUT}:
            if last_readers[name] is layer:
                scratch.release(offsets[name])
    return Plan(np.array(steps, np.int64), scratch.size, target, pitch, positions)
