"""Windows and filter taps, built once in NumPy for every backend."""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

#: Takes its own arguments and then a float type. Returns a table, such as a filter's taps.
Design = Callable[..., NDArray[Any]]


@dataclass(frozen=True)
class Band:
    """Consecutive rows of the S-transform. Row n is n cycles in the signal's length.

    Attributes
    ----------
    length : int
        Samples in the signal.
    first, stop : int
        The first row, and one past the last.
    gamma : float
        The width of the window in time, in periods.
    """

    length: int
    first: int
    stop: int
    gamma: float = 1.0

    @classmethod
    def between(
        cls, low: float, high: float, length: int, sfreq: float, gamma: float = 1.0
    ) -> "Band":
        """Return the rows from `low` to `high` hertz, both included."""
        slack = 1e-9  # A row that lies on an edge must not be lost to rounding.
        first = math.ceil(low * length / sfreq - slack)
        last = min(math.floor(high * length / sfreq + slack), length // 2)
        return cls(length, first, max(first, last + 1), gamma)

    @property
    def rows(self) -> int:
        """The number of rows."""
        return self.stop - self.first

    @property
    def keeps_windows(self) -> bool:
        """Whether a device keeps the window tensor. For longer signals it outgrows the cache."""
        return self.length <= 4096


def _last_exponent(dtype: DTypeLike) -> float:
    # Weights beyond this are below rounding, and would slow the FFT down as denormals.
    return -math.log(float(np.finfo(np.dtype(dtype)).eps) / 2)  # type: ignore[type-var]


def reach_per_row(band: Band, dtype: DTypeLike) -> float:
    """Return how many bins row n's window extends to either side, over n."""
    return math.sqrt(_last_exponent(dtype) / 2) / (math.pi * band.gamma)


def reach(band: Band, dtype: DTypeLike) -> NDArray[np.int64]:
    """Return how many bins each row's window extends to either side, shaped ``(rows,)``."""
    rows = np.arange(band.first, band.stop)
    bins = np.minimum(reach_per_row(band, dtype) * rows, band.length // 2)
    return np.asarray(bins, np.int64)


def gaussians(band: Band, shifts: NDArray[Any], dtype: DTypeLike) -> NDArray[Any]:
    """Return each row's weight at signed distances from its centre, ``(rows, shifts)``."""
    rows = np.maximum(np.arange(band.first, band.stop), 1)[:, None]
    inside = np.abs(shifts) <= reach(band, dtype)[:, None]
    weights = np.zeros(inside.shape, dtype)
    np.exp(-2 * (math.pi * band.gamma * shifts / rows) ** 2, out=weights, where=inside)
    return weights


def window_tensor(band: Band, dtype: DTypeLike) -> NDArray[Any]:
    """Return the windows in FFT order, shaped ``(rows, length)``."""
    bins = np.arange(band.length)
    return gaussians(band, np.minimum(bins, band.length - bins), dtype)


def spline_taps(factor: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return ``(4, factor)`` polyphase taps of the cubic B-spline.

    Row k weighs coefficient ``n + k - 1`` for the samples from ``n * factor`` on. A factor of 1
    leaves the signal as it is.
    """
    if factor == 1:
        return repeat_taps(1, dtype)
    phase = (np.arange(factor) + 0.5) / factor
    outer = phase**3 / 6
    inner = (4 - 6 * phase**2 + 3 * phase**3) / 6
    return np.array([outer[::-1], inner, inner[::-1], outer], dtype)


def carrier_taps(cycles: tuple[float, ...], factor: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return ``(2 * carriers, 4, factor)``: `spline_taps` times each cosine, then minus each sine.

    A carrier has so many `cycles` in a sample, and a phase of zero at the coefficient's own place.
    """
    from_knot = np.arange(factor) - factor * np.arange(-1, 3)[:, None]
    phases = 2 * np.pi * np.array(cycles)[:, None, None] * from_knot
    return np.asarray(
        np.concatenate([np.cos(phases), -np.sin(phases)]) * spline_taps(factor, float), dtype
    )


def linear_taps(factor: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return polyphase taps that draw straight lines between the centres of blocks."""
    offset = (np.arange(factor) + 0.5) / factor - 0.5
    return np.array([(-offset).clip(0), 1 - abs(offset), offset.clip(0), 0 * offset], dtype)


def repeat_taps(factor: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return polyphase taps that repeat each value `factor` times."""
    return np.outer([0, 1, 0, 0], np.ones(factor)).astype(dtype)


def decimated_length(samples: int, factor: int) -> int:
    """Return the length after decimation: one value at each edge of a block of `factor` samples."""
    return samples if factor == 1 else -(-samples // factor) + 1


def decimation_taps(factor: int) -> tuple[float, ...]:
    """Return the cubic B-spline over ``4 * factor`` samples. It sums to `factor`."""
    return tuple(spline_taps(factor, float)[::-1].ravel().tolist())


def decimation_gains(samples: int, factor: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return one over the sum of the taps that fall on the signal, for each decimated value."""
    sums = np.cumsum([0, *decimation_taps(factor)])
    starts = (np.arange(decimated_length(samples, factor)) - 2) * factor
    first = (0 - starts).clip(0, 4 * factor)
    stop = (samples - starts).clip(0, 4 * factor)
    return np.asarray(1 / (sums[stop] - sums[first]), dtype)


@functools.lru_cache(maxsize=256)
def gaussian_taps(deviation: float) -> tuple[float, ...]:
    """Return a Gaussian of about unit area, lowered to reach zero at four deviations."""
    lags = np.arange(-int(4 * deviation), int(4 * deviation) + 1) / deviation
    bell = (np.exp(-0.5 * lags**2) - np.exp(-8)) / (deviation * np.sqrt(2 * np.pi))
    return tuple(bell.tolist())


@functools.lru_cache(maxsize=64)
def band_pass_taps(rate: float, narrow: float, wide: float, gain: float = 1) -> tuple[float, ...]:
    """Return the difference of two Gaussians, whose deviations are in seconds."""
    reach = math.ceil(2.2 * wide * rate)
    seconds = np.arange(-reach, reach + 1) / rate
    bells = np.exp(-0.5 * (seconds / [[narrow], [wide]]) ** 2)
    bells /= bells.sum(axis=1, keepdims=True)
    return tuple((gain * (bells[0] - bells[1])).tolist())


def toeplitz(taps: tuple[float, ...], length: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return ``(length, length)``: a centred filter with zeros beyond the ends, as a matrix."""
    lags = np.subtract.outer(np.arange(length), np.arange(length)) + len(taps) // 2
    return np.asarray(np.pad(taps, 1)[(lags + 1).clip(0, len(taps) + 1)], dtype)


def mirrored(length: int, before: int, after: int, dtype: DTypeLike) -> NDArray[np.int64]:
    """Return the indices that extend a signal by mirroring its ends."""
    return np.pad(np.arange(length, dtype=np.int64), (before, after), mode="symmetric")


def quick_length(least: int) -> int:
    """Return ``scipy.fft.next_fast_len(least, real=True)``, as SciPy is slow to import."""
    odd = (
        3**a * 5**b for a in range(least.bit_length()) for b in range(least.bit_length() // 2 + 1)
    )
    return int(min(factor << (-(-least // factor) - 1).bit_length() for factor in odd))


@functools.lru_cache(maxsize=256)
def bank_sizes(design: Design, arguments: tuple[Hashable, ...], samples: int) -> tuple[int, int]:
    """Return the filters' reach, and a quick FFT length that holds it at both ends."""
    reach = design(*arguments, np.dtype(float)).shape[1] // 2
    return reach, quick_length(samples + 2 * reach)


def bank_gains(
    design: Design, arguments: tuple[Hashable, ...], size: int, dtype: DTypeLike
) -> NDArray[Any]:
    """Return the filters' real gains, ``(filters, size // 2 + 1)``."""
    taps = design(*arguments, np.dtype(float))
    centred = np.roll(np.pad(taps, ((0, 0), (0, size - taps.shape[1]))), -(taps.shape[1] // 2), 1)
    return np.asarray(np.fft.rfft(centred).real, dtype)
