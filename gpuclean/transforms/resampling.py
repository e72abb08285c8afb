"""Changes the sampling rate by a whole factor, with cubic B-splines.

Tick t lies half a sample before sample ``t * step``, and there is one tick past the last block.
The spline's nulls fall on the frequencies that would alias to the slowest ones.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends import selection
from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, table


def tick_count(samples: int, step: int) -> int:
    """Return how many ticks stand for this many samples."""
    return samples if step == 1 else -(-samples // step) + 1


def droop(freqs: NDArray[Any], rate: float, step: int) -> NDArray[Any]:
    """Return the gain of `decimate` at frequencies in hertz, given the ticks' rate."""
    return np.asarray((np.sinc(freqs / rate) / np.sinc(freqs / (rate * step))) ** 4)


def coverage(samples: int, step: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return one over the sum of each tick's weights, which is smaller near the ends."""
    return np.asarray(1 / selection.create("numpy").spline_sums(np.ones(samples), step), dtype)


def decimate(backend: Backend, signals: Array, step: int) -> Array:
    """Return ``(..., ticks)``: the spline-weighted means of ``(..., samples)``."""
    if step == 1:
        return signals
    sums = backend.spline_sums(signals, step)
    sums *= table(coverage, signals.shape[-1], step, like=signals)
    return sums


def interpolate(backend: Backend, ticks: Array, step: int, samples: int, sharp: bool) -> Array:
    """Return ``(..., samples)`` from ``(..., ticks)``. `sharp` makes up for the spline's droop."""
    if step == 1:
        return ticks + 0
    return backend.spline_curve(knots(backend, ticks, sharp), step, samples)


def knots(backend: Backend, ticks: Array, sharp: bool) -> Array:
    """Return the ``(..., ticks + 2)`` coefficients of the spline through these ticks."""
    if sharp:
        ticks = backend.stencil(ticks, (-1 / 6, 8 / 6, -1 / 6))
    return backend.xp.concat([ticks[..., 1:2], ticks, ticks[..., -2:-1]], axis=-1)
