"""The low-pass filter."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from gpuclean.dsp import filters
from gpuclean.io.changes import Changes, Filtering
from gpuclean.steps.filtered import Filtered
from gpuclean.steps.signal import Signal
from gpuclean.steps.step import Run, Step
from gpuclean.support import validate


@dataclass(frozen=True)
class Lowpass(Step):
    """Removes what lies above `cutoff` hertz, with no phase shift."""

    options = ("lowpass",)
    cutoff: float

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        cutoff = options.get("lowpass")
        return None if cutoff is None else cls(validate.positive("lowpass", cutoff))

    @property
    def passband(self) -> tuple[float, float]:
        return 0.0, self.cutoff

    @property
    def highest(self) -> float:
        return self.cutoff * (1 + filters.LOWPASS_WIDTH / 2)

    def check_rate(self, sfreq: float) -> None:
        filters.check_cutoff("low-pass", self.cutoff, sfreq)

    def apply(self, source: Signal, run: Run) -> Signal:
        sfreq = source.group.stream.sfreq
        result = Filtered(
            source,
            partial(filters.lowpass, sfreq=sfreq, cutoff=self.cutoff),
            filters.lowpass_margin(sfreq, self.cutoff),
            changes=Changes(Filtering(lowpass=self.cutoff)),
        )
        result.highest = min(source.highest, self.highest)
        return result

    def stored(self) -> dict[str, Any]:
        return {"lowpass": self.cutoff}

    def describe(self, changes: Changes | None) -> str:
        return filters.description("low-pass", self.cutoff, filters.LOWPASS_WIDTH)
