"""The trained weights, which ship as plain arrays."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array, table
from gpuclean.methods.adaptive.network import SHAPES, unpack

FILE = Path(__file__).with_name("weights.npz")
#: No second opinion follows on a lone row, and a blink half removed serves nobody. So its log odds
#: are raised, since training shows sleep far oftener than users do, and then made steeper.
RAISED, STEEPER = 1.2, 4.0


@dataclass(frozen=True, eq=False)
class Weights:
    """One network's layers, end to end in a vector."""

    values: NDArray[Any]

    def like(self, array: Array) -> Array:
        """Return the vector at the precision and on the device of `array`."""
        return table(_converted, self, like=array)


def _converted(weights: Weights, dtype: np.dtype[Any]) -> NDArray[Any]:
    return weights.values.astype(dtype)


@functools.cache
def shipped(name: str) -> Weights:
    """Return the weights of the "estimator" or of the "gate"."""
    with np.load(FILE, allow_pickle=False) as stored:
        return Weights(stored[name])


@functools.cache
def for_lone_rows() -> Weights:
    """Return the estimator with more decisive odds."""
    values = shipped("estimator").values.copy()
    last = unpack(values, SHAPES)[-1]
    last.weights[:, -1] *= STEEPER
    last.bias[-1] = STEEPER * (last.bias[-1] + RAISED)
    return Weights(values)
