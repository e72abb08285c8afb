"""Stretches that are unfit for analysis, as an assessment or a run's marks list them."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, overload

#: The reason of a span that the recording itself marks as bad, or as skipped.
MARKED = "marked"


class BadSpan(NamedTuple):
    """A stretch that is unfit for analysis.

    Attributes
    ----------
    onset, duration : float
        In seconds, from the first sample of the signal or epoch.
    reason : {"movement", "muscle", "pop", "amplitude", "flat", "missing", "marked"}
    item : int
        The flat index of its epoch, or 0.
    """

    onset: float
    duration: float
    reason: str
    item: int = 0

    @property
    def description(self) -> str:
        """The text of its annotation."""
        return f"BAD_{self.reason}"


@dataclass(frozen=True)
class BadSpans(Sequence[BadSpan]):
    """A sequence of `BadSpan`, item by item and in order of time."""

    _spans: tuple[BadSpan, ...] = ()
    #: For an MNE Raw with a date: that date, and the seconds from it to the first sample.
    _origin: tuple[Any, float] = field(default=(None, 0.0), compare=False)

    def __len__(self) -> int:
        return len(self._spans)

    @overload
    def __getitem__(self, index: int) -> BadSpan: ...
    @overload
    def __getitem__(self, index: slice) -> "BadSpans": ...
    def __getitem__(self, index: int | slice) -> "BadSpan | BadSpans":
        if isinstance(index, slice):
            return BadSpans(self._spans[index], self._origin)
        return self._spans[index]

    def __iter__(self) -> Iterator[BadSpan]:
        return iter(self._spans)

    def __repr__(self) -> str:
        return f"BadSpans({list(self._spans)})"

    def to_annotations(self, item: int | None = None) -> Any:
        """Return `mne.Annotations` such as ``BAD_muscle``, to add to the recording's own.

        What the recording already marks is left out. `item` keeps only that epoch's spans.
        """
        import mne

        kept = [span for span in self if span.reason != MARKED and item in (None, span.item)]
        date, first = self._origin
        return mne.Annotations(
            [span.onset + first for span in kept],
            [span.duration for span in kept],
            [span.description for span in kept],
            date,
        )


def _disjoint_in_one_item(spans: Iterable[BadSpan]) -> list[BadSpan]:
    edges = []
    for span in spans:
        if span.duration:
            edges += [(span.onset, True, span), (span.onset + span.duration, False, span)]
    kept: list[BadSpan] = []
    active: list[BadSpan] = []
    since = 0.0
    last_shown = None
    for time, opens, span in sorted(edges):
        if active and time - since > 1e-9:
            shown = next((each for each in active if each.reason == MARKED), active[0])
            if shown is last_shown:
                since = kept.pop().onset
            kept.append(shown._replace(onset=since, duration=time - since))
            last_shown = shown
        since = time
        if opens:
            active.append(span)
        else:
            active.remove(span)
    return kept


def disjoint(spans: Iterable[BadSpan]) -> list[BadSpan]:
    """Return spans that do not overlap, in order. One that is `MARKED` keeps its whole length."""
    by_item = itertools.groupby(sorted(spans, key=lambda span: span.item), lambda span: span.item)
    return [span for _, own in by_item for span in _disjoint_in_one_item(own)]


def newly_found(spans: Iterable[BadSpan]) -> list[BadSpan]:
    """Return the spans that the recording itself does not mark."""
    return [span for span in spans if span.reason != MARKED]


def usable_share(spans: Iterable[BadSpan], seconds: float) -> float:
    """Return the share of so many seconds that lies outside disjoint spans."""
    if not seconds:
        return 0.0
    return round(max(0.0, 1 - sum(span.duration for span in spans) / seconds), 6)


def stored_spans(spans: Iterable[BadSpan]) -> list[list[Any]]:
    """Return the spans in plain values, for JSON."""
    return [[round(onset, 6), round(duration, 6), *rest] for onset, duration, *rest in spans]


def restored_spans(stored: Iterable[Sequence[Any]]) -> BadSpans:
    """Return the spans whose `stored_spans` these are."""
    return BadSpans(tuple(map(BadSpan._make, stored)))
