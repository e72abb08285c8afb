"""What `gpuclean.assess` returns."""

from dataclasses import dataclass
from typing import Any

# Pickles from earlier releases look for both classes in this module.
from gpuclean.io.bad_spans import BadSpan, BadSpans, restored_spans, stored_spans  # noqa: F401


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
        return vars(self) | {"bad_spans": stored_spans(self.bad_spans)}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Quality":
        """Return the quality whose `stored` gave these values."""
        spans = restored_spans(stored["bad_spans"])
        return cls(stored["mains"], stored["bad_channels"], spans, stored["usable"])
