"""The device's work: done at once, captured in a CUDA graph, or left out to time the host."""

import contextlib
import ctypes
import itertools

from tests.gpusim import counters


class _State:
    #: What the capture in progress holds so far, or None.
    captured = None
    #: The bytes of each download, which are being kept or else handed back.
    kept = None
    handed_back = None


state = _State()
_graphs = {}
_handles = itertools.count(2**20)


def perform(work):
    """Do a piece of the device's work now, unless it is being captured or left out."""
    if state.captured is not None:
        state.captured.append(work)
    elif state.handed_back is None:
        with counters.standing_in():
            work()


def download(target, source, size):
    with counters.standing_in():
        ctypes.memmove(
            target, source if state.handed_back is None else next(state.handed_back), size
        )
        if state.kept is not None:
            state.kept.append(ctypes.string_at(target, size))


def begin_capture(*_):
    state.captured = []


def end_capture(_):
    _graphs[handle := next(_handles)] = state.captured
    state.captured = None
    return handle


def launch_graph(handle, *_):
    counters.launched("a graph", 0)
    for work in _graphs[handle]:
        perform(work)


@contextlib.contextmanager
def keeping_downloads():
    """Yield a list that gets the content of each download."""
    state.kept = []
    try:
        yield state.kept
    finally:
        state.kept = None


@contextlib.contextmanager
def without_the_device(downloads):
    """Leave out all launches and copies. The host gets the `downloads` of an equal call."""
    state.handed_back = iter(downloads)
    try:
        yield
    finally:
        state.handed_back = None
