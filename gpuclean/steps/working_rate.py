"""Lets the steps between `Reduce` and `Expand` work at a low rate, if a low-pass is among them."""

import bisect
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from gpuclean.backends.containers import Array, namespace
from gpuclean.dsp import filters, muscle, working_rate
from gpuclean.dsp.working_rate import REACH
from gpuclean.io import timeline
from gpuclean.io.recording import Rows, Span, Stream
from gpuclean.methods.settings import resolve_optional
from gpuclean.steps.filtered import RowByRow
from gpuclean.steps.lowpass import Lowpass
from gpuclean.steps.muscle import Muscle
from gpuclean.steps.signal import RowReader, Signal
from gpuclean.steps.step import Run, UnstatedStep

_LEAST_RATE = 200.0  # Hertz. The mains then still lie within the band that is kept, or near it.


@dataclass(frozen=True)
class Reduce(UnstatedStep):
    """Decimates, keeping all below `kept` hertz. If the chain resamples, it never `returns`."""

    kept: float
    returns: bool

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        lowpass = Lowpass.from_options(options)
        method = resolve_optional(options.get("method"))
        if lowpass is None or (method and method.depends_on_rate):
            return None
        kept = max(lowpass.highest, muscle.HIGHEST if Muscle.from_options(options) else 0)
        return cls(kept, options.get("resample") is None)

    def apply(self, source: Signal, run: Run) -> Signal:
        stream = source.group.stream
        factor = int(stream.sfreq / max(_LEAST_RATE, working_rate.OVERSAMPLING * self.kept))
        spans = timeline.all_spans(stream)
        shortest = min((stop - start for start, stop in spans), default=0)
        factor = min(factor, shortest // 2)  # Every span keeps some samples.
        if factor < 2:
            return source
        # A whole number of hertz is often the very rate that a later step resamples to.
        near = range(factor, math.ceil(0.75 * factor) - 1, -1)
        factor = next((each for each in near if stream.sfreq % each == 0), factor)
        reduced = _Reduced(source, factor, spans, REACH if self.returns else 0)
        run.reduced = reduced
        return reduced


@dataclass(frozen=True)
class Expand(UnstatedStep):
    """Goes back to the recording's own rate."""

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        reduce = Reduce.from_options(options)
        return cls() if reduce and reduce.returns else None

    def apply(self, source: Signal, run: Run) -> Signal:
        return _Expanded(source, run.reduced) if isinstance(run.reduced, _Reduced) else source


def _reduced_spans(spans: Iterable[Span], factor: int) -> list[Span]:
    reduced = ((math.ceil(start / factor), math.ceil(stop / factor)) for start, stop in spans)
    return [(start, stop) for start, stop in reduced if stop > start]


def _reduced_stream(stream: Stream, factor: int) -> Stream:
    by_row = {row: _reduced_spans(spans, factor) for row, spans in stream.ignored_by_row.items()}
    return replace(
        stream,
        sfreq=stream.sfreq / factor,
        samples=math.ceil(stream.samples / factor),
        stretches=_reduced_spans(stream.stretches, factor),
        ignored=_reduced_spans(stream.ignored, factor),
        ignored_by_row=by_row,
    )


class _Reduced(RowByRow):
    """Its sample n is at the time of the source's sample ``n * factor``.

    Attributes
    ----------
    gaps : set of (int, int)
        The reads of the source that may have held a sample that is not finite.
    """

    def __init__(self, source: Signal, factor: int, spans: list[Span], bridges: int) -> None:
        super().__init__(source)
        self.factor = factor
        self.gaps: set[Span] = set()
        self.group = source.group._replace(stream=_reduced_stream(source.group.stream, factor))
        self.spans = self.group.stream.stretches
        self._own_margin = REACH + bridges + math.ceil(filters.GAP_MARGIN / factor)
        self.margin = math.ceil(source.margin / factor) + self._own_margin
        self.density = factor * source.density
        self._source_spans = spans
        self._bridges = bridges

    def _reader(self, rows: Rows, start: int, stop: int, as_recorded: bool) -> RowReader:
        factor = self.factor
        place = bisect.bisect_right(self._source_spans, start * factor, key=lambda span: span[1])
        span_start, span_stop = self._source_spans[place]
        first = max(math.ceil(span_start / factor), start - self._own_margin)
        span = first * factor, min(span_stop, (stop + self._own_margin) * factor)
        read: RowReader
        if as_recorded:
            read = self.source.read_recorded(rows, *span).__getitem__
        else:
            read = self.source.by_rows(rows, *span)

        def decimated(signals: Array) -> Array:
            result, has_gaps = working_rate.down(self.backend, signals, factor, self._bridges)
            if has_gaps:
                self.gaps.add(span)
            return result[:, start - first : stop - first]

        return lambda group: self.backend.apply(decimated, read(group))

    def by_rows(self, rows: Rows, start: int, stop: int) -> RowReader:
        return self._reader(rows, start, stop, as_recorded=False)

    def read_recorded(self, rows: Rows, start: int, stop: int) -> Array:
        return self._reader(rows, start, stop, as_recorded=True)(slice(None))


class _Expanded(RowByRow):
    """The samples that were not finite before they were `reduced` are so again."""

    def __init__(self, source: Signal, reduced: _Reduced) -> None:
        super().__init__(source)
        self._reduced = reduced
        self._original = reduced.source
        self.group = source.group._replace(stream=self._original.group.stream)
        self.spans = self._original.spans
        self.margin = reduced.factor * (source.margin + REACH)
        self.density = self._original.density

    def by_rows(self, rows: Rows, start: int, stop: int) -> RowReader:
        factor = self._reduced.factor
        ((span_start, span_stop),) = _reduced_spans([self.span_at(start)], factor)
        first = max(span_start, start // factor - REACH)
        last = min(span_stop, max(first + 1, math.ceil(stop / factor) + REACH))
        read = self.source.by_rows(rows, first, last)
        skipped = start - first * factor

        def interpolated(signals: Array) -> Array:
            if skipped >= 0:
                return working_rate.up(self.backend, signals, factor, stop - first * factor)[
                    :, skipped:
                ]
            # The span starts between two samples of the lower rate.
            signals = namespace(signals).concat([signals[:, :1], signals], axis=-1)
            samples = stop - (first - 1) * factor
            return working_rate.up(self.backend, signals, factor, samples)[:, skipped + factor :]

        originals: list[RowReader] = []

        def expanded(group: slice) -> Array:
            values = self.backend.apply(interpolated, read(group))
            gaps = tuple(self._reduced.gaps)
            # The samples before the lower rate's first one were never read.
            if skipped >= 0 and not any(low < stop and start < high for low, high in gaps):
                return values
            if not originals:
                originals.append(self._original.by_rows(rows, start, stop))
            original = originals[0](group)
            xp = namespace(values)
            return xp.where(xp.isfinite(original), values, original)

        return expanded

    def read_recorded(self, rows: Rows, start: int, stop: int) -> Array:
        return self._original.read_recorded(rows, start, stop)
