"""What a run did to a recording, which each format's header must then state."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from gpuclean.io.bad_spans import BadSpan, disjoint
from gpuclean.io.removal import Removal


class Filtering(NamedTuple):
    """Frequencies in hertz, each None if there is no such filter."""

    highpass: float | None = None
    lowpass: float | None = None
    mains: float | None = None

    def after(self, earlier: "Filtering") -> "Filtering":
        """Return what holds for a signal that went through both."""
        highpass = max(filter(None, (self.highpass, earlier.highpass)), default=None)
        lowpass = min(filter(None, (self.lowpass, earlier.lowpass)), default=None)
        return Filtering(highpass, lowpass, self.mains or earlier.mains or None)


class Changes(NamedTuple):
    """What was done beside removing the eyes. Channels are indices into the recording's.

    Attributes
    ----------
    filtering : Filtering
    channels : sequence of int
        The channels that went through the steps.
    repaired : dict
        The name of each channel that was interpolated.
    unrepaired : dict
        The same for each bad channel that could not be.
    reference : str or None
        "average", or the names of the new reference channels with commas between them.
    hum_left : float or None
        The frequency in hertz of any hum that the result still has.
    bad_spans : tuple of BadSpan, or None
        The result's bad stretches, once it has been judged.
    skipped : tuple of str
        The options that were asked for, and that some channels met already.
    removals : dict
        What the steps of these options took, if they took anything.
    account : str
        All of it in words, or nothing if only the eyes were removed.
    """

    filtering: Filtering = Filtering()
    channels: Sequence[int] = ()
    repaired: Mapping[int, str] = MappingProxyType({})
    unrepaired: Mapping[int, str] = MappingProxyType({})
    reference: str | None = None
    hum_left: float | None = None
    bad_spans: tuple[BadSpan, ...] | None = None
    skipped: tuple[str, ...] = ()
    removals: Mapping[str, Removal] = MappingProxyType({})
    account: str = ""

    @property
    def filtered(self) -> Sequence[int]:
        """The channels that went through any filter."""
        return self.channels if any(self.filtering) else ()

    @property
    def moves_levels(self) -> bool:
        """Whether the channels may now lie about quite other values, such as zero."""
        return bool(self.filtering.highpass or self.reference)

    def joined(self, other: "Changes") -> "Changes":
        """Return these changes together with those of a later step, or of another group."""
        filtering = self.filtering.after(other.filtering)
        hum_left = other.hum_left or self.hum_left
        bad_spans = other.bad_spans if self.bad_spans is None else self.bad_spans
        if self.bad_spans is not None and other.bad_spans:
            bad_spans = tuple(disjoint([*self.bad_spans, *other.bad_spans]))
        removals = {**self.removals, **other.removals}
        for option in self.removals.keys() & other.removals.keys():
            removals[option] = self.removals[option].joined(other.removals[option])
        return Changes(
            filtering._replace(mains=None) if hum_left else filtering,
            sorted({*self.channels, *other.channels}),
            {**self.repaired, **other.repaired},
            {**self.unrepaired, **other.unrepaired},
            other.reference or self.reference,
            hum_left,
            bad_spans,
            tuple(dict.fromkeys(self.skipped + other.skipped)),
            removals,
        )


def frequency(text: str) -> float | None:
    """Return the frequency in a header's field, or None for "DC", "n/a", 0 and the like."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    return value if 0 < value < float("inf") else None
