"""The trained model, and the file that describes it.

The file is an ``.npz`` with no pickles. Its ``description`` is JSON, and each layer's parameters
are the arrays ``NETWORK/LAYER/weights`` and ``NETWORK/LAYER/bias``.
"""

import dataclasses
import functools
import hashlib
import io
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array
from gpuclean.backends.network import Layer, Network
from gpuclean.support import validate
from gpuclean.support.atomic import write_atomically

FILE = Path(__file__).with_name("model.npz")
_FORMAT, _VERSION = "gpuclean-model", 1
_PARAMETERS = ("weights", "bias")


def sigmoid(values: Array) -> Array:
    """Return nearly the logistic function, by arithmetic that vectorises."""
    half = values.clip(-30, 30) / 2
    sinh = half + half * half * half / 6
    return 0.5 + 0.5 * sinh / (1 + sinh * sinh) ** 0.5


class Calibration(NamedTuple):
    """Turns a network's log odds into a probability.

    Attributes
    ----------
    slope, offset : float
        The log odds become ``slope * log_odds + offset``. A slope above 1 makes the decision
        sharper, since a blink that is half removed serves nobody.
    margin : float
        Probabilities within about this of 0 or 1 become exactly that.
    """

    slope: float = 1.0
    offset: float = 0.0
    margin: float = 0.0

    def shifted(self, log_odds: float) -> "Calibration":
        """Return the calibration with this added to its offset."""
        return self._replace(offset=self.offset + log_odds)

    def probability(self, log_odds: Array) -> Array:
        """Return the probability."""
        widened = (1 + 2 * self.margin) * sigmoid(self.slope * log_odds + self.offset)
        return (widened - self.margin).clip(0, 1)


@dataclass(frozen=True, eq=False)
class Model:
    """The default method's two networks.

    Attributes
    ----------
    estimator : Network
        Finds the eye activity in one signal.
    classifier : Network
        Decides which of a montage's sources are ocular.
    calibration : dict of Calibration
        Of the estimator's log odds for a "source" and for a "lone_signal", and of each of the
        classifier's outputs, by its name.
    lookahead : float or None
        The seconds of future signal that the estimator needs. None stands for the whole frame.
    training : dict
        What it was trained on, and how.
    """

    estimator: Network
    classifier: Network
    calibration: dict[str, Calibration]
    lookahead: float | None = None
    training: dict[str, Any] = dataclasses.field(default_factory=dict)

    def _contents(self) -> tuple[dict[str, Any], dict[str, NDArray[np.float32]]]:
        """Return the description and the arrays of all that decides a result."""
        networks, arrays = {}, {}
        for name in ("estimator", "classifier"):
            network = getattr(self, name)
            layers = [_described(layer) for layer in network.layers]
            networks[name] = {
                "inputs": network.inputs,
                "layers": layers,
                "outputs": network.outputs,
            }
            for layer in network.layers:
                for part in _PARAMETERS * (layer.kind == "conv"):
                    arrays[f"{name}/{layer.name}/{part}"] = np.asarray(getattr(layer, part), "<f4")
        calibration = {name: each._asdict() for name, each in self.calibration.items()}
        return {
            "networks": networks,
            "calibration": calibration,
            "lookahead": self.lookahead,
        }, arrays

    @functools.cached_property
    def digest(self) -> str:
        """The start of a SHA-256 of the layers, parameters and calibration. It names the model."""
        description, arrays = self._contents()
        digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
        for name, values in arrays.items():
            digest.update(f"{name}{values.shape}".encode() + values.tobytes())
        return digest.hexdigest()[:16]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file."""
        description, arrays = self._contents()
        header = {"format": _FORMAT, "version": _VERSION, "digest": self.digest}
        text = json.dumps(header | description | {"training": self.training}, indent=1)
        named: dict[str, Any] = {"description": np.array(text.encode()), **arrays}
        np.savez(content := io.BytesIO(), **named)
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


def load(path: str | os.PathLike[str]) -> Model:
    """Return the model in a file, after checking its digest."""
    with np.load(path, allow_pickle=False) as arrays:
        stored = json.loads(arrays["description"].item())
        validate.stored_format(stored, _FORMAT, _VERSION)
        networks = {name: _network(name, each, arrays) for name, each in stored["networks"].items()}
    model = Model(
        **networks,
        calibration={name: Calibration(**each) for name, each in stored["calibration"].items()},
        lookahead=stored["lookahead"],
        training=stored["training"],
    )
    if model.digest != stored["digest"]:
        raise ValueError(f"{path} is damaged: its contents do not match its digest")
    return model


@functools.cache
def shipped() -> Model:
    """Return the model that comes with the package."""
    return load(FILE)
