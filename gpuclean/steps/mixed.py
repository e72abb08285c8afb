"""The signal of a step that makes each sample from the same sample of other channels."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from gpuclean.backends.containers import Array, empty
from gpuclean.io.changes import Changes
from gpuclean.io.recording import Block, Rows
from gpuclean.steps.signal import Derived, Signal, copy_overlap

#: Some channels of a signal, and their ``(items, channels, samples)``.
Part = tuple[Sequence[int], Array]


class Mixed(Derived):
    """Reads the source's channels `inputs`, and has `mix` make its own channels of them."""

    def __init__(self, source: Signal, inputs: list[int], changes: Changes | None = None) -> None:
        super().__init__(source, changes)
        self.mixes_channels = True
        self._inputs = inputs

    @abstractmethod
    def mix(self, signals: Array, items: Rows, start: int) -> Iterator[Part]:
        """Yield every channel once, given ``(items, inputs, samples)`` from sample `start` on."""

    def _compute(self, rows: Rows, start: int, stop: int, out: Array | None) -> Array:
        stream = self.group.stream
        items = np.unique(rows // len(stream.indices))
        input_rows = self.source.group.stream.rows_of(items, self._inputs)
        signals = self.source.read(input_rows.ravel(), start, stop)
        for channels, part in self.mix(signals.reshape(*input_rows.shape, -1), items, start):
            made_rows = stream.rows_of(items, channels).ravel()
            made = part.reshape(len(made_rows), -1)
            if out is None and np.array_equal(made_rows, rows):
                return made
            if out is None:
                out = empty((len(rows), stop - start), made)
            copy_overlap(Block(made_rows, start, stop), made, Block(rows, start, stop), out)
        return out

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        return self._compute(rows, start, stop, None)

    def fill(self, rows: Rows, start: int, stop: int, out: Array) -> None:
        self._compute(rows, start, stop, out)
