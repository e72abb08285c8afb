"""Lets files take turns at computing, so that one's wait for the disk is another's time to work."""

import contextlib
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextvars import ContextVar

_HELD: ContextVar["Turns | None"] = ContextVar("turns", default=None)


class Turns:
    """At most `count` threads have a turn at once. After `stop`, none gets another."""

    def __init__(self, count: int) -> None:
        self._free = threading.Semaphore(count)
        self._stopped = False

    def stop(self) -> None:
        """Have each thread give up when it next waits for a turn."""
        self._stopped = True

    def _wait(self) -> None:
        self._free.acquire()
        if self._stopped:
            raise CancelledError

    @contextlib.contextmanager
    def taken(self) -> Iterator[None]:
        """Run the block in a turn."""
        token = _HELD.set(self)
        try:
            self._wait()
            yield
        finally:
            if _HELD.get():
                self._free.release()
            _HELD.reset(token)


def give_up() -> None:
    """End this thread's turn early, if it has one."""
    if turns := _HELD.get():
        _HELD.set(None)
        turns._free.release()


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    """Lend this thread's turn to another for the block, which mostly waits."""
    turns = _HELD.get()
    give_up()
    yield
    if turns:
        _HELD.set(turns)
        turns._wait()
