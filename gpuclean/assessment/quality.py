"""What `gpuclean.assess` returns."""

from collections.abc import Iterator, Sequence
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
    reason : {"movement", "muscle", "pop", "flat", "missing", "marked"}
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


@dataclass(frozen=True)
class Quality:
    """What a recording is like, before any cleaning.

    Attributes
    ----------
    mains : float or None
        50.0 or 60.0, if it has hum at that frequency in hertz.
    bad_channels : dict
        Each bad channel's name, and why it is bad. Those that were marked as bad are included.
    bad_spans : BadSpans
    usable : float
        The share of the time that lies outside them.
    """

    mains: float | None
    bad_channels: dict[str, str]
    bad_spans: BadSpans
    usable: float

    def stored(self) -> dict[str, Any]:
        """Return the quality in plain values, for JSON."""
        spans = [[round(a, 6), round(b, 6), *rest] for a, b, *rest in self.bad_spans]
        return vars(self) | {"bad_spans": spans}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Quality":
        """Return the quality whose `stored` gave these values."""
        spans = BadSpans(tuple(map(BadSpan._make, stored["bad_spans"])))
        return cls(stored["mains"], stored["bad_channels"], spans, stored["usable"])
