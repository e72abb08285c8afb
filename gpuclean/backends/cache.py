"""A cache of tables that is bounded in bytes."""

import contextlib
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar, cast

Value = TypeVar("Value")


class _Uses(threading.local):
    values: list[Any] | None = None


_uses = _Uses()


@contextlib.contextmanager
def noting_uses() -> Iterator[list[Any]]:
    """Yield a list that gets every cached value that this thread uses, and so keeps it alive."""
    _uses.values = []
    try:
        yield _uses.values
    finally:
        _uses.values = None


def _array_bytes(value: Any) -> int:
    if isinstance(value, tuple):
        return sum(map(_array_bytes, value))
    return int(getattr(value, "nbytes", 0))


class TableCache:
    """Keeps the most recently used values, up to `limit` bytes and `entries` values."""

    def __init__(
        self, limit: int, entries: int = 8192, size: Callable[[Any], int] = _array_bytes
    ) -> None:
        self._limit = limit
        self._entries = entries
        self._size = size
        self._values: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        #: The size of all that is kept.
        self.nbytes = 0
        self._renew_lock()
        if hasattr(os, "register_at_fork"):  # Another thread may hold the lock during a fork.
            os.register_at_fork(after_in_child=self._renew_lock)

    def _renew_lock(self) -> None:
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], Value]) -> Value:
        """Return the value for `key`, from `build` if it is not kept."""
        with self._lock:
            found = self._values.get(key)
            if found:
                self._values.move_to_end(key)
        value = found[0] if found else self._add(key, build())
        if _uses.values is not None:
            _uses.values.append(value)
        return cast(Value, value)

    def _add(self, key: Hashable, value: Any) -> Any:
        size = self._size(value)
        with self._lock:
            self.nbytes += size - self._values.get(key, (None, 0))[1]
            self._values[key] = value, size
            while self.nbytes > self._limit or len(self._values) > self._entries:
                self.nbytes -= self._values.popitem(last=False)[1][1]
        return value

    def clear(self) -> None:
        """Forget every value."""
        with self._lock:
            self._values.clear()
            self.nbytes = 0


#: Windows, filters and kernel plans, on the host and on devices.
TABLES = TableCache(limit=256 * 2**20)
