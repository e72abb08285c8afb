"""An S-transform on a sparse grid: two rows an octave, at about 50 ticks a second.

The rows are analytic signals whose real parts add up to the signal, so a change to one
coefficient stays local in time. The full transform's inverse would spread it over the frame.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends import selection
from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, table
from gpuclean.backends.windows import mirrored
from gpuclean.transforms import resampling

#: The rows' centres in hertz. The first row reaches down to 0 Hz.
ROWS = 2 ** (np.arange(9) / 2)

_GAMMA = 0.5
_LEAST_RATE = 50.0
_MARGIN = 8.0  # Seconds mirrored at each end.
_LONGEST_MATRIX = 256  # Up to this many ticks, a matrix product beats the FFT.


@dataclass(frozen=True)
class Grid:
    """The ticks that stand for a frame of `samples` at `sfreq` hertz."""

    samples: int
    sfreq: float

    @property
    def step(self) -> int:
        """Samples from one tick to the next."""
        return max(1, int(self.sfreq / _LEAST_RATE))

    @property
    def rate(self) -> float:
        """Ticks a second."""
        return self.sfreq / self.step

    @property
    def ticks(self) -> int:
        """The number of ticks."""
        return resampling.tick_count(self.samples, self.step)

    @property
    def seconds(self) -> float:
        """The frame's duration."""
        return self.samples / self.sfreq


#: Takes frequencies in hertz and the grid. Returns ``(filters, frequencies)`` gains.
Filters = Callable[[NDArray[Any], Grid], NDArray[Any]]


def row_windows(freqs: NDArray[Any]) -> NDArray[Any]:
    """Return ``(rows, frequencies)`` Gaussian windows, scaled to sum to one below the top row."""
    windows = np.exp(-2 * (np.pi * _GAMMA * (freqs / ROWS[:, None] - 1)) ** 2)
    windows[0, freqs < ROWS[0]] = 1
    windows[1:] *= -np.expm1(-((2 * freqs / ROWS[0]) ** 4))  # Drift belongs to the first row.
    at_top = np.exp(-2 * (np.pi * _GAMMA * (ROWS[-1] / ROWS - 1)) ** 2).sum()
    return np.asarray(windows / np.where(freqs < ROWS[-1], windows.sum(axis=0), at_top))


def analytic(gains: NDArray[Any], freqs: NDArray[Any], grid: Grid) -> NDArray[Any]:
    """Return filters for the real parts and then the imaginary parts, with no droop."""
    level = gains / resampling.droop(freqs, grid.rate, grid.step)
    return np.concatenate([level, -1j * level])


def _size(grid: Grid) -> int:
    import scipy.fft

    margin = min(grid.ticks, round(_MARGIN * grid.rate))
    return int(scipy.fft.next_fast_len(grid.ticks + 2 * margin, real=True))


def _gains(filters: Filters, grid: Grid, dtype: np.dtype[Any]) -> NDArray[Any]:
    gains = filters(np.fft.rfftfreq(_size(grid), 1 / grid.rate), grid).astype(complex)
    gains[:, [0, -1]] = gains[:, [0, -1]].real  # cuFFT does not ignore these imaginary parts.
    gains[np.abs(gains) < 1e-12] = 0  # Else products would be slow denormals.
    return np.asarray(gains, np.result_type(dtype, np.complex64))


def _by_fft(backend: Backend, signals: Array, filters: Filters, grid: Grid) -> Array:
    size = _size(grid)
    before = (size - grid.ticks) // 2
    order = table(mirrored, grid.ticks, before, size - grid.ticks - before, like=signals)
    gains, kept = table(_gains, filters, grid, like=signals), slice(before, before + grid.ticks)
    return backend.filtered(backend.fft.rfft(signals[:, order]), gains, size, kept)


def _matrices(filters: Filters, grid: Grid, dtype: np.dtype[Any]) -> NDArray[Any]:
    matrices = _by_fft(selection.create("numpy"), np.eye(grid.ticks), filters, grid)
    return np.asarray(np.where(np.abs(matrices) < 1e-12, 0, matrices), dtype, order="C")


def filter_bank(backend: Backend, signals: Array, filters: Filters, grid: Grid) -> Array:
    """Return ``(filters, signals, ticks)`` from ``(signals, ticks)``, whose ends are mirrored."""
    if grid.ticks <= _LONGEST_MATRIX:
        return signals @ table(_matrices, filters, grid, like=signals)
    return _by_fft(backend, signals, filters, grid)
