"""Shares a step's fixed tiles between the reads, and the threads, that overlap them."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Generic, NamedTuple, TypeVar

from gpuclean.io.recording import Span

Key = TypeVar("Key", bound=Hashable)
Tile = TypeVar("Tile")


class TileKey(NamedTuple):
    """Names one tile of a span, for the rows whose indices are given as bytes."""

    span: Span
    number: int
    rows: bytes


class TileCache(Generic[Key, Tile]):
    """Computes each tile once, and keeps as many of the latest as the `workers` may need again.

    Reads come nearly in order. If a tile that was dropped is needed after all, it is computed
    again, which costs only time. A cache that `is_tight` keeps no tile to spare.
    """

    def __init__(self, workers: int, is_tight: bool = False) -> None:
        self._reads_kept = workers if is_tight else workers + 1
        self._capacity = 0
        self._tiles: OrderedDict[Key, Future[Tile]] = OrderedDict()
        self._lock = threading.Lock()

    def get(
        self, keys: Sequence[Key], compute: Callable[[Key], Tile], turns: int = 1
    ) -> list[Tile]:
        """Return the tiles that one read needs.

        `turns` is the number of reads of other rows that come before these rows are read on.
        """
        claimed: dict[Key, Future[Tile]] = {}
        with self._lock:
            for key in keys:
                if key not in self._tiles:
                    claimed[key] = self._tiles[key] = Future()
                self._tiles.move_to_end(key)
            futures = [self._tiles[key] for key in keys]
            self._capacity = max(self._capacity, len(keys) * turns * self._reads_kept)
            while len(self._tiles) > self._capacity:
                self._tiles.popitem(last=False)
        # A thread does all its own tiles before it waits for another's, so that both keep busy.
        try:
            for key, future in claimed.items():
                future.set_result(compute(key))
        except BaseException as error:
            for future in claimed.values():
                if not future.done():
                    future.set_exception(error)
            raise
        return [future.result() for future in futures]

    def discard(self, key: Key) -> None:
        """Drop a tile that no other read will need."""
        with self._lock:
            self._tiles.pop(key, None)
