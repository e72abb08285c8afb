"""An array in memory, on any device: as a recording, and as the place where a result goes."""

from collections.abc import Sequence

import numpy as np

from gpuclean.backends.containers import (
    Array,
    at_precision,
    empty,
    is_consecutive,
    namespace,
    precision,
    result_dtype,
    row_index,
)
from gpuclean.io.changes import Changes
from gpuclean.io.groups import Group
from gpuclean.io.recording import Block, Recording, Rows, Stream
from gpuclean.io.writer import Writer
from gpuclean.montage.channels import Channel


class MemoryRecording(Recording):
    """``(..., channels, samples)``. Without `channels`, the rows have no names.

    Attributes
    ----------
    table : array, shape (rows, samples)
    """

    def __init__(
        self, data: Array, channels: list[Channel] | None, stream: Stream, unit: str = ""
    ) -> None:
        super().__init__(channels or [], [stream], unit)
        self.named = channels is not None
        self.precision = precision(data)
        shape = stream.items * len(stream.indices), stream.samples
        self.table = namespace(data).reshape(data, shape)

    def read(self, stream: Stream, rows: Rows, start: int, stop: int) -> Array:
        return self.table[row_index(rows, self.table), start:stop]

    def read_to_clean(self, stream: Stream, rows: Rows, start: int, stop: int) -> Array:
        return at_precision(self.read(stream, rows, start, stop))


class ArrayWriter(Writer):
    """Makes an array like the recording's.

    Attributes
    ----------
    cleaned, artifact : array, shape (rows, samples)
        The result, after `begin`. The artifact is None unless it was asked for.
    """

    def __init__(self, recording: MemoryRecording, keep_artifact: bool, has_new_rate: bool) -> None:
        super().__init__()
        self._input = recording.table
        self._channels = len(recording.streams[0].indices)
        self._keep_artifact = keep_artifact
        self.needs_other_channels = has_new_rate
        #: Whether the steps can compute in the result itself.
        self.has_targets = not keep_artifact and _is_at_precision(self._input)

    def begin(self, groups: Sequence[Group], changes: Changes) -> None:
        xp = namespace(self._input)
        dtype = result_dtype(self._input)
        if groups and sum(len(group.picks) for group in groups) == self._channels:
            like = xp.astype(self._input[:0], dtype)
            self.cleaned = empty((len(self._input), groups[0].stream.samples), like)
        else:
            self.cleaned = xp.astype(self._input, dtype, copy=True)
        self.artifact = xp.zeros_like(self.cleaned) if self._keep_artifact else None

    def target(self, block: Block) -> Array | None:
        if not self.has_targets or not is_consecutive(block.rows):
            return None
        return self.cleaned[row_index(block.rows, self.cleaned), block.start : block.stop]

    def write(self, stream: Stream, block: Block, values: Array) -> None:
        xp = namespace(self._input)
        dtype = self.cleaned.dtype
        where = row_index(block.rows, self._input), slice(block.start, block.stop)
        self.cleaned[where] = xp.astype(values, dtype, copy=False)
        if self.artifact is None:
            return
        removed = at_precision(self._input[where]) - values
        if not isinstance(values, np.ndarray) or not np.isfinite(np.einsum("ij->", values)):
            removed = xp.where(xp.isfinite(values), removed, 0)
        self.artifact[where] = xp.astype(removed, dtype, copy=False)


def _is_at_precision(array: Array) -> bool:
    return bool(at_precision(array[:0]).dtype == array.dtype)
