"""Mains removal for a stream. It reads only the past, and so adds no delay."""

import numpy as np

from gpuclean.backends.windows import carrier_taps
from gpuclean.dsp.causal_filters import Differences, Floats
from gpuclean.dsp.mains_lines import Line

_KNOT_RATE = 8.0  # Hertz.
_LEVEL_GAIN = 0.25  # How much of each new knot goes into an amplitude.
_SLOPE_GAIN = 0.025  # How much goes into the amplitude's slope.
_TURN_GAIN = 0.08  # How much goes into the frequency that the channels share.
_EVIDENCE_GAIN = 0.02
_LAG = 4
_SETTLING = 12  # Knots.
# The squared coherence that shows a line, in one channel and over all. Noise gives about 0.02.
_OWN_COHERENCE = 0.3
_POOLED_COHERENCE = 0.15
_FLANK = 9.0  # Hertz from a line, at which the EEG's own power is measured.
_SLIP_GAIN = 0.03
# Hum slips if what was not predicted of it exceeds this share of its power, and the flanks' too.
_SLIPPING = 0.08
_OVER_THE_FLANKS = 4.0
_NOTCH_WIDTHS = 6.0, 24.0  # Hertz, for hum that slips now and then, and all the time.


def _complex_taps(cycles: Floats, factor: int) -> Floats:
    """Return ``(carriers, 4, factor)``. See `carrier_taps`."""
    real, imaginary = np.split(carrier_taps(tuple(cycles), factor, float), 2)
    return np.asarray(real + 1j * imaginary)


def _demodulator(cycles: Floats, factor: int) -> Floats:
    """Return ``(4 * factor, carriers)``, which gives amplitudes from four blocks of differences."""
    gains = 2 / factor / (1 - np.exp(-2j * np.pi * cycles))
    return np.asarray(_complex_taps(cycles, factor)[:, ::-1].reshape(len(cycles), -1).T * gains)


class _Notch:
    """Gives what lies in a band about a line, from a stream's differences."""

    def __init__(self, cycles: float, rows: int) -> None:
        from scipy import signal

        self._filter = signal.lfilter
        self._cosine = np.cos(2 * np.pi * cycles)
        self._state = np.zeros((rows, 2))
        self._last = np.zeros((rows, 1))
        self.width = 0.0  # In cycles for each sample.

    def __call__(self, steps: Floats) -> tuple[Floats, Floats]:
        """Return the band, and the band's own differences."""
        gain = 1 / (1 + np.tan(np.pi * self.width))
        poles = 1, -2 * gain * self._cosine, 2 * gain - 1
        band, self._state = self._filter((1 - gain, 1 - gain, 0), poles, steps, zi=self._state)
        band_steps = np.diff(band, prepend=self._last)
        self._last = band[:, -1:]
        return band, band_steps


