"""The filters that a run applied, which each format's header must then state."""

from collections.abc import Collection
from typing import NamedTuple


class Filtering(NamedTuple):
    """Frequencies in hertz, each None if there is no such filter."""

    highpass: float | None = None
    lowpass: float | None = None
    mains: float | None = None

    def after(self, earlier: "Filtering") -> "Filtering":
        """Return what holds for a signal that went through both."""
        highpass, lowpass, mains = (filter(None, pair) for pair in zip(self, earlier, strict=True))
        return Filtering(max(highpass, default=None), min(lowpass, default=None), next(mains, None))


class Changes(NamedTuple):
    """What was done beside removing the eyes. Channels are indices into the recording's."""

    filtering: Filtering = Filtering()
    filtered: Collection[int] = ()
    repaired: Collection[int] = ()
    #: All of it in words, or nothing if only the eyes were removed.
    account: str = ""


def frequency(text: str) -> float | None:
    """Return the frequency in a header's field, or None for "DC", "n/a", 0 and the like."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    return value if 0 < value < float("inf") else None
