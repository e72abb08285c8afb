"""Calls MNE with no messages, and from one thread at a time."""

import contextlib
import os
import threading
from collections.abc import Iterator

from gpuclean.support.silence import silenced

# MNE changes its log level as it works. Two threads at once could leave it changed.
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextlib.contextmanager
def quiet_mne() -> Iterator[None]:
    """Run a block that calls MNE."""
    with _lock, silenced("mne"):
        yield
