"""Keeps one electrode's fault out of the sources, or the maps would copy it to every channel.

The channels form three groups, and each source is estimated again without each group. The eyes
show in all of those leave-out estimates, but a fault is missing from one, which then takes over.
"""

import functools
import math
import operator
from typing import NamedTuple

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, namespace
from gpuclean.backends.rowwise import rowwise
from gpuclean.backends.windows import gaussian_taps, linear_taps, repeat_taps
from gpuclean.methods.adaptive.estimator import TINY, log_amplitude_sums
from gpuclean.methods.adaptive.matrices import is_largest, total
from gpuclean.methods.adaptive.screening import interpolated
from gpuclean.methods.adaptive.statistics import POWER_SMOOTHING, band_step, slow_band
from gpuclean.transforms.bands import Grid

GROUPS = 3
#: At a fault, two estimates differ by this many times the usual power of their difference.
_FAULT_POWER = 30.0
#: The two must also differ by this share of the source's power, as blinks vary in their maps.
_MAP_TOLERANCE = 0.15
#: A leave-out estimate is used where its power is above so many times the usual.
_NOISE_MARGIN = 4.0
_GAIN_DEVIATION = 4.0  # Samples of the Gaussian under which that power is taken.
_SLOPE = (-1, 1, 0)
_MARGIN = 7  # Samples of the slow band to each side of a fault, which cover its tails.
_SETTLING = 18  # Samples to each side of a fault in which the signal has not yet settled.
_OFFSET = gaussian_taps(8.0)  # Beyond those samples, these taps give the fault's offset.
_LEAST_FOR_DRIFT = 1000  # Samples. The mean slope of fewer is shrunk, since it may be a blink's.


class _Faults(NamedTuple):
    """Stacks for the groups, at the slow band's rate, and the `count` of faulty samples.

    `masks` say where a group is at fault, and `powers` are those of the leave-out estimates.
    """

    masks: Array
    powers: Array
    count: Array


def leave_out_filters(
    filters: Array, patterns: Array, covariance: Array, precision: Array
) -> Array:
    """Return ``(fits, channels, GROUPS * sources)``: the filters without each group in turn.

    Each is the regression of its source on the other channels, scaled to pass the source's pattern
    undiminished. The two channels on which that is largest are each a group, and the rest are the
    third.
    """
    first = is_largest(abs(patterns))
    second = is_largest(abs(patterns) * (1 - first)) * (1 - first)
    reduced = []
    for channel in (first, second):
        column = precision @ channel
        reduced.append(
            filters - column * total(filters * channel) / (total(column * channel) + TINY)
        )
    # The regression on those two alone, by Cramer's rule. Its determinant goes with the scaling.
    with_first = covariance @ first
    with_second = covariance @ second
    own = (1.003 * total(with_first * first), 1.003 * total(with_second * second))
    shared = total(with_first * second)
    wanted = total(with_first * filters), total(with_second * filters)
    reduced.append(
        first * (own[1] * wanted[0] - shared * wanted[1])
        + second * (own[0] * wanted[1] - shared * wanted[0])
    )
    gain = total(filters * patterns)
    passed = [total(each * patterns) for each in reduced]
    scaled = [
        each * gain * part / (part**2 + 1e-8 * gain**2 + TINY)
        for each, part in zip(reduced, passed, strict=True)
    ]
    return namespace(filters).concat(scaled, axis=-1)


def _typical(backend: Backend, power: Array) -> Array:
    """Return the geometric mean, outside flat and masked stretches, which have no power."""
    xp = backend.xp
    present = xp.astype(power > 1e-9 * xp.mean(power, axis=-1, keepdims=True), power.dtype)
    count, logs = log_amplitude_sums(backend, power, present, 4, TINY)
    return xp.exp(2 * logs / (count + 1e-9))


def differs(gap: Array, typical_gap: Array, power: Array) -> Array:
    """Return where two estimates of a source differ as at a fault. All three are powers."""
    return gap > _FAULT_POWER * typical_gap + _MAP_TOLERANCE * power


