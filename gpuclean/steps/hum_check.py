"""Checks that the hum has gone from the result."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gpuclean.assessment.hum import FoundHum, hum_lines, smeared_hum
from gpuclean.assessment.survey import excerpt_length, excerpt_places, survey_of
from gpuclean.backends.containers import Array, to_host
from gpuclean.dsp.mains_lines import USUAL
from gpuclean.findings.finding import Finding
from gpuclean.io.changes import Changes
from gpuclean.io.recording import Block, Rows
from gpuclean.steps.mains import Mains
from gpuclean.steps.signal import Signal, Unchanged, copy_overlap
from gpuclean.steps.step import Run, Step

_EXCERPTS = 4, 12  # The fewest and the most.
_KEPT_SAMPLES = 2**19
_PROMINENT = 8.0  # The power of a line that is left, over that of its surroundings.
_AUDIBLE = 0.15  # Its amplitude, over that of the EEG.


@dataclass(frozen=True)
class CheckHum(Step):
    """Looks for hum in a result that should have none. It goes with the step `mains`."""

    mains: Mains

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        mains = Mains.from_options(options)
        return None if mains is None else cls(mains)

    def apply(self, source: Signal, run: Run) -> Signal:
        if not run.may_inspect or run.assessment.is_empty or not source.group.stream.stretches:
            return source
        return _Checked(source, self.mains.frequency)

    def causal(self, group: Any, rows: int) -> None:
        return None

    def stored(self) -> dict[str, Any]:
        return {}

    def describe(self, changes: Changes | None) -> str:
        if changes is None or not changes.hum_left:
            return ""
        return f"Hum at {changes.hum_left:g} Hz remained in the result."


class _Checked(Unchanged):
    """Keeps a few excerpts of its source as they are read."""

    def __init__(self, source: Signal, asked: float | str) -> None:
        super().__init__(source)
        self._asked = asked
        stream = self.group.stream
        picks = self.group.picks
        length = excerpt_length(stream)
        count = int(np.clip(_KEPT_SAMPLES // (length * len(picks)), *_EXCERPTS))
        self._blocks = [
            Block(stream.rows_of(np.array([item]), picks)[0], start, start + length)
            for item, start in excerpt_places(stream, length, count)
        ]
        self._excerpts: NDArray[Any] | None = None
        self._lock = threading.Lock()
        self._left: list[FoundHum] | None = None

    def _keep(self, block: Block, values: Array) -> None:
        for number, excerpt in enumerate(self._blocks):
            if excerpt.start < block.stop and block.start < excerpt.stop:
                with self._lock:
                    if self._excerpts is None:
                        shape = len(self._blocks), len(excerpt.rows), excerpt.stop - excerpt.start
                        self._excerpts = np.full(shape, np.nan)
                    self._left = None
                copy_overlap(block, to_host(values), excerpt, self._excerpts[number])

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        values = self.source.read(rows, start, stop)
        self._keep(Block(rows, start, stop), values)
        return values

    def fill(self, rows: Rows, start: int, stop: int, out: Array) -> None:
        self.source.fill(rows, start, stop, out)
        self._keep(Block(rows, start, stop), out)

    def _hum_left(self) -> FoundHum | None:
        if self._excerpts is None:
            return None
        if self._left is None:
            survey = survey_of([self._excerpts], self.group.stream.sfreq)
            nominal = {*USUAL} if isinstance(self._asked, str) else {*USUAL, self._asked}
            lines = [*hum_lines(survey, sorted(nominal)), *smeared_hum(survey, sorted(nominal))]
            self._left = [
                line
                for line in lines
                if line.prominence > _PROMINENT and line.sizes.max() > _AUDIBLE
            ]
        return max(self._left, key=lambda line: line.prominence, default=None)

    def changes(self) -> Changes:
        left = self._hum_left()
        return super().changes().joined(Changes(hum_left=left.frequency if left else None))

    def findings(self) -> list[Finding]:
        findings = super().findings()
        if left := self._hum_left():
            advice = "Its phase may jump, as when samples are lost. A low-pass below it removes it"
            if self._asked != "auto" and (left.is_displaced or left.mains != self._asked):
                advice = f"mains={self._asked:g} does not cover it; try mains='auto'"
            worst = left.sizes.argsort()[::-1][:3]
            names = tuple(self.group.names[n] for n in worst if left.sizes[n] > _AUDIBLE)
            message = f"hum at {left.frequency:g} Hz is left, most of all on {names[0]}. {advice}"
            findings.append(Finding("hum-left", message, names))
        return findings
