"""The ocular artifact of one signal: find zones, and take the Wiener share inside them.

Signals are ``(signals, ticks)``. The page on this method in the docs gives every step.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, table
from gpuclean.methods.adaptive.screening import quantile
from gpuclean.transforms.sparse import ROWS, Grid, analytic, filter_bank, row_windows

_QUIET = 0.25  # The quantile that gives a row's background.
_FAST = int(np.searchsorted(ROWS, 5.0))  # From this row up, the eyes add little.
_DETECTOR_CENTRE, _DETECTOR_OCTAVES = 2.5, 0.8
_THRESHOLD, _CAP = 8.7, 0.45  # For 2 s of signal. Both rise slowly with its length.
_GROWTH = 0.35
_ZONE_CYCLES, _NEARBY_SECONDS = 0.75, 5.0  # How far a detection reaches.
_MARGIN_INSIDE, _MARGIN_OUTSIDE = 0.65, 13.0
_BASELINE_SECONDS, _BASELINE_PRIORS = (8.0, 1.0), (0.12, 0.02)  # Without drift, and with it.
_DRIFT = 0.2  # Eye movements alone leave the slowest part under this share of their power.
_SHORTEST_DRIFT = 5.0  # Seconds.


def _rows_and_detector(freqs: NDArray[Any], grid: Grid) -> NDArray[Any]:
    weights = np.exp(-0.5 * (np.log2(ROWS / _DETECTOR_CENTRE) / _DETECTOR_OCTAVES) ** 2)
    # Scaled so that 1/f noise has the same power in the detector as in a row.
    octaves = row_windows(np.geomspace(0.5, 20, 400))
    weights *= np.linalg.norm(octaves[4]) / np.linalg.norm(weights @ octaves)
    windows = row_windows(freqs)
    return analytic(np.vstack([windows, weights @ windows]), freqs, grid)


def _gaussians(freqs: NDArray[Any], seconds: Any) -> NDArray[Any]:
    return np.asarray(np.exp(-2 * np.outer(seconds, np.pi * freqs) ** 2))


def _reaches(freqs: NDArray[Any], grid: Grid) -> NDArray[Any]:
    widths = np.append(_ZONE_CYCLES / ROWS, _NEARBY_SECONDS)
    # The gains let a detection of about 0.1 s open a zone fully.
    return np.asarray(np.minimum(20 * widths, 30)[:, None] * _gaussians(freqs, widths))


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


class Analysis(NamedTuple):
    """A signal on the sparse grid. Each part is ``(rows, signals, ticks)``, or broadcasts to it.

    Attributes
    ----------
    rows
        Their real parts.
    power, background
    zones
        From 0 to 1: where the eyes are at work.
    nearby
        From 0 to 1: within some seconds of that.
    """

    rows: Array
    power: Array
    background: Array
    zones: Array
    nearby: Array


def analyse(
    backend: Backend, signals: Array, usable: Array, grid: Grid, sensitivity: float
) -> Analysis:
    """Return the rows and zones. `sensitivity` divides the threshold at which a zone opens."""
    xp, count = backend.xp, len(ROWS)
    parts = filter_bank(backend, signals, _rows_and_detector, grid)
    power = parts[: count + 1] ** 2 + parts[count + 1 :] ** 2
    # Gaussian noise has exponential power, whose mean follows from any quantile.
    quiet = quantile(backend, power, usable, _QUIET) / -math.log(1 - _QUIET)
    quiet = quiet + float(xp.finfo(signals.dtype).eps) ** 2
    # With 1/f noise all rows have one level, so this caps slow rows when the eyes never rest.
    level = xp.min(quiet[_FAST:count], axis=0)
    background = xp.concat([xp.minimum(quiet[:_FAST], level), quiet[_FAST:count]])

    span = min(max(grid.seconds, 2), 30) / 2  # A longer signal has more chances of a false alarm.
    limit = xp.minimum(quiet[-1], _CAP * span**0.25 * level) * (
        _THRESHOLD * span**_GROWTH / sensitivity
    )
    detected = (power[-1] * table(_edge_gain, grid, like=power) / limit - 1).clip(0, 1)
    reached = (filter_bank(backend, detected, _reaches, grid) - 0.02).clip(0, 1)
    return Analysis(parts[:count], power[:count], background, reached[:count], reached[count])


def artifact(backend: Backend, found: Analysis, grid: Grid, strength: float) -> Array:
    """Return the ``(signals, ticks)`` to subtract."""
    xp, (rows, power, background, zones, nearby) = backend.xp, found
    kept = (table(_margins, like=power) - _MARGIN_OUTSIDE * zones) * (background / strength)
    masks = xp.maximum(zones, nearby) * (1 - kept / xp.maximum(power, kept))
    taken = xp.sum(masks * rows, axis=0)

    # The first row holds the baseline too. That is judged from the quiet times, and stays.
    quiet, count = 1 - zones[1], len(taken)
    sums = filter_bank(backend, xp.concat([quiet * rows[0], quiet]), _baselines, grid)
    steady, drifting = (
        masks[0] * sums[index, :count] / (sums[index, count:] + prior)
        for index, prior in enumerate(_BASELINE_PRIORS)
    )
    if grid.seconds < _SHORTEST_DRIFT:
        return taken - steady
    slow, rest = (xp.mean(part**2, axis=-1, keepdims=True) for part in (drifting, taken - drifting))
    drift = (slow / (_DRIFT * rest + background[0] / 1000) - 1).clip(0, 1)
    return taken - steady - drift * (drifting - steady)
