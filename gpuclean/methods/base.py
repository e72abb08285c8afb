"""What the engine asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend, Frames
from gpuclean.backends.containers import Array
from gpuclean.montage.channels import Channel
from gpuclean.transforms.framing import Framing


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
    model : object or None
        What `Method.learn` returned, if the method pools.
    """

    backend: Backend
    sfreq: float
    framing: Framing
    items: int
    channels: tuple[Channel, ...] | None = None
    model: Any = None

    def frames(self, signals: Array) -> Frames:
        """Cut ``(items, channels, samples)`` into standardised frames."""
        return self.backend.frames(signals, self.framing.length, self.framing.hop)


class Estimate(NamedTuple):
    """The ``(frames, channels, length)`` artifact, and each frame's ``(maps, channels)`` if any."""

    artifact: Array
    maps: Sequence[NDArray[Any]] = ()


@dataclass(frozen=True)
class Method(ABC):
    """A way to estimate the ocular artifact. Subclasses hold settings, and no state."""

    name: ClassVar[str]
    #: Whether host arrays are worth sending to a GPU.
    _gpu_pays: ClassVar[bool] = True
    #: Above 1 for a method of many quick calls, whose overhead small chunks would not repay.
    _chunk_growth: ClassVar[int] = 1

    def _set(self, **checked: Any) -> None:
        """Store checked settings in plain types, so that methods compare, hash and save."""
        for key, value in checked.items():
            object.__setattr__(self, key, value)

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

    @abstractmethod
    def estimate(self, signals: Array, context: Context) -> Estimate:
        """Return the artifact in each frame of ``(items, channels, samples)``.

        The signals hold whole frames, are in any unit, may not be finite, and are read-only.
        The caller may overwrite the artifact.
        """

    def pools(self, context: Context) -> bool:
        """Return whether a first pass over all frames, by `survey` and `learn`, is needed."""
        return False

    def survey(self, signals: Array, context: Context) -> Any:
        """Return what `learn` needs from these signals, on the host."""
        raise NotImplementedError

    def learn(self, surveys: Any, context: Context) -> Any:
        """Return the model, from an iterator over all surveys."""
        raise NotImplementedError
