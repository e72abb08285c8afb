"""Decimates frames, and masks what is not EEG: flat stretches, missing samples and glitches."""

import math
from typing import NamedTuple

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.rowwise import rowwise
from gpuclean.methods.flat import flat_mask, may_be_flat, probes_of
from gpuclean.transforms.bands import Grid

#: A signal's roughness is the magnitude of this fourth difference.
_ROUGHNESS = (1, -4, 6, -4, 1)
_GLITCH_OVER_MEDIAN = 30.0  # A glitch is this many times rougher than the median of its row.
_GLITCH_OVER_NEIGHBOURS = 10.0  # A glitch is also this many times rougher than its neighbours.
#: A slope across a masked stretch, over the median roughness, above which it is an offset step.
_STEP_OVER_MEDIAN = 5.0
_MEDIAN_SAMPLES = 256  # At most so many, evenly spaced, give the median roughness.
_LEAST_FINITE_WEIGHT = 0.3  # With less of its weight on finite samples, a decimated one is missing.


class Screened(NamedTuple):
    """Decimated frames. Arrays are ``(frames, channels, decimated samples)``.

    Attributes
    ----------
    values
        Of order one, and interpolated where they are not `valid`.
    scales : shape (frames, channels, 1)
        What turns the values into the input's unit, less an offset.
    valid : array of 0 and 1, or None for all
        Where the values are EEG.
    envelope : array of 0 and 1, or None for all
        Where the channel is not flat, so that an artifact may be subtracted.
    finite : bool
        Whether every sample is known to be finite.
    """

    values: Array
    scales: Array
    valid: Array | None = None
    envelope: Array | None = None
    finite: bool = True


def interpolated(backend: Backend, signals: Array, valid: Array) -> Array:
    """Return the signals with straight lines where the mask `valid` does not hold."""
    return backend.fill_gaps(backend.xp.where(valid, signals, math.nan))[0]


def _normalised(backend: Backend, decimated: Array) -> tuple[Array, Array]:
    xp = backend.xp
    values = decimated - decimated[..., :1]
    scales = backend.detach(xp.max(abs(values), axis=-1, keepdims=True))
    return values / xp.where(scales > 0, scales, 1), scales


def _for_median(values: Array) -> Array:
    return values[..., :: 1 + values.shape[-1] // _MEDIAN_SAMPLES]


def _glitches(backend: Backend, values: Array, usable: Array) -> tuple[Array, Array]:
    """Return the samples near jumps that are too sharp for an eyelid, and the median roughness."""
    roughness = abs(backend.correlate(values, _ROUGHNESS))
    median = backend.masked_median(_for_median(roughness), _for_median(usable))
    limit = _GLITCH_OVER_MEDIAN * median
    rough = roughness > limit
    if not backend.possibly(rough):
        return rough, median
    # Muscle is rough too, but stays so before and after.
    earlier = (0.25,) * 4 + (0,) * 13
    around = backend.correlate(roughness, earlier) * backend.correlate(roughness, earlier[::-1])
    alone = roughness * (roughness**2 > (_GLITCH_OVER_NEIGHBOURS**2 * around).clip(limit**2))
    # A blink's tip can be rough as well, but less so than the blink is high.
    rise = (-0.5, 0, 0, 0, 0.5, 0, 0, 0, 0)
    height = abs(backend.correlate(values, rise)) + abs(backend.correlate(values, rise[::-1]))
    return backend.dilate(alone > height, 2), median


def _without_steps(backend: Backend, values: Array, valid: Array, roughness: Array) -> Array:
    """Take out any line across masked samples that is too steep to be part of a blink."""
    slopes = backend.correlate(values, (-1, 1, 0))
    steps = backend.dilate(~valid, 1) & (abs(slopes) > _STEP_OVER_MEDIAN * roughness)
    return values - backend.xp.cumulative_sum(slopes * steps, axis=-1)


@rowwise
def _masked(backend: Backend, decimated: Array, probes: Array, grid: Grid) -> tuple[Array, ...]:
    """Return the arrays of `Screened`."""
    xp = backend.xp
    flat = flat_mask(backend, probes, grid)
    envelope = xp.astype(~flat, decimated.dtype)  # A result that comes early frees its buffer.
    values, scales = _normalised(backend, backend.fill_gaps(decimated)[0])
    usable = xp.isfinite(decimated) & ~flat
    glitches, roughness = _glitches(backend, backend.detach(values), usable)
    valid = usable & ~glitches
    values = _without_steps(backend, interpolated(backend, values, valid), valid, roughness)
    return values, scales, xp.astype(valid, values.dtype), envelope


@rowwise
@np.errstate(invalid="ignore", over="ignore")
def _unmasked(backend: Backend, frames: Array, grid: Grid) -> tuple[Array, Array, Array]:
    """Return values and scales as if all were valid, and 1 for rows in which that may be wrong."""
    xp = backend.xp
    values, scales = _normalised(backend, backend.decimate(frames, grid.factor))
    roughness = abs(backend.correlate(backend.detach(values), _ROUGHNESS))
    # No sample is a glitch if the median is above this limit. Counting is quicker than sorting.
    limit = xp.max(roughness, axis=-1, keepdims=True) / (0.99 * _GLITCH_OVER_MEDIAN)
    above = xp.astype(_for_median(roughness) > limit, values.dtype)
    smooth = xp.sum(above, axis=-1, keepdims=True) > (above.shape[-1] + 1) / 2
    finite = xp.isfinite(xp.sum(values, axis=-1, keepdims=True))
    suspect = ~(smooth & finite) | may_be_flat(backend, frames, grid)
    return values, scales, xp.astype(suspect, values.dtype)


def _screen_fully(backend: Backend, frames: Array, grid: Grid) -> Screened:
    decimated = backend.decimate_finite(frames, grid.factor, _LEAST_FINITE_WEIGHT)
    values, scales, *masks = _masked(backend, decimated, probes_of(backend, frames, grid), grid)
    if not backend.is_host:
        return Screened(values, scales, *masks, finite=False)  # type: ignore[misc]
    valid, envelope = (None if mask.all() else mask for mask in masks)
    return Screened(values, scales, valid, envelope, bool(backend.xp.isfinite(frames).all()))


def screen(backend: Backend, frames: Array, grid: Grid) -> Screened:
    """Return ``(frames, channels, samples)`` decimated and masked."""
    if not backend.is_host:
        return _screen_fully(backend, frames, grid)
    # Most rows need no mask, and the host can find out which without waiting.
    values, scales, suspects = _unmasked(backend, frames, grid)
    if not backend.possibly(suspects):
        return Screened(values, scales)
    rows = suspects[..., 0] > 0
    if (
        backend.xp is not np or rows.all()
    ):  # A tensor's gradient would take in the NaN of such rows.
        return _screen_fully(backend, frames, grid)
    part = _screen_fully(backend, frames[rows][None], grid)
    values[rows] = part.values
    scales[rows] = part.scales

    def with_ones(mask: Array | None) -> Array | None:
        if mask is None:
            return None
        whole = np.ones_like(values)
        whole[rows] = mask
        return whole

    return Screened(values, scales, with_ones(part.valid), with_ones(part.envelope), part.finite)
