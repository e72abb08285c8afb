"""The shapes of the two networks. A model file records them, so the package knows none of this."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from gpuclean.backends.network import INPUT, Layer, Network
from gpuclean.methods.adaptive import causal, classifier, estimator
from gpuclean.methods.adaptive.features import FEATURES


class _Builder:
    """Collects layers with random parameters. Each reads the last one unless told otherwise."""

    def __init__(self, rng: np.random.Generator, inputs: Sequence[str]) -> None:
        self.rng = rng
        self.inputs = tuple(inputs)
        self.layers: list[Layer] = []
        self.widths = {INPUT: len(inputs)}
        self.last = INPUT

    def add(self, name: str, width: int, source: str | None = None, **fields) -> str:
        self.layers.append(Layer(name, source or self.last, **fields))
        self.widths[name] = width
        self.last = name
        return name

    def conv(
        self,
        name: str,
        width: int,
        kernel: int = 1,
        source: str | None = None,
        gain: float = 1,
        **fields,
    ) -> str:
        inputs = self.widths[source or self.last]
        columns = width * fields.get("upsample", 1)
        weights = self.rng.normal(
            0, gain * (1.4 / kernel / inputs) ** 0.5, (kernel, inputs, columns)
        )
        parameters = {"weights": weights.astype("f4"), "bias": np.zeros(columns, "f4")}
        return self.add(name, width, source, **{"relu": True} | parameters | fields)

    def with_context(self, width: int, **pooling) -> None:
        """Add a layer that reads each position beside a pool over positions."""
        local = self.last
        self.add("pool", self.widths[local], **pooling)
        context = self.conv("context", width, gain=0.7, relu=False)
        self.conv("merge", width, source=local, gain=0.7, skip=context)

    def finish(self, outputs: Sequence[str]) -> Network:
        self.conv("output", len(outputs), gain=0.1, relu=False)
        return Network(self.inputs, tuple(self.layers), tuple(outputs))


def unet(
    rng: np.random.Generator,
    width: int = 32,
    depth: int = 4,
    stride: int = 4,
    inputs: Sequence[str] = estimator.INPUTS,
) -> Network:
    """Return an estimator that halves its positions `depth` times."""
    net = _Builder(rng, inputs)
    skips = []
    net.conv("stem", width, 2 * stride, stride=stride, padding=stride // 2)
    net.conv("level_0", width, 3, padding=1)
    for level in range(1, depth + 1):
        skips.append(net.last)
        net.conv(f"level_{level}", width, 4, stride=2, padding=1)
    # Half a minute of context tells a waking recording from a sleeping one.
    net.with_context(width, kind="smooth", deviation=9.0 * 64 / (stride << depth))
    net.conv("bottleneck", width, 3, padding=1)
    for level in reversed(range(depth)):
        net.conv(f"up_{level}", width, 2, padding=1, upsample=2, crop=1, skip=skips[level])
    net.conv("head", width)
    return net.finish(estimator.OUTPUTS)


def causal_net(rng: np.random.Generator, width: int = 32, depth: int = 5) -> Network:
    """Return an estimator for live streams, whose layers each see three times as far back."""
    net = _Builder(rng, causal.INPUTS)
    net.conv("stem", width, 4)
    for level in range(depth):
        net.conv(f"level_{level}", width, 3, gain=0.5, dilation=3**level, skip=net.last)
        if level == 2:  # The later layers learn what the last seconds were like.
            local = net.last
            net.add("pool", width, kind="smooth", deviation=350.0)
            net.conv("context", width, gain=0.5, relu=False, skip=local)
    net.conv("head", width, 2, gain=0.5, skip=net.last)
    return net.finish(causal.OUTPUTS)


def set_classifier(
    rng: np.random.Generator,
    width: int,
    depth: int,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] = classifier.OUTPUTS,
) -> Network:
    """Return a classifier whose positions are a set, such as a montage's sources, in any order."""
    net = _Builder(rng, inputs or list(FEATURES))
    for level in range(depth):
        net.conv(f"source_{level}", width)
    net.with_context(width, kind="max")
    return net.finish(outputs)


def started_from(network: Network, trained: Network) -> Network:
    """Return the network with the parameters of the trained layers that have its names and shapes.

    Inputs that the trained network lacks start with small weights.
    """
    known = {layer.name: layer for layer in trained.layers if layer.kind == "conv"}
    layers = []
    for layer in network.layers:
        other = known.get(layer.name)
        if other is None:
            layers.append(layer)
            continue
        weights = other.weights
        if layer.source == INPUT:
            weights = 0.1 * layer.weights
            weights[:, [network.inputs.index(name) for name in trained.inputs]] = other.weights
        if weights.shape == layer.weights.shape:
            layer = dataclasses.replace(layer, weights=weights, bias=other.bias)
        layers.append(layer)
    return dataclasses.replace(network, layers=tuple(layers))


def averaged(members: Sequence[Network]) -> Network:
    """Return one wider network, which gives the mean output of these set classifiers."""
    layers = []
    for alike in zip(*(member.layers for member in members), strict=True):
        if (layer := alike[0]).kind == "conv":
            matrices = [each.weights[0] for each in alike]
            biases = [each.bias for each in alike]
            if layer is members[0].layers[-1]:
                weights = np.vstack(matrices) / len(members)
                bias = np.mean(biases, axis=0)
            else:
                shared = layer.source == INPUT
                weights = np.hstack(matrices) if shared else linalg.block_diag(*matrices)
                bias = np.hstack(biases)
            layer = dataclasses.replace(layer, weights=weights[None], bias=bias)
        layers.append(layer)
    return dataclasses.replace(members[0], layers=tuple(layers))


def converted(network: Network, convert: Callable) -> Network:
    """Return the network with a function applied to each array of parameters."""
    layers = (
        dataclasses.replace(layer, weights=convert(layer.weights), bias=convert(layer.bias))
        if layer.kind == "conv"
        else layer
        for layer in network.layers
    )
    return dataclasses.replace(network, layers=tuple(layers))
