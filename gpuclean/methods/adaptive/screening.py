"""Brings frames down to ticks, and sets aside what is not EEG: flat stretches, gaps, glitches."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend, Frames
from gpuclean.backends.containers import Array, namespace, table
from gpuclean.transforms import resampling
from gpuclean.transforms.sparse import Grid
from gpuclean.transforms.wavelets import mirrored

_SHORTEST_FLAT = 0.4  # Seconds. The top of a clipped blink is shorter.
_SPLINE_REACH = 4  # Ticks that a sample can affect, on the way down and up.
_GLITCH = 30.0  # Times the median roughness.
_SORTED = 1500  # A quantile looks at no more ticks than about this.


class Ticks(NamedTuple):
    """Frames at the grid's rate. Each part is ``(frames, channels, ticks)``.

    Attributes
    ----------
    values
        Less their slow trend, with straight lines across flat stretches and glitches.
    usable : bool
        Where the values may enter statistics.
    flat : bool
        Where nothing may be subtracted.
    """

    values: Array
    usable: Array
    flat: Array


def quantile(backend: Backend, values: Array, usable: Array, share: float) -> Array:
    """Return a quantile of each row's usable ticks, as ``(..., 1)``, or 0 if it has none."""
    xp, every = backend.xp, 1 + values.shape[-1] // _SORTED
    values, usable = values[..., ::every], usable[..., ::every]
    ordered = backend.sort(values * usable)  # No value is negative, so the rest come first.
    count = xp.sum(xp.astype(usable, xp.int64), axis=-1, keepdims=True)
    place = values.shape[-1] - 1 - count * round(100 - 100 * share) // 100
    return xp.take_along_axis(ordered, xp.broadcast_to(place, (*values.shape[:-1], 1)), axis=-1)


def _widen(mask: Array, reach: int) -> Array:
    """Return where the mask holds within `reach` ticks."""
    xp, done = namespace(mask), 0
    while done < reach:
        shift = min(done + 1, reach - done)
        wider = xp.asarray(mask, copy=True)
        wider[..., shift:] |= mask[..., :-shift]
        wider[..., :-shift] |= mask[..., shift:]
        mask, done = wider, done + shift
    return mask


def _flat(samples: Array, grid: Grid) -> Array:
    xp, marks = namespace(samples), samples[..., :: grid.step]
    moving = xp.zeros((*marks.shape[:-1], grid.ticks), dtype=xp.bool, device=marks.device)
    moving[..., 1 : marks.shape[-1]] = marks[..., 1:] != marks[..., :-1]
    reach = math.ceil(_SHORTEST_FLAT * grid.rate / 2)
    return _widen(~_widen(moving, reach), reach + _SPLINE_REACH)


def _glitches(backend: Backend, ticks: Array, usable: Array) -> Array:
    """Return the ticks around spikes that are both huge and too sharp for an eyelid."""
    count = ticks.shape[-1]
    ends = table(mirrored, count, 4, 4, like=ticks)
    padded = backend.xp.concat([ticks[..., ends[:4]], ticks, ticks[..., ends[-4:]]], axis=-1)

    def shifted(by: int) -> Array:
        return padded[..., 4 + by : 4 + by + count]

    roughness = abs(6 * ticks - 4 * (shifted(-1) + shifted(1)) + shifted(-2) + shifted(2))
    height = (abs(ticks - shifted(-4)) + abs(ticks - shifted(4))) / 2
    huge = roughness > _GLITCH * quantile(backend, roughness, usable, 0.5)
    return _widen(huge & (roughness > height), 2)


def _trend_basis(grid: Grid, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return orthonormal polynomials, one for each 15 s, and only the constant under 5 s."""
    degree = min(int((grid.seconds + 10) / 15), 16)
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, grid.ticks), degree)
    return np.asarray(np.linalg.qr(basis)[0], dtype)


def screen(backend: Backend, frames: Frames, grid: Grid) -> Ticks:
    """Return the frames as ticks."""
    xp = backend.xp
    values = resampling.decimate(backend, frames.values, grid.step)
    flat = _flat(frames.values, grid)
    usable = ~flat
    if frames.finite is not None:
        missing = xp.astype(~frames.finite, values.dtype)
        usable = usable & (resampling.decimate(backend, missing, grid.step) < 0.5)
    glitches = _glitches(backend, backend.detach(values), usable)
    values, _ = backend.bridge(xp.where(flat | glitches, math.nan, values))
    basis, rows = table(_trend_basis, grid, like=values), xp.reshape(values, (-1, grid.ticks))
    return Ticks(xp.reshape(rows - rows @ basis @ basis.T, values.shape), usable & ~glitches, flat)
