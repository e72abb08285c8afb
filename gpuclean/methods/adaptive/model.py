"""The default method's trained model."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from gpuclean.backends import network_file
from gpuclean.backends.containers import Array
from gpuclean.backends.network import Network

FILE = Path(__file__).with_name("model.npz")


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
    size_odds : float
        Added to a lone signal's log odds where the estimate is large. Training plants large brain
        waves far oftener than waking EEG has them, so a rare blink would pass for one.
    training : dict
        What it was trained on, and how.
    """

    estimator: Network
    classifier: Network
    calibration: dict[str, Calibration]
    lookahead: float | None = None
    size_odds: float = 0.0
    training: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def _contents(self) -> network_file.Contents:
        calibration = {name: each._asdict() for name, each in self.calibration.items()}
        return network_file.Contents(
            {"estimator": self.estimator, "classifier": self.classifier},
            {"calibration": calibration, "lookahead": self.lookahead, "size_odds": self.size_odds},
            self.training,
        )

    @functools.cached_property
    def digest(self) -> str:
        """What names the model. It changes with the layers, the parameters or the calibration."""
        return self._contents().digest()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file."""
        self._contents().save(path)


def load(path: str | os.PathLike[str]) -> Model:
    """Return the model in a file."""
    networks, settings, training = network_file.load(path)
    calibration = {name: Calibration(**each) for name, each in settings["calibration"].items()}
    return Model(
        estimator=networks["estimator"],
        classifier=networks["classifier"],
        calibration=calibration,
        lookahead=settings["lookahead"],
        size_odds=settings["size_odds"],
        training=training,
    )


@functools.cache
def shipped() -> Model:
    """Return the model that comes with the package."""
    return load(FILE)