@rowwise
def _find_faults(backend: Backend, signals: Array, leave_out: Array, grid: Grid) -> _Faults:
    """Compare the sources with a stack of their leave-out estimates."""
    xp = backend.xp
    whole = slow_band(backend, signals, grid)
    parts = [slow_band(backend, each, grid) for each in leave_out]
    power, *powers = (backend.correlate(each**2, POWER_SMOOTHING) for each in (whole, *parts))
    masks = []
    for part, own in zip(parts, powers, strict=True):
        gap = backend.correlate((whole - part) ** 2, POWER_SMOOTHING)
        fault = differs(gap, _typical(backend, gap), power)
        for other in (power, *powers):  # The estimate without the fault is the smallest.
            fault = fault if other is own else fault & (own < other)
        masks.append(xp.astype(fault, signals.dtype))
    count = xp.sum(functools.reduce(operator.add, masks), axis=-1, keepdims=True)
    return _Faults(xp.stack(masks), xp.stack(powers), count)


def _slope_across(backend: Backend, values: Array, gaps: Array) -> Array:
    """Return the slope of the straight lines that would bridge the `gaps`."""
    return backend.correlate(interpolated(backend, values, ~gaps), _SLOPE) * gaps


def _slopes_and_drift(backend: Backend, signals: Array, gaps: Array) -> tuple[Array, Array]:
    """Return the slopes less their mean outside the `gaps`, and that mean."""
    xp = backend.xp
    slopes = backend.correlate(signals, _SLOPE)
    outside = xp.astype(~gaps, signals.dtype)
    rise = xp.sum(slopes * outside, axis=-1, keepdims=True)
    count = xp.sum(outside, axis=-1, keepdims=True)
    drift = rise / count.clip(_LEAST_FOR_DRIFT)
    return slopes - drift, drift


@rowwise
def _without_faults(
    backend: Backend, signals: Array, leave_out: Array, masks: Array, powers: Array, grid: Grid
) -> Array:
    """Return the signals with the slope of a leave-out estimate around each fault.

    So an offset that a fault leaves behind goes too.
    """
    xp = backend.xp
    step = band_step(grid)
    length = signals.shape[-1]
    unsettled = backend.dilate(functools.reduce(operator.add, masks) > 0, _SETTLING)
    unsettled = backend.upsample(xp.astype(unsettled, signals.dtype), repeat_taps, step, length) > 0
    own, drift = _slopes_and_drift(backend, signals, unsettled)
    slopes = own
    for estimate, mask, power in zip(leave_out, masks, powers, strict=True):
        near = xp.astype(backend.dilate(mask > 0, _MARGIN), signals.dtype)
        # A leave-out estimate is noisier than its source, and its noise would pass for the eyes.
        local = backend.correlate(power, gaussian_taps(_GAIN_DEVIATION))
        gain = (1 - (_NOISE_MARGIN * _typical(backend, power) / (local + TINY)) ** 2).clip(0)
        near = backend.upsample(near, linear_taps, step, length)
        gain = backend.upsample(gain, linear_taps, step, length)
        others = _slopes_and_drift(backend, estimate, unsettled)[0]
        slopes = slopes + near * (gain * others - slopes)
    # The change may undo a step in the signals, but must leave none of its own.
    made = _slope_across(backend, xp.cumulative_sum(slopes - own, axis=-1), unsettled)
    wanted = drift - _slope_across(backend, backend.correlate(signals, _OFFSET), unsettled)
    false = made - made.clip(wanted.clip(-math.inf, 0), wanted.clip(0))
    return signals + xp.cumulative_sum(slopes - own - false, axis=-1)


@rowwise
def _always_repaired(backend: Backend, signals: Array, leave_out: Array, grid: Grid) -> Array:
    masks, powers, _ = _find_faults(backend, signals, leave_out, grid)
    return _without_faults(backend, signals, leave_out, masks, powers, grid)


def repaired(backend: Backend, signals: Array, leave_out: Array, grid: Grid) -> Array:
    """Return ``(frames, sources, samples)`` without faults, given the leave-out estimates."""
    if not backend.is_host:
        return _always_repaired(backend, signals, leave_out, grid)
    masks, powers, count = _find_faults(backend, signals, leave_out, grid)
    return (
        _without_faults(backend, signals, leave_out, masks, powers, grid)
        if count.any()
        else signals
    )
