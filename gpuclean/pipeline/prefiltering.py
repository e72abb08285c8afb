"""The steps before the eyes, as a reader: the mains, and then the low-pass."""

import bisect
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, empty, namespace, to_host, to_like
from gpuclean.dsp import filters
from gpuclean.dsp import hum_tracking as tracking
from gpuclean.dsp.hum import Mains
from gpuclean.dsp.mains_lines import lines_of
from gpuclean.io.groups import Group
from gpuclean.io.recording import Reader, Rows, Span
from gpuclean.steps.settings import Steps

# The hum is worked out in tiles of time. Their length never depends on how the work is scheduled.
_TILE_KNOTS, _TILE_VALUES = (3 * tracking.MARGIN, 2560), 2**19
_CACHED_SAMPLES, _READ_SAMPLES, _KEPT_BYTES = 2**18, 2**21, 2**28
_LEAD = tracking.POOLED  # Knots that are followed past each end of a stretch.


def _joined(parts: list[Array], axis: int) -> Array:
    return namespace(parts[0]).concat(parts, axis=axis) if len(parts) > 1 else parts[0]


def _blocks(
    read: Reader, rows: Rows, start: int, stop: int, backend: Backend
) -> Iterator[tuple[slice, Array]]:
    """Yield some of the rows at a time, which the host's cache holds, with their places.

    If few rows are left out they are read too, which spares a copy of all the others.
    """
    if not backend.is_host:
        yield slice(None), read(rows, start, stop)
        return
    among = np.arange(rows.min(), rows.max() + 1)
    among = among if len(among) < 1.25 * len(rows) else rows
    values, places = (
        read(among, start, stop),
        np.arange(len(rows)) if among is rows else rows - among[0],
    )
    ends = [0, *(np.flatnonzero(np.diff(places) != 1) + 1).tolist(), len(rows)]
    for first, last in itertools.pairwise(ends):
        for at in range(first, last, step := max(1, _CACHED_SAMPLES // (stop - start))):
            count = min(step, last - at)
            yield slice(at, at + count), values[places[at] : places[at] + count]


class _Hum:
    """Works out the hum of a group's picked channels as it is asked for, and keeps the latest."""

    def __init__(self, read: Reader, group: Group, backend: Backend, mains: Mains) -> None:
        self._read, self._group, self._backend, self.mains = read, group, backend, mains
        self._channels = len(group.picks) if group.channels else 1
        knots = np.clip(_TILE_VALUES // (self._channels * len(mains.lines)), *_TILE_KNOTS)
        self._size = int(knots) // tracking.POOLED * tracking.POOLED
        self._tiles: dict[tuple[int, int, bytes], Array] = {}
        #: On the host, how many amplitudes of each frequency of the mains were not zero.
        self.seen = Counter[float]()

    def _measured(self, rows: Rows, stretch: Span, first: int, last: int) -> Array:
        """Return what `Mains.measure` does, for the knots ``first:last`` of a stretch."""
        factor, (begins, ends) = self.mains.factor, stretch
        parts, count = -(-(last - first) * factor * len(rows) // _READ_SAMPLES), last - first
        if not self._backend.is_host:
            parts = -(-parts // 16)
        # Each part must reach into the stretch, which all but the outermost knots do.
        edges = np.linspace(first, last, 1 + max(1, min(parts, count // (4 * _LEAD)))).astype(int)
        found = []
        for low, high in itertools.pairwise(edges.tolist()):
            start, stop = begins + (low - 2) * factor - 1, begins + (high + 1) * factor
            missing = {"before": max(0, begins - start), "after": max(0, stop - ends)}
            measure = partial(self.mains.measure, self._backend, **missing)
            blocks = _blocks(self._read, rows, max(start, begins), min(stop, ends), self._backend)
            found.append(_joined([self._backend.apply(measure, part) for _, part in blocks], 1))
        return _joined(found, -1)

    def _tile(self, rows: Rows, stretch: Span, index: int) -> Array:
        """Return the amplitudes from knot ``index * size - _LEAD`` on."""
        if (key := (stretch[0], index, rows.tobytes())) in self._tiles:
            return self._tiles[key]
        end = -(-(stretch[1] - stretch[0]) // self.mains.factor) + _LEAD
        first = index * self._size - _LEAD
        low, high = (
            max(first - tracking.MARGIN, -_LEAD),
            min(first + self._size + tracking.MARGIN, end),
        )
        follow = partial(self.mains.amplitudes, self._backend, channels=self._channels)
        tile = self._backend.apply(follow, self._measured(rows, stretch, low, high))
        tile = tile[..., first - low :][..., : self._size]
        if isinstance(tile, np.ndarray) or self._backend.is_host:
            for line, amplitudes in zip(self.mains.lines, to_host(tile), strict=False):
                self.seen[line.mains] += int(np.count_nonzero(amplitudes))
        recent = [k for k in self._tiles if k[0] == stretch[0] and k[1] >= index - 1]
        room = _KEPT_BYTES // (8 * math.prod(tile.shape)) + 1
        self._tiles = {k: self._tiles[k] for k in recent[-room:]} | {key: tile}
        return tile

    def amplitudes(self, rows: Rows, stretch: Span, first: int, last: int) -> Array:
        """Return the knots ``first:last``. They are zero for a row that is not picked."""
        count, picks = len(self._group.stream.indices), self._group.picks
        known = rows
        if self._group.channels:
            known = (np.unique(rows // count)[:, None] * count + picks).ravel()
        parts = [
            self._tile(known, stretch, index)[..., max(0, at) : at + last - first]
            for index in range((first + _LEAD) // self._size, -(-(last + _LEAD) // self._size))
            for at in [first + _LEAD - index * self._size]
        ]
        found = _joined(parts, -1)
        if np.array_equal(known, rows):
            return found
        places = np.where(np.isin(rows, known), np.searchsorted(known, rows), len(known))
        return _joined([found, 0 * found[:, :1]], 1)[:, to_like(places, found)]


class Prefilter:
    """Reads any part of a group as it would come out of the whole stretch."""

    def __init__(self, read: Reader, group: Group, backend: Backend, steps: Steps) -> None:
        self._read, self._stream, self._backend = read, group.stream, backend
        self._cutoff, sfreq = steps.lowpass, group.stream.sfreq
        self._margin = filters.lowpass_margin(sfreq, steps.lowpass) if steps.lowpass else 0
        lines = lines_of(steps.mains, sfreq, steps.highest) if steps.mains else ()
        self._hum = _Hum(read, group, backend, Mains(lines, sfreq)) if lines else None

    @property
    def mains(self) -> float | None:
        """The frequency of which most hum has been removed, if any and if the host can know."""
        seen = +self._hum.seen if self._hum else None
        return seen.most_common(1)[0][0] if seen else None

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        """Return ``(rows, stop - start)``, which lie in one stretch."""
        stretches, backend, hum = self._stream.stretches, self._backend, self._hum
        stretch = stretches[bisect.bisect_right(stretches, start, key=lambda span: span[1])]
        first, last = max(stretch[0], start - self._margin), min(stretch[1], stop + self._margin)
        amplitudes = subtract = out = None
        if hum and last - first > 1:
            first -= (first - stretch[0]) % hum.mains.factor
            knots = (
                (first - stretch[0]) // hum.mains.factor,
                -((stretch[0] - last) // hum.mains.factor),
            )
            amplitudes = hum.amplitudes(rows, stretch, knots[0] - 1, knots[1] + 2)

        def filtered(places: slice, signals: Array) -> Array:
            nonlocal subtract
            if hum and amplitudes is not None:
                placed = amplitudes if backend.in_place else to_like(amplitudes, signals)
                subtract = subtract or hum.mains.subtracter(backend, placed)
                signals = subtract(signals, places)
            if self._cutoff:
                signals = filters.lowpass(backend, signals, self._stream.sfreq, self._cutoff)
            return signals[:, start - first : stop - first]

        for places, signals in _blocks(self._read, rows, first, last, backend):
            part = backend.apply(partial(filtered, places), signals)
            if len(part) == len(rows):
                return part
            out = empty((len(rows), stop - start), part) if out is None else out
            out[places] = part
        return out
