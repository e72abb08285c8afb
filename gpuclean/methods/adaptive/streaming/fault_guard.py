"""Keeps one electrode's fault out of a stream's sources. See `gpuclean.methods.adaptive.faults`."""

import numpy as np

from gpuclean.backends.network import windows
from gpuclean.dsp.causal_filters import ShortFilter
from gpuclean.methods.adaptive import faults
from gpuclean.methods.adaptive.streaming.history import Floats
from gpuclean.support.medians import median

_SLOPE = np.array([-0.25, 0, 0, 0, 0.25])  # Tapered ends would show a fault a sample later.
_RECENT = 0.3 * 0.7 ** np.arange(8)[::-1]
_TYPICAL = 2.5  # Times a median. Slopes of a few samples vary more than the offline slow band.
_BEFORE = 10  # Samples from the start of a fault until it shows.
_LEAST_HOLD = 25  # Samples for which the guard holds after that.
_RETURNED = 4.0  # Times the typical slope of a difference.


class FaultGuard:
    """Follows a leave-out estimate from a fault's start until the source has come back to it."""

    def __init__(self, count: int) -> None:
        self._count = count
        rows = (1 + faults.GROUPS) * count
        self._past = np.zeros((rows, _BEFORE))
        self._recent = ShortFilter(_RECENT, 2 * rows - count)
        self._typical: Floats | None = None
        #: For each source at fault: the group, its difference before, and the samples yet to hold.
        self._held: dict[int, tuple[int, float, int]] = {}

    def __call__(self, signals: Floats) -> Floats:
        """Return ``(sources, samples)``, given the sources and then their leave-out estimates."""
        joined = np.concatenate([self._past, signals], axis=1)
        samples = signals.shape[1]
        self._past = joined[:, samples:]
        shape = (-1, self._count, samples)
        slopes = (windows(joined, len(_SLOPE))[:, -samples:] @ _SLOPE).reshape(shape)
        both = np.concatenate([slopes, slopes[1:] - slopes[0]]).reshape(-1, samples)
        recent = self._recent(both * both).reshape(shape)
        powers = recent[: len(slopes)]
        gaps = recent[len(slopes) :]
        if self._typical is None:
            self._typical = _TYPICAL * median(gaps + powers[0] / 4)
        found = faults.differs(gaps, self._typical, powers[0])
        if not (self._held or found.any()):
            return signals[: self._count]
        found &= powers[1:] <= powers.min(axis=0)  # The estimate without the fault is the smallest.
        levels = joined.reshape(-1, self._count, joined.shape[1])
        result = signals[: self._count].copy()
        differences = levels[0] - levels[1:]
        for source in {*self._held, *np.flatnonzero(found.any(axis=(0, 2))).tolist()}:
            tolerances = _RETURNED * np.sqrt(self._typical[:, source, 0])
            result[source] -= self._faults(
                source, found[:, source], differences[:, source], tolerances
            )
        return result

    def _faults(
        self, source: int, found: Floats, differences: Floats, tolerances: Floats
    ) -> Floats:
        """Return how much of a source is a fault. `differences` begin `_BEFORE` samples early."""
        sizes = np.zeros(found.shape[1])
        held = self._held.pop(source, None)
        groups = np.where(found.any(axis=0), found.argmax(axis=0), -1).tolist()
        for at, group in enumerate(groups):
            if group >= 0 and (held is None or held[0] == group):
                held = group, held[1] if held else differences[group, at], _LEAST_HOLD
            if held:
                sizes[at] = size = differences[held[0], at + _BEFORE] - held[1]
                returned = held[2] <= 0 and abs(size) < tolerances[held[0]]
                held = None if returned else (held[0], held[1], held[2] - 1)
        self._held |= {source: held} if held else {}
        return sizes
