"""A curve that shows what a step took from a recording."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Removal(NamedTuple):
    """A mean over the channels, `before` and `after` a step, at each point of an `axis`.

    For muscle, that is the power in units² per hertz against hertz. For the heart, it is the square
    of the mean beat against seconds from the beat.

    Attributes
    ----------
    axis, before, after : tuple of float
    seconds : float
        How much of the recording the curves stand for.
    beats, beats_by_ecg : int
        How many heartbeats were subtracted, and how many of those an ECG channel gave.
    """

    axis: tuple[float, ...]
    before: tuple[float, ...]
    after: tuple[float, ...]
    seconds: float
    beats: int = 0
    beats_by_ecg: int = 0

    @classmethod
    def of(cls, curves: NDArray[Any], seconds: float, *beats: int) -> "Removal":
        """Return the removal whose axis and two curves are the rows of ``(3, points)``."""
        axis, before, after = map(tuple, curves.tolist())
        return cls(axis, before, after, seconds, *beats)

    def joined(self, other: "Removal") -> "Removal":
        """Return the mean of both, by their seconds, on this one's axis."""
        seconds = self.seconds + other.seconds

        def mean(own: tuple[float, ...], others: tuple[float, ...]) -> tuple[float, ...]:
            aligned = np.interp(self.axis, other.axis, others)
            total = self.seconds * np.array(own) + other.seconds * aligned
            return tuple((total / seconds).tolist())

        return Removal(
            self.axis,
            mean(self.before, other.before),
            mean(self.after, other.after),
            seconds,
            self.beats + other.beats,
            self.beats_by_ecg + other.beats_by_ecg,
        )

    def stored(self) -> dict[str, Any]:
        """Return its fields for JSON, to four digits."""
        fields = self._asdict()
        for name in ("axis", "before", "after"):
            fields[name] = [float(f"{value:.4g}") for value in np.nan_to_num(fields[name])]
        return fields
