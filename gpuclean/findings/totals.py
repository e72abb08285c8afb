"""Sums up what was removed from a file, piece by piece, from about 10 values a second."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.findings.events import Event, EventFinder
from gpuclean.findings.piece import Piece
from gpuclean.io.groups import Group

_EVERY = 3  # Of the values from which events are found, one in so many is counted.
_LARGEST = 1e100  # Larger values are not counted, since their squares must be finite too.


@np.errstate(invalid="ignore", over="ignore")
def _powers(given: NDArray[Any], taken: NDArray[Any]) -> NDArray[np.float64]:
    """Return ``(2, rows)``: the energy about the mean, before and after."""
    both = np.empty((2, *given.shape))
    both[0] = given
    np.subtract(both[0], taken, out=both[1])
    both -= both.mean(axis=-1, keepdims=True)
    return np.asarray(np.vecdot(both, both))


def _hits(mask: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Count along rows in which few places hold."""
    return np.bincount(np.flatnonzero(mask) // max(1, mask.shape[1]), minlength=len(mask))


class Totals:
    """Statistics of one group's channels."""

    def __init__(self, group: Group) -> None:
        self.stream = group.stream
        self.picks = group.picks
        count = len(group.stream.indices)
        self._lock = threading.Lock()
        self._finders: dict[int, EventFinder] = {}
        self._before, self._after, self._counts, self._flat = np.zeros((4, count))
        self._extremes = np.full((2, count), -np.inf)
        self._at_extremes = np.zeros((2, count))

    @np.errstate(invalid="ignore", over="ignore")
    def add(self, piece: Piece) -> None:
        """Take a piece on the host, from any thread."""
        amplitudes = piece.typical_amplitudes(self.stream.sfreq, len(piece.rows))
        items, channels = np.divmod(piece.rows, len(self.stream.indices))
        firsts = np.flatnonzero(np.diff(items, prepend=-1)).tolist()
        with self._lock:
            for rows in map(slice, firsts, [*firsts[1:], len(items)]):
                item = int(items[rows.start])
                if item not in self._finders:
                    self._finders[item] = EventFinder(self.stream.samples, self.stream.sfreq)
                finder = self._finders[item]
                samples = finder.samples_from(piece.start)
                given = piece.signal[rows, samples].copy()
                removed = given - piece.cleaned[rows, samples]
                finder.add(piece.start, removed, amplitudes[rows])
                first_value = (piece.start + samples.start) // finder.step
                counted = slice(-first_value % _EVERY, None, _EVERY)
                if given[:, counted].size:
                    self._count(channels[rows], given[:, counted].copy(), removed[:, counted])

    def _count(self, channels: NDArray[np.intp], given: NDArray[Any], taken: NDArray[Any]) -> None:
        powers = _powers(given, taken)
        if not (powers < _LARGEST**2).all():
            finite = np.maximum(abs(given), abs(taken), dtype=float) < _LARGEST
            means = np.where(finite, given, 0).sum(axis=1, dtype=float) / finite.sum(axis=1).clip(1)
            given = np.where(finite, given, means[:, None])
            taken = np.where(finite, taken, 0)
            powers = _powers(given, taken)
        self._before[channels] += powers[0]
        self._after[channels] += powers[1]
        self._counts[channels] += given.shape[1]
        same = given[:, 1:] == given[:, :-1]
        self._flat[channels] += _hits(same[:, 2:] & same[:, 1:-1] & same[:, :-2])
        for side, (sign, peaks) in enumerate(((1, given.max(axis=1)), (-1, given.min(axis=1)))):
            known = self._extremes[side, channels]
            reached = sign * peaks.astype(float)
            best = self._extremes[side, channels] = np.maximum(known, reached)
            hits = _hits(given == peaks[:, None]) * (reached == best) - (best > known)
            self._at_extremes[side, channels] *= best == known
            self._at_extremes[side, channels] += hits

    def events(self) -> list[Event]:
        """Return the artifacts of every item."""
        return [
            event for item, finder in sorted(self._finders.items()) for event in finder.events(item)
        ]

    def variances(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return each picked channel's variance before and after, about its local mean."""
        counts = self._counts[self.picks].clip(1)
        return self._before[self.picks] / counts, self._after[self.picks] / counts

    def flat(self) -> NDArray[np.bool_]:
        """Return which picked channels are flat for over a fifth of the time."""
        return np.asarray((self._flat > 0.2 * self._counts) | (self._before == 0))[self.picks]

    def saturated(self) -> NDArray[np.bool_]:
        """Return which picked channels sit at their highest or lowest value again and again."""
        often = self._at_extremes.max(axis=0) > np.maximum(4, 0.002 * self._counts)
        return np.asarray(often[self.picks] & ~self.flat())
