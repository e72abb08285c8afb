"""Resampling between any two rates, by a Kaiser-windowed sinc at each output's exact time."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, concatenate, precision, table, to_like
from gpuclean.backends.windows import mirrored
from gpuclean.dsp.filters import GAP_MARGIN, bridged, has_gaps

#: The share of the lower Nyquist frequency that is kept. From Nyquist up, the gain is below -80 dB.
PASSBAND = 0.85
_KAISER_BETA = 8.0
_HALF_WIDTH = 35  # The kernel's half width, in samples at the lower rate.
_TABLE_STEPS = 2**14  # Entries of the kernel's table for each sample at the lower rate.
_BLOCK_OUTPUTS = 48  # About so many outputs come from one matrix of weights.
_LONGEST_PERIOD = 256  # Outputs. If the phases repeat within so many, one matrix serves all blocks.
_MOST_WEIGHTS = 2**21  # The most that are made at once, if every block needs its own.


def _half_width(passband: float) -> int:
    """Return the kernel's half width, in samples at the lower rate."""
    return math.ceil(_HALF_WIDTH * (1 - PASSBAND) / (1 - passband) - 1e-9)


@functools.lru_cache(maxsize=4)
def _kernel(passband: float) -> NDArray[np.float64]:
    """Return one half of the kernel, and then a zero."""
    half_width = _half_width(passband)
    lags = np.arange(half_width * _TABLE_STEPS + 1) / _TABLE_STEPS
    window_lags = np.linspace(-half_width, half_width, 4097)
    window = np.interp(lags, window_lags, np.kaiser(len(window_lags), _KAISER_BETA))
    return np.append(np.sinc((1 + passband) / 2 * lags) * window, 0)


class _Blocks(NamedTuple):
    """Each block makes so many `outputs`, which lie `step` inputs apart, from so many `inputs`."""

    step: float
    passband: float
    outputs: int
    inputs: int


def _weights(phases: Any, blocks: _Blocks, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return ``(phases, outputs, inputs)``. A phase is the time of a block's first output."""
    times = np.reshape(phases, (-1, 1, 1)) + blocks.step * np.arange(blocks.outputs)[:, None]
    lags = abs(times - np.arange(blocks.inputs))
    places = np.rint(lags * (_TABLE_STEPS / max(1.0, blocks.step))).astype(np.intp)
    weights = _kernel(blocks.passband).take(places, mode="clip")
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True), dtype)


@dataclass(frozen=True)
class Resampler:
    """From `source` to `target` hertz. Sample 0 of both lies at the same time.

    If the signals hold nothing above `highest` hertz, a shorter kernel does as well.
    """

    source: float
    target: float
    highest: float = math.inf

    @property
    def _step(self) -> float:
        """The inputs from one output to the next."""
        return self.source / self.target

    @property
    def _passband(self) -> float:
        return min(PASSBAND, max(0.25, 2 * self.highest / min(self.source, self.target)))

    @property
    def reach(self) -> int:
        """How many inputs to each side the kernel covers."""
        if self.source == self.target:
            return 0
        return math.ceil(_half_width(self._passband) * max(1.0, self._step)) + 1

    @property
    def margin(self) -> int:
        """How many inputs to each side an output depends on, if some may not be finite."""
        return self.reach + GAP_MARGIN

    def first_after(self, sample: int) -> int:
        """Return the first output that is no earlier than this input."""
        return math.ceil(sample * self.target / self.source - 1e-6)

    def inputs_for(self, start: int, stop: int) -> tuple[int, int]:
        """Return the first input that the outputs ``start:stop`` need, and one past the last."""
        first = math.floor(start * self._step) - self.margin
        return first, math.ceil(stop * self._step) + self.margin

    def nearest_edges(self, start: int, stop: int) -> NDArray[np.intp]:
        """Return the first input whose nearest output is each of `start` to `stop`, inclusive."""
        return np.ceil((np.arange(start, stop + 1) - 0.5) * self._step - 1e-9).astype(np.intp)

    def apply(self, backend: Backend, signals: Array, first: int, start: int, stop: int) -> Array:
        """Return the outputs ``start:stop``, as ``(rows, stop - start)``.

        `signals` are ``(rows, samples)`` from input `first` on, and their ends are mirrored. An
        output is NaN where the nearest input is not finite.
        """
        if self.source == self.target:
            return signals[:, start - first : stop - first]
        if not has_gaps(backend, signals):
            return self._of_finite(backend, signals, first, start, stop)
        xp = backend.xp
        continuous, jumps = bridged(backend, signals[None])
        result = self._of_finite(backend, continuous[0], first, start, stop)
        nearest = np.rint(np.arange(start, stop) * self._step).astype(np.intp) - first
        places = to_like(nearest.clip(0, signals.shape[1] - 1), signals)
        return xp.where(xp.isfinite(signals[:, places]), result + jumps[0][:, places], math.nan)

    def _of_finite(
        self, backend: Backend, signals: Array, first: int, start: int, stop: int
    ) -> Array:
        step = self._step
        period = Fraction(step).limit_denominator(_LONGEST_PERIOD)
        is_periodic = abs(period - step) < 1e-13 * step
        outputs = _BLOCK_OUTPUTS
        if is_periodic:
            outputs = math.ceil(outputs / period.denominator) * period.denominator
        blocks = _Blocks(step, self._passband, outputs, math.ceil(outputs * step) + 2 * self.reach)
        earliest = start - start % outputs
        times = np.arange(earliest, stop, outputs) * step - first
        begins = np.floor(times + 1e-7).astype(np.intp) - self.reach
        phases = times - begins

        # An offset would cost precision. So would a wild sample, if it were taken for the offset.
        ends = signals[:, :1], signals[:, -1:]
        level = backend.xp.where(abs(ends[0]) < abs(ends[1]), *ends)
        before = max(0, -int(begins[0]))
        after = max(0, int(begins[-1]) + blocks.inputs - signals.shape[1])
        padded = _with_mirrored_ends(signals - level, before, after)
        windows = backend.xp.permute_dims(backend.sliding(padded, blocks.inputs, 1), (1, 2, 0))
        begins += before

        if is_periodic:
            weights = table(_weights, round(float(phases[0]), 6), blocks, like=signals)
            hop = round(outputs * step)
            chosen = windows[int(begins[0]) :: hop][: len(begins)]
            if isinstance(chosen, np.ndarray):  # BLAS can write each row where it belongs.
                by_row = np.empty((len(signals), len(begins), outputs), chosen.dtype)
                np.matmul(chosen.swapaxes(1, 2), weights[0].T, out=by_row.swapaxes(0, 1))
                by_row += level[:, None]
                return by_row.reshape(len(signals), -1)[:, start - earliest : stop - earliest]
            parts = [backend.mix(weights, chosen)]
        else:
            parts = []
            count = max(1, _MOST_WEIGHTS // (blocks.outputs * blocks.inputs))
            for block in range(0, len(begins), count):
                weights = _weights(phases[block : block + count], blocks, precision(signals))
                chosen = windows[to_like(begins[block : block + count], signals)]
                parts.append(backend.mix(to_like(weights, signals), chosen))
        by_sample = concatenate(parts, axis=0).reshape(-1, len(signals))
        return (by_sample[start - earliest : stop - earliest] + level.T).T


def _with_mirrored_ends(signals: Array, before: int, after: int) -> Array:
    if not before and not after:
        return signals
    samples = int(signals.shape[1])
    order = table(mirrored, samples, before, after, like=signals)
    parts = [signals[:, order[:before]], signals, signals[:, order[before + samples :]]]
    return concatenate(parts, axis=1)
