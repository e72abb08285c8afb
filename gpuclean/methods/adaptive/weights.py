"""The trained weights, which ship as plain arrays."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array, table

FILE = Path(__file__).with_name("weights.npz")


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
