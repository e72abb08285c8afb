"""Resampling between any two rates, by a Kaiser-windowed sinc at each output's exact time."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

#: Of the lower Nyquist frequency. From that frequency up, the gain is below -80 dB.
PASSBAND = 0.85
_BETA, _HALF_WIDTH = 8.0, 35  # The latter in samples at the lower rate.
_TABLE_STEPS = 2**14  # Of the kernel, in each of those samples.
_BLOCK, _LONGEST_PERIOD, _MOST_WEIGHTS = 48, 256, 2**21


def _half_width(passband: float) -> int:
    """Return it in samples at the lower rate."""
    return math.ceil(_HALF_WIDTH * (1 - PASSBAND) / (1 - passband) - 1e-9)


@functools.lru_cache(maxsize=4)
def _kernel(passband: float) -> NDArray[np.float64]:
    """Return one half of it, and a zero."""
    lags = np.arange((half := _half_width(passband)) * _TABLE_STEPS + 1) / _TABLE_STEPS
    window = np.interp(lags, np.linspace(-half, half, 4097), np.kaiser(4097, _BETA))
    return np.append(np.sinc((1 + passband) / 2 * lags) * window, 0)


def _weights(
    phases: NDArray[Any], step: float, passband: float, outputs: int, span: int
) -> NDArray[np.float32]:
    """Return ``(phases, outputs, span)``, for outputs that lie `step` apart from each phase on."""
    lags = abs(phases[:, None, None] + step * np.arange(outputs)[:, None] - np.arange(span))
    places = np.rint(lags * (_TABLE_STEPS / max(1.0, step))).astype(np.intp)
    weights = _kernel(passband).take(places, mode="clip")
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True), np.float32)


@functools.lru_cache(maxsize=8)
def _periodic_weights(phase: float, *design: Any) -> NDArray[np.float32]:
    return _weights(np.array([phase]), *design)


@dataclass(frozen=True)
class Resampler:
    """From `source` to `target` hertz. Sample 0 of both lies at the same time.

    If the signals hold nothing above `highest` hertz, a shorter kernel does as well.
    """

    source: float
    target: float
    highest: float = math.inf

    @property
    def _passband(self) -> float:
        return min(PASSBAND, max(0.25, 2 * self.highest / min(self.source, self.target)))

    @property
    def reach(self) -> int:
        """How many samples to each side an output depends on."""
        if self.source == self.target:
            return 0
        return math.ceil(_half_width(self._passband) * max(1.0, self.source / self.target)) + 1

    def first_after(self, sample: int) -> int:
        """Return the first output that is no earlier than this input."""
        return math.ceil(sample * self.target / self.source - 1e-6)

    def apply(
        self, signals: NDArray[Any], first: int, start: int, stop: int
    ) -> NDArray[np.float32]:
        """Return the outputs ``start:stop``, as ``(samples, rows)``.

        `signals` are finite ``(rows, samples)`` from input `first` on. Their ends are mirrored.
        """
        if self.source == self.target or stop <= start:
            return np.asarray(signals[:, start - first : max(start, stop) - first].T, np.float32)
        step, reach = self.source / self.target, self.reach
        period = Fraction(step).limit_denominator(_LONGEST_PERIOD)
        periodic = abs(period - step) < 1e-13 * step
        size = -(-_BLOCK // period.denominator) * period.denominator if periodic else _BLOCK
        earliest = start - start % size
        times = np.arange(earliest, stop, size) * step - first
        begins, span = (
            np.floor(times + 1e-7).astype(np.intp) - reach,
            math.ceil(size * step) + 2 * reach,
        )
        before, level = max(0, -begins[0]), signals[:, :1]  # An offset would cost precision.
        values = np.subtract(signals, level, out=np.empty(signals.shape, np.float32))
        if (after := max(0, begins[-1] + span - signals.shape[1])) or before:
            values = np.pad(values, ((0, 0), (before, after)), "symmetric")
        windows, phases = (
            sliding_window_view(values, span, axis=1).transpose(1, 2, 0),
            times - begins,
        )
        out = np.empty((len(times), size, len(signals)), np.float32)
        design, many = (step, self._passband, size, span), max(1, _MOST_WEIGHTS // (size * span))
        if periodic:
            each = windows[begins[0] + before :: round(size * step)][: len(times)]
            np.matmul(_periodic_weights(round(phases[0], 6), *design), each, out=out)
        else:
            for some in (slice(at, at + many) for at in range(0, len(times), many)):
                each = windows[begins[some] + before]
                np.matmul(_weights(phases[some], *design), each, out=out[some])
        out += level.T
        return out.reshape(-1, len(signals))[start - earliest : stop - earliest]
