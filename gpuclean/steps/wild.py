"""Hides corrupt samples from the filters, whose rounding would spread them over a whole block."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpuclean.backends.containers import Array
from gpuclean.io.recording import Rows
from gpuclean.steps.filtered import RowByRow
from gpuclean.steps.signal import RowReader, Signal
from gpuclean.steps.step import Run, UnstatedStep

# No amplifier gives a sample that is so many times the EEG's amplitude, or the largest offset.
_OVER_THE_EEG = 1e5
_OVER_THE_OFFSETS = 1e3
_PROBES = 3
_PROBE_SAMPLES = 128


@dataclass(frozen=True)
class HideWild(UnstatedStep):
    """Makes wild samples NaN, in any chain with a filter. They come back with the marked ones."""

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        has_filter = any(options.get(name) is not None for name in ("mains", "lowpass", "highpass"))
        return cls() if has_filter else None

    def apply(self, source: Signal, run: Run) -> Signal:
        if not run.may_inspect or run.assessment.is_empty:
            return source
        return _Tamed(source, run)


@np.errstate(invalid="ignore", over="ignore")
def _largest_possible(source: Signal) -> float:
    """Return the size above which a sample is wild, from a few short parts of every row."""
    stream = source.group.stream
    start, stop = max(source.spans, key=lambda span: span[1] - span[0])
    length = min(_PROBE_SAMPLES, stop - start)
    rows = stream.rows_of(np.arange(stream.items), source.group.picks).ravel()
    firsts = np.linspace(start, stop - length, _PROBES + 2)[1:-1].astype(int).tolist()
    probes = np.concatenate([source.read(rows, first, first + length) for first in firsts], axis=1)
    ordered = np.sort(np.nan_to_num(probes.astype(float), posinf=0, neginf=0), axis=1)
    low, level, high = (ordered[:, int(share * ordered.shape[1])] for share in (0.1, 0.5, 0.9))
    largest = _OVER_THE_EEG * (high - low).max() / 2
    return float(largest + _OVER_THE_OFFSETS * abs(level).max()) if largest else np.inf


class _Tamed(RowByRow):
    def __init__(self, source: Signal, run: Run) -> None:
        super().__init__(source)
        self._largest = _largest_possible(source)
        self._hidden = run.hidden

    def by_rows(self, rows: Rows, start: int, stop: int) -> RowReader:
        read = self.source.by_rows(rows, start, stop)
        return lambda group: self._tamed(read(group), start)

    @np.errstate(invalid="ignore", over="ignore")
    def _tamed(self, values: Array, start: int) -> Array:
        if (np.sqrt(np.vecdot(values, values)) <= self._largest).all():
            return values
        is_wild = (abs(values) > self._largest) & np.isfinite(values)
        if not is_wild.any():
            return values
        samples = np.flatnonzero(is_wild.any(axis=0))
        self._hidden.add((start + int(samples[0]), start + int(samples[-1]) + 1))
        return np.where(is_wild, np.nan, values)
