"""What a few full-rate samples of each piece show: loud channels, and fast activity that went."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.cleaning.pieces import Piece
from gpuclean.cleaning.recordings import Group
from gpuclean.cleaning.signs import NOISY
from gpuclean.support.medians import median

_LAG = 0.028  # Seconds. A second difference over it passes 9 to 27 Hz, where the eyes are faint.
_BEND = np.array([1.0, -2, 1])
_MOMENTS, _MOST_ITEMS = 48, 8


class Loudness:
    """Sums over the pieces of one group, for each of its stream's channels."""

    def __init__(self, group: Group) -> None:
        self._group, self._lock = group, threading.Lock()
        self._heard, self._loud, self._taken, self._given = np.zeros((4, len(group.stream.indices)))

    @np.errstate(invalid="ignore", over="ignore", divide="ignore")
    def add(self, piece: Piece) -> None:
        """Take a piece on the host, from any thread."""
        count, samples = len(self._group.picks), piece.stop - piece.start
        some, direct = np.s_[: _MOST_ITEMS * count], piece.artifact is None
        rows = piece.rows[some] % len(self._heard)
        given = np.asarray(piece.signal[some])
        other = np.asarray((piece.cleaned if direct else piece.artifact)[some])  # type: ignore[index]
        lag = max(1, round(_LAG * self._group.stream.sfreq))
        if samples < 8 * lag:
            return
        middles = lag + np.arange(_MOMENTS) * (samples - 2 * lag - 1) // (_MOMENTS - 1)
        places = middles + np.array([[-lag], [0], [lag]])
        before, taken = (_BEND @ x[:, places] for x in (given, other))
        sizes = abs(np.array([before, before - taken if direct else taken]))
        sizes[~np.isfinite(sizes)] = 0
        whole, gone = np.sort(sizes)[..., _MOMENTS // 2]
        with self._lock:
            np.add.at(
                self._taken, rows, samples * np.where(whole > 0, gone / whole, 0).clip(0, 1) ** 2
            )
            np.add.at(self._given, rows, samples * (whole > 0))
        if count >= 4 and self._group.channels and not len(piece.rows) % count:
            levels = piece.amplitudes(len(rows), self._group.stream.sfreq).reshape(-1, count)
            self._add_levels(rows[:count], median(levels, axis=0)[0], samples)

    def _add_levels(self, rows: NDArray[np.intp], levels: NDArray[Any], samples: int) -> None:
        if (heard := levels > 0).any():
            with self._lock:
                self._heard[rows] += samples * heard
                self._loud[rows] += samples * (levels > NOISY * median(levels[heard]))

    def noisy(self) -> NDArray[np.bool_]:
        """Return which picked channels were far the loudest for most of the time."""
        return np.asarray(self._loud > self._heard / 2)[self._group.picks]

    def fast_shares(self) -> NDArray[Any]:
        """Return the share of each picked channel's fast activity that goes at a usual moment."""
        return np.asarray(np.sqrt(self._taken / self._given.clip(1)))[self._group.picks]
