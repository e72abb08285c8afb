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
    """A finished part of the result. Arrays are ``(rows, stop - start)``.

    It has either the `artifact`, or the samples that were `cleaned` straight into the result.
    """

    rows: Rows
    start: int
    stop: int
    signal: Array
    artifact: Array | None
    cleaned: Array | None = None
    _amplitudes: dict[int, NDArray[Any]] = field(default_factory=dict)

    def amplitudes(self, count: int, sfreq: float) -> NDArray[Any]:
        """Return the `typical_amplitude` of the first rows, which several checks ask for."""
        if count not in self._amplitudes:
            parts = (self.cleaned, None) if self.artifact is None else (self.signal, self.artifact)
            signal, artifact = (x if x is None else np.asarray(x[:count]) for x in parts)
            self._amplitudes[count] = typical_amplitude(np.asarray(signal), artifact, sfreq)
        return self._amplitudes[count]


def typical_amplitude(
    signal: NDArray[Any], artifact: NDArray[Any] | None, sfreq: float
) -> NDArray[Any]:
    """Return each cleaned row's robust deviation, which neither drift nor mains hum inflates."""
    starts, taper = _pairs(signal.shape[1], sfreq)
    with np.errstate(invalid="ignore"):
        parts = sliding_window_view(signal, len(taper), axis=1)[:, starts]
        if artifact is not None:
            parts = parts - sliding_window_view(artifact, len(taper), axis=1)[:, starts]
        changes = np.abs(np.subtract(parts[:, 1], parts[:, 0], dtype=float) @ taper)
    changes[~np.isfinite(changes)] = 0
    # Flat stretches do not count.
    return np.asarray(nonzero_median(changes) / (0.6745 * math.sqrt(2)))


@functools.lru_cache(maxsize=32)
def _pairs(samples: int, sfreq: float) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Return the ``(2, pairs)`` starts of short means that lie a little apart, and their taper."""
    width, lag = (min(round(seconds * sfreq), samples // 2) for seconds in (0.06, 0.25))
    taper = np.hanning(max(1, width) + 2)[1:-1]
    starts = np.linspace(0, samples - lag - len(taper), min(samples, 64)).astype(int)
    return np.array([starts, starts + lag]), taper / taper.sum()
