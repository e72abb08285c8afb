"""Subtracts mains hum."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self

import numpy as np

from gpuclean.assessment.hum import FoundHum
from gpuclean.backends.containers import Array, concatenate, to_host, to_like
from gpuclean.dsp import causal_hum, filters, hum_tracking
from gpuclean.dsp.hum import Hum
from gpuclean.dsp.mains_lines import lines_of
from gpuclean.findings.finding import Finding
from gpuclean.io.changes import Changes, Filtering
from gpuclean.io.groups import Group
from gpuclean.io.recording import Rows, Span
from gpuclean.steps.filtered import RowByRow, row_groups
from gpuclean.steps.signal import RowReader, Signal
from gpuclean.steps.step import CausalFilter, Run, Step
from gpuclean.steps.tile_cache import TileCache, TileKey
from gpuclean.support import validate

_MOST_DEVIATION = 0.01  # Of a power grid from its nominal frequency.
_LOWEST_FREQUENCY = 10.0  # Hertz. Railways run at 16.7.
# The hum's amplitudes are worked out in tiles of time. A tile's length depends on the signal
# alone, and never on how the work is scheduled.
_SHORTEST_TILE = 3 * hum_tracking.MARGIN  # Knots.
_LONGEST_TILE = 2560
_TILE_VALUES = 2**19
_BYTES_PER_VALUE = 160  # Of scratch space, while a tile is worked out.
_KEPT_VALUES = 2**24  # Of the tiles that wait while other rows are read.
_READ_SAMPLES = 2**21  # That the host reads at once to measure a tile. A device takes more.
_DEVICE_READ_FACTOR = 16
_LEAD = hum_tracking.POOLED  # Knots that are followed past each end of a stretch.


@dataclass(frozen=True)
class Mains(Step):
    """Subtracts the hum at `frequency` hertz and its harmonics. "auto" looks for 50 and 60 Hz."""

    options = ("mains",)
    frequency: float | Literal["auto"]

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        value = options.get("mains")
        if value is None:
            return None
        if isinstance(value, str) and value == "auto":
            return cls("auto")
        if isinstance(value, str | bool):
            raise ValueError(f"mains must be 'auto' or a frequency such as 50, got {value!r}")
        return cls(validate.number("mains", value, _LOWEST_FREQUENCY))

    def check_rate(self, sfreq: float) -> None:
        if self.frequency != "auto" and self.frequency > sfreq / 2:
            raise ValueError(
                f"the mains, {self.frequency:g} Hz, must not be above the Nyquist frequency, "
                f"{sfreq / 2:g} Hz; mains='auto' suits any rate"
            )

    def apply(self, source: Signal, run: Run) -> Signal:
        sfreq = source.group.stream.sfreq
        found = run.assessment.hum if self.frequency == "auto" and run.may_inspect else None
        displaced = found if found and found.is_displaced else None
        frequency = displaced.frequency if displaced else self.frequency
        recorded = lines_of(frequency, run.group.stream.sfreq, run.highest)
        lines = tuple(line for line in recorded if line.frequency <= sfreq / 2)
        if not lines:
            return source
        hertz = tuple(line.frequency for line in lines)
        if run.cutoff < sfreq / 2 and filters.can_stop(sfreq, run.cutoff, hertz):
            known = found.mains if found and not displaced else frequency
            return _LeftToLowpass(source, hertz, None if known == "auto" else known, displaced)
        return _WithoutHum(source, Hum(lines, sfreq), frequency, displaced)

    def causal(self, group: Group, rows: int) -> CausalFilter | None:
        sfreq = group.stream.sfreq
        lines = lines_of(self.frequency, sfreq, math.inf)
        return causal_hum.Hum(lines, sfreq, rows, bool(group.channels)) if lines else None

    def stored(self) -> dict[str, Any]:
        return {"mains": self.frequency}

    def describe(self, changes: Changes | None) -> str:
        hertz = "50 or 60" if self.frequency == "auto" else f"{self.frequency:g}"
        if changes is not None and changes.filtering.mains:
            hertz = f"{changes.filtering.mains:g}"
        return (
            f"Mains hum at {hertz} Hz and its harmonics was subtracted where present, as "
            "sinusoids of slowly changing amplitude and phase, or else was stopped by a null of "
            "the low-pass filter if it lay above that."
        )


def _rate_findings(found: FoundHum | None, stated: float) -> list[Finding]:
    """Return a finding if hum lies too far from the mains for the `stated` rate to be right."""
    if not found or abs(found.frequency / found.mains - 1) <= _MOST_DEVIATION:
        return []
    message = (
        f"the hum lies at {found.frequency:g} Hz and not at {found.mains:g} Hz, so the "
        f"sampling rate is probably {stated * found.mains / found.frequency:.4g} Hz and "
        f"not {stated:g} Hz. The hum was subtracted where it lies"
    )
    return [Finding("wrong-rate", message)]


class _LeftToLowpass(RowByRow):
    """Its hum lies above the low-pass, where a null costs nothing and stops more than tracking."""

    def __init__(
        self,
        source: Signal,
        lines: tuple[float, ...],
        mains: float | None,
        displaced: FoundHum | None,
    ) -> None:
        super().__init__(source, Changes(Filtering(mains=mains)))
        self.mains_to_stop = lines
        self._displaced = displaced

    def by_rows(self, rows: Rows, start: int, stop: int) -> RowReader:
        return self.source.by_rows(rows, start, stop)

    def findings(self) -> list[Finding]:
        stated = self.group.stream.sfreq * self.density
        return super().findings() + _rate_findings(self._displaced, stated)


class _WithoutHum(RowByRow):
    """Named channels share the hum's phase, so their amplitudes are worked out together."""

    def __init__(
        self,
        source: Signal,
        hum: Hum,
        frequency: float | Literal["auto"],
        displaced: FoundHum | None,
    ) -> None:
        super().__init__(source)
        self._displaced = displaced
        self._hum = hum
        self._frequency = frequency
        self._channels = len(self.group.picks) if self.group.channels else 1
        knots = _TILE_VALUES // (self._channels * len(hum.lines))
        knots = min(max(knots, _SHORTEST_TILE), _LONGEST_TILE)
        self._tile_knots = knots - knots % hum_tracking.POOLED
        longest = self.longest_span() // hum.factor
        knots = min(longest, self._tile_knots + 2 * hum_tracking.MARGIN)
        self.least_bytes += _BYTES_PER_VALUE * knots * self._channels * len(hum.lines)
        self._cache = TileCache[TileKey, Array](self.backend.workers)
        #: For each tile on the host, how many amplitudes of each line are not zero.
        self._nonzero: dict[TileKey, list[int]] = {}

    def changes(self) -> Changes:
        frequency = self._frequency_found() if self._frequency == "auto" else self._frequency
        return super().changes().joined(Changes(Filtering(mains=frequency)))

    def findings(self) -> list[Finding]:
        stated = self.group.stream.sfreq * self.density
        return super().findings() + _rate_findings(self._displaced, stated)

    def _frequency_found(self) -> float | None:
        """Return the frequency of which most hum has been removed, if the host can know."""
        totals = Counter[float]()
        for counts in self._nonzero.values():
            for line, count in zip(self._hum.lines, counts, strict=True):
                totals[line.mains] += count
        return max(totals, key=totals.__getitem__) if totals.total() else None

    def _measure(self, rows: Rows, span: Span, first_knot: int, last_knot: int) -> Array:
        """Return what `Hum.measure` does for these knots of a span, reading a part at a time."""
        factor = self._hum.factor
        knots = last_knot - first_knot
        budget = _READ_SAMPLES * (1 if self.backend.is_host else _DEVICE_READ_FACTOR)
        if self.backend.max_memory:
            budget = min(budget, self.block_samples())
        parts = math.ceil(knots * factor * len(rows) * self.density / budget)
        # Each part must reach into the span, which all but the outermost knots do.
        parts = max(1, min(parts, knots // (4 * _LEAD)))
        edges = np.linspace(first_knot, last_knot, parts + 1).astype(int).tolist()
        measured = []
        for low, high in itertools.pairwise(edges):
            start = span[0] + (low - 2) * factor - 1
            stop = span[0] + (high + 1) * factor
            before = max(0, span[0] - start)
            after = max(0, stop - span[1])
            read = self.source.by_rows(rows, start + before, stop - after)
            measure = partial(self._hum.measure, self.backend, before=before, after=after)
            groups = row_groups(self.backend, len(rows), stop - start)
            by_group = [self.backend.apply(measure, read(group)) for group in groups]
            measured.append(concatenate(by_group, axis=1))
        return concatenate(measured, axis=-1)

    def _tile(self, key: TileKey) -> Array:
        """Return a tile's amplitudes. The first tile of a span starts `_LEAD` knots before it."""
        span = key.span
        end = math.ceil((span[1] - span[0]) / self._hum.factor) + _LEAD
        first = key.number * self._tile_knots - _LEAD
        low = max(first - hum_tracking.MARGIN, -_LEAD)
        high = min(first + self._tile_knots + hum_tracking.MARGIN, end)
        measured = self._measure(np.frombuffer(key.rows, np.intp), span, low, high)
        follow = partial(self._hum.amplitudes, self.backend, channels=self._channels)
        amplitudes = self.backend.apply(follow, measured)
        tile = amplitudes[..., first - low : first - low + self._tile_knots]
        if isinstance(tile, np.ndarray) or self.backend.is_host:
            real_parts = to_host(tile)[: len(self._hum.lines)]
            self._nonzero[key] = [int(np.count_nonzero(line)) for line in real_parts]
        return tile

    def _turns(self, rows: Rows, span: Span, knots: int) -> int:
        """Return how many reads of other rows may come before these rows are read on."""
        if knots * self._hum.factor >= span[1] - span[0]:
            return 1
        turns = math.ceil(self.group.stream.items * len(self.group.picks) / len(rows))
        tile_values = 2 * len(self._hum.lines) * len(rows) * self._tile_knots
        return max(1, min(turns, _KEPT_VALUES // tile_values))

    def _amplitudes(self, rows: Rows, span: Span, first_knot: int, last_knot: int) -> Array:
        """Return the amplitudes at these knots. They are zero for a row that is not picked."""
        stream = self.group.stream
        tracked = rows
        if self.group.channels:
            items = np.unique(rows // len(stream.indices))
            tracked = stream.rows_of(items, self.group.picks).ravel()
        first = first_knot + _LEAD
        last = last_knot + _LEAD
        numbers = range(first // self._tile_knots, math.ceil(last / self._tile_knots))
        keys = [TileKey(span, number, tracked.astype(np.intp).tobytes()) for number in numbers]
        tiles = self._cache.get(keys, self._tile, self._turns(tracked, span, last - first))
        parts = []
        for number, tile in zip(numbers, tiles, strict=True):
            origin = number * self._tile_knots
            parts.append(tile[..., max(0, first - origin) : last - origin])
        amplitudes = concatenate(parts, axis=-1)
        if np.array_equal(tracked, rows):
            return amplitudes
        places = np.where(np.isin(rows, tracked), np.searchsorted(tracked, rows), len(tracked))
        with_zeros = concatenate([amplitudes, 0 * amplitudes[:, :1]], axis=1)
        return with_zeros[:, to_like(places, amplitudes)]

    def by_rows(self, rows: Rows, start: int, stop: int) -> RowReader:
        span = self.span_at(start)
        factor = self._hum.factor
        first_knot = (start - span[0]) // factor
        last_knot = math.ceil((stop - span[0]) / factor)
        first = span[0] + first_knot * factor
        # A lone sample has no difference from which to measure a hum.
        is_measurable = span[1] - span[0] > 1
        amplitudes = None
        if is_measurable:
            amplitudes = self._amplitudes(rows, span, first_knot - 1, last_knot + 2)
        subtract: Callable[[Array, slice], Array] | None = None

        def without_hum(group: slice, signals: Array) -> Array:
            nonlocal subtract
            if amplitudes is None:
                return signals
            if subtract is None:
                placed = amplitudes if self.backend.in_place else to_like(amplitudes, signals)
                subtract = self._hum.subtracter(self.backend, placed)
            return subtract(signals, group)[:, start - first :]

        read = self.source.by_rows(rows, first, stop)
        return lambda group: self.backend.apply(partial(without_hum, group), read(group))
