"""Takes signals down to a lower rate by a whole factor, and back. Sample 0 keeps its time.

Only what lies below the lower rate over `OVERSAMPLING` survives the way down and back.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.rowwise import rowwise
from gpuclean.dsp.filters import bridged, has_gaps

#: The lower rate over the highest frequency kept. A cubic spline's images are then under 0.002.
OVERSAMPLING = 4.9
#: How many samples at the lower rate to each side an output depends on, either way.
REACH = 6

_KAISER_BETA = 7.0  # For 70 dB.
_HALF_WIDTH = 4  # Samples at the lower rate.
_SHARPENING_REACH = 3


@functools.cache
def _anti_alias_taps(factor: int) -> tuple[float, ...]:
    lags = np.arange(-_HALF_WIDTH * factor + 1, _HALF_WIDTH * factor)
    taps = np.sinc(lags / factor) * np.kaiser(len(lags) + 2, _KAISER_BETA)[1:-1]
    return tuple((taps / taps.sum()).tolist())


@functools.cache
def _sharpening_taps() -> tuple[float, ...]:
    """Return the filter that undoes a cubic B-spline in the band that is kept."""
    cycles = np.linspace(0, 1 / OVERSAMPLING, 64)
    lags = np.arange(1, _SHARPENING_REACH + 1)
    basis = 2 * np.cos(2 * np.pi * np.outer(cycles, lags)) - 2
    side = np.linalg.lstsq(basis, np.sinc(cycles) ** -4 - 1)[0].tolist()
    return (*side[::-1], 1 - 2 * sum(side), *side)


def _spline_taps(factor: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return `windows.spline_taps` for coefficients that lie on samples, and not between them."""
    ahead = np.arange(factor) / factor
    behind = 1 - ahead
    inner = [(4 - 6 * phase**2 + 3 * phase**3) / 6 for phase in (ahead, behind)]
    return np.array([behind**3 / 6, *inner, ahead**3 / 6], dtype)


@rowwise
def _decimated(backend: Backend, signals: Array, factor: int) -> Array:
    return backend.correlate(signals, _anti_alias_taps(factor), factor)


@rowwise
def _interpolated(backend: Backend, signals: Array, factor: int, samples: int) -> Array:
    coefficients = backend.correlate(signals, _sharpening_taps())
    return backend.upsample(coefficients, _spline_taps, factor, samples)


def _held_into_gaps(backend: Backend, values: Array, reach: int) -> Array:
    """Return ``(..., samples)`` in which each gap's ends take the nearest finite value."""
    xp = backend.xp
    for _ in range(reach):
        earlier = xp.concat([values[..., :1], values[..., :-1]], axis=-1)
        later = xp.concat([values[..., 1:], values[..., -1:]], axis=-1)
        values = xp.where(xp.isnan(values), xp.where(xp.isnan(earlier), later, earlier), values)
    return values


def down(backend: Backend, signals: Array, factor: int, bridges: int) -> tuple[Array, bool]:
    """Return ``(rows, ceil(samples / factor))``, and whether the signals may have a gap.

    An output is NaN where its own input is not finite, except for the first and last `bridges`
    outputs of each gap. With `REACH` of those, `up` loses no sample beside a gap.
    """
    xp = backend.xp
    if backend.is_host:
        with np.errstate(invalid="ignore", over="ignore"):
            result = _decimated(backend, signals[None], factor)[0]
        if not has_gaps(backend, result):
            return result, False
    continuous, jumps = bridged(backend, signals[None])
    is_known = xp.isfinite(signals[:, ::factor])
    levels = _held_into_gaps(backend, xp.where(is_known, jumps[0][:, ::factor], math.nan), bridges)
    return _decimated(backend, continuous, factor)[0] + levels, True


def up(backend: Backend, signals: Array, factor: int, samples: int) -> Array:
    """Return so many finite samples at the higher rate, from the time of the first input on."""
    if has_gaps(backend, signals):
        signals = backend.fill_gaps(signals)[0]
    return _interpolated(backend, signals[None], factor, samples)[0]
