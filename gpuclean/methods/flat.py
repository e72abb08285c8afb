"""Finds where a channel stands still, since nothing may be subtracted there."""

import math

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.transforms import resampling
from gpuclean.transforms.sparse import Grid

SHORTEST = 0.4  # Seconds. The top of a clipped blink is shorter.
SPLINE_REACH = 5  # Ticks that a sample can affect, on the way down and up.


def widen(backend: Backend, mask: Array, reach: int) -> Array:
    """Return where the mask holds within `reach` places along its last axis."""
    done = 0 if backend.possibly(mask) else reach
    while done < reach:
        shift = min(done + 1, reach - done)
        wider = backend.xp.asarray(mask, copy=True)
        wider[..., shift:] |= mask[..., :-shift]
        wider[..., :-shift] |= mask[..., shift:]
        mask, done = wider, done + shift
    return mask


def half_span(grid: Grid) -> int:
    """Return the ticks to each side of one that lies in the shortest flat stretch."""
    return math.ceil(SHORTEST * grid.rate / 2)


def mark_spacing(grid: Grid) -> int:
    """Return the samples between marks. Three in a row are equal in a flat stretch, seldom else."""
    return 2 * grid.step * max(1, half_span(grid) // 3)


def flat_ticks(backend: Backend, frames: Array, grid: Grid) -> Array:
    """Return which ticks of ``(..., samples)`` lie in or beside a flat stretch."""
    xp, reach = backend.xp, half_span(grid)
    # Made from the frames, so that it is mapped along with them under `torch.func.vmap`.
    moving = xp.zeros_like(
        xp.broadcast_to(frames[..., :1], (*frames.shape[:-1], grid.ticks)), dtype=xp.bool
    )
    few = frames[..., :: mark_spacing(grid)]
    still = few[..., 1:] == few[..., :-1]
    if grid.seconds > 2 * SHORTEST and not backend.possibly(still[..., 1:] & still[..., :-1]):
        return moving
    marks = frames[..., :: 2 * grid.step]
    moving[..., 1 : 2 * marks.shape[-1] - 2 : 2] = marks[..., 1:] != marks[..., :-1]
    return widen(backend, ~widen(backend, moving, reach), reach + SPLINE_REACH)


def spare_flat(backend: Backend, artifact: Array, flat: Array, grid: Grid, first: int = 0) -> Array:
    """Return the artifact, which starts at sample `first`, faded out over the flat ticks."""
    if not backend.possibly(flat):
        return artifact
    live = backend.xp.astype(~flat, artifact.dtype)
    fade = resampling.interpolate(backend, live, grid.step, grid.samples, sharp=False)
    return artifact * fade[..., first : first + artifact.shape[-1]]
