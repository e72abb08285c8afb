"""Scores a cleaning on a real recording, whose true signal is not known."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.benchmarking import planted
from gpuclean.benchmarking.blinks import Blinks
from gpuclean.benchmarking.denoisers import Cleaning, Signals
from gpuclean.benchmarking.peers import butterworth
from gpuclean.benchmarking.planted import Wave
from gpuclean.benchmarking.protocol import Row
from gpuclean.montage.channels import Channel

_QUIETEST = 0.3  # The share of the seconds that count as holding no artifact, at most.


def background(signals: NDArray[Any], sfreq: float) -> float:
    """Return the robust deviation from 1 to 30 Hz."""
    return float(1.48 * np.median(abs(butterworth(signals, sfreq, (1, min(30, 0.47 * sfreq))))))


class Untouched:
    """A `protocol.Case`: a recording with its own blinks, and waves that are planted in turn.

    Parameters
    ----------
    given : ndarray, shape (channels, samples)
    sfreq : float
    names : sequence of str, or None
    peaks : ndarray of int
        The samples of its blinks.
    waves : dict
        Each `Wave` to plant, as these channels see it.
    """

    def __init__(
        self,
        given: Signals,
        sfreq: float,
        names: Sequence[str] | None,
        peaks: NDArray[np.intp],
        waves: Mapping[str, Wave],
    ) -> None:
        self.given = given
        self.sfreq = sfreq
        self.names = names
        self.channels: Sequence[Channel] | None = None
        self.identity: Row = {}
        self.peaks = peaks
        self.blinks = Blinks(given, sfreq, peaks)
        self.waves = dict(waves)

    def labels(self) -> list[Row]:
        return [self.identity | {"blinks": len(self.peaks)}]

    def _pops(self) -> Wave:
        """Return pops in the channel where blinks are largest, which tempts a method most."""
        times = np.arange(self.given.shape[1]) / self.sfreq
        row = abs(self.blinks.mean).max(axis=1).argmax()
        after = (times - np.arange(7, times[-1] - 3, 25)[:, None]).clip(0)
        pops = (np.exp(-after / 0.2) - np.exp(-after / 0.03)).sum(axis=0)
        size = 20 * background(self.given[row], self.sfreq) / pops.max()
        return Wave(size * (np.arange(len(self.given)) == row), pops)

    def _field_in(self, change: Signals, wave: Wave) -> NDArray[Any]:
        """Return the scalp map with which a time course appears, from 0.5 to 20 Hz."""
        band = 0.5, min(20, 0.47 * self.sfreq)
        course = butterworth(wave.course, self.sfreq, band)
        return np.asarray(change @ butterworth(course, self.sfreq, band) / (course @ course))

    def survived(self, kind: str, change: Signals) -> float:
        """Return the share of one of the `waves` in the change that it made to the result."""
        wave = self.waves[kind]
        if kind in planted.SIGNS:  # A spike is more than its slow part.
            return planted.survival(change, wave.signals)
        return planted.survival(self._field_in(change, wave), wave.field)

    def harm(self, cleaned: Signals) -> float:
        """Return the relative change below 30 Hz, in the quietest seconds away from blinks."""
        import scipy.signal

        size = round(self.sfreq)
        count = self.given.shape[1] // size

        def powers(signals: Signals) -> NDArray[Any]:
            # A high-pass would spread each blink over these seconds, so each loses its own trend.
            passed = butterworth(signals, self.sfreq, min(30, 0.47 * self.sfreq), "low")
            seconds = scipy.signal.detrend(passed[:, : count * size].reshape(-1, count, size))
            return np.asarray(np.mean(seconds**2, axis=2))

        given = powers(self.given)
        loudness = given.sum(axis=0)
        is_near = np.isin(np.arange(count), (self.peaks[:, None] + [-size / 2, size / 2]) // size)
        most = max(1, min(int(_QUIETEST * count), count - is_near.sum()))
        quiet = np.lexsort((loudness, is_near, loudness == 0))[:most]
        return float(np.sqrt(powers(cleaned - self.given)[:, quiet].sum() / given[:, quiet].sum()))

    def score(self, cleaning: Cleaning) -> list[Row]:
        cleaned = cleaning(self.given, self.sfreq, self.names)

        def change_by(wave: Wave) -> Signals:
            return cleaning(self.given + wave.signals, self.sfreq, self.names) - cleaned

        figures = {"harm": self.harm(cleaned)}
        for kind, wave in self.waves.items():
            figures[kind] = self.survived(kind, change_by(wave))
        if signs := [figures[kind] for kind in planted.SIGNS if kind in figures]:
            figures["worst_sign"] = min(signs)
        if self.blinks.are_plain:
            figures["blink_left"] = self.blinks.share_left(cleaned)
        if self.blinks.are_plain and "p3" in self.waves:
            pops = self._pops()
            spread = self._field_in(change_by(pops), pops)[pops.field == 0]
            figures["copied"] = float(abs(spread).max(initial=0) / pops.field.max())
        return [figures]
