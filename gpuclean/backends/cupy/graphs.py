"""Replays a function that is called again and again on one shape, as a single CUDA graph."""

import logging
import threading
from collections.abc import Callable
from typing import Any

import cupy

from gpuclean.backends import cache
from gpuclean.backends.containers import Array
from gpuclean.backends.cupy.device import on_stream

Function = Callable[[Array], Array]

_CALLS_BEFORE_CAPTURE = 2
_LARGEST_INPUT = 2**27  # Bytes. A graph keeps about five times as much, and saves under 3 ms.

_log = logging.getLogger("gpuclean")


class _Graph:
    """A function's work, on an input, scratch space and a result that keep their addresses."""

    def __init__(self, function: Function, example: Array) -> None:
        self._pool = cupy.cuda.MemoryPool()
        stream = cupy.cuda.Stream(non_blocking=True)
        cupy.cuda.get_current_stream().synchronize()
        with on_stream(stream), cupy.cuda.using_allocator(self._pool.malloc):
            self._input = example.copy()
            function(self._input)  # This fills the pool, so that the capture allocates nothing.
            stream.synchronize()
            with cache.noting_uses() as self._tables:
                stream.begin_capture()
                try:
                    self._result = function(self._input)
                finally:
                    self._graph = stream.end_capture()

    def __call__(self, data: Array) -> Array:
        self._input[...] = data
        self._graph.launch(cupy.cuda.get_current_stream())
        return self._result.copy()


class _Replay:
    """Calls a function until it has a graph. A graph must first give that function's own result."""

    def __init__(self, owner: object) -> None:
        self._owner = owner  # So that its `id` stays its own.
        self._calls = 0
        self._graph: _Graph | None = None

    def __call__(self, function: Function, data: Array) -> Array:
        if self._graph:
            return self._graph(data)
        result = function(data)
        self._calls += 1
        if self._calls == _CALLS_BEFORE_CAPTURE:
            try:
                graph = _Graph(function, data)
                if not cupy.array_equal(graph(data), result, equal_nan=True):
                    raise RuntimeError("it gave another result")
                self._graph = graph
            except Exception as error:  # A driver can refuse a capture in many ways.
                _log.warning("A CUDA graph cannot be used, so kernels are launched: %s", error)
        return result


#: The latest few. Each stream and thread has its own, since a graph has one scratch space.
REPLAYS = cache.TableCache(limit=1, entries=4, size=lambda _: 0)


def replayed(owner: object, function: Function, data: Array) -> Array:
    """See `Backend.replay`."""
    stream = cupy.cuda.get_current_stream()
    if not 0 < data.nbytes <= _LARGEST_INPUT or stream.is_capturing():
        return function(data)
    place: Any = data.device.id, stream.ptr, threading.get_ident()
    key = id(owner), data.shape, data.dtype, place
    return REPLAYS.get(key, lambda: _Replay(owner))(function, data)
