"""Judges the result of all the other steps, and marks the stretches that are still bad."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpuclean.io.bad_spans import newly_found
from gpuclean.io.changes import Changes
from gpuclean.io.recording import MICROVOLTS
from gpuclean.steps.mark.judged import Judged
from gpuclean.steps.signal import Signal
from gpuclean.steps.step import Run, Step
from gpuclean.support.wording import counted

_LIMIT = re.compile(r"\s*(\d+\.?\d*(?:e-?\d+)?|\.\d+)\s*(\w+)\s*")


@dataclass(frozen=True)
class Mark(Step):
    """Marks what is bad, and also wherever a channel spans over `limit` microvolts in a second."""

    options = ("mark",)
    assesses = True
    limit: float | None = None

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        value = options.get("mark")
        if value is None or isinstance(value, bool | np.bool_):
            return cls() if value else None
        found = _LIMIT.fullmatch(value.lower()) if isinstance(value, str) else None
        if not found or found[2] not in MICROVOLTS or not float(found[1]):
            raise ValueError(
                f"mark must be True, False or a limit with a unit such as '100uV', got {value!r}"
            )
        return cls(float(found[1]) * MICROVOLTS[found[2]])

    def apply(self, source: Signal, run: Run) -> Signal:
        return Judged(source, run, self.limit)

    def stored(self) -> dict[str, Any]:
        return {"mark": True if self.limit is None else f"{self.limit:g}uV"}

    def describe(self, changes: Changes | None) -> str:
        told = (
            "Stretches of the result were marked as bad where it was much louder than usual, held "
            "a burst of muscle activity, or had no signal"
        )
        if self.limit is not None:
            told += f", and where a channel spanned over {self.limit:g} µV within a second"
        if changes is None or changes.bad_spans is None:
            return f"{told}."
        found = newly_found(changes.bad_spans)
        seconds = sum(span.duration for span in found)
        return f"{told} ({counted(len(found), 'mark')}, {seconds:.1f} s)."
