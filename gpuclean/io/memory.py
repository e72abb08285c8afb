"""An array in memory, on any device, as a recording."""

from typing import Any

import numpy as np

from gpuclean.backends.containers import Array, namespace, precision, result_dtype, table
from gpuclean.io.recording import Recording, Rows, Stream
from gpuclean.montage.channels import Channel


def row_index(rows: Rows, like: Array) -> Any:
    """Return an index for arrays such as `like`. If it can be, it is a slice: no copy."""
    if rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all():
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return rows if isinstance(like, np.ndarray) else table(_rows, rows.tobytes(), like=like)


def _rows(content: bytes, dtype: np.dtype[Any]) -> Rows:
    return np.frombuffer(content, np.intp).copy()


class MemoryRecording(Recording):
    """``(..., channels, samples)``. Without `channels`, the rows have no names.

    Attributes
    ----------
    cleaned, artifact : array, shape (rows, samples)
        The result, after `begin`. The artifact is None unless it was asked for.
    """

    def __init__(self, data: Array, channels: list[Channel] | None, stream: Stream) -> None:
        count = len(stream.indices)
        super().__init__(channels or [], [stream], "")
        self.named, self.concurrent, self.precision = channels is not None, True, precision(data)
        self._table = namespace(data).reshape(data, (stream.items * count, stream.samples))

    def begin(self, covered: bool, keep_artifact: bool) -> None:
        """Start the result. `covered` says that every sample will be cleaned."""
        xp, dtype = namespace(self._table), result_dtype(self._table)
        if covered and 0 not in self._table.shape:
            order = {"order": "C"} if isinstance(self._table, np.ndarray) else {}
            self.cleaned = xp.empty_like(self._table, dtype=dtype, **order)
        else:
            self.cleaned = xp.astype(self._table, dtype, copy=True)
        self.artifact = xp.zeros_like(self.cleaned) if keep_artifact else None

    def read(self, stream: Stream, rows: Rows, start: int, stop: int) -> Array:
        return self._table[row_index(rows, self._table), start:stop]

    def subtract(self, stream: Stream, rows: Rows, start: int, artifact: Array) -> None:
        xp, dtype = namespace(self._table), self.cleaned.dtype
        where = row_index(rows, self._table), slice(start, start + artifact.shape[1])
        if hasattr(self._table, "flags") and isinstance(where[0], slice):  # Not a tensor.
            xp.subtract(self._table[where], artifact, out=self.cleaned[where], casting="same_kind")
        else:
            self.cleaned[where] = xp.astype(self._table[where] - artifact, dtype, copy=False)
        if self.artifact is not None:
            self.artifact[where] = xp.astype(artifact, dtype, copy=False)

    def replace(
        self, stream: Stream, rows: Rows, start: int, values: Array, source: Array = None
    ) -> None:
        """Make ``(rows, samples)`` the result. The artifact is what they lack of their `source`."""
        xp, dtype = namespace(self._table), self.cleaned.dtype
        where = row_index(rows, self._table), slice(start, start + values.shape[1])
        self.cleaned[where] = xp.astype(values, dtype, copy=False)
        if self.artifact is not None:
            given = self._table[where] if source is None else source
            removed = xp.where(xp.isfinite(values), given - values, 0)
            self.artifact[where] = xp.astype(removed, dtype, copy=False)

    def target(self, stream: Stream, rows: Rows, start: int, stop: int) -> Array | None:
        if self.artifact is not None or self._table.dtype != self.precision:
            return None
        where = row_index(rows, rows)
        return self.cleaned[where, start:stop] if isinstance(where, slice) else None
