"""Filters and mains removal for a stream. They read only the past, and so add no delay."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.network import windows
from gpuclean.backends.windows import carrier_taps
from gpuclean.dsp.mains_lines import Line

Floats = NDArray[Any]

_KNOT_RATE = 8.0  # Hertz.
_LEVEL_GAIN = 0.25  # How much of each new knot goes into an amplitude.
_SLOPE_GAIN = 0.025  # How much goes into the amplitude's slope.
_TURN_GAIN = 0.08  # How much goes into the frequency that the channels share.
_EVIDENCE_GAIN = 0.02
_LAG = 4
# The squared coherence that shows a line, in one channel and over all. Noise gives about 0.02.
_OWN_COHERENCE = 0.3
_POOLED_COHERENCE = 0.15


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


class Hum:
    """Predicts each line's amplitude from its past, and subtracts the result.

    As offline, amplitudes are demodulated from differences at knots, the channels share each line's
    frequency, and a line is taken only where it holds its phase.
    """

    def __init__(self, lines: tuple[Line, ...], sfreq: float, rows: int, together: bool) -> None:
        self._factor = round(sfreq / _KNOT_RATE)
        cycles = np.array([line.frequency / sfreq for line in lines])
        real, imaginary = np.split(carrier_taps(tuple(cycles), self._factor, float), 2)
        taps = real + 1j * imaginary
        doubled = 0.5 - cycles < 1 / sfreq
        gains = 2 / self._factor / (1 - np.exp(-2j * np.pi * cycles)) / (1 + doubled)
        self._analysis = taps[:, ::-1].reshape(len(lines), -1).T * gains
        self._synthesis = taps.conj().transpose(1, 0, 2).reshape(-1, self._factor)
        self._nominal = np.exp(2j * np.pi * cycles * self._factor)
        self._fundamentals = [
            next(n for n, b in enumerate(lines) if b.frequency == a.mains) if a.aliased else -1
            for a in lines
        ]
        self._together = together
        self._differences = Differences()
        self._steps = np.zeros((rows, 4 * self._factor))
        self._filled = 0
        self._measured = np.zeros((_LAG, rows, len(lines)), complex)
        self._level, self._slope, self._turn, self._coherent, self._power = np.zeros(
            (5, rows, len(lines)), complex
        )
        self._knots = np.zeros((rows, 4 * len(lines)), complex)
        self._wave = np.zeros((rows, self._factor))
        self._size = np.zeros((rows, 1))
        self._count = 0

    def _pooled(self, values: Floats) -> Floats:
        return values.mean(axis=0) if self._together else values

    def _follow(self) -> None:
        """Take in the knot whose four blocks are complete, and predict the one four later."""
        self._count += 1
        energy = np.vecdot(self._steps, self._steps)[:, None]
        moves = self._steps[:, -self._factor :].any(axis=1)
        trust = (
            np.minimum(1, (8 * self._size + 1e-300) / (energy + 1e-300)) if self._count > 4 else 1
        )
        self._size += (
            np.minimum(energy, 8 * self._size if self._count > 4 else np.inf) - self._size
        ) * 0.2
        self._size = np.where(self._size > 0, self._size, energy)
        found = self._steps @ self._analysis * trust
        earlier = self._measured
        self._coherent += (found * earlier[0].conj() - self._coherent) * _EVIDENCE_GAIN
        self._power += ((abs(found) ** 2 + abs(earlier[0]) ** 2) / 2 - self._power) * _EVIDENCE_GAIN
        coherence = abs(self._coherent / (self._power + 1e-300)) ** 2
        precision = coherence / (self._power.real + 1e-300)
        self._turn += (found * earlier[-1].conj() * precision - self._turn) * _TURN_GAIN
        self._measured = np.concatenate([earlier[1:], found[None]])

        turn = self._pooled(self._turn) + 1e-6 * self._nominal
        turn = turn / abs(turn)
        expected = (self._level + self._slope) * turn
        error = found - expected * trust
        self._level = expected + max(_LEVEL_GAIN, 2 / (self._count + 1)) * error
        self._slope = self._slope * turn + _SLOPE_GAIN * error * (self._count > 12)

        chance = 1 + 40 / self._count  # Early on, noise is more coherent.
        pooled = (2 * self._pooled(coherence) / (_POOLED_COHERENCE * chance) - 2).clip(0, 1)
        present = (pooled + (2 * coherence / (_OWN_COHERENCE * chance) - 2).clip(0)).clip(0, 1)
        present *= np.where(np.less(self._fundamentals, 0), 1, pooled[..., self._fundamentals])
        droop = np.sinc(np.angle(turn / self._nominal) / (2 * np.pi)) ** 8
        predicted = (self._level + 4 * self._slope) * (turn**4 / droop) * present
        self._knots = np.concatenate([self._knots[:, len(self._nominal) :], predicted], axis=1)
        self._wave = (self._knots @ self._synthesis).real * np.reshape(moves, (-1, 1))

    def __call__(self, values: Floats) -> Floats:
        """Return the next ``(rows, samples)``."""
        steps = self._differences(values)[0]
        result = values.copy()
        factor = self._factor
        done = 0
        while done < values.shape[1]:
            count = min(factor - self._filled, values.shape[1] - done)
            own = slice(done, done + count)
            place = slice(self._filled, self._filled + count)
            result[:, own] -= self._wave[:, place]
            self._steps[:, 3 * factor :][:, place] = steps[:, own]
            done = done + count
            self._filled = (self._filled + count) % factor
            if not self._filled:
                self._follow()
                self._steps[:, : 3 * factor] = self._steps[:, factor:].copy()
        return result
