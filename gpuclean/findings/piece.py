"""A finished part of a result, as the checks are shown it."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gpuclean.backends.containers import Array
from gpuclean.io.recording import Rows
from gpuclean.support.medians import nonzero_median


@dataclass(frozen=True)
class Piece:
    """A finished part of a method's work. Arrays are ``(rows, stop - start)``."""

    rows: Rows
    start: int
    stop: int
    signal: Array
    cleaned: Array
    _amplitudes: dict[int, NDArray[Any]] = field(default_factory=dict)

    def typical_amplitudes(self, sfreq: float, rows: int) -> NDArray[Any]:
        """Return the `typical_amplitude` of the first cleaned rows, which several checks need."""
        if rows not in self._amplitudes:
            self._amplitudes[rows] = typical_amplitude(self.cleaned[:rows], sfreq)
        return self._amplitudes[rows]


def typical_amplitude(signal: NDArray[Any], sfreq: float) -> NDArray[Any]:
    """Return each row's robust deviation, which neither drift nor mains hum inflates."""
    starts, taper = _pairs(signal.shape[1], sfreq)
    with np.errstate(invalid="ignore"):
        parts = sliding_window_view(signal, len(taper), axis=1)[:, starts]
        changes = np.abs(np.subtract(parts[:, 1], parts[:, 0], dtype=float) @ taper)
    changes[~np.isfinite(changes)] = 0
    # Flat stretches do not count.
    return np.asarray(nonzero_median(changes) / (0.6745 * math.sqrt(2)))


@functools.lru_cache(maxsize=32)
def _pairs(samples: int, sfreq: float) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Return the ``(2, pairs)`` starts of short means that lie a little apart, and their taper."""
    width = min(round(0.06 * sfreq), samples // 2)
    lag = min(round(0.25 * sfreq), samples // 2)
    taper = np.hanning(max(1, width) + 2)[1:-1]
    starts = np.linspace(0, samples - lag - len(taper), min(samples, 64)).astype(int)
    return np.array([starts, starts + lag]), taper / taper.sum()
