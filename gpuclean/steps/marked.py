"""Puts back the samples that were marked as bad or as skipped, which the earlier steps ignored."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpuclean.backends.containers import Array, namespace, precision, to_like
from gpuclean.io import timeline
from gpuclean.io.recording import Block, Rows, Span, overlapping
from gpuclean.steps.lowpass import Lowpass
from gpuclean.steps.signal import Derived, RowReader, Signal
from gpuclean.steps.step import Run, UnstatedStep

_END_SECONDS = 0.02
_SKIPPED_BLOCK_SAMPLES = 2**20  # Over all rows.


@dataclass(frozen=True)
class RestoreMarked(UnstatedStep):
    """Puts back the marked samples, in every chain. Later steps treat them like any others.

    Each marked stretch goes through the `lowpass` on its own, so it leaves no trace in the good
    data. If the good data has lost its offsets, the stretch loses the line that joins its ends.
    """

    applies_to_all_channels = True
    lowpass: Lowpass | None = None

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        return cls(Lowpass.from_options(options))

    def apply(self, source: Signal, run: Run) -> Signal:
        return _Restored(source, run, self.lowpass if source.changes().filtered else None)


class _Stretch(Derived):
    """One span of a recording, as it was recorded."""

    def __init__(self, source: Signal, span: Span) -> None:
        super().__init__(source)
        self.spans = [span]

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        return self.read_recorded(rows, start, stop)


def _finite_mean(values: Array) -> Array:
    xp = namespace(values)
    is_finite = xp.isfinite(values)
    counts = xp.sum(xp.astype(is_finite, values.dtype), axis=-1, keepdims=True)
    return xp.sum(xp.where(is_finite, values, 0.0), axis=-1, keepdims=True) / counts.clip(1)


class _Restored(Derived):
    """Covers the whole recording: each part that was skipped becomes a span of its own."""

    def __init__(self, source: Signal, run: Run, lowpass: Lowpass | None) -> None:
        super().__init__(source)
        self._run = run
        self._lowpass = lowpass
        self._skipped = set(timeline.skipped(source.group.stream))
        self.spans = sorted([*source.spans, *self._skipped])

    def _alone(self, span: Span, rows: Rows, start: int, stop: int) -> Array:
        """Return a part of a span that is treated as if it were the whole recording."""
        recorded = _Stretch(self, span)
        signal = self._lowpass.apply(recorded, self._run) if self._lowpass else recorded
        values = signal.read(rows, start, stop)
        if self.has_offsets:
            return values
        first, last = span
        length = min(last - first, math.ceil(_END_SECONDS * self.group.stream.sfreq))
        before = _finite_mean(recorded.read(rows, first, first + length))
        after = _finite_mean(recorded.read(rows, last - length, last))
        shares = (np.arange(start, stop) - first - (length - 1) / 2) / max(1, last - first - length)
        shares = to_like(shares.clip(0, 1).astype(precision(values)), values)
        return values - before - (after - before) * shares

    def _marked(self, rows: Rows, start: int, stop: int) -> list[tuple[slice, Span]]:
        """Return the places of some rows with each marked span that reaches into these samples."""
        stream = self.group.stream
        marked = []
        for place, row in enumerate(rows.tolist() if stream.ignored_by_row else ()):
            own = overlapping(stream.ignored_by_row.get(row, ()), start, stop)
            marked += [(slice(place, place + 1), span) for span in own]
        return marked + [(slice(None), span) for span in overlapping(stream.ignored, start, stop)]

    def _has_hidden(self, start: int, stop: int) -> bool:
        low = (start - 1) * self.density
        high = (stop + 1) * self.density
        return any(first < high and low < last for first, last in tuple(self._run.hidden))

    def _put_back(self, rows: Rows, start: int, stop: int, out: Array) -> None:
        span_start, span_stop = self.span_at(start)
        if self._has_hidden(start, stop):
            np.copyto(out, self.read_recorded(rows, start, stop), where=np.isnan(out))
        for places, (first, last) in self._marked(rows, start, stop):
            span = max(first, span_start), min(last, span_stop)
            first, last = max(first, start), min(last, stop)
            out[places, first - start : last - start] = self._alone(span, rows[places], first, last)

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        if self.span_at(start) in self._skipped:
            return self._alone(self.span_at(start), rows, start, stop)
        cleaned = self.source.read(rows, start, stop)
        if self._marked(rows, start, stop) or self._has_hidden(start, stop):
            cleaned = cleaned * 1.0  # A copy, in any array library.
            self._put_back(rows, start, stop, cleaned)
        return cleaned

    def by_rows(self, rows: Rows, start: int, stop: int) -> RowReader:
        if self.span_at(start) in self._skipped or self._marked(rows, start, stop):
            return super().by_rows(rows, start, stop)
        read = self.source.by_rows(rows, start, stop)

        def restored(group: slice) -> Array:
            cleaned = read(group)
            if self._has_hidden(start, stop):
                cleaned = cleaned * 1.0
                self._put_back(rows[group], start, stop, cleaned)
            return cleaned

        return restored

    def fill(self, rows: Rows, start: int, stop: int, out: Array) -> None:
        if self.span_at(start) in self._skipped or self._marked(rows, start, stop):
            super().fill(rows, start, stop, out)
        else:
            self.source.fill(rows, start, stop, out)
            self._put_back(rows, start, stop, out)

    def blocks(self) -> Iterator[Block]:
        yield from self.source.blocks()
        rows = np.array(self.group.picks)  # Only a continuous recording has skipped parts.
        length = max(1, _SKIPPED_BLOCK_SAMPLES // len(rows))
        for first, last in sorted(self._skipped):
            for start in range(first, last, length):
                yield Block(rows, start, min(last, start + length))
