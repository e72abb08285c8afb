"""What the engine asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend, Frames
from gpuclean.backends.containers import Array
from gpuclean.montage.channels import Channel
from gpuclean.transforms.framing import Framing

#: Named items shorter than this, in seconds, are epochs of one recording.
LONGEST_EPOCH = 20.0


@dataclass(frozen=True)
class Context:
    """What a method may know besides its signals.

    Attributes
    ----------
    backend : Backend
    sfreq : float
        In hertz.
    framing : Framing
    items : int
        The number of rows, or of epochs if `channels` is given.
    channels : tuple of Channel, or None
        The channels that are cleaned together. None if each frame holds one channel alone.
    fit : object or None
        What `Method.fit` returned, if the frames are pooled or a `Cleaner` was fitted.
    """

    backend: Backend
    sfreq: float
    framing: Framing
    items: int
    channels: tuple[Channel, ...] | None = None
    fit: Any = None

    def frames(self, signals: Array) -> Frames:
        """Cut ``(items, channels, samples)`` into standardised frames."""
        return self.backend.frames(signals, self.framing.length, self.framing.hop)


#: Applies a function to every chunk of a pool, as `Method.prepare` left it, with its context.
Passes = Callable[[Callable[[Any, Context], Any]], Iterator[Any]]


#: Takes a first sample, one past the last, and None: returns that part of every frame's artifact.
#: Given ``(frames * channels, samples)`` in place of None, it fills that with the cleaned samples.
#: In NumPy that may also be ``(frames, channels, samples)``.
Deferred = Callable[[int, int, Array | None], Array]


class Estimate(NamedTuple):
    """The ``(frames, channels, length)`` artifact, which if `Deferred` need never be stored.

    `maps`, if any, gives the ``(maps, channels)`` of each frame, or one set for them all. It may
    wait for the device, and so is called only for someone who asks.
    """

    artifact: Array | Deferred
    maps: Callable[[], Sequence[NDArray[Any]]] | None = None


@dataclass(frozen=True)
class Method(ABC):
    """A way to estimate the ocular artifact. Subclasses hold settings, and no state."""

    name: ClassVar[str]
    #: Rises when the same settings give another result, so that a rerun can tell.
    revision: ClassVar[int] = 1
    #: Whether a recording's short stretches are pooled, as its epochs are.
    pools_stretches: ClassVar[bool] = False
    #: Whether its result changes with the rate, so that it must not be given a decimated signal.
    depends_on_rate: ClassVar[bool] = True

    def _set(self, **checked: Any) -> None:
        """Store checked settings in plain types, so that methods compare, hash and save."""
        for key, value in checked.items():
            object.__setattr__(self, key, value)

    @property
    def model_digest(self) -> str | None:
        """The digest that names its trained model, if it has one."""
        return None

    def check_rate(self, sfreq: float) -> None:  # noqa: B027
        """Raise ValueError if the settings make no sense at this sampling rate."""

    def together(self, channels: Sequence[Channel] | None) -> list[int]:
        """Return the indices of the channels to clean together. The rest are cleaned alone."""
        return []

    @abstractmethod
    def framing(self, samples: int, sfreq: float) -> Framing:
        """Return how a signal of this length is cut."""

    @abstractmethod
    def frame_bytes(self, context: Context, dtype: np.dtype[Any]) -> int:
        """Return roughly the scratch space that `estimate` takes for one frame."""

    def prepare(self, signals: Array, context: Context) -> Any:
        """Return what `fit` and `estimate` work on, given ``(items, channels, samples)``.

        The signals hold whole frames, are in any unit, may not be finite, and are read-only.
        """
        return signals

    @abstractmethod
    def estimate(self, signals: Any, context: Context) -> Estimate:
        """Return the artifact in each frame of prepared signals. The caller may overwrite it."""

    def pools(self, context: Context) -> bool:
        """Return whether `fit` must see all the frames before any is estimated."""
        return False

    def fit(self, passes: Passes, context: Context) -> Any:
        """Return the value of `Context.fit`, or None if the method has nothing to fit.

        A `Cleaner` saves its ``stored()``, and warns if it has a false ``found_eyes``.
        """
        return None

    def restore(self, stored: dict[str, Any], channels: int) -> Any:
        """Return the fit for so many channels, whose ``stored()`` gave these plain values."""
        raise ValueError(f"{self.name} fits nothing, but the file holds a fit")
