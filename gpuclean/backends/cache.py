"""A cache of tables that is bounded in bytes."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

Value = TypeVar("Value")


def _array_bytes(value: Any) -> int:
    if isinstance(value, tuple):
        return sum(map(_array_bytes, value))
    return int(getattr(value, "nbytes", 0))


class TableCache:
    """Keeps the most recently used values, up to `limit` bytes and `entries` values."""

    def __init__(
        self, limit: int, entries: int = 256, size: Callable[[Any], int] = _array_bytes
    ) -> None:
        self._limit = limit
        self._entries = entries
        self._size = size
        self._values: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._renew_lock()
        if hasattr(os, "register_at_fork"):  # Another thread may hold the lock during a fork.
            os.register_at_fork(after_in_child=self._renew_lock)

    def _renew_lock(self) -> None:
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], Value]) -> Value:
        """Return the value for `key`, from `build` if it is not kept."""
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
                return cast(Value, self._values[key][0])
        value = build()
        with self._lock:
            self._values[key] = value, self._size(value)
            while self.nbytes > self._limit or len(self._values) > self._entries:
                self._values.popitem(last=False)
        return value

    @property
    def nbytes(self) -> int:
        """The size of all that is kept."""
        return sum(size for _, size in self._values.values())

    def clear(self) -> None:
        """Forget every value."""
        with self._lock:
            self._values.clear()


#: Windows, filters and kernel plans, on the host and on devices.
TABLES = TableCache(limit=256 * 2**20)
