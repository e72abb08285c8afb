"""Medians by sorting, which for short rows takes a fraction of the time of `numpy.median`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def median(values: NDArray[Any], axis: int = -1) -> NDArray[Any]:
    """Return the median along an axis, which is kept. NaN counts as the largest value."""
    ordered = np.sort(values, axis)
    count = values.shape[axis]
    low = ordered.take([(count - 1) // 2], axis)
    high = ordered.take([count // 2], axis)
    return np.asarray((low + high) / 2)


def nonzero_median(sizes: NDArray[Any]) -> NDArray[Any]:
    """Return ``(..., 1)``: the median of the magnitudes that are not zero, or 0 if all are."""
    ordered = np.sort(sizes).reshape(-1, sizes.shape[-1])
    zeros = (ordered == 0).argmin(axis=1)
    middle = ordered.shape[1] - 1 - (ordered.shape[1] - zeros) // 2
    return np.reshape(ordered[np.arange(len(ordered)), middle], (*sizes.shape[:-1], 1))
