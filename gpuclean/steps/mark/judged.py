"""The signal of the last step, which changes no sample and measures all that are read."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.assessment import levels
from gpuclean.assessment.faults import BadChannel, Fault
from gpuclean.backends import selection
from gpuclean.backends.containers import Array, namespace, row_index, to_host, to_like
from gpuclean.findings.finding import Finding
from gpuclean.io import timeline
from gpuclean.io.bad_spans import BadSpan, disjoint, newly_found
from gpuclean.io.changes import Changes
from gpuclean.io.recording import MICROVOLTS, Rows
from gpuclean.steps.donors import MOST_INTERPOLATED
from gpuclean.steps.mark.meter import Meter
from gpuclean.steps.mark.verdict import REASONS, verdicts
from gpuclean.steps.signal import Derived, Signal
from gpuclean.steps.step import Run
from gpuclean.support.wording import listed

_FEWEST_TO_SPARE_ONE = 8  # Good channels.
_LIKELY_MICROVOLTS = 0.5, 500.0  # Of a usual channel. The ends are one step of the units apart.
_FLAT_SECONDS = 0.25
_MOSTLY = 0.5


class _Measured(NamedTuple):
    """The figures of the windows from sample `start` to `stop`, still on their device.

    `flat` is ``(items, windows)`` of the input, whose windows are counted from `first_flat`.
    """

    items: Rows
    start: int
    stop: int
    figures: Array
    flat: Array | None
    first_flat: int


def _likely_unit(amplitude: float) -> str:
    low, high = _LIKELY_MICROVOLTS
    for unit in ("V", "mV", "µV"):
        if not amplitude or low <= amplitude * MICROVOLTS[unit.lower()] < high:
            return unit
    raise ValueError(
        f"mark has a limit in volts, but the data states no unit, and its EEG of about "
        f"{amplitude:.3g} is not in V, mV or µV; scale the data, or give mark=True"
    )


class Judged(Derived):
    """Its `changes` have the bad stretches, once every sample has been read."""

    def __init__(self, source: Signal, run: Run, limit: float | None) -> None:
        super().__init__(source)
        self.mixes_channels = True
        self._run = run
        self._own_findings: list[Finding] = []
        self._measured: dict[tuple[int, int], _Measured] = {}
        self._concluded: tuple[int, tuple[BadSpan, ...]] | None = None
        self._stretches = set(self.group.stream.stretches)
        self._flat_window = max(4, round(_FLAT_SECONDS * run.group.stream.sfreq))
        self._meter = None if run.assessment.is_empty else self._make_meter(limit)
        if self._meter:
            self.margin += self._meter.margin * self._meter.bands.window

    def _make_meter(self, limit: float | None) -> Meter:
        assessment = self._run.assessment
        amplitude = assessment.survey.amplitude()
        microvolts = assessment.microvolts
        if limit and not microvolts and not self.source.microvolts:
            unit = _likely_unit(amplitude)
            message = f"the data states no unit, so for mark's limit it was taken to be in {unit}"
            self._own_findings.append(Finding("unit-assumed", message))
            limit /= MICROVOLTS[unit.lower()]
        elif limit:
            limit /= self.source.microvolts or microvolts or 1.0
        impossible = None
        if microvolts:
            amplitude *= microvolts / (self.source.microvolts or microvolts)
            impossible = levels.IMPOSSIBLE_MICROVOLTS / (self.source.microvolts or microvolts)
        judged, needed = self._choose_channels()
        mains = assessment.hum and assessment.hum.fundamental
        sfreq = self.group.stream.sfreq
        return Meter(sfreq, mains, amplitude or 1.0, limit, impossible, judged, needed)

    def _choose_channels(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the places of the picks whose size counts, and of those whose gaps do.

        A bad channel that a study can do without costs only itself. A headband has none to spare.
        """
        assessment = self._run.assessment
        recorded = self._run.group
        indices = [self.group.stream.indices[row] for row in self.group.picks]
        done = self.source.changes()
        places = {recorded.stream.indices[row]: place for place, row in enumerate(recorded.picks)}
        bad: dict[int, BadChannel] = {}
        for index in set(indices) & places.keys() - done.repaired.keys():
            found = assessment.found_bad.get(places[index])
            if found and not found.bridge:
                bad[index] = found
        good = len(indices) - len(bad)
        can_spare = good >= _FEWEST_TO_SPARE_ONE and len(bad) <= MOST_INTERPOLATED * len(indices)
        is_dead = assessment.survey.live.sum(axis=0) == 0
        spared = {index for index in bad if can_spare or is_dead[places[index]]}
        if len(spared) == len(indices):
            spared = set()
        self._report_spared({i: bad[i] for i in sorted(spared - done.unrepaired.keys())})

        never_flat = {*spared, *done.repaired}
        self._watched_rows = [
            recorded.picks[places[index]]
            for index in indices
            if index in places.keys() - never_flat and places[index] not in assessment.references
        ]
        lost = {index for index in spared if bad[index].fault is Fault.MISSING}
        judged = tuple(place for place, index in enumerate(indices) if index not in spared)
        return judged, tuple(place for place, index in enumerate(indices) if index not in lost)

    def _report_spared(self, spared: dict[int, BadChannel]) -> None:
        channels = self._run.recording.channels
        names = [channels[index].name if channels else f"row {index}" for index in spared]
        if names:
            faults = [
                f"{name} ({bad.reason})" for name, bad in zip(names, spared.values(), strict=True)
            ]
            message = (
                f"the result still has bad channels, which the marks do not cover: "
                f"{listed(faults, 6)}. Interpolate them with repair, or leave them out"
            )
            self._own_findings.append(Finding("bad-channels", message, tuple(names)))

    def _flat_in_the_input(self, items: Rows, start: int, stop: int) -> tuple[Array | None, int]:
        """Return where any channel had no signal, which filters and a new reference would hide."""
        stream = self._run.group.stream
        size = self._flat_window
        ratio = stream.sfreq / self.group.stream.sfreq
        first = math.ceil(start * ratio / size)
        last = min(math.ceil(stop * ratio / size), stream.samples // size)
        if last <= first or not self._watched_rows:
            return None, first
        # Rows that are consecutive need no copy, so those between the watched ones are read too.
        lowest = min(self._watched_rows)
        rows = stream.rows_of(items, range(lowest, max(self._watched_rows) + 1))
        values = self._run.recording.read_unmarked(stream, rows.ravel(), first * size, last * size)
        is_flat = levels.flat_windows(values.reshape(*rows.shape, -1), size)
        is_flat = is_flat[:, row_index(np.subtract(self._watched_rows, lowest), is_flat)]
        return namespace(is_flat).any(is_flat, axis=1), first

    def _widened(self, rows: Rows, start: int, stop: int) -> Array:
        """Return the source's samples. In NumPy it is quicker to have it fill an array."""
        if not self._run.may_inspect:
            return self.source.read(rows, start, stop)
        values = np.empty((len(rows), stop - start), self._run.recording.precision)
        self.source.fill(rows, start, stop, values)
        return values

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        span_start, span_stop = span = self.span_at(start)
        meter = self._meter
        if meter is None or span not in self._stretches or span_stop - span_start < 2:
            return self.source.read(rows, start, stop)
        size = meter.bands.window
        first_window = math.ceil((start - span_start) / size)
        last_window = math.ceil((stop - span_start) / size)
        lead = min(first_window, meter.margin)
        first = span_start + (first_window - lead) * size
        last = min(span_stop, span_start + (last_window + meter.margin) * size)
        values = self._widened(rows, first, last)

        by_item = rows.reshape(-1, len(self.group.picks))
        marked = self.group.stream.ignored_mask(by_item, first, last)
        backend = self.backend if self.backend.in_place else selection.beside(self.backend)

        def measure(signals: Array) -> Array:
            mask = None if marked is None else to_like(marked, signals)
            figures = meter.figures(backend, signals, mask)
            return figures[..., lead : lead + last_window - first_window]

        items = by_item[:, 0] // len(self.group.stream.indices)
        self._measured[int(items[0]), start] = _Measured(
            items,
            span_start + first_window * size,
            min(span_stop, span_start + last_window * size),
            backend.apply(measure, values.reshape(*by_item.shape, -1)),
            *self._flat_in_the_input(items, start, stop),
        )
        return values[:, start - first : stop - first]

    def _flat_spans(self) -> Iterator[BadSpan]:
        stream = self._run.group.stream
        size = self._flat_window
        for part in self._measured.values():
            if part.flat is None:
                continue
            flat = to_host(part.flat)
            for place in np.flatnonzero(flat.any(axis=1)):
                for first, last in timeline.runs_of(flat[place]):
                    # The windows to each side hold the rest of the flat run.
                    start = max(0, part.first_flat + first - 1) * size
                    stop = min(stream.samples, (part.first_flat + last + 1) * size)
                    seconds = start / stream.sfreq, (stop - start) / stream.sfreq
                    yield BadSpan(*seconds, "flat", int(part.items[place]))

    def _found(self, meter: Meter) -> Iterator[BadSpan]:
        """Yield the bad stretches. Here a time counts the samples of all items, end to end."""
        stream = self.group.stream
        starts = []
        stops = []
        figures = []
        for part in self._measured.values():
            own = np.arange(part.start, part.stop, meter.bands.window)
            origins = part.items[:, None] * stream.samples
            starts.append((origins + own).ravel())
            stops.append((origins + np.minimum(own + meter.bands.window, part.stop)).ravel())
            figures.append(to_host(part.figures).reshape(len(part.figures), -1))
        order = np.concatenate(starts).argsort()
        start, stop = (np.concatenate(edges)[order] for edges in (starts, stops))

        def lies_in(spans: Any) -> NDArray[np.bool_]:
            edges = np.ravel(timeline.merged(spans))
            return np.asarray(np.searchsorted(edges, (start + stop) / 2, "right") % 2 == 1)

        flat = []
        for span in self._flat_spans():
            onset = span.item * stream.samples + span.onset * stream.sfreq
            flat.append((onset, onset + span.duration * stream.sfreq))
        by_window = np.concatenate(figures, axis=1)[:, order]
        bursts = [
            tuple(item * stream.samples + time * stream.sfreq for time in times)
            for item, *times in self._run.bursts
        ]
        masks = (lies_in(spans) for spans in (flat, stream.ignored, bursts))
        codes = verdicts(by_window, len(meter.judged), *masks)

        # A run of bad windows ends with its stretch.
        is_apart = np.isin(start[1:] % stream.samples, [first for first, _ in stream.stretches])
        codes = np.insert(codes, np.flatnonzero(is_apart) + 1, 0)
        start, stop = (np.insert(edges, np.flatnonzero(is_apart) + 1, 0) for edges in (start, stop))
        for first, last in timeline.runs_of(codes > 0):
            reason = REASONS[np.bincount(codes[first:last])[1:].argmax()]
            item, onset = divmod(int(start[first]), stream.samples)
            duration = int(stop[last - 1] - start[first])
            yield BadSpan(onset / stream.sfreq, duration / stream.sfreq, reason, item)

    def _bad_spans(self) -> tuple[BadSpan, ...]:
        if self._concluded is None or self._concluded[0] != len(self._measured):
            spans = timeline.marked_spans(self.group.stream)
            if self._meter and self._measured:
                spans += self._found(self._meter)
            self._concluded = len(self._measured), tuple(disjoint(spans))
        return self._concluded[1]

    def changes(self) -> Changes:
        return super().changes().joined(Changes(bad_spans=self._bad_spans()))

    def findings(self) -> list[Finding]:
        findings = super().findings() + self._own_findings
        seconds = sum(span.duration for span in newly_found(self._bad_spans()))
        if seconds > _MOSTLY * self.group.stream.seconds:
            share = seconds / self.group.stream.seconds
            message = f"{share:.0%} of the result is marked as bad. Look at it, and check its unit"
            findings.append(Finding("mostly-bad", message))
        return findings
