"""The high-pass filter."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from gpuclean.backends.containers import Array, concatenate, to_like
from gpuclean.dsp import causal_filters, filters
from gpuclean.io.changes import Changes, Filtering
from gpuclean.io.groups import Group
from gpuclean.io.recording import Rows, Span
from gpuclean.steps.filtered import Filtered, RowByRow, row_groups
from gpuclean.steps.signal import RowReader, Signal
from gpuclean.steps.step import CausalFilter, Run, Step
from gpuclean.steps.tile_cache import TileCache, TileKey
from gpuclean.support import validate

_SPLINE_REACH = 2  # Knots.
_LONGEST_REREAD = 128  # Samples between knots. With more, zeros fill a read back to its knot.
_SHORTEST_TILE = 8  # Knots.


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
        changes = Changes(Filtering(highpass=self.cutoff))
        longest = source.longest_span()
        result: Signal
        if grid > 1 and longest * len(source.group.picks) > source.block_samples():
            result = _LessDrift(source, self.cutoff, changes)
        else:
            whole = partial(filters.highpass, sfreq=sfreq, cutoff=self.cutoff)
            result = Filtered(source, whole, margin, grid, changes)
        result.has_offsets = False
        return result

    def causal(self, group: Group, rows: int) -> CausalFilter:
        return causal_filters.Highpass(group.stream.sfreq, self.cutoff)

    def stored(self) -> dict[str, Any]:
        return {"highpass": self.cutoff}

    def describe(self, changes: Changes | None) -> str:
        return filters.description("high-pass", self.cutoff, filters.HIGHPASS_WIDTH)


class _LessDrift(RowByRow):
    """For long signals. Only slow means are held over the filter's reach, however far that is.

    The source is read once for those, ahead of the result, and once more to subtract from.
    """

    def __init__(self, source: Signal, cutoff: float, changes: Changes) -> None:
        super().__init__(source, changes)
        sfreq = self.group.stream.sfreq
        self._cycles = cutoff / sfreq
        self._factor, margin = filters.highpass_grid(sfreq, cutoff)
        self._reach = margin // self._factor
        samples = self.block_samples() // (len(self.group.picks) * self.density)
        self._tile_knots = max(_SHORTEST_TILE, samples // self._factor)
        self._cache = TileCache[TileKey, Array](self.backend.workers)

    def _tile(self, key: TileKey) -> Array:
        factor = self._factor
        start, stop = key.span
        rows = np.frombuffer(key.rows, np.intp)
        first = key.number * self._tile_knots
        low = max(0, first - _SPLINE_REACH)
        end = min(stop, start + (first + self._tile_knots + _SPLINE_REACH) * factor)
        read = self.source.by_rows(rows, start + low * factor, end)
        means = partial(filters.slow_means, self.backend, factor=factor)
        groups = row_groups(self.backend, len(rows), end - start - low * factor)
        slow = concatenate([self.backend.apply(means, read(group)) for group in groups], axis=0)
        return slow[:, first - low : first - low + self._tile_knots]

    def _drift(self, rows: Rows, span: Span, first: int, last: int) -> Array:
        """Return the drift's coefficients from knot `first` on, up to `last` or the span's end."""
        size = self._tile_knots
        knots = math.ceil((span[1] - span[0]) / self._factor) + 1
        low = max(0, first - self._reach)
        high = min(knots, last + self._reach)
        numbers = range(low // size, math.ceil(high / size))
        keys = [TileKey(span, number, rows.astype(np.intp).tobytes()) for number in numbers]
        turns = math.ceil(self.group.stream.items * len(self.group.picks) / len(rows))
        tiles = self._cache.get(keys, self._tile, turns)
        slow = concatenate(tiles, axis=-1)[:, low % size : high - numbers[0] * size]
        drift = partial(filters.drift_of, self.backend, cycles=self._cycles, factor=self._factor)
        return self.backend.apply(drift, slow)[:, first - low : last - low]

    def by_rows(self, rows: Rows, start: int, stop: int) -> RowReader:
        span = self.span_at(start)
        factor = self._factor
        first_knot = max(0, (start - span[0]) // factor - 1)
        first = span[0] + first_knot * factor
        last_knot = math.ceil((stop - span[0]) / factor) + _SPLINE_REACH
        drift = self._drift(rows, span, first_knot, last_knot)
        unread = start - first if factor > _LONGEST_REREAD else 0
        read = self.source.by_rows(rows, first + unread, stop)

        def subtracted(group: slice, signals: Array) -> Array:
            placed = drift[group] if self.backend.in_place else to_like(drift[group], signals)
            aligned = self.backend.padded(signals, unread, 0)
            return filters.less_drift(self.backend, aligned, placed, factor)[:, start - first :]

        return lambda group: self.backend.apply(partial(subtracted, group), read(group))
