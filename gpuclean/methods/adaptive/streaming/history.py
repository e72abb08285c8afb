"""The latest samples of a stream."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]


class History:
    """Keeps the last `length` of ``(rows, samples)``, and seldom moves them."""

    def __init__(self, rows: int, length: int) -> None:
        self._values = np.empty((rows, 2 * length))
        self._length = length
        self._end = 0

    def add(self, values: Floats) -> None:
        """Take at most `length` more."""
        if self._end + values.shape[1] > 2 * self._length:
            self._values[:, : self._length] = self._values[:, self._end - self._length : self._end]
            self._end = self._length
        self._values[:, self._end : self._end + values.shape[1]] = values
        self._end += values.shape[1]

    def last(self, count: int | None = None) -> Floats:
        """Return a view of the last so many, or of all that are kept."""
        return self._values[:, max(0, self._end - (count or self._length)) : self._end]
