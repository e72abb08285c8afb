"""Assesses any recording, reading no more of it than each question needs."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpuclean.assessment import bad_channels, bad_spans
from gpuclean.assessment.faults import BadChannel, Fault
from gpuclean.assessment.hum import FoundHum, hum_lines
from gpuclean.assessment.quality import Quality
from gpuclean.assessment.survey import Survey, survey
from gpuclean.backends.base import Backend
from gpuclean.io import timeline
from gpuclean.io.bad_spans import BadSpan, BadSpans, disjoint, usable_share
from gpuclean.io.groups import Group
from gpuclean.io.recording import Reader, Recording

_PLAUSIBLE_MICROVOLTS = 0.1, 5000.0  # Of a usual channel from 1 to 25 Hz.


class Assessment:
    """Of one group of channels. `microvolts` are those that the recording states for its unit."""

    def __init__(self, read: Reader, group: Group, microvolts: float | None) -> None:
        self._read = read
        self._stated_microvolts = microvolts
        self.group = group
        stream = group.stream
        self.is_empty = not (stream.items and any(b > a for a, b in stream.stretches))

    @cached_property
    def survey(self) -> Survey:
        """Its excerpts."""
        return survey(self._read, self.group)

    @cached_property
    def microvolts(self) -> float | None:
        """The microvolts in one unit of the data, unless that is unknown or plainly wrong."""
        stated = self._stated_microvolts
        if not stated or self.is_empty:
            return stated
        level = stated * self.survey.amplitude()
        is_plausible = _PLAUSIBLE_MICROVOLTS[0] < level < _PLAUSIBLE_MICROVOLTS[1]
        return stated if is_plausible or not level else None

    @cached_property
    def hum(self) -> FoundHum | None:
        """The line of the mains that stands out most, if any does."""
        lines = () if self.is_empty else hum_lines(self.survey)
        return max(lines, key=lambda line: line.prominence, default=None)

    @cached_property
    def references(self) -> list[int]:
        """The places among the picks of any reference that is stored as zeros."""
        return [] if self.is_empty else bad_channels.stored_references(self.survey, self.group)

    @cached_property
    def found_bad(self) -> dict[int, BadChannel]:
        """Why each picked channel that is found bad is so, by its place among the picks."""
        if self.is_empty:
            return {}
        return bad_channels.bad_channels(self.survey, self.group, self.references)

    @property
    def bad_rows(self) -> dict[int, BadChannel]:
        """Each bad channel by its row in the stream, whether it was found or marked as bad."""
        channels = self.group.channels or []
        bad = {self.group.picks[place]: found for place, found in self.found_bad.items()}
        for row in self.group.rows_of_head:
            if channels[row].bad and channels[row].kind == "eeg":
                bad[row] = BadChannel(Fault.MARKED, "marked as bad")
        return dict(sorted(bad.items()))

    def bad_spans(self, backend: Backend) -> Iterator[BadSpan]:
        """Yield what is marked as bad or as skipped, and then what is found."""
        yield from timeline.marked_spans(self.group.stream)
        if self.is_empty:
            return
        picks = self.group.picks
        good = np.setdiff1d(np.arange(len(picks)), [*self.found_bad, *self.references]).astype(int)
        if not len(good):
            good = np.arange(len(picks))
        mains = self.hum and self.hum.fundamental
        judge = bad_spans.Judge(self.survey, self.group, good, self.microvolts, backend, mains)
        rows = [picks[place] for place in good]
        yield from bad_spans.bad_spans(self._read, self.group.stream, rows, judge)


def assessment_of(recording: Recording, group: Group) -> Assessment:
    """Return the assessment of a group as it was recorded. It reads nothing until it is asked."""
    gains = {recording.microvolts(group.stream.indices[row]) for row in group.picks}
    microvolts = gains.pop() if len(gains) == 1 else None
    return Assessment(partial(recording.read_unmarked, group.stream), group, microvolts)


def quality_of(
    assessments: Sequence[Assessment], backend: Backend, origin: tuple[Any, float] = (None, 0.0)
) -> Quality:
    """Return the quality of a recording's groups together. `backend` is on the host."""
    hums = (each.hum.mains for each in assessments if each.hum)
    bad = {
        each.group.channels[row].name if each.group.channels else f"row {row}": found.reason
        for each in assessments
        for row, found in each.bad_rows.items()
    }
    found = disjoint(span for each in assessments for span in each.bad_spans(backend))
    seconds = max((each.group.stream.seconds for each in assessments), default=0)
    spans = BadSpans(tuple(found), origin)
    return Quality(next(hums, None), bad, spans, usable_share(spans, seconds))
