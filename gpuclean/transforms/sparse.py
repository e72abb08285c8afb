"""An S-transform on a sparse grid: five rows, at about 50 ticks a second.

Only the rows' real parts are taken. They add up to the signal below `TOP`, so a change to one
coefficient stays local in time. The full transform's inverse would spread it over the frame.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.transforms import resampling

#: The rows' centres in hertz. The first row reaches down to 0 Hz.
ROWS = np.array([0.5, 1.2, 2.7, 5.6, 11.0])
#: Where the last row has fallen to a half, in hertz.
TOP = 16.0

_GAMMA = 0.5
_REACH = (1.5, 0.7, 0.36, 0.2, 0.14)  # Seconds to each side, for each sum of rows.


@dataclass(frozen=True)
class Grid:
    """The ticks that stand for a frame of `samples` at `sfreq` hertz."""

    samples: int
    sfreq: float

    @property
    def step(self) -> int:
        """Samples from one tick to the next."""
        return max(1, int(self.sfreq / 50 + 0.3))

    @property
    def rate(self) -> float:
        """Ticks a second: at most 85, and at least 42 unless the signal has fewer."""
        return self.sfreq / self.step

    @property
    def ticks(self) -> int:
        """The number of ticks."""
        return resampling.tick_count(self.samples, self.step)

    @property
    def seconds(self) -> float:
        """The frame's duration."""
        return self.samples / self.sfreq


def row_windows(freqs: NDArray[Any]) -> NDArray[Any]:
    """Return ``(rows, frequencies)`` Gaussian windows, scaled to sum to one well below `TOP`."""
    windows = np.exp(-2 * (np.pi * _GAMMA * (freqs.clip(0, TOP) / ROWS[:, None] - 1)) ** 2)
    windows[0, freqs < ROWS[0]] = 1
    windows[1:] *= -np.expm1(-((freqs / ROWS[0]) ** 4))  # Drift belongs to the first row.
    return np.asarray(windows / windows.sum(axis=0) * 0.5 ** ((freqs / TOP) ** 8))


def running_sums(sfreq: float, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return ``(rows, taps)`` centred filters. Filter k gives the sum of rows 0 to k.

    They undo the droop of decimation, and are zero beyond their own reach.
    """
    grid, points = Grid(0, sfreq), 1024
    freqs = np.fft.rfftfreq(points, 1 / grid.rate)
    gains = row_windows(freqs).cumsum(axis=0) / resampling.droop(freqs, grid.rate, grid.step)
    reach = np.ceil(np.array(_REACH) * grid.rate)[:, None]
    lags = np.arange(-int(reach.max()), int(reach.max()) + 1)
    taper = (1 - (lags / (reach + 1)) ** 4).clip(0) ** 2
    taps = np.fft.irfft(gains, points)[:, lags] * taper
    return np.asarray(taps / taps.sum(axis=1, keepdims=True), dtype)
