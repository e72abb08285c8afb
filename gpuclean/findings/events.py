"""Finds the single artifacts in what a method removed, the same way for every method."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array, to_host
from gpuclean.findings.piece import typical_amplitude

_RATE = 32  # Hertz, of the trace in which events are found.
_PEAK = 4.0  # The height that an event must reach, in typical amplitudes of the cleaned signal.
_EDGE = 1.5  # The height at which it begins and ends.
_PAUSE = 0.2  # Seconds. A shorter one does not end an event.


class Event(NamedTuple):
    """One artifact. See `Events` for the fields."""

    onset: float
    duration: float
    size: float
    item: int


@dataclass(frozen=True, eq=False)
class Events:
    """A table of artifacts, which can also be indexed and iterated as `Event` tuples.

    Attributes
    ----------
    onset, duration : ndarray, shape (events,)
        In seconds, from the first sample of the signal or epoch.
    size : ndarray, shape (events,)
        The peak of what was removed from any channel, in the data's unit.
    item : ndarray of int, shape (events,)
        The flat index of the epoch or, for an array with no channel names, of the row.
    """

    onset: NDArray[np.float64]
    duration: NDArray[np.float64]
    size: NDArray[np.float64]
    item: NDArray[np.int64]
    #: For an MNE Raw with a date: that date, and the seconds from it to the first sample.
    _origin: tuple[Any, float] = field(default=(None, 0.0), repr=False)

    @classmethod
    def of(cls, events: list[Event]) -> "Events":
        """Return a list of events as a table."""
        onset, duration, size, item = np.array(events, float).reshape(-1, 4).T
        return cls(onset, duration, size, item.astype(np.int64))

    def __len__(self) -> int:
        return len(self.onset)

    def __getitem__(self, index: int | np.integer[Any]) -> Event:
        columns = self.onset, self.duration, self.size, self.item
        return Event(*(column[index].item() for column in columns))

    def __iter__(self) -> Iterator[Event]:
        return (self[index] for index in range(len(self)))

    def to_annotations(self, description: str = "ocular", item: int | None = None) -> Any:
        """Return the events as `mne.Annotations`, ready for ``raw.set_annotations``.

        Like those of MNE's own detectors, they can be added to the recording's annotations.

        Parameters
        ----------
        description : str
            MNE rejects epochs under annotations that start with ``"bad"``.
        item : int, optional
            Keep only the events of this epoch or row.
        """
        import mne

        kept = slice(None) if item is None else self.item == item
        date, first = self._origin
        return mne.Annotations(self.onset[kept] + first, self.duration[kept], description, date)


class EventFinder:
    """Collects one recording's artifact piece by piece, as a trace of 32 values a second."""

    def __init__(self, samples: int, sfreq: float) -> None:
        self.step = max(1, int(sfreq / _RATE))
        self._samples = samples
        self._sfreq = sfreq
        self._size = np.zeros(-(-samples // self.step), np.float32)
        self._prominence = np.zeros_like(self._size)

    def samples_from(self, start: int) -> slice:
        """Return which samples `add` wants, of a piece that begins at sample `start`."""
        return slice(-start % self.step, None, self.step)

    def add(self, start: int, artifact: NDArray[Any], amplitude: NDArray[Any]) -> None:
        """Take the `samples_from` a piece's artifact, and its channels' `typical_amplitude`."""
        size = np.abs(artifact, dtype=np.float32, casting="same_kind")
        if not size.size:
            return
        gains = np.divide(1, amplitude, out=np.zeros_like(amplitude), where=amplitude > 0)
        largest = np.fmax.reduce(size)
        with np.errstate(invalid="ignore"):
            prominence = np.fmax.reduce(np.multiply(size, gains.astype(np.float32), out=size))
        first = -(-start // self.step)
        for trace, values in ((self._size, largest), (self._prominence, prominence)):
            part = trace[first : first + size.shape[1]]
            np.fmax(part, values.clip(max=np.finfo(np.float32).max), out=part)

    def events(self, item: int = 0) -> list[Event]:
        """Return the events in all that was added."""
        period = self.step / self._sfreq
        # Judged against the largest within a second, a blink's slow tail is no event of its own.
        reach = round(1 / period)
        prominence = self._prominence
        nearby = _running_max(np.pad(prominence, reach), 2 * reach + 1)
        active = np.flatnonzero(prominence > np.maximum(_EDGE, 0.3 * nearby))
        if not len(active):
            return []
        peaks = prominence > np.maximum(_PEAK, 0.55 * nearby)
        firsts = np.flatnonzero(np.diff(active, prepend=-math.inf) > 1 + _PAUSE / period)
        lasts = np.append(firsts[1:], len(active)) - 1
        onsets = ((active[firsts] - 2) * period).clip(0)
        ends = ((active[lasts] + 2) * period).clip(max=(self._samples - 1) / self._sfreq)
        found = np.c_[onsets, ends - onsets, np.maximum.reduceat(self._size[active], firsts)]
        kept = found[np.logical_or.reduceat(peaks[active], firsts)].tolist()
        return [Event(onset, duration, size, item) for onset, duration, size in kept]


def _running_max(values: NDArray[Any], width: int) -> NDArray[Any]:
    """Return the largest of each `width` neighbours, by doubling the span that is covered."""
    covered = 1
    while covered < width:
        shift = min(covered, width - covered)
        values = np.maximum(values[shift:], values[:-shift])
        covered = covered + shift
    return values


def find_events(
    cleaned: Array, artifact: Array, sfreq: float, named: bool, origin: Any = (None, 0.0)
) -> Events:
    """Return the events of an array. Named channels share theirs; other rows have their own."""
    kept = np.atleast_2d(to_host(cleaned))
    removed = np.atleast_2d(to_host(artifact))
    if kept.size == 0:
        return Events.of([])
    shape = (-1, kept.shape[-2] if named else 1, kept.shape[-1])
    events = []
    block = math.ceil(60 * sfreq)
    for item, (rest, taken) in enumerate(
        zip(kept.reshape(shape), removed.reshape(shape), strict=True)
    ):
        finder = EventFinder(shape[-1], sfreq)
        blocks = max(1, shape[-1] // block)
        for index in range(blocks):
            part = slice(index * block, (index + 1) * block if index + 1 < blocks else None)
            sampled = taken[:, part][:, finder.samples_from(part.start)]
            finder.add(part.start, sampled, typical_amplitude(rest[:, part], sfreq))
        events += finder.events(item)
    return replace(Events.of(events), _origin=origin)
