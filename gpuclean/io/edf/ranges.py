"""New physical ranges, for signals whose cleaned samples leave the old ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpuclean.io.edf.header import Signal

_FIELD_WIDTH = 8
_HEADROOM = 0.001


class Range(NamedTuple):
    """A header's two texts, and the `gain` and `offset` that they give in the signal's own unit."""

    lowest: str
    highest: str
    gain: float
    offset: float


def _field(value: float, outward: Callable[[float], int]) -> str | None:
    if not abs(value) < 10**_FIELD_WIDTH:
        return None
    for decimals in range(_FIELD_WIDTH - 2, -1, -1):
        text = f"{outward(value * 10**decimals) / 10**decimals:z.{decimals}f}"
        if len(text) <= _FIELD_WIDTH:
            return text
    return None


def range_holding(signal: Signal, low: float, high: float) -> Range | None:
    """Return a range that holds these values, or None if no header can state one."""
    spare = _HEADROOM * (high - low) or max(1.0, abs(high))
    lowest = _field(low - spare, math.floor)
    highest = _field(high + spare, math.ceil)
    if not (lowest and highest):
        return None
    least, most = signal.digital_range
    gain = (float(highest) - float(lowest)) / (most - least)
    return Range(lowest, highest, gain, float(lowest) - gain * least)


def range_about_zero(signal: Signal) -> Range | None:
    """Return a range of the same width for a signal that loses its offset, if it needs one."""
    least, most = signal.digital_range
    half_width = abs(signal.gain) * (most - least) / 2
    middle = signal.offset + signal.gain * (least + most) / 2
    return range_holding(signal, -half_width, half_width) if abs(middle) > half_width / 2 else None
