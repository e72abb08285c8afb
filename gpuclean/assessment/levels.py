"""What is measured in short windows of a signal, for the input's judge and for the result's."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, namespace
from gpuclean.backends.rowwise import rowwise
from gpuclean.backends.windows import gaussian_taps
from gpuclean.dsp.filters import has_gaps

#: No EEG spans so many microvolts within a second.
IMPOSSIBLE_MICROVOLTS = 1000.0
#: The samples of the slow band in each window.
SLOW_SAMPLES = 8

_FAST_RATE = 125.0  # Hertz, at least.
_MUSCLE = 24.0  # Hertz, above which activity counts as muscle.


@functools.cache
def _muscle_taps(rate: float, mains: float | None) -> tuple[float, ...]:
    """Return a high-pass that is deaf to alpha, spindles and the mains."""
    reach = math.ceil(rate / 12)
    lags = np.arange(-reach, reach + 1)
    slow = np.sinc(2 * min(_MUSCLE / rate, 0.45) * lags) * np.hamming(len(lags))
    notch = [-1, 2 * math.cos(2 * math.pi * mains / rate), -1] if mains else [1]
    return tuple(np.convolve((lags == 0) - slow / slow.sum(), notch).tolist())


def _gain(taps: tuple[float, ...], cycles: NDArray[Any]) -> NDArray[Any]:
    lags = np.arange(len(taps)) - len(taps) // 2
    return np.asarray(np.cos(2 * np.pi * np.outer(cycles, lags)) @ taps)


@dataclass(frozen=True)
class Bands:
    """Splits signals at `sfreq` hertz into a slow band and the muscles' band.

    Attributes
    ----------
    sfreq : float
    least_slow_rate : float
        The slow band is decimated to no less, in hertz.
    drift : float
        The deviation in seconds of the Gaussian whose output the slow band leaves out.
    mains : float or None
        The frequency in hertz of a hum that must not pass for muscle.
    """

    sfreq: float
    least_slow_rate: float
    drift: float
    mains: float | None

    @property
    def factors(self) -> tuple[int, int]:
        """The decimation to the muscles' band, and from there to the slow band."""
        first = max(1, int(self.sfreq / _FAST_RATE))
        return first, max(1, int(self.sfreq / first / self.least_slow_rate))

    @property
    def slow_rate(self) -> float:
        """In hertz."""
        return self.sfreq / math.prod(self.factors)

    @property
    def window(self) -> int:
        """The signal's samples in each window."""
        return math.prod(self.factors) * SLOW_SAMPLES

    @property
    def windows_in_a_second(self) -> int:
        """How many windows later a sample may lie, if it is a second later."""
        return math.ceil(self.sfreq / self.window)

    @property
    def has_muscle(self) -> bool:
        """Whether the rate is high enough to show muscle."""
        return self.sfreq > 2.4 * _MUSCLE

    @property
    def drift_taps(self) -> tuple[float, ...]:
        """The Gaussian, at the slow band's rate."""
        taps = np.array(gaussian_taps(self.drift * self.slow_rate))
        return tuple((taps / taps.sum()).tolist())

    @property
    def muscle_taps(self) -> tuple[float, ...]:
        """The high-pass, at the rate of the muscles' band."""
        return _muscle_taps(self.sfreq / self.factors[0], self.mains)

    def gains(self, hertz: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the gain of the slow band and of the muscles' band, at these frequencies."""
        fast_rate = self.sfreq / self.factors[0]
        to_fast, to_slow = (
            np.sinc(hertz / rate) ** 4 if factor > 1 else 1
            for rate, factor in zip((fast_rate, self.slow_rate), self.factors, strict=True)
        )
        slow = to_fast * to_slow * (1 - _gain(self.drift_taps, hertz / self.slow_rate))
        return slow, to_fast * _gain(self.muscle_taps, hertz / fast_rate)


@rowwise
def split(backend: Backend, signals: Array, unit: Array, bands: Bands) -> tuple[Array, Array]:
    """Return the slow band, and each window's power in it and in the muscles' band.

    The signals are finite, and are multiplied by `unit`.
    """
    first, second = bands.factors
    fast = backend.decimate(signals, first)[..., : -(-signals.shape[-1] // first)] * unit
    slow = backend.decimate(fast, second)[..., : -(-fast.shape[-1] // second)]
    slow = slow - backend.correlate(slow, bands.drift_taps)
    taps = bands.muscle_taps
    edge = min(len(taps) // 2 + 2, (fast.shape[-1] - 1) // 2)  # Mirrored hum is no sinusoid.
    inner = backend.correlate(fast, taps)[..., edge : fast.shape[-1] - edge]
    size = second * SLOW_SAMPLES
    muscle = backend.block_sums(backend.padded(inner * inner, edge, edge), size) / size
    power = backend.block_sums(slow * slow, SLOW_SAMPLES) / SLOW_SAMPLES
    return slow, backend.xp.stack([power, muscle])


def _in_windows(signals: Array, size: int) -> Array:
    """Return ``(..., windows, size)``. A last, short window is filled with its own last sample."""
    if spare := -signals.shape[-1] % size:
        xp = namespace(signals)
        filling = xp.broadcast_to(signals[..., -1:], (*signals.shape[:-1], spare))
        signals = xp.concat([signals, filling], axis=-1)
    return signals.reshape(*signals.shape[:-1], -1, size)


def without_gaps(
    backend: Backend, signals: Array, size: int, marked: Array | None
) -> tuple[Array, Array | None]:
    """Return finite signals, and which ``(..., windows)`` have a gap, if any may.

    The samples of the mask `marked` are bridged too, but are no gap.
    """
    xp = backend.xp
    if marked is None and not has_gaps(backend, signals):
        return signals, None
    is_missing = ~xp.isfinite(signals)
    if marked is not None:
        is_missing = is_missing & ~marked
        signals = xp.where(marked, math.nan, signals)
    gaps = xp.any(_in_windows(is_missing, size), axis=-1)
    return backend.fill_gaps(signals)[0], gaps


def flat_windows(signals: Array, size: int) -> Array:
    """Return which whole windows hold one value, as ``(..., windows)``."""
    xp = namespace(signals)
    windows = _in_windows(signals[..., : signals.shape[-1] // size * size], size)
    if xp is not np:
        return xp.max(windows, axis=-1) == xp.min(windows, axis=-1)
    is_flat = (windows[..., 0] == windows[..., -1]) & (windows[..., 0] == windows[..., size // 2])
    is_flat[is_flat] = np.ptp(windows[is_flat], axis=-1) == 0
    return is_flat


def over_limit(backend: Backend, signals: Array, size: int, reach: int, limit: float) -> Array:
    """Return which ``(items, windows)`` of finite ``(items, channels, samples)`` span too much.

    They are the shortest runs of up to ``reach + 1`` windows in which a channel exceeds the limit.
    """
    xp = backend.xp
    found = xp.zeros_like(signals[:, 0, ::size], dtype=xp.bool)
    if backend.is_host:
        is_wide = xp.max(signals, axis=(0, 2)) - xp.min(signals, axis=(0, 2)) > limit
        if not backend.possibly(is_wide):
            return found
        signals = signals[:, is_wide]
    windows = _in_windows(signals, size)
    highs = xp.max(windows, axis=-1)
    lows = xp.min(windows, axis=-1)
    count = highs.shape[-1]
    is_over = highs - lows > limit
    found |= xp.any(is_over, axis=1)
    for length in range(2, min(reach + 1, count) + 1):
        highs = xp.maximum(highs[..., :-1], highs[..., 1:])
        lows = xp.minimum(lows[..., :-1], lows[..., 1:])
        has_shorter = is_over[..., :-1] | is_over[..., 1:]
        is_over = highs - lows > limit
        starts = xp.any(is_over & ~has_shorter, axis=1)
        for lag in range(length):
            found[:, lag : lag + starts.shape[-1]] |= starts
    return found
