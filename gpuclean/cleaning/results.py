"""What `separate` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from numpy.typing import NDArray

from gpuclean.cleaning.events import Events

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
        Each of the input's type and shape. The artifact is zero where nothing was cleaned.
    maps : tuple of ScalpMap
        Empty if every channel was cleaned alone.
    """

    cleaned: Data
    artifact: Data
    maps: tuple[ScalpMap, ...]
    _models: tuple[Any, ...] = field(repr=False)
    _find_events: Callable[[], Events] = field(repr=False)

    @cached_property
    def events(self) -> Events:
        """The artifacts one by one. They are found on first use, which waits for the device."""
        return self._find_events()

    @property
    def components(self) -> "tuple[Components, ...]":
        """ICA's decomposition of each recording or stretch. Empty for other methods."""
        return tuple(model for model in self._models if hasattr(model, "unmixing"))
