"""What `separate` returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from numpy.typing import NDArray

from gpuclean.assessment.quality import Quality
from gpuclean.findings.events import Events
from gpuclean.findings.finding import Finding

if TYPE_CHECKING:
    from gpuclean.methods.ica import Components

Data = TypeVar("Data")


@dataclass(frozen=True, eq=False)
class ScalpMap:
    """How one ocular source spreads over the channels.

    Attributes
    ----------
    weights : ndarray, shape (channels,)
        Scaled so that the largest is +1.
    ch_names : tuple of str
    positions : ndarray, shape (channels, 3)
        On the unit sphere, with x to the right, y to the nose and z up. NaN if unknown.
    onset, duration : float
        The part of the signal for which the map was used, in seconds.
    item : int or None
        Its flat index along the leading axes, or None if epochs or frames were pooled.
    """

    weights: NDArray[Any]
    ch_names: tuple[str, ...]
    positions: NDArray[Any]
    onset: float
    duration: float
    item: int | None


@dataclass(frozen=True, eq=False)
class Separation(Generic[Data]):
    """A signal split in two: ``cleaned + artifact`` is the input.

    Attributes
    ----------
    cleaned, artifact
        Each of the input's type and shape. The artifact is all that any step took away, and zero
        where nothing was cleaned. `events`, `maps` and `findings` tell of the eyes alone.
    """

    cleaned: Data
    artifact: Data
    _fits: tuple[Any, ...] = field(repr=False)
    _find_events: Callable[[], Events] = field(repr=False)
    _find_maps: Callable[[], tuple[ScalpMap, ...]] = field(repr=False)
    _find_findings: Callable[[], tuple[Finding, ...]] = field(repr=False)
    _find_quality: Callable[[], Quality] = field(repr=False)
    _wait: Callable[[], object] = field(repr=False)

    @cached_property
    def maps(self) -> tuple[ScalpMap, ...]:
        """The scalp maps that were used. Empty if every channel was cleaned alone."""
        self._wait()
        return self._find_maps()

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """What deserves a look, or nothing. They are worked out on first use, on the host."""
        self._wait()
        return self._find_findings()

    @cached_property
    def events(self) -> Events:
        """The artifacts one by one. They are found on first use, which waits for the device."""
        self._wait()
        return self._find_events()

    @cached_property
    def quality(self) -> Quality:
        """What `gpuclean.assess` says of the input. It is worked out on first use, on the host."""
        self._wait()
        return self._find_quality()

    @property
    def components(self) -> "tuple[Components, ...]":
        """ICA's decomposition of each recording or stretch. Empty for other methods."""
        return tuple(fit for fit in self._fits if hasattr(fit, "unmixing"))


def gather_maps(sources: Sequence[Callable[[], list[ScalpMap]]]) -> tuple[ScalpMap, ...]:
    """Return the maps that engines noted, item by item and in order of time."""
    found = (each for source in sources for each in source())
    return tuple(sorted(found, key=lambda each: (each.item or 0, each.onset)))
