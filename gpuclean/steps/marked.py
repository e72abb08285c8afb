"""Puts back the samples that were marked as bad or as skipped, which the earlier steps ignored."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpuclean.backends.containers import Array, namespace
from gpuclean.io import timeline
from gpuclean.io.changes import Changes
from gpuclean.io.recording import Block, Recording, Rows
from gpuclean.steps.signal import Derived, Signal
from gpuclean.steps.step import Run, Step

_SKIPPED_BLOCK_SAMPLES = 2**20  # Over all rows.


@dataclass(frozen=True)
class RestoreMarked(Step):
    """Puts back the marked samples, in every chain. Later steps treat them like any others."""

    applies_to_all_channels = True

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        return cls()

    def apply(self, source: Signal, run: Run) -> Signal:
        return _Restored(source, run.recording)

    def causal(self, group: Any, rows: int) -> None:
        return None

    def stored(self) -> dict[str, Any]:
        return {}

    def describe(self, changes: Changes | None) -> str:
        return ""


class _Restored(Derived):
    """Covers the whole recording: each part that was skipped becomes a span of its own."""

    def __init__(self, source: Signal, recording: Recording) -> None:
        super().__init__(source)
        self._recording = recording
        self._skipped = set(timeline.skipped(source.group.stream))
        self.spans = sorted([*source.spans, *self._skipped])

    def _is_plain(self, rows: Rows, start: int, stop: int) -> bool:
        if self.span_at(start) in self._skipped:
            return False
        return not self.group.stream.ignored_parts(rows, start, stop)

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        if self._is_plain(rows, start, stop):
            return self.source.read(rows, start, stop)
        recorded = self._recording.read_to_clean(self.group.stream, rows, start, stop)
        if self.span_at(start) in self._skipped:
            return recorded
        cleaned = self.source.read(rows, start, stop)
        xp = namespace(cleaned)
        return xp.where(xp.isnan(cleaned), recorded, cleaned)

    def fill(self, rows: Rows, start: int, stop: int, out: Array) -> None:
        if self._is_plain(rows, start, stop):
            self.source.fill(rows, start, stop, out)
        else:
            super().fill(rows, start, stop, out)

    def blocks(self) -> Iterator[Block]:
        yield from self.source.blocks()
        rows = np.array(self.group.picks)  # Only a continuous recording has skipped parts.
        length = max(1, _SKIPPED_BLOCK_SAMPLES // len(rows))
        for first, last in sorted(self._skipped):
            for start in range(first, last, length):
                yield Block(rows, start, min(last, start + length))