class Hum:
    """Predicts each line's amplitude from its past, and subtracts the result.

    As offline, amplitudes are demodulated from differences at knots, the channels share each line's
    frequency, and a line is taken only where it holds its phase.

    Where samples are dropped unseen, the phase slips and cannot be predicted. A notch takes over.

    Attributes
    ----------
    slipping : float or None
        The frequency in hertz of a line that a notch is now taking.
    """

    def __init__(self, lines: tuple[Line, ...], sfreq: float, rows: int, together: bool) -> None:
        self._factor = round(sfreq / _KNOT_RATE)
        cycles = np.array([line.frequency / sfreq for line in lines])
        doubled = 0.5 - cycles < 1 / sfreq
        at_lines = _demodulator(cycles, self._factor) / (1 + doubled)
        taps = _complex_taps(cycles, self._factor)
        self._synthesis = taps.conj().transpose(1, 0, 2).reshape(-1, self._factor)
        flanks = np.abs(np.concatenate([cycles - _FLANK / sfreq, cycles + _FLANK / sfreq]))
        # Beyond the Nyquist frequency a flank would fold back on its line.
        flanks = np.where(flanks > 0.5, np.tile(flanks[: len(lines)], 2), flanks)
        at_flanks = _demodulator(flanks, self._factor)
        self._analysis = np.ascontiguousarray(np.hstack([at_lines, at_flanks])).view(float)
        self._lines = lines
        self._sfreq = sfreq
        self._notches = [_Notch(each, rows) for each in cycles]
        #: The mean power of each line, of its flanks, and of what was not predicted of it.
        self._powers = np.zeros((3, rows, len(lines)))
        self._slips: Floats = np.zeros((rows, len(lines)), bool)
        self._notched: list[int] = []
        self.slipping: float | None = None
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
        self._wave = np.zeros((rows, 1 + self._factor))  # With the sample before the block.
        self._size = np.zeros((rows, 1))
        self._count = 0

    def _pooled(self, values: Floats) -> Floats:
        return values.mean(axis=0) if self._together else values

    def _follow(self) -> None:
        """Take in the knot whose four blocks are complete, and predict the one four later."""
        self._count += 1
        energy = np.vecdot(self._steps, self._steps)[:, None]
        moves = self._steps[:, -self._factor :].any(axis=1, keepdims=True)
        trust = (
            np.minimum(1, (8 * self._size + 1e-300) / (energy + 1e-300)) if self._count > 4 else 1
        )
        # The usual size grows slowly, so a burst of a few seconds is never trusted.
        most = 2 * self._size if self._count > 4 else np.inf
        self._size += (np.minimum(energy, most) - self._size) * (0.15 if self._count > 4 else 0.5)
        self._size = np.where(self._size > 0, self._size, energy)
        measured = (self._steps @ self._analysis).view(complex) * trust
        found = measured[:, : len(self._lines)]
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
        self._slope = self._slope * turn + _SLOPE_GAIN * error * (self._count > _SETTLING)

        chance = 1 + 40 / self._count  # Early on, noise is more coherent.
        pooled = (2 * self._pooled(coherence) / (_POOLED_COHERENCE * chance) - 2).clip(0, 1)
        present = (pooled + (2 * coherence / (_OWN_COHERENCE * chance) - 2).clip(0)).clip(0, 1)
        present *= np.where(np.less(self._fundamentals, 0), 1, pooled[..., self._fundamentals])
        self._watch_for_slips(measured, error, coherence)
        present = present * ~self._slips
        droop = np.sinc(np.angle(turn / self._nominal) / (2 * np.pi)) ** 8
        predicted = (self._level + 4 * self._slope) * (turn**4 / droop) * present
        self._knots = np.concatenate([self._knots[:, len(self._nominal) :], predicted], axis=1)
        self._wave[:, 0] = self._wave[:, -1]
        self._wave[:, 1:] = (self._knots @ self._synthesis).real * moves

    def _watch_for_slips(self, measured: Floats, error: Floats, coherence: Floats) -> None:
        if self._count <= _SETTLING:
            return
        line, below, above = np.split(measured.real**2 + measured.imag**2, 3, axis=1)
        latest = np.array([line, np.maximum(below, above), error.real**2 + error.imag**2])
        self._powers += (latest - self._powers) * _SLIP_GAIN
        line, flanks, missed = self._powers
        excess = missed / (np.maximum(_SLIPPING * line, _OVER_THE_FLANKS * flanks) + 1e-300)
        if not self._notched and excess.max() < 1:
            return
        excess = np.median(excess, axis=0) if self._together else excess
        # Once it is on, a notch stays until the hum has long been steady.
        self._slips[:] = excess > np.where(self._slips, 0.3, 1)
        self._slips &= self._count > 3 * _SETTLING
        self._notched = np.flatnonzero(self._slips.any(axis=0)).tolist()
        self.slipping = self._lines[self._notched[0]].frequency if self._notched else None
        for number in self._notched:
            is_incoherent = np.median(coherence[self._slips[:, number], number]) < _POOLED_COHERENCE
            width = _NOTCH_WIDTHS[int(is_incoherent)] / self._sfreq
            self._notches[number].width = min(width, 0.1)

    def __call__(self, values: Floats) -> Floats:
        """Return the next ``(rows, samples)``."""
        steps, known = self._differences(values)
        result = values.copy()
        factor = self._factor
        done = 0
        while done < values.shape[1]:
            count = min(factor - self._filled, values.shape[1] - done)
            own = slice(done, done + count)
            place = slice(self._filled, self._filled + count)
            wave = self._wave[:, place.start : place.stop + 1]
            result[:, own] -= wave[:, 1:]
            changes = steps[:, own]
            if known is not None:  # The prediction stands in for what was lost.
                changes = np.where(known[:, own], changes, np.diff(wave))
            self._steps[:, 3 * factor :][:, place] = changes
            for number in self._notched:  # In series, or each would take some of the others' hum.
                band, band_steps = self._notches[number](changes)
                slips = self._slips[:, number, None]
                result[:, own] -= band * slips
                changes = changes - band_steps * slips
            done = done + count
            self._filled = (self._filled + count) % factor
            if not self._filled:
                self._follow()
                self._steps[:, : 3 * factor] = self._steps[:, factor:].copy()
        return result
