"""Holds back another library's warnings and log lines, on one thread alone.

`warnings.catch_warnings` and log levels belong to the whole process, so threads that used them
would get each other's messages, and could leave the user's settings changed.
"""

import contextlib
import logging
import threading
import warnings
from collections.abc import Iterator
from typing import Any


class _OwnThread(logging.Filter):
    """Keeps the messages of the thread that made it. It is both kinds of filter."""

    def __init__(self) -> None:
        super().__init__()
        self.thread: int | None = threading.get_ident()
        self.messages: list[str] = []

    def match(self, message: str) -> bool:
        if own := threading.get_ident() == self.thread:
            self.messages.append(message)
        return own

    def filter(self, record: logging.LogRecord) -> bool:
        return threading.get_ident() != self.thread


@contextlib.contextmanager
def silenced(logger: str | None = None) -> Iterator[list[str]]:
    """Yield a list that gets this thread's warnings. What it sends to `logger` is dropped."""
    own = _OwnThread()
    rule = ("ignore", own, Warning, None, 0)
    rules: Any = warnings.filters
    rules.insert(0, rule)
    if logger:
        logging.getLogger(logger).addFilter(own)
    try:
        yield own.messages
    finally:
        own.thread = None  # Another thread's `catch_warnings` may have copied the rule.
        with contextlib.suppress(ValueError):
            rules.remove(rule)
        if logger:
            logging.getLogger(logger).removeFilter(own)
