"""Finds a table's sampling rate and its pauses from a column of times."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

#: Matches the names of such columns.
TIME = re.compile(
    r"time|^\W*(?:t|s|secs?|seconds?|ms|msec|milliseconds?|date)\W*(?:m?s\W*)?$", re.I
)

# These rates in hertz are under 1000 times apart, so only one unit of time gives a rate between.
_LOWEST_RATE = 32.0
_HIGHEST_RATE = 20_000.0
_UNITS = (1.0, 1e3, 1e6, 1e9)  # Each in a second.
_UNIX = (6e8, 4e9)  # The seconds of any likely date.
_SHORTEST_PAUSE = 0.5  # Seconds.


class Clock(NamedTuple):
    """A rate in hertz, and the step of the column beyond which the recording had paused."""

    rate: float
    longest_step: float


def unix_unit(times: NDArray[Any]) -> float | None:
    """Return how many of a column's units make a second, if it holds Unix times."""
    finite = times[np.isfinite(times)]
    middle = np.median(finite) if len(finite) else 0
    return next((unit for unit in _UNITS if _UNIX[0] < middle / unit < _UNIX[1]), None)


def read_clock(times: NDArray[Any], in_seconds: bool) -> Clock | None:
    """Return what a column of seconds, or of thousandths, millionths or billionths, says."""
    known = np.flatnonzero(abs(times) < 1e20)
    gaps = np.diff(times[known])
    steps = gaps / np.diff(known)
    if not (steps > 0).any() or np.mean(steps < 0) > 0.3:
        return None
    # Clocks are rounded, and stamp packets of samples at once. Only true pauses are left out.
    usual = np.median(steps[steps > 0])
    regular = np.mean(abs(steps / usual - 1) < 0.5) > 0.97
    longest = 20 * usual if regular else max(20 * usual, 3 * np.quantile(steps, 0.997))
    counted = abs(steps) <= longest
    period = gaps[counted].sum() / np.diff(known)[counted].sum()
    if not period > 0:
        return None
    unit = unix_unit(times) or (1.0 if in_seconds else None)
    plausible = (u for u in _UNITS if _LOWEST_RATE * 0.99 <= u / period <= _HIGHEST_RATE)
    unit = unit or next(plausible, None)
    if unit is None or not 1e-3 < unit / period <= _HIGHEST_RATE:
        return None
    rate = unit / period
    # A packet's stamp is off by up to the packet's length, which limits what the clock can tell.
    slack = max(5e-4, 0 if regular else abs(steps[counted]).max() / period / len(known))
    rate = round(rate) if abs(rate - round(rate)) < slack * rate else rate
    return Clock(float(rate), max(longest, _SHORTEST_PAUSE * unit))
