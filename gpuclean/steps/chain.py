"""The order of the steps, and the chain of those that a call asks for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gpuclean.io.changes import Changes
from gpuclean.io.groups import Group
from gpuclean.io.recording import Recording
from gpuclean.methods.base import Method
from gpuclean.steps.baseline import KeepBaseline
from gpuclean.steps.cap import Cap
from gpuclean.steps.eyes import Eyes
from gpuclean.steps.heart import Heart
from gpuclean.steps.highpass import Highpass
from gpuclean.steps.hum_check import CheckHum
from gpuclean.steps.lowpass import Lowpass
from gpuclean.steps.mains import Mains
from gpuclean.steps.mark import Mark
from gpuclean.steps.marked import RestoreMarked
from gpuclean.steps.muscle import Muscle
from gpuclean.steps.reference import Reference
from gpuclean.steps.repair import Repair
from gpuclean.steps.resample import Resample
from gpuclean.steps.signal import Signal
from gpuclean.steps.step import Run, Step
from gpuclean.steps.wild import HideWild
from gpuclean.steps.working_rate import Expand, Reduce
from gpuclean.support.version import __version__

#: Samples that are marked as bad are NaN for the steps before `RestoreMarked`.
ORDER: tuple[type[Step], ...] = (
    HideWild,
    Reduce,
    Mains,
    Muscle,
    Lowpass,
    Eyes,
    Highpass,
    Heart,
    Expand,
    RestoreMarked,
    Repair,
    Cap,
    Reference,
    Resample,
    KeepBaseline,
    CheckHum,
    Mark,
)


def _as_given(step: Step) -> str:
    return ", ".join(f"{option}={value:g}" for option, value in step.stored().items())


@dataclass(frozen=True)
class Chain:
    """Steps, in the order in which they run."""

    steps: tuple[Step, ...]

    @classmethod
    def of(cls, **options: Any) -> "Chain":
        """Return the chain for a call's options, or raise an error that names the wrong one."""
        candidates = [kind.from_options(options) for kind in ORDER]
        steps = tuple(step for step in candidates if step is not None)
        cuts_low = max(steps, key=lambda step: step.passband[0])
        cuts_high = min(steps, key=lambda step: step.passband[1])
        if cuts_low.passband[0] >= cuts_high.passband[1]:
            raise ValueError(
                f"{_as_given(cuts_low)} must be below {_as_given(cuts_high)}, or nothing would "
                "be left"
            )
        return cls(steps)

    @property
    def method(self) -> Method | None:
        """The method that estimates the eyes, or None if they are left."""
        return next((step.method for step in self.steps if isinstance(step, Eyes)), None)

    @property
    def has_options(self) -> bool:
        """Whether it does anything beyond the default, which is to remove the eyes."""
        return any(step.options for step in self.steps)

    @property
    def assesses(self) -> bool:
        """Whether any step acts on the assessment."""
        return any(step.assesses for step in self.steps)

    @property
    def highest(self) -> float:
        """The frequency in hertz above which the result holds nothing."""
        return min((step.highest for step in self.steps), default=math.inf)

    @property
    def cutoff(self) -> float:
        """That in hertz of its low-pass filter, or infinity."""
        return min((step.passband[1] for step in self.steps), default=math.inf)

    @property
    def output_rate(self) -> float | None:
        """The result's sampling rate in hertz, if that is not the input's."""
        rates = [step.output_rate for step in self.steps if step.output_rate]
        return rates[-1] if rates else None

    def for_other_channels(self) -> "Chain":
        """Return the chain for the channels that are not cleaned."""
        return Chain(tuple(step for step in self.steps if step.applies_to_all_channels))

    def around_the_eyes(self) -> tuple[Sequence[Step], Sequence[Step]]:
        """Return the steps before the eyes, and those after them."""
        place = [type(step) for step in self.steps].index(Eyes)
        return self.steps[:place], self.steps[place + 1 :]

    def check_rate(self, sfreq: float) -> None:
        """Raise ValueError if a step makes no sense at this sampling rate."""
        for step in self.steps:
            step.check_rate(sfreq)

    def select(self, recording: Recording, groups: Sequence[Group]) -> list[Group]:
        """Return the groups to clean, or raise ValueError if a step does not suit them."""
        for step in self.steps:
            groups = step.select(recording, groups)
        for group in groups:
            self.check_rate(group.stream.sfreq)
        return list(groups)

    def starting_group(self, run: Run) -> Group:
        """Return a run's group without the channels that a later step replaces."""
        withheld = {row for step in self.steps for row in step.withhold(run)}
        return run.group._replace(picks=[row for row in run.group.picks if row not in withheld])

    def apply(self, signal: Signal, run: Run) -> Signal:
        """Return the signal after every step."""
        for step in self.steps:
            signal = step.apply(signal, run)
        return signal

    def stored(self) -> dict[str, Any]:
        """Return every step's options, with None for those that are not used."""
        settings = dict.fromkeys(option for kind in ORDER for option in kind.options)
        for step in self.steps:
            settings |= step.stored()
        return settings

    def describe(self, changes: Changes | None = None) -> str:
        """Return a paragraph for a paper: on one recording's `changes`, or with None on any."""
        sentences = [f"The EEG was preprocessed with gpuclean {__version__}."]
        sentences += [step.describe(changes) for step in self.steps]
        return " ".join(filter(None, sentences))
