"""The high-pass filter."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from gpuclean.dsp import causal_filters, filters
from gpuclean.io.changes import Changes, Filtering
from gpuclean.io.groups import Group
from gpuclean.steps.filtered import Filtered
from gpuclean.steps.signal import Signal
from gpuclean.steps.step import CausalFilter, Run, Step
from gpuclean.support import validate


@dataclass(frozen=True)
class Highpass(Step):
    """Removes offsets, and the drift below `cutoff` hertz, with no phase shift."""

    options = ("highpass",)
    cutoff: float

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        cutoff = options.get("highpass")
        return None if cutoff is None else cls(validate.positive("highpass", cutoff))

    @property
    def passband(self) -> tuple[float, float]:
        return self.cutoff, math.inf

    def check_rate(self, sfreq: float) -> None:
        filters.check_cutoff("high-pass", self.cutoff, sfreq)

    def apply(self, source: Signal, run: Run) -> Signal:
        sfreq = source.group.stream.sfreq
        grid, margin = filters.highpass_grid(sfreq, self.cutoff)
        result = Filtered(
            source,
            partial(filters.highpass, sfreq=sfreq, cutoff=self.cutoff),
            margin,
            grid,
            Changes(Filtering(highpass=self.cutoff)),
        )
        result.has_offsets = False
        return result

    def causal(self, group: Group, rows: int) -> CausalFilter:
        return causal_filters.Highpass(group.stream.sfreq, self.cutoff)

    def stored(self) -> dict[str, Any]:
        return {"highpass": self.cutoff}

    def describe(self, changes: Changes | None) -> str:
        return filters.description("high-pass", self.cutoff, filters.HIGHPASS_WIDTH)
