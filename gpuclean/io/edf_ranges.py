"""Lets an EDF's signals take a new physical range, if their cleaned samples leave the old one."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.recording import Rows, Stream
from gpuclean.io.scratch import Scratch

_FIELD_WIDTH = 8
_HEADROOM = 0.001

Block = tuple[Stream, Rows, int, NDArray[Any]]


class Spool:
    """Holds blocks of samples on disk, until their ``(2, signals)`` `extremes` are known."""

    def __init__(self, signals: int) -> None:
        self.extremes = np.array([[math.inf], [-math.inf]]).repeat(signals, axis=1)
        self._file = Scratch(beside_output=True)
        self._blocks: list[tuple[Stream, Rows, int, tuple[int, ...], np.dtype[Any]]] = []

    def add(self, stream: Stream, rows: Rows, start: int, values: NDArray[Any]) -> None:
        """Take ``(rows, samples)``."""
        signals = np.array(stream.indices)[rows]
        values = np.ascontiguousarray(values)
        self.extremes[0, signals] = np.fmin(self.extremes[0, signals], values.min(axis=1))
        self.extremes[1, signals] = np.fmax(self.extremes[1, signals], values.max(axis=1))
        self._file.file.write(values.data)
        self._blocks.append((stream, rows, start, values.shape, values.dtype))

    def __iter__(self) -> Iterator[Block]:
        self._file.file.seek(0)
        for stream, rows, start, shape, dtype in self._blocks:
            values = np.empty(shape, dtype)
            self._file.file.readinto(values.data)  # type: ignore[attr-defined]
            yield stream, rows, start, values


def _field(value: float, outward: Any) -> str | None:
    for decimals in range(_FIELD_WIDTH - 2, -1, -1):
        text = f"{outward(value * 10**decimals) / 10**decimals:z.{decimals}f}"
        if len(text) <= _FIELD_WIDTH:
            return text
    return None


def range_fields(low: float, high: float) -> tuple[str, str] | None:
    """Return a header's texts for a range that holds these values, or None if none can."""
    spare = _HEADROOM * (high - low) or max(1.0, abs(high))
    first = _field(low - spare, math.floor)
    last = _field(high + spare, math.ceil)
    return (first, last) if first and last else None
