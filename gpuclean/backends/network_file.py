"""Files that hold networks and describe themselves.

One is an ``.npz`` with no pickles. Its ``description`` is JSON, and each layer's parameters are the
arrays ``NETWORK/LAYER/weights`` and ``NETWORK/LAYER/bias``.
"""

import dataclasses
import hashlib
import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.network import Layer, Network
from gpuclean.support import validate
from gpuclean.support.atomic import write_atomically

_FORMAT = "gpuclean-model"
_VERSION = 1
_PARAMETERS = ("weights", "bias")


class Contents(NamedTuple):
    """The `networks` and the `settings` that go with them, and an account of their `training`."""

    networks: Mapping[str, Network]
    settings: Mapping[str, Any]
    training: Mapping[str, Any]

    def _parts(self) -> tuple[dict[str, Any], dict[str, NDArray[np.float32]]]:
        """Return the description and the arrays of all that decides a result."""
        described = {}
        arrays = {}
        for name, network in self.networks.items():
            layers = [_described(layer) for layer in network.layers]
            described[name] = {
                "inputs": network.inputs,
                "layers": layers,
                "outputs": network.outputs,
            }
            for layer in network.layers:
                for part in _PARAMETERS * (layer.kind == "conv"):
                    arrays[f"{name}/{layer.name}/{part}"] = np.asarray(getattr(layer, part), "<f4")
        return {"networks": described, **self.settings}, arrays

    def digest(self) -> str:
        """Return the start of a SHA-256 of the layers, their parameters and the settings."""
        description, arrays = self._parts()
        digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
        for name, values in arrays.items():
            digest.update(f"{name}{values.shape}".encode() + values.tobytes())
        return digest.hexdigest()[:16]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file."""
        description, arrays = self._parts()
        header = {"format": _FORMAT, "version": _VERSION, "digest": self.digest()}
        text = json.dumps(header | description | {"training": self.training}, indent=1)
        named: dict[str, Any] = {"description": np.array(text.encode()), **arrays}
        content = io.BytesIO()
        np.savez_compressed(content, **named)
        write_atomically(Path(path), content.getvalue())


def _described(layer: Layer) -> dict[str, Any]:
    fields = (field for field in dataclasses.fields(layer) if field.name not in _PARAMETERS)
    values = ((field, getattr(layer, field.name)) for field in fields)
    return {field.name: value for field, value in values if value != field.default}


def _network(name: str, described: dict[str, Any], arrays: Any) -> Network:
    def layer(fields: dict[str, Any]) -> Layer:
        keys = {part: f"{name}/{fields['name']}/{part}" for part in _PARAMETERS}
        return Layer(**fields, **{part: arrays[key] for part, key in keys.items() if key in arrays})

    layers = tuple(map(layer, described["layers"]))
    network = Network(tuple(described["inputs"]), layers, tuple(described["outputs"]))
    network.shapes(1)
    return network


def load(path: str | os.PathLike[str]) -> Contents:
    """Return what a file holds, after checking its digest."""
    with np.load(path, allow_pickle=False) as arrays:
        stored = json.loads(arrays["description"].item())
        validate.stored_format(stored, _FORMAT, _VERSION)
        networks = {
            name: _network(name, each, arrays) for name, each in stored.pop("networks").items()
        }
    _, _, digest, training = map(stored.pop, ("format", "version", "digest", "training"))
    contents = Contents(networks, stored, training)
    if contents.digest() != digest:
        raise ValueError(f"{path} is damaged: its contents do not match its digest")
    return contents
