"""Finds where a channel is flat, since nothing may be subtracted there.

Only every second decimated position is read. Those samples are called the probes.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.rowwise import rowwise
from gpuclean.transforms.bands import Grid

_SHORTEST = 0.4  # Seconds of a flat stretch. The top of a clipped blink is shorter.
_MARGIN = 5  # Decimated samples that one sample can affect, through decimation and interpolation.


def _half_span(grid: Grid) -> int:
    return math.ceil(_SHORTEST * grid.rate / 2)


def _midway(factor: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return polyphase taps that put each value on the second of two samples."""
    return np.outer([0, 1, 0, 0], [0, 1]).astype(dtype)


@np.errstate(invalid="ignore", over="ignore")
def _changes(backend: Backend, probes: Array) -> Array:
    """Return 1 where the next probe differs, or either is not finite."""
    steps = abs(backend.correlate(probes, (0, -1, 1)))
    return backend.xp.astype((steps > 0) | ~backend.xp.isfinite(steps), probes.dtype)


def _has_three_alike(backend: Backend, probes: Array) -> Array:
    steps = abs(probes[..., 1:] - probes[..., :-1])
    changing = backend.xp.astype(steps[..., 1:] + steps[..., :-1] > 0, probes.dtype)
    return backend.xp.sum(changing, axis=-1, keepdims=True) < changing.shape[-1]


def _all_alike(backend: Backend, probes: Array) -> Array:
    return ~(backend.xp.sum(abs(probes - probes[..., :1]), axis=-1, keepdims=True) > 0)


def may_be_flat(backend: Backend, frames: Array, grid: Grid) -> Array:
    """Return ``(..., 1)``: false only for rows in which `flat_mask` would find nothing."""
    if grid.seconds <= 2 * _SHORTEST:
        return backend.xp.ones_like(frames[..., :1]) > 0
    apart = 2 * grid.factor
    last = (grid.samples - 1) // apart * apart
    # Three sparser probes in a row lie in any flat stretch, but for a shorter one at an end.
    inner = _has_three_alike(backend, frames[..., :: apart * ((_half_span(grid) + 1) // 3)])
    first = frames[..., : 2 * apart + 1 : apart]
    final = frames[..., last - 2 * apart : last + 1 : apart]
    return inner | _all_alike(backend, first) | _all_alike(backend, final)


def probes_of(backend: Backend, frames: Array, grid: Grid) -> Array:
    """Return the probes of ``(..., samples)``."""
    return backend.detach(frames)[..., :: 2 * grid.factor]


def flat_mask(backend: Backend, probes: Array, grid: Grid) -> Array:
    """Return which decimated samples lie in or beside a flat stretch."""
    changes = _changes(backend, probes)
    reach = _half_span(grid)
    changing = backend.upsample(changes, _midway, 2, grid.length) > 0
    return backend.dilate(~backend.dilate(changing, reach), reach + _MARGIN)


@rowwise
def flat_envelope(backend: Backend, probes: Array, grid: Grid) -> Array:
    """Return 0 at the decimated samples of `flat_mask`, and 1 at the rest."""
    return backend.xp.astype(~flat_mask(backend, probes, grid), probes.dtype)
