"""An S-transform on a sparse grid: five frequency bands of a signal decimated to about 50 Hz.

Only the real parts are taken. They add up to the signal below `TOP`, so a change to one
coefficient stays local in time. The full transform's inverse would spread it over the frame.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.windows import decimated_length

#: The bands' centres in hertz. The first band reaches down to 0 Hz.
CENTRES = np.array([0.5, 1.2, 2.7, 5.6, 11.0])
#: Where the last band's gain has fallen to a half, in hertz.
TOP = 16.0

_CAUSAL_TAPS = 64
_GAMMA = 0.5  # The S-transform window's width, in periods.
_REACH = (1.5, 0.7, 0.36, 0.2, 0.14)  # Seconds to each side, for each cumulative filter.


@dataclass(frozen=True)
class Grid:
    """The decimated samples that stand for a frame of `samples` at `sfreq` hertz.

    Decimated sample n lies half a sample before sample ``n * factor``.
    """

    samples: int
    sfreq: float

    @property
    def factor(self) -> int:
        """The decimation factor."""
        return max(1, int(self.sfreq / 50 + 0.3))

    @property
    def rate(self) -> float:
        """The decimated rate in hertz: at most 85, and at least 42 unless `sfreq` is lower."""
        return self.sfreq / self.factor

    @property
    def length(self) -> int:
        """The number of decimated samples."""
        return decimated_length(self.samples, self.factor)

    @property
    def seconds(self) -> float:
        """The frame's duration."""
        return self.samples / self.sfreq


def band_gains(freqs: NDArray[Any]) -> NDArray[Any]:
    """Return ``(bands, frequencies)`` Gaussian windows, scaled to sum to one well below `TOP`."""
    windows = np.exp(-2 * (np.pi * _GAMMA * (freqs.clip(0, TOP) / CENTRES[:, None] - 1)) ** 2)
    windows[0, freqs < CENTRES[0]] = 1
    windows[1:] *= -np.expm1(-((freqs / CENTRES[0]) ** 4))  # Drift belongs to the first band.
    return np.asarray(windows / windows.sum(axis=0) * 0.5 ** ((freqs / TOP) ** 8))


def _droop(freqs: NDArray[Any], grid: Grid) -> NDArray[Any]:
    return np.asarray((np.sinc(freqs / grid.rate) / np.sinc(freqs / grid.sfreq)) ** 4)


@functools.lru_cache(maxsize=64)
def causal_filters(sfreq: float, lag: int) -> NDArray[np.float64]:
    """Return ``(bands, taps)``, oldest first, that come nearest to `cumulative_filters` `lag` ago.

    They are the least-squares fit for a blink's spectrum, and undo the droop of interpolation too.
    """
    grid = Grid(0, sfreq)
    freqs = np.fft.rfftfreq(1024, 1 / grid.rate)
    weights = (
        np.sqrt((1 + (freqs / 1.5) ** 2) ** -1.5 + 1e-3)[:, None]
        * (1 + 1e4 * (freqs == 0))[:, None]
    )
    ages = np.arange(_CAUSAL_TAPS)[::-1] - lag
    waves = np.exp(-2j * np.pi * freqs[:, None] / grid.rate * ages) * weights
    wanted = (band_gains(freqs).cumsum(axis=0) / _droop(freqs, grid) ** 2).T * weights
    taps = np.linalg.solve((waves.conj().T @ waves).real, (waves.conj().T @ wanted).real).T
    return np.asarray(taps / taps.sum(axis=1, keepdims=True))


@functools.lru_cache(maxsize=64)
def cumulative_filters(sfreq: float, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return ``(bands, taps)`` centred filters. Filter k passes the sum of bands 0 to k.

    They undo the droop of decimation, and are zero beyond their own reach.
    """
    grid = Grid(0, sfreq)
    points = 1024
    freqs = np.fft.rfftfreq(points, 1 / grid.rate)
    gains = band_gains(freqs).cumsum(axis=0) / _droop(freqs, grid)
    reach = np.ceil(np.array(_REACH) * grid.rate)[:, None]
    lags = np.arange(-int(reach.max()), int(reach.max()) + 1)
    taper = (1 - (lags / (reach + 1)) ** 4).clip(0) ** 2
    taps = np.fft.irfft(gains, points)[:, lags] * taper
    return np.asarray(taps / taps.sum(axis=1, keepdims=True), dtype)
