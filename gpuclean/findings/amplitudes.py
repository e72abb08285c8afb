"""What a few full-rate samples of each piece show: noisy channels, and removed fast activity."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.findings.piece import Piece
from gpuclean.findings.statistics import NOISY
from gpuclean.io.groups import Group
from gpuclean.support.medians import median

_LAG = 0.028  # Seconds. A second difference over it passes 9 to 27 Hz, where the eyes are faint.
_SECOND_DIFFERENCE = np.array([1.0, -2, 1])
_PLACES = 48
_MOST_ITEMS = 8


class Amplitudes:
    """Sums over the pieces of one group, for each of its stream's channels."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._lock = threading.Lock()
        self._varying, self._noisy, self._taken, self._given = np.zeros(
            (4, len(group.stream.indices))
        )

    @np.errstate(invalid="ignore", over="ignore", divide="ignore")
    def add(self, piece: Piece) -> None:
        """Take a piece on the host, from any thread."""
        count = len(self._group.picks)
        samples = piece.stop - piece.start
        some = np.s_[: _MOST_ITEMS * count]
        rows = piece.rows[some] % len(self._varying)
        lag = max(1, round(_LAG * self._group.stream.sfreq))
        if samples < 8 * lag:
            return
        middles = lag + np.arange(_PLACES) * (samples - 2 * lag - 1) // (_PLACES - 1)
        places = middles + np.array([[-lag], [0], [lag]])
        before = _SECOND_DIFFERENCE @ piece.signal[some, places]
        after = _SECOND_DIFFERENCE @ piece.cleaned[some, places]
        sizes = abs(np.array([before, before - after]))
        sizes[~np.isfinite(sizes)] = 0
        whole, gone = np.sort(sizes)[..., _PLACES // 2]
        with self._lock:
            np.add.at(
                self._taken, rows, samples * np.where(whole > 0, gone / whole, 0).clip(0, 1) ** 2
            )
            np.add.at(self._given, rows, samples * (whole > 0))
        if count >= 4 and self._group.channels and not len(piece.rows) % count:
            levels = piece.typical_amplitudes(self._group.stream.sfreq, len(rows)).reshape(
                -1, count
            )
            self._add_levels(rows[:count], median(levels, axis=0)[0], samples)

    def _add_levels(self, rows: NDArray[np.intp], levels: NDArray[Any], samples: int) -> None:
        varying = levels > 0
        if varying.any():
            with self._lock:
                self._varying[rows] += samples * varying
                self._noisy[rows] += samples * (levels > NOISY * median(levels[varying]))

    def noisy(self) -> NDArray[np.bool_]:
        """Return which picked channels had by far the largest amplitude for most of the time."""
        return np.asarray(self._noisy > self._varying / 2)[self._group.picks]

    def fast_shares(self) -> NDArray[Any]:
        """Return the typical share of each picked channel's fast activity that is removed."""
        return np.asarray(np.sqrt(self._taken / self._given.clip(1)))[self._group.picks]
