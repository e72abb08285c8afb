"""Decides the size of chunks, and whether a job is worth a GPU. None of it changes a result."""

import logging
from typing import Any, NamedTuple

import numpy as np

from gpuclean.backends import selection
from gpuclean.backends.selection import Resources
from gpuclean.methods.base import Context, Method
from gpuclean.support.validate import format_bytes

_SAVING_OF_A_CALL = 0.003  # Seconds.
_KEPT_CHUNKS = 8  # For each thread, between the passes of a fit, when memory has no limit.

_log = logging.getLogger("gpuclean")


class _Hints(NamedTuple):
    """What was measured of a method.

    Attributes
    ----------
    nanoseconds : float
        Roughly what a sample costs one CPU core, or 0 if host data is never worth sending to a GPU.
    chunk_growth : int
        Above 1 for a method of many quick calls, whose overhead a small chunk would not repay.
    saving : float or None
        The nanoseconds that kernels spare a sample, if NumPy is quick enough to be waited for.
    defers : bool
        Whether its artifact is deferred, and so is not part of its `Method.frame_bytes`.
    """

    nanoseconds: float = 0.0
    chunk_growth: int = 1
    defers: bool = False
    saving: float | None = None


_HINTS = {
    "adaptive": _Hints(nanoseconds=5.0, chunk_growth=4, defers=True, saving=20.0),
    "none": _Hints(saving=10.0),
    "stockwell": _Hints(nanoseconds=100.0),
    "dwt": _Hints(chunk_growth=2),
}


def _hints(method: Method) -> _Hints:
    return _HINTS.get(method.name, _Hints())


def cpu_seconds(method: Method, samples: int) -> float:
    """Return roughly the time that a GPU could spare one CPU core."""
    return samples * _hints(method).nanoseconds / 1e9


def weighed(resources: Resources, method: Method, samples: int, dtype: np.dtype[Any]) -> Resources:
    """Return the resources for a job on the host. See `selection.weighed`."""
    if (saving := _hints(method).saving) is None:
        return resources
    return selection.weighed(resources, dtype.name, _SAVING_OF_A_CALL + samples * saving / 1e9)


def frames_per_chunk(method: Method, context: Context, dtype: np.dtype[Any]) -> int:
    """Return how many frames make one chunk."""
    backend, framing, hints = context.backend, context.framing, _hints(method)
    budget, one_channel = backend.max_memory, framing.length * dtype.itemsize
    if budget is not None and budget < one_channel:
        raise ValueError(
            f"max_memory={budget} bytes is below one frame, whose {framing.length} samples "
            f"take {format_bytes(one_channel)}; raise max_memory"
        )
    # The engine's own share: the samples as read, their frames, and the joined result.
    copies = (3 + hints.defers) * len(context.channels or "1")
    needed = method.frame_bytes(context, dtype) + copies * one_channel
    if budget is not None and budget < needed:
        _log.info("Working frame by frame, in about %s", format_bytes(needed))
    joint = context.channels and backend.is_host and backend.has_kernels
    if budget is None and (framing.count == 1 or joint):
        needed = -(-needed // hints.chunk_growth)
    return backend.chunk_size(needed, context.items * framing.count)


def frames_in_place(method: Method, context: Context, dtype: np.dtype[Any]) -> int | None:
    """Return the same for one item that is cleaned in place, if that copies no samples."""
    backend, hints = context.backend, _hints(method)
    if not (
        hints.defers and backend.has_kernels and backend.is_host and backend.max_memory is None
    ):
        return None
    needed = method.frame_bytes(context, dtype) // hints.chunk_growth
    return backend.chunk_size(needed, context.framing.count)


def kept_chunks(context: Context) -> int:
    """Return how many full chunks may stay in memory between the passes of a fit."""
    backend = context.backend
    return backend.workers * (_KEPT_CHUNKS if backend.is_host and not backend.max_memory else 1)
