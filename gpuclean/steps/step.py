"""What a step is, and what it may know of the run that it is part of."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

from numpy.typing import NDArray

from gpuclean.assessment.assessment import Assessment, assessment_of
from gpuclean.backends.base import Backend
from gpuclean.findings.piece import Piece
from gpuclean.findings.scalp_map import ScalpMap
from gpuclean.io.changes import Changes
from gpuclean.io.groups import Group
from gpuclean.io.recording import Recording, Span
from gpuclean.steps.signal import Signal

#: Takes the next ``(rows, samples)`` of a live stream, and returns them changed.
CausalFilter = Callable[[NDArray[Any]], NDArray[Any]]


@dataclass
class Run:
    """One group of channels on its way through a chain.

    Attributes
    ----------
    recording : Recording
    group : Group
        The channels as they were picked.
    backend : Backend
    highest : float
        The frequency in hertz above which the chain's result holds nothing.
    cutoff : float
        That in hertz of the chain's low-pass filter, or infinity.
    in_place : bool
        Whether samples go straight from the caller's array into the result, with no copy.
    may_assess : bool
        Whether a step may judge the samples though it was not asked to. A training loop can
        afford neither the time nor the surprise.
    may_inspect : bool
        Whether the samples are NumPy's, so that a step can look at a few of them at little cost.
    fit : object or None
        What a `Cleaner` has learnt of this group.
    observers : list of callable
        Each is shown every piece of the method's work once, on any thread.
    fits, maps : dict
        The fits that the method made, and functions that give the scalp maps that it used. The
        keys are a first sample and a first row.
    observed : Group or None
        The channels at the rate at which the method works on them, once its step is applied.
    reduced : Signal or None
        The signal just after it was taken to a lower working rate, if it was.
    hidden : set of (int, int)
        The spans in which a step has made samples NaN, and which a later step must put back.
    bursts : set of (int, float, float)
        The item, and the first and last second, of each burst of muscle that was subtracted.
    """

    recording: Recording
    group: Group
    backend: Backend
    highest: float = math.inf
    cutoff: float = math.inf
    in_place: bool = False
    may_assess: bool = False
    may_inspect: bool = False
    fit: Any = None
    observers: list[Callable[[Piece], None]] = field(default_factory=list)
    fits: dict[tuple[int, int], Any] = field(default_factory=dict)
    maps: dict[tuple[int, int], Callable[[], list[ScalpMap]]] = field(default_factory=dict)
    observed: Group | None = None
    reduced: Signal | None = None
    hidden: set[Span] = field(default_factory=set)
    bursts: set[tuple[int, float, float]] = field(default_factory=set)

    @cached_property
    def assessment(self) -> Assessment:
        """The assessment of the group as it was recorded. It reads nothing until it is asked."""
        return assessment_of(self.recording, self.group)


@dataclass(frozen=True)
class Step(ABC):
    """One thing that is done to a recording. Subclasses hold settings, and no state.

    A step must have `from_options`, `apply`, `stored` and `describe`. The other hooks are for
    the few steps that need them.
    """

    #: Its keys among a record's settings. They are None where the step was not used.
    options: ClassVar[tuple[str, ...]] = ()
    #: Whether it also applies to the channels that are not cleaned, such as ECG and triggers.
    applies_to_all_channels: ClassVar[bool] = False
    #: Whether it acts on the assessment, which a file's record must then hold.
    assesses: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        """Return the step that a call's options ask for, or None. A wrong value is an error."""

    @abstractmethod
    def apply(self, source: Signal, run: Run) -> Signal:
        """Return the signal after this step. Its samples are computed only as they are read."""

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """Return the value of each of its `options`, for JSON."""

    @abstractmethod
    def describe(self, changes: Changes | None) -> str:
        """Return a sentence for a paper: on one recording's `changes`, or with None on any."""

    @property
    def passband(self) -> tuple[float, float]:
        """The lower and upper cutoff in hertz of what it lets through."""
        return 0.0, math.inf

    @property
    def highest(self) -> float:
        """The frequency in hertz above which it leaves nothing, so earlier steps need not care."""
        return math.inf

    @property
    def output_rate(self) -> float | None:
        """The sampling rate of its result in hertz, if that is not the input's."""
        return None

    def check_rate(self, sfreq: float) -> None:  # noqa: B027
        """Raise ValueError if the settings make no sense at this sampling rate."""

    def select(self, recording: Recording, groups: Sequence[Group]) -> Sequence[Group]:
        """Return the groups that go on, or raise ValueError if their channels do not suit.

        It reads no samples, so that a dry run can ask too.
        """
        return groups

    def withhold(self, run: Run) -> Collection[int]:
        """Return channels that the earlier steps must not use, since this one replaces them."""
        return ()

    def causal(self, group: Group, rows: int) -> CausalFilter | None:
        """Return its form for so many rows of a live stream, or None if there is nothing to do."""
        raise ValueError(f"{', '.join(self.options)} does not work on a live stream")


@dataclass(frozen=True)
class UnstatedStep(Step, ABC):
    """A step that serves others. It has no option, no sentence, and nothing to do on a stream."""

    def causal(self, group: Group, rows: int) -> None:
        return None

    def stored(self) -> dict[str, Any]:
        return {}

    def describe(self, changes: Changes | None) -> str:
        return ""
