"""Reduces the channels of a result to a few figures for each eighth of a second."""

from dataclasses import dataclass

import numpy as np

from gpuclean.assessment import levels
from gpuclean.assessment.levels import SLOW_SAMPLES, Bands
from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, row_index, table

_SLOW_RATE = 56.0  # Hertz, at least.
_DRIFT = 0.3  # Seconds.
_TRIAL = 0.8  # Seconds over which power is averaged. An evoked response lasts about as long.
_BURST = 0.4  # The same for muscle.


def _unit(value: float, dtype: np.dtype[np.generic]) -> Array:
    return np.full((1, 1, 1), value, dtype)


@dataclass(frozen=True)
class Meter:
    """Measures signals at `sfreq` hertz.

    Attributes
    ----------
    sfreq : float
    mains : float or None
        The frequency of any hum, in hertz.
    amplitude : float
        That of usual EEG, in the data's unit. The figures are in units of its square.
    limit, impossible : float or None
        What a channel may span within a second, in the data's unit: at the full rate, and in the
        slow band.
    judged, needed : tuple of int
        The places of the channels whose size counts, and of those whose gaps do.
    """

    sfreq: float
    mains: float | None
    amplitude: float
    limit: float | None
    impossible: float | None
    judged: tuple[int, ...]
    needed: tuple[int, ...]

    @property
    def bands(self) -> Bands:
        """The bands and the windows."""
        return Bands(self.sfreq, _SLOW_RATE, _DRIFT, self.mains)

    @property
    def margin(self) -> int:
        """How many windows to each side a figure depends on."""
        drift = len(self.bands.drift_taps) // 2 // SLOW_SAMPLES
        return drift + self.bands.windows_in_a_second + 2

    def _averaged(self, backend: Backend, powers: Array, seconds: float) -> Array:
        count = 2 * round(seconds * self.sfreq / self.bands.window / 2 - 0.5) + 1
        return backend.correlate(powers, (1 / count,) * count) if count > 1 else powers

    def figures(self, backend: Backend, signals: Array, marked: Array | None) -> Array:
        """Return ``(len(Figure), items, windows)`` of ``(items, channels, samples)``."""
        xp = backend.xp
        bands = self.bands
        judged = row_index(np.array(self.judged), signals)
        signals, gaps = levels.without_gaps(backend, backend.detach(signals), bands.window, marked)
        unit = table(_unit, 1 / self.amplitude, like=signals)
        slow, (power, muscle) = levels.split(backend, signals, unit, bands)
        power = self._averaged(backend, power[:, judged], _TRIAL)
        # The upper quartile is deaf to one tense temple, and hears a clench.
        by_window = backend.sort(xp.permute_dims(muscle[:, judged], (0, 2, 1)))
        muscle = self._averaged(backend, by_window[..., 3 * (len(self.judged) - 1) // 4], _BURST)

        is_over = xp.zeros_like(muscle, dtype=xp.bool)
        has_gap = xp.zeros_like(is_over)
        reach = bands.windows_in_a_second
        if gaps is not None and self.needed:
            has_gap = xp.any(gaps[:, row_index(np.array(self.needed), signals)], axis=1)
        if self.limit:
            is_over |= levels.over_limit(
                backend, signals[:, judged], bands.window, reach, self.limit
            )
        if self.impossible:
            limit = self.impossible / self.amplitude
            is_over |= levels.over_limit(backend, slow[:, judged], SLOW_SAMPLES, reach, limit)
        flags = [xp.astype(flag, power.dtype) for flag in (has_gap, is_over)]
        powers = [xp.mean(power, axis=1), xp.max(power, axis=1), muscle * bands.has_muscle]
        return xp.astype(xp.stack(powers + flags), xp.float32)
