"""Assesses any recording, reading no more of it than each question needs."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

from gpuclean.assessment import bad_channels, bad_spans
from gpuclean.assessment.bad_channels import BadChannel, Fault
from gpuclean.assessment.quality import MARKED, BadSpan, BadSpans, Quality
from gpuclean.assessment.survey import Survey, survey
from gpuclean.backends.base import Backend
from gpuclean.io import timeline
from gpuclean.io.groups import Group
from gpuclean.io.recording import Reader, Recording


class Assessment:
    """Of one group of channels."""

    def __init__(self, read: Reader, group: Group) -> None:
        self._read = read
        self.group = group
        stream = group.stream
        self.is_empty = not (stream.items and any(b > a for a, b in stream.stretches))

    @cached_property
    def survey(self) -> Survey:
        """Its excerpts."""
        return survey(self._read, self.group)

    @cached_property
    def found_bad(self) -> dict[int, BadChannel]:
        """Why each picked channel that is found bad is so, by its place among the picks."""
        return {} if self.is_empty else bad_channels.bad_channels(self.survey, self.group)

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
        stream = self.group.stream
        marked = timeline.merged([*stream.ignored, *timeline.skipped(stream)])
        for start, stop in marked:
            yield BadSpan(start / stream.sfreq, (stop - start) / stream.sfreq, MARKED)
        if not self.is_empty:
            yield from bad_spans.bad_spans(
                self._read, self.survey, self.group, [*self.found_bad], backend
            )


def assessment_of(recording: Recording, group: Group) -> Assessment:
    """Return the assessment of a group as it was recorded. It reads nothing until it is asked."""
    return Assessment(partial(recording.read_unmarked, group.stream), group)


def _disjoint(found: list[BadSpan]) -> list[BadSpan]:
    """Return spans that do not overlap. One that is marked keeps its whole length."""
    kept: list[BadSpan] = []
    for _, own in itertools.groupby(sorted(found, key=lambda s: s.item), lambda s: s.item):
        edges = [
            (s.onset + s.duration * end, not end, s) for s in own for end in (0, 1) if s.duration
        ]
        active = list[BadSpan]()
        since = 0.0
        last = None
        for time, opens, span in sorted(edges):
            if active and time - since > 1e-9:
                shown = next((each for each in active if each.reason == MARKED), active[0])
                since = kept.pop().onset if shown is last else since
                kept.append(shown._replace(onset=since, duration=time - since))
                last = shown
            since = time
            active.append(span) if opens else active.remove(span)
    return kept


def quality_of(
    assessments: Sequence[Assessment], backend: Backend, origin: tuple[Any, float] = (None, 0.0)
) -> Quality:
    """Return the quality of a recording's groups together. `backend` is on the host."""
    hums = (each.survey.mains() for each in assessments if not each.is_empty)
    bad = {
        each.group.channels[row].name if each.group.channels else f"row {row}": found.reason
        for each in assessments
        for row, found in each.bad_rows.items()
    }
    found = _disjoint([span for each in assessments for span in each.bad_spans(backend)])
    streams = [each.group.stream for each in assessments]
    seconds = max((s.items * s.samples / s.sfreq for s in streams), default=0)
    usable = max(0.0, 1 - sum(span.duration for span in found) / seconds) if seconds else 0.0
    return Quality(
        next(filter(None, hums), None), bad, BadSpans(tuple(found), origin), round(usable, 6)
    )
