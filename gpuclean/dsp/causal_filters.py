"""Filters for a stream. They read only the past, and so add no delay."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.network import windows

Floats = NDArray[Any]

_CREEP = 1e-6  # The share by which a held value grows at each sample, so as not to count as flat.


class Differences:
    """First differences of a stream, which are zero beside a sample that is not finite."""

    def __init__(self) -> None:
        self._last: Floats | None = None

    def __call__(self, values: Floats) -> tuple[Floats, Floats | None]:
        """Return the differences, and a mask of those that are known, or None if all are."""
        joined = np.concatenate([values[:, :1] if self._last is None else self._last, values], 1)
        steps = joined[:, 1:] - joined[:, :-1]
        self._last = joined[:, -1:]
        if np.isfinite(steps.sum()):
            return steps, None
        known = np.isfinite(steps)
        return np.where(known, steps, 0), known


class ShortFilter:
    """Applies taps, the oldest first, to a stream that was zero before it began."""

    def __init__(self, taps: Floats, rows: int) -> None:
        self._taps = taps
        self._past = np.zeros((rows, len(taps) - 1))

    def __call__(self, values: Floats) -> Floats:
        """Return the next ``(rows, samples)``."""
        joined = np.concatenate([self._past, values], axis=1)
        self._past = joined[:, values.shape[1] :]
        return np.asarray(windows(joined, len(self._taps)) @ self._taps)


class Highpass:
    """A Butterworth filter of second order. It works on differences, so no offset or gap rings."""

    def __init__(self, sfreq: float, cutoff: float) -> None:
        from scipy import signal

        numerator, self._poles = signal.butter(2, cutoff, "highpass", fs=sfreq)
        self._zeros = numerator[0] * np.array([1, -1, 0])
        self._filter = signal.lfilter
        self._differences = Differences()
        self._state = np.zeros((1, 2))

    def __call__(self, values: Floats) -> Floats:
        """Return the next ``(rows, samples)``."""
        steps, known = self._differences(values)
        state = self._state * np.ones((len(values), 1))
        result, self._state = self._filter(self._zeros, self._poles, steps, zi=state)
        return result if known is None else np.where(np.isfinite(values), result, values)


def last_good(values: Floats, is_good: Floats, before: Floats) -> tuple[Floats, Floats]:
    """Return each row's latest good value at each sample, and that value's sample number from 1.

    Until a row has a good value, it has that of ``(rows, 1)`` `before`, whose number is 0.
    """
    numbers = np.maximum.accumulate(is_good * np.arange(1, values.shape[1] + 1), axis=1)
    return np.take_along_axis(np.concatenate([before, values], axis=1), numbers, 1), numbers


class GapHolder:
    """Holds a row's last value through a gap, for up to `longest` samples."""

    def __init__(self, rows: int, longest: int) -> None:
        self._longest = longest
        self._last = np.full((rows, 1), np.nan)
        self._missing_for = np.zeros((rows, 1), int)

    def __call__(self, values: Floats) -> Floats:
        """Return the next ``(rows, samples)``."""
        if np.isfinite(values.sum()):
            self._last = values[:, -1:]
            self._missing_for[:] = 0
            return values
        held, numbers = last_good(values, np.isfinite(values), self._last)
        ages = np.arange(1, values.shape[1] + 1) - numbers + self._missing_for * (numbers == 0)
        self._last = held[:, -1:]
        self._missing_for = ages[:, -1:]
        return np.where(ages > self._longest, np.nan, held * (1 + _CREEP * ages))
