"""Changes the sampling rate of every channel, and brings triggers, events and marks along."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from gpuclean.backends.containers import Array, empty, row_index, to_host
from gpuclean.dsp import triggers
from gpuclean.dsp.resampling import Resampler
from gpuclean.findings.finding import Finding
from gpuclean.io import limits, timeline
from gpuclean.io.changes import Changes
from gpuclean.io.recording import Mark, Rows, Span, Stream
from gpuclean.steps.signal import Derived, Signal
from gpuclean.steps.step import Run, Step
from gpuclean.support import validate

_LARGEST_RATIO = 1000  # Of the two rates. A larger one is a mistake, and would exhaust the memory.


@dataclass(frozen=True)
class Resample(Step):
    """Resamples to `sfreq` hertz. The first sample keeps its time."""

    options = ("resample",)
    applies_to_all_channels = True
    sfreq: float

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        sfreq = options.get("resample")
        if sfreq is None:
            return None
        return cls(limits.check_rate(validate.positive("resample", sfreq), "resample"))

    @property
    def output_rate(self) -> float:
        return self.sfreq

    @property
    def highest(self) -> float:
        return self.sfreq / 2

    def check_rate(self, sfreq: float) -> None:
        if not 1 / _LARGEST_RATIO <= self.sfreq / sfreq <= _LARGEST_RATIO:
            raise ValueError(
                f"resample={self.sfreq:g} differs from the rate of {sfreq:g} Hz by over "
                f"{_LARGEST_RATIO} times; check that both are in hertz"
            )

    def apply(self, source: Signal, run: Run) -> Signal:
        if source.group.stream.sfreq == self.sfreq:
            return source
        return _Resampled(source, self.sfreq, run.group.stream)

    def stored(self) -> dict[str, Any]:
        return {"resample": self.sfreq}

    def describe(self, changes: Changes | None) -> str:
        return f"The data were resampled to {self.sfreq:g} Hz with a Kaiser-windowed sinc."


def _spans_at_new_rate(
    spans: Iterable[Span], stream: Stream, resampler: Resampler, widening: int = 0
) -> list[Span]:
    new_spans = []
    for start, stop in spans:
        first = resampler.first_after(max(0, start - widening))
        last = resampler.first_after(min(stream.samples, stop + widening))
        if last > first:
            new_spans.append((first, last))
    return new_spans


def _mark_at_new_rate(mark: Mark, stream: Stream, resampler: Resampler) -> Mark:
    """Return a mark at the same time after the first sample of its item."""
    seconds = stream.samples / stream.sfreq
    item = min(max(0, int(mark.onset / seconds + 1e-9)), stream.items - 1) if seconds else 0
    # An item may have grown by a part of a sample, and items lie end to end in the marks' time.
    growth = resampler.first_after(stream.samples) / resampler.target - seconds
    if stream.items == 1 and timeline.is_break(mark.text):
        sample = resampler.first_after(timeline.span_of(mark, stream)[0])
        return mark._replace(onset=sample / resampler.target)
    return mark._replace(onset=mark.onset + item * growth)


def _stream_at_new_rate(stream: Stream, resampler: Resampler) -> Stream:
    def widened(spans: Iterable[Span]) -> list[Span]:
        # Marked samples were not filtered, and resampling spreads them a little.
        return timeline.merged(_spans_at_new_rate(spans, stream, resampler, resampler.reach))

    return replace(
        stream,
        sfreq=resampler.target,
        samples=resampler.first_after(stream.samples),
        stretches=_spans_at_new_rate(stream.stretches, stream, resampler),
        ignored=widened(stream.ignored),
        ignored_by_row={row: widened(spans) for row, spans in stream.ignored_by_row.items()},
        marks=[_mark_at_new_rate(mark, stream, resampler) for mark in stream.marks],
    )


class _Resampled(Derived):
    """Each span is resampled apart, with mirrored ends.

    The source may be at a working rate, so the new spans come from the `recorded` stream.
    """

    def __init__(self, source: Signal, sfreq: float, recorded: Stream) -> None:
        super().__init__(source)
        stream = source.group.stream
        self._resampler = resampler = Resampler(stream.sfreq, sfreq, source.highest)
        direct = Resampler(recorded.sfreq, sfreq, source.highest)
        exact = _stream_at_new_rate(recorded, direct)
        timing = {name: getattr(exact, name) for name in ("samples", "stretches", "marks")}
        new_stream = replace(_stream_at_new_rate(stream, resampler), **timing)
        self.group = source.group._replace(stream=new_stream)
        self._source_spans = {
            new: span
            for span, as_recorded in zip(source.spans, timeline.all_spans(recorded), strict=True)
            for new in _spans_at_new_rate([as_recorded], recorded, direct)
        }
        self.spans = list(self._source_spans)
        self.margin = resampler.first_after(source.margin + resampler.margin)
        channels = source.group.channels or ()
        self._triggers = [row for row, channel in enumerate(channels) if channel.is_trigger]
        #: How many events of a trigger channel were lost, by its row and the read's first sample.
        self._lost_events: dict[tuple[int, int], int] = {}

    def block_samples(self) -> int:
        # A block must also fit in memory at the source's rate.
        ratio = min(1.0, self._resampler.target / self._resampler.source)
        return max(1, int(super().block_samples() * ratio))

    def _read_waves(self, rows: Rows, start: int, stop: int) -> Array:
        span_start, span_stop = self._source_spans[self.span_at(start)]
        first, last = self._resampler.inputs_for(start, stop)
        first = max(first, span_start)
        signals = self.source.read(rows, first, min(last, span_stop))
        resample = partial(self._resampler.apply, self.backend, first=first, start=start, stop=stop)
        return self.backend.apply(resample, signals)

    def _read_triggers(self, rows: Rows, start: int, stop: int) -> Array:
        span = self.span_at(start)
        span_start, span_stop = self._source_spans[span]
        # The output before is made too, to tell which events begin in this read.
        earliest = max(span[0], start - 1)
        edges = self._resampler.nearest_edges(earliest, stop).clip(span_start, span_stop)
        if earliest == span[0]:
            edges[0] = span_start
        if stop == span[1]:
            edges[-1] = span_stop
        first = max(span_start, int(edges[0]) - 1)
        codes = self.source.read(rows, first, int(edges[-1]))
        resampled = triggers.resampled(codes, edges - first)
        if isinstance(codes, np.ndarray) or self.backend.is_host:
            own_start = max(0, int(edges[start - earliest]) - first - 1)
            before = triggers.count_events(to_host(codes)[:, own_start:])
            after = triggers.count_events(to_host(resampled))
            for row, lost in zip(rows.tolist(), (before - after).tolist(), strict=True):
                self._lost_events[row, start] = lost
        return resampled[:, start - earliest :]

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        is_trigger = np.isin(rows % len(self.group.stream.indices), self._triggers)
        if not is_trigger.any():
            return self._read_waves(rows, start, stop)
        codes = self._read_triggers(rows[is_trigger], start, stop)
        result = empty((len(rows), stop - start), codes)
        result[row_index(np.flatnonzero(is_trigger), result)] = codes
        if not is_trigger.all():
            waves = self._read_waves(rows[~is_trigger], start, stop)
            result[row_index(np.flatnonzero(~is_trigger), result)] = waves
        return result

    def findings(self) -> list[Finding]:
        findings = super().findings()
        channels = self.group.channels or []
        for trigger in self._triggers:
            lost = sum(
                count
                for (row, _), count in self._lost_events.items()
                if row % len(channels) == trigger
            )
            if lost > 0:
                name = channels[trigger].name
                message = (
                    f"{lost} events on {name} lay too close to others to stay apart at "
                    f"{self._resampler.target:g} Hz. Read the events from the input, or resample "
                    "to a higher rate"
                )
                findings.append(Finding("events-merged", message, (name,)))
        return findings
