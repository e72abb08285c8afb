"""Brings frames down to ticks, and sets aside what is not EEG: flat stretches, gaps, glitches."""

import math
from typing import NamedTuple

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.fusing import fusable
from gpuclean.methods.flat import flat_ticks, widen
from gpuclean.transforms import resampling
from gpuclean.transforms.sparse import Grid

ROUGHNESS = (1, -4, 6, -4, 1)
GLITCH, JUMP = 30.0, 5.0  # Times the median roughness.
ALONE = 10.0  # Times the roughness a little before and after.
MOST_JUDGED = 256  # Ticks from which the median roughness is taken.
LEAST_PRESENT = 0.3  # The share of a tick's weight that must fall on finite samples.


class Ticks(NamedTuple):
    """Frames at the grid's rate. Each part is ``(frames, channels, ticks)``.

    Attributes
    ----------
    values
        Of order one, with lines across flat stretches, gaps and glitches.
    scales : shape (frames, channels, 1)
        What turns the values into the input's unit, less an offset.
    live : bool, or None if all are
        Where the values are EEG.
    flat : bool, or None if none is
        Where nothing may be subtracted.
    whole : bool
        Whether every sample is known to be finite.
    """

    values: Array
    scales: Array
    live: Array | None
    flat: Array | None
    whole: bool


def _median(backend: Backend, values: Array, usable: Array) -> Array:
    """Return the median of each row's usable ticks, as ``(..., 1)``, or 0 if it has none."""
    xp, every = backend.xp, 1 + values.shape[-1] // MOST_JUDGED
    values, usable = values[..., ::every], usable[..., ::every]
    ordered = backend.sort(values * usable)  # No value is negative, so the rest come first.
    count = xp.sum(xp.astype(usable, xp.int64), axis=-1, keepdims=True)
    return xp.take_along_axis(ordered, (values.shape[-1] - 1 - count // 2).clip(0), axis=-1)


def _glitches(backend: Backend, ticks: Array, usable: Array) -> tuple[Array, Array]:
    """Return the ticks around jumps that are too sharp for an eyelid, and the usual roughness."""
    roughness = abs(backend.stencil(ticks, ROUGHNESS))
    usual = _median(backend, roughness, usable)
    huge = roughness > GLITCH * usual
    if not backend.possibly(huge):
        return huge, usual
    earlier, beside = (-0.5, 0, 0, 0, 0.5, 0, 0, 0, 0), (0.25,) * 4 + (0,) * 13
    height = abs(backend.stencil(ticks, earlier)) + abs(backend.stencil(ticks, earlier[::-1]))
    # Muscle is rough too, but goes on.
    around = backend.stencil(roughness, beside) * backend.stencil(roughness, beside[::-1])
    alone = roughness**2 > ALONE**2 * around
    return widen(backend, huge & alone & (roughness > height), 2), usual


def bridged(backend: Backend, ticks: Array, dead: Array) -> Array:
    """Return the ticks with straight lines in place of the dead ones."""
    xp = backend.xp
    return backend.bridge(xp.where(dead, xp.full_like(ticks[..., :1], math.nan), ticks))[0]


def _closed(backend: Backend, lines: Array, dead: Array, roughness: Array) -> Array:
    """Take out any line across dead ticks that is too steep to be part of a blink."""
    slopes = backend.stencil(lines, (-1, 1, 0))
    jumps = widen(backend, dead, 1) & (abs(slopes) > JUMP * roughness)
    return lines - backend.xp.cumulative_sum(slopes * jumps, axis=-1)


def _decimated(backend: Backend, frames: Array, grid: Grid) -> tuple[Array, Array | None]:
    """Return the means of the finite samples, and the ticks with too few if there may be any."""
    xp = backend.xp
    if backend.can_look:
        with np.errstate(invalid="ignore"):
            coarse = resampling.decimate(backend, frames, grid.step)
        if not backend.possibly(~xp.isfinite(coarse)):
            return coarse, None
    finite = xp.isfinite(frames)
    sums, present = (
        resampling.decimate(backend, part, grid.step)
        for part in (xp.where(finite, frames, 0), xp.astype(finite, frames.dtype))
    )
    missing = present < LEAST_PRESENT
    return bridged(backend, sums / present.clip(LEAST_PRESENT), missing), missing


@fusable
def screen(backend: Backend, frames: Array, grid: Grid) -> Ticks:
    """Return ``(frames, channels, samples)`` as ticks."""
    xp = backend.xp
    coarse, missing = _decimated(backend, frames, grid)
    values = coarse - coarse[..., :1]
    scales = backend.detach(xp.max(abs(values), axis=-1, keepdims=True))
    values = values / xp.where(scales > 0, scales, 1)
    flat = flat_ticks(backend, frames, grid)
    absent = flat if missing is None else flat | missing
    glitches, roughness = _glitches(backend, backend.detach(values), ~absent)
    if not backend.possibly(dead := absent | glitches):
        return Ticks(values, scales, None, None, missing is None)
    values = _closed(backend, bridged(backend, values, dead), dead, roughness)
    return Ticks(values, scales, ~dead, flat if backend.possibly(flat) else None, missing is None)
