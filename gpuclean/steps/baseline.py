"""Keeps the baseline of epochs true in a corpus, as `gpuclean.clean` does for MNE's own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpuclean.backends.containers import Array
from gpuclean.io.recording import NOT_RECORDED, Rows, Stream
from gpuclean.steps.signal import Derived, Signal
from gpuclean.steps.step import Run, UnstatedStep


@dataclass(frozen=True)
class KeepBaseline(UnstatedStep):
    """Gives each epoch's channels the mean over the baseline that they had, which is mostly 0."""

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        return cls() if "channels" in options else None

    def apply(self, source: Signal, run: Run) -> Signal:
        baseline = run.recording.baseline
        return source if baseline is None else _Baselined(source, run, baseline)


def _samples_in(baseline: tuple[float, float], stream: Stream) -> tuple[int, int]:
    first, last = (round(seconds * stream.sfreq) for seconds in baseline)
    return min(first, stream.samples - 1), min(last + 1, stream.samples)


class _Baselined(Derived):
    def __init__(self, source: Signal, run: Run, baseline: tuple[float, float]) -> None:
        super().__init__(source)
        self._run = run
        self._baseline = baseline

    def _recorded_means(self, rows: Rows) -> Array:
        stream = self.group.stream
        recorded = self._run.group.stream
        items, channels = np.divmod(rows, len(stream.indices))
        indices = np.array(stream.indices)[channels]
        own_rows = items * len(recorded.indices) + indices.clip(0)
        values = self._run.recording.read(
            recorded, own_rows, *_samples_in(self._baseline, recorded)
        )
        return (np.nan_to_num(values).mean(axis=1) * (indices != NOT_RECORDED))[:, None]

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        first, last = _samples_in(self._baseline, self.group.stream)
        low = min(first, start)
        values = self.source.read(rows, low, max(last, stop))
        means = np.nan_to_num(values[:, first - low : last - low]).mean(axis=1, keepdims=True)
        return values[:, start - low : stop - low] + (self._recorded_means(rows) - means)
