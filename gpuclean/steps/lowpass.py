"""The low-pass filter."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from gpuclean.dsp import filters
from gpuclean.io.changes import Changes, Filtering
from gpuclean.steps.filtered import Filtered
from gpuclean.steps.signal import Signal, Unchanged
from gpuclean.steps.step import Run, Step
from gpuclean.support import validate


@dataclass(frozen=True)
class Lowpass(Step):
    """Removes what lies above `cutoff` hertz, with no phase shift.

    Among files of many rates, one that holds nothing above the cutoff `may_be_met` already.
    """

    options = ("lowpass",)
    cutoff: float
    may_be_met: bool = False

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        cutoff = options.get("lowpass")
        if cutoff is None:
            return None
        return cls(validate.positive("lowpass", cutoff), bool(options.get("on_files")))

    @property
    def passband(self) -> tuple[float, float]:
        return 0.0, self.cutoff

    @property
    def highest(self) -> float:
        return self.cutoff * (1 + filters.LOWPASS_WIDTH / 2)

    def check_rate(self, sfreq: float) -> None:
        if not self.may_be_met:
            filters.check_cutoff("low-pass", self.cutoff, sfreq)

    def apply(self, source: Signal, run: Run) -> Signal:
        sfreq = source.group.stream.sfreq
        if self.cutoff >= sfreq / 2:
            run.recording.notes.append(
                f"the low-pass of {self.cutoff:g} Hz was skipped, since at {sfreq:g} Hz the file "
                f"holds nothing above {sfreq / 2:g} Hz"
            )
            return Unchanged(source, Changes(skipped=self.options))
        result = Filtered(
            source,
            partial(filters.lowpass, sfreq=sfreq, cutoff=self.cutoff, lines=source.mains_to_stop),
            filters.lowpass_margin(sfreq, self.cutoff),
            changes=Changes(Filtering(lowpass=self.cutoff)),
        )
        result.highest = min(source.highest, self.highest)
        return result

    def stored(self) -> dict[str, Any]:
        return {"lowpass": self.cutoff}

    def describe(self, changes: Changes | None) -> str:
        if changes and changes.skipped and not changes.filtering.lowpass:
            return f"The sampling rate was too low to need the low-pass of {self.cutoff:g} Hz."
        return filters.description("low-pass", self.cutoff, filters.LOWPASS_WIDTH)
