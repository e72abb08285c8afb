"""Decides how many frames make a tile. That changes the speed, and never the result."""

import logging
import math
from typing import Any

import numpy as np

from gpuclean.methods.base import Context, Method
from gpuclean.methods.costs import costs_of
from gpuclean.support.validate import format_bytes

_KEPT_FRAMES = 2  # That overlapping reads keep.
_WORKING_FRAMES = 2  # The input of the frame in hand, and the blocks that are made of it.
_SEAM_COPIES = 6  # Of the overlap between two frames.
_KEPT_SAMPLES = 2**24
_KEPT_TILES = 8  # For each thread, between the passes of a fit, when memory has no limit.
_OWN_COPIES = 3  # Of a tile: the samples as they were read, their frames, and the joined result.

_log = logging.getLogger("gpuclean")


def frames_per_tile(method: Method, context: Context, dtype: np.dtype[Any]) -> int:
    """Return how many frames make one tile."""
    backend = context.backend
    framing = context.framing
    costs = costs_of(method)
    budget = backend.max_memory
    row_bytes = framing.length * dtype.itemsize
    if budget is not None and budget < row_bytes:
        raise ValueError(
            f"max_memory={budget} bytes is below one frame, whose {framing.length} samples "
            f"take {format_bytes(row_bytes)}; raise max_memory"
        )
    copies = _OWN_COPIES + 1 if costs.defers else _OWN_COPIES
    rows = len(context.channels) if context.channels else 1
    frame_bytes = method.frame_bytes(context, dtype) + copies * rows * row_bytes
    if budget is not None and budget < frame_bytes:
        _log.info("Working frame by frame, in about %s", format_bytes(frame_bytes))
    is_joint_in_kernels = context.channels and backend.is_host and backend.has_kernels
    if budget is None and (framing.count == 1 or is_joint_in_kernels):
        frame_bytes = math.ceil(frame_bytes / costs.tile_growth)
    return backend.chunk_size(frame_bytes, context.items * framing.count)


def least_bytes(method: Method, context: Context, dtype: np.dtype[Any], is_view: bool) -> int:
    """Return roughly the scratch space for tiles of one frame, which may be a view of the input."""
    rows = len(context.channels) if context.channels else 1
    framing = context.framing
    samples = (min(framing.count, _KEPT_FRAMES) + _WORKING_FRAMES) * framing.length
    if is_view and costs_of(method).defers and context.backend.has_kernels:
        samples = _SEAM_COPIES * framing.overlap
    return method.frame_bytes(context, dtype) + rows * samples * dtype.itemsize


def frames_in_place(method: Method, context: Context, dtype: np.dtype[Any]) -> int | None:
    """Return the same for one item that is cleaned in place, or None if that saves no copies."""
    backend = context.backend
    costs = costs_of(method)
    if not (costs.defers and backend.has_kernels and backend.is_host) or backend.max_memory:
        return None
    frame_bytes = method.frame_bytes(context, dtype) // costs.tile_growth
    return backend.chunk_size(frame_bytes, context.framing.count)


def may_keep(context: Context, tiles: float, samples: int) -> bool:
    """Return whether so many full tiles and samples may stay in memory between a fit's passes."""
    backend = context.backend
    if backend.is_host and not backend.max_memory:
        return tiles <= backend.workers * _KEPT_TILES or samples <= _KEPT_SAMPLES
    return tiles <= backend.workers
