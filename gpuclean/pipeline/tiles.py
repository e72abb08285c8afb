"""Gathers pieces of a result into overlapping tiles that hold all of its rows."""

import bisect
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, empty
from gpuclean.io.groups import Group
from gpuclean.io.memory import row_index
from gpuclean.io.recording import Rows, Span

_TILE_SAMPLES = 2**20  # Over all rows, on the host.


class Tile(NamedTuple):
    """``(items, picks, samples)`` of a stretch, of which ``start:stop`` is the tile's own part."""

    items: range
    stretch: Span
    first: int
    start: int
    stop: int


class Tiler:
    """Gathers a group's pieces into tiles of all its picked rows, which overlap by a margin.

    Pieces may come in any order, and from any thread. Each tile starts on a multiple of `grid`
    samples from the start of its stretch.
    """

    def __init__(self, group: Group, backend: Backend, grid: int, margin: int) -> None:
        self._stream, self._picks, self._margin = group.stream, np.array(group.picks), margin
        budget = _TILE_SAMPLES if backend.is_host else backend.chunk_bytes // 32
        budget = min(budget, (backend.max_memory or 2**62) // 32) // len(group.picks)
        self._length = -(-max(budget, 6 * margin, 1) // grid) * grid
        self._items = max(1, budget // max(1, group.stream.samples))
        self._open: dict[Tile, tuple[Array, list[int]]] = {}
        self._lock = threading.Lock()

    def _tiles(self, items: Any, start: int, stop: int) -> Iterator[tuple[Tile, int]]:
        """Yield each tile that takes any of these samples, and where what it takes ends."""
        stretches, margin, length = self._stream.stretches, self._margin, self._length
        low, high = stretch = stretches[bisect.bisect_right(stretches, start, key=lambda s: s[1])]
        earliest = low + max(0, start - margin - low) // length * length
        for at in range(earliest, min(high, stop + margin), length):
            for item in (np.unique(items // self._items) * self._items).tolist():
                own = range(item, min(item + self._items, self._stream.items))
                tile = Tile(own, stretch, max(low, at - margin), at, min(high, at + length))
                yield tile, min(high, at + length + margin)

    def add(self, rows: Rows, start: int, values: Array) -> Iterator[tuple[Tile, Array]]:
        """Take ``(rows, samples)``, and yield the tiles that they complete."""
        (items, channels), stop = (
            np.divmod(rows, len(self._stream.indices)),
            start + values.shape[1],
        )
        places, count = np.searchsorted(self._picks, channels), len(self._picks)
        for tile, last in self._tiles(items, start, stop):
            own = np.flatnonzero((items >= tile.items.start) & (items < tile.items.stop))
            low, high = max(start, tile.first), min(stop, last)
            shape = len(tile.items) * count, last - tile.first
            part = values[row_index(own, values), low - start : high - start]
            if part.shape == shape and (np.diff(rows) > 0).all():  # It needs no other piece.
                yield tile, part.reshape(len(tile.items), count, -1)
                continue
            with self._lock:
                if tile not in self._open:
                    self._open[tile] = empty(shape, values), [shape[0] * shape[1]]
                gathered, missing = self._open[tile]
            where = row_index((items[own] - tile.items.start) * count + places[own], values)
            gathered[where, low - tile.first : high - tile.first] = part
            with self._lock:
                missing[0] -= len(own) * (high - low)
                if missing[0]:
                    continue
                del self._open[tile]
            yield tile, gathered.reshape(len(tile.items), count, -1)
