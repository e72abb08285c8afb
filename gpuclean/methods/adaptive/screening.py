"""Brings frames down to ticks, and sets aside what is not EEG: flat stretches, gaps, glitches."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, table
from gpuclean.methods.flat import flat_ticks, widen
from gpuclean.transforms import resampling
from gpuclean.transforms.sparse import Grid

_GLITCH, _JUMP = 30.0, 5.0  # Times the median roughness.


class Ticks(NamedTuple):
    """Frames at the grid's rate. Each part is ``(frames, channels, ticks)``.

    Attributes
    ----------
    values
        Of order one, less their slow trend, with lines across flat stretches and glitches.
    scales : shape (frames, 1, 1)
        What turns the values into the input's unit.
    usable : bool
        Where the values may enter statistics.
    flat : bool
        Where nothing may be subtracted.
    """

    values: Array
    scales: Array
    usable: Array
    flat: Array


def quantile(
    backend: Backend, values: Array, usable: Array, share: float, most: int = 1500
) -> Array:
    """Return a quantile of each row's usable ticks, as ``(..., 1)``, or 0 if it has none.

    It looks at no more than `most` ticks.
    """
    xp, every = backend.xp, 1 + values.shape[-1] // most
    values, usable = values[..., ::every], usable[..., ::every]
    if not backend.possibly(~usable):
        place = values.shape[-1] - 1 - values.shape[-1] * round(100 - 100 * share) // 100
        return backend.sort(values)[..., place, None]
    ordered = backend.sort(values * usable)  # No value is negative, so the rest come first.
    count = xp.sum(xp.astype(usable, xp.int64), axis=-1, keepdims=True)
    place = values.shape[-1] - 1 - count * round(100 - 100 * share) // 100
    return xp.take_along_axis(ordered, xp.broadcast_to(place, (*values.shape[:-1], 1)), axis=-1)


def _glitches(backend: Backend, ticks: Array, usable: Array) -> tuple[Array, Array]:
    """Return the ticks around jumps that are too sharp for an eyelid, and the usual roughness."""
    roughness = abs(backend.stencil(ticks, (1, -4, 6, -4, 1)))
    usual = quantile(backend, roughness, usable, 0.5, most=300)
    huge = roughness > _GLITCH * usual
    if not backend.possibly(huge):
        return huge, usual
    earlier = (-0.5, 0, 0, 0, 0.5, 0, 0, 0, 0)
    height = abs(backend.stencil(ticks, earlier)) + abs(backend.stencil(ticks, earlier[::-1]))
    return widen(backend, huge & (roughness > height), 2), usual


def _mended(backend: Backend, ticks: Array, dead: Array, roughness: Array) -> Array:
    """Draw lines across the dead ticks, and close any that is too steep to be part of a blink."""
    xp = backend.xp
    lines, _ = backend.bridge(xp.where(dead, xp.full_like(ticks[..., :1], math.nan), ticks))
    slopes = backend.stencil(lines, (-1, 1, 0))
    jumps = widen(backend, dead, 1) & (abs(slopes) > _JUMP * roughness)
    return lines - xp.cumulative_sum(slopes * jumps, axis=-1)


def _trend_basis(grid: Grid, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return orthonormal polynomials, one for each 15 s, and only the constant under 5 s."""
    degree = min(int((grid.seconds + 10) / 15), 16)
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, grid.ticks), degree)
    return np.asarray(np.linalg.qr(basis)[0], dtype)


def screen(backend: Backend, frames: Array, grid: Grid) -> tuple[Ticks, Array | None]:
    """Return ``(frames, channels, samples)`` as ticks, and which are finite if some may not be."""
    xp, finite = backend.xp, None
    with np.errstate(invalid="ignore"):
        coarse = resampling.decimate(backend, frames, grid.step)
    if backend.possibly(~xp.isfinite(coarse)):
        frames, finite = backend.bridge(frames)
        coarse = resampling.decimate(backend, frames, grid.step)
    values, _, scales, _ = backend.frames(coarse, grid.ticks, grid.ticks)
    flat = flat_ticks(backend, frames, grid)
    usable = ~flat
    if finite is not None:
        missing = xp.astype(~finite, values.dtype)
        usable = usable & (resampling.decimate(backend, missing, grid.step) < 0.5)
    glitches, roughness = _glitches(backend, backend.detach(values), usable)
    if backend.possibly(dead := flat | glitches):
        values = _mended(backend, values, dead, roughness)
    basis, rows = table(_trend_basis, grid, like=values), xp.reshape(values, (-1, grid.ticks))
    detrended = -(rows @ basis) @ basis.T
    detrended += rows
    return Ticks(xp.reshape(detrended, values.shape), scales, usable & ~glitches, flat), finite
