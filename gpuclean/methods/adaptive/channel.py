"""The ocular artifact of one signal: find zones, and take the Wiener share inside them.

Signals are ``(signals, ticks)``. The page on this method in the docs gives every step.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, table
from gpuclean.methods.adaptive.screening import quantile
from gpuclean.transforms.sparse import ROWS, Filters, Grid, analytic, filter_bank, row_windows

_QUIET = 0.25  # The quantile that gives a row's background.
_FAST = int(np.searchsorted(ROWS, 5.0))  # From this row up, the eyes add little.
_DETECTOR_CENTRE, _DETECTOR_OCTAVES = 2.5, 0.8
_THRESHOLD, _CAP = 8.7, 0.45  # For 2 s of signal. Both rise slowly with its length.
_ZONE_CYCLES, _NEARBY_SECONDS = 0.75, 5.0  # How far a detection reaches.
_MARGIN_INSIDE, _MARGIN_OUTSIDE = 0.6, 14.0
_BASELINE_SECONDS = (4.0, 0.8)  # Without drift, and with it.
_BUSY_WEIGHT = 0.005  # What ticks inside zones count for in the baseline.
_GAZE, _DRIFT = 0.2, 0.4  # The slowness of eye movements at most, and of drift at least.
_EPOCH_PRIOR = 0.12
_SHORTEST_DRIFT = 5.0  # Seconds.


def _rows_and_detector(freqs: NDArray[Any], grid: Grid) -> NDArray[Any]:
    weights = np.exp(-0.5 * (np.log2(ROWS / _DETECTOR_CENTRE) / _DETECTOR_OCTAVES) ** 2)
    # Scaled so that 1/f noise has the same power in the detector as in a row.
    octaves = row_windows(np.geomspace(0.5, 20, 400))
    weights *= np.linalg.norm(octaves[4]) / np.linalg.norm(weights @ octaves)
    windows = row_windows(freqs)
    return analytic(np.vstack([windows, weights @ windows]), freqs, grid)


def _fast_rows_and_detector(freqs: NDArray[Any], grid: Grid) -> NDArray[Any]:
    both = _rows_and_detector(freqs, grid).reshape(2, -1, len(freqs))
    return both[:, _FAST:].reshape(-1, len(freqs))


def _gaussians(freqs: NDArray[Any], seconds: Any) -> NDArray[Any]:
    return np.asarray(np.exp(-2 * np.outer(seconds, np.pi * freqs) ** 2))


def _reaches(freqs: NDArray[Any], grid: Grid) -> NDArray[Any]:
    widths = np.append(_ZONE_CYCLES / ROWS, _NEARBY_SECONDS)
    # The gains let a detection of about 0.1 s open a zone fully.
    return np.asarray(np.minimum(20 * widths, 30)[:, None] * _gaussians(freqs, widths))


def _blink_reach(freqs: NDArray[Any], grid: Grid) -> NDArray[Any]:
    return _reaches(freqs, grid)[ROWS.searchsorted(4.0), None]


def _baselines(freqs: NDArray[Any], grid: Grid) -> NDArray[Any]:
    return _gaussians(freqs, _BASELINE_SECONDS)


def _edge_gain(grid: Grid, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return what undoes the doubling of power where a signal meets its mirror image."""
    seconds = np.minimum(np.arange(grid.ticks), np.arange(grid.ticks)[::-1]) / grid.rate
    return np.asarray(1 / (1 + np.exp(-((seconds / 0.15) ** 2))), dtype)


def _margins(dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return how far above background each row must stand. It rises to spare alpha and beta."""
    inside = _MARGIN_INSIDE * (1 + 2 * (ROWS / 10) ** 2)
    return np.asarray(inside + _MARGIN_OUTSIDE, dtype)[:, None, None]


def _detect(
    backend: Backend, parts: Array, usable: Array, grid: Grid, sensitivity: float
) -> tuple[Array, Array, Array]:
    """Return where the eyes move, from 0 to 1, and each row's power and background.

    `parts` are the real and imaginary parts of at least the fast rows, and of the detector.
    """
    xp, count = backend.xp, len(parts) // 2
    power = parts[:count] ** 2 + parts[count:] ** 2
    # Gaussian noise has exponential power, whose mean follows from any quantile.
    quiet = quantile(backend, power, usable, _QUIET) / -math.log(1 - _QUIET)
    quiet = quiet + float(xp.finfo(parts.dtype).eps) ** 2
    # With 1/f noise all rows have one level, so this caps slow rows when the eyes never rest.
    slow, fast = quiet[: _FAST - len(ROWS) - 1], quiet[_FAST - len(ROWS) - 1 : -1]
    level = xp.min(fast, axis=0)
    span = min(max(grid.seconds, 2), 30) / 2  # A longer signal has more chances of a false alarm.
    reference = xp.minimum(quiet[-1], _CAP * span**0.25 * level)
    limit = reference * (_THRESHOLD * span**0.35 / sensitivity)
    detected = (power[-1] * table(_edge_gain, grid, like=power) / limit - 1).clip(0, 1)
    return detected, power[:-1], xp.concat([xp.minimum(slow, level), fast])


def _zones(backend: Backend, detected: Array, reaches: Filters, grid: Grid) -> Array:
    return (filter_bank(backend, detected, reaches, grid) - 0.02).clip(0, 1)


def blink_zones(
    backend: Backend, signals: Array, usable: Array, grid: Grid, sensitivity: float
) -> Array:
    """Return where the eyes move, from 0 to 1, in zones that are about as long as a blink."""
    parts = filter_bank(backend, signals, _fast_rows_and_detector, grid)
    detected, _, _ = _detect(backend, parts, usable, grid, sensitivity)
    return _zones(backend, detected, _blink_reach, grid)[0]


def artifact(
    backend: Backend, signals: Array, usable: Array, grid: Grid, strength: float, sensitivity: float
) -> Array:
    """Return what to subtract. A zone opens at the threshold over ``strength * sensitivity``."""
    xp, parts = backend.xp, filter_bank(backend, signals, _rows_and_detector, grid)
    detected, power, background = _detect(backend, parts, usable, grid, strength * sensitivity)
    reached = _zones(backend, detected, _reaches, grid)
    rows, zones, nearby = parts[: len(ROWS)], reached[:-1], reached[-1]
    kept = (table(_margins, like=power) - _MARGIN_OUTSIDE * zones) * (background / strength)
    masks = xp.maximum(zones, nearby) * (1 - kept / xp.maximum(power, kept))
    taken = xp.sum(masks * rows, axis=0)

    # The first row holds the baseline too. That is judged from the quiet times, and stays.
    quiet, count = 1 - zones[1] + _BUSY_WEIGHT, len(taken)
    sums = filter_bank(backend, xp.concat([quiet * rows[0], quiet]), _baselines, grid)
    if grid.seconds < _SHORTEST_DRIFT:
        return taken - masks[0] * sums[0, :count] / (sums[0, count:] + _EPOCH_PRIOR)
    # Blinks have little of their power below 0.2 Hz, held gaze has more, and drift has most.
    drifting = masks[0] * sums[1, :count] / sums[1, count:]
    slow, rest = (xp.mean(part**2, axis=-1, keepdims=True) for part in (drifting, taken - drifting))
    slowness = slow / (rest + background[0] / 1000)
    # Where gaze is held, even quiet times are off the baseline, so it leans to the trend.
    steady = masks[0] * sums[0, :count] / (sums[0, count:] + (slowness.clip(0, 1) / _GAZE) ** 2)
    return taken - steady - (slowness / _DRIFT - 1).clip(0, 1) * (drifting - steady)
