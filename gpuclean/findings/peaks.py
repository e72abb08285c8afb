"""Finds the large waves in a block of the input. Lengths are in samples at about 20 Hz."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.support.medians import median

Floats = NDArray[Any]

#: A waveform has so many samples to each side of its peak.
AROUND = 14
_LEAST_HEIGHT = 3.5  # The least height of any peak, in robust deviations of its channel.
_BLINK_HEIGHT = 4.5  # The least height of a plain blink.
_APART = 6
_WIDEST = 8  # The most samples that a blink has above half its height.
_DEEPEST = 0.8  # A blink's deepest undershoot, over its height.


class Peaks(NamedTuple):
    """Large waves in the input. Each array has a row for each.

    Attributes
    ----------
    item, sample
    height
        In robust deviations of the channel in which it is largest.
    before, after, scores : shape (peaks, channels)
        The band-passed input and result at the peak, and the first in those deviations.
    waveform : shape (peaks, 2 * AROUND + 1)
        Of that channel, scaled to one at the peak.
    unrest
        The mean height a little before and after it, which is large during movement.
    """

    item: NDArray[np.intp]
    sample: NDArray[np.intp]
    height: Floats
    before: Floats
    after: Floats
    scores: Floats
    waveform: Floats
    unrest: Floats

    def some(self, rows: Any) -> "Peaks":
        """Return these of the peaks."""
        return Peaks._make(part[rows] for part in self)

    def blink_like(self) -> NDArray[np.bool_]:
        """Return which peaks are high, brief and one-sided."""
        brief = (self.waveform > 0.5).sum(axis=1) <= _WIDEST
        found = (self.height > _BLINK_HEIGHT) & brief & (self.waveform > -_DEEPEST).all(axis=1)
        if self.scores.shape[1] >= 8:  # A wave in one channel alone is its electrode's.
            found &= np.partition(abs(self.scores), -2, axis=1)[:, -2] > 0.3 * self.height
        return np.asarray(found)


def find_peaks(raw: Floats, before: Floats, after: Floats, gains: Floats) -> Peaks:
    """Search band-passed ``(items, channels, samples)``. `gains` give robust deviations."""
    heights = (abs(before) * gains).max(axis=1)
    last = heights.shape[1] - 1
    padded = np.pad(heights, ((0, 0), (1, 1)))
    item, sample = np.nonzero(
        heights > np.maximum(padded[:, :-2], padded[:, 2:]).clip(_LEAST_HEIGHT)
    )
    around = (sample[:, None] + np.arange(-AROUND, AROUND + 1)).clip(0, last)
    nearby = heights[item[:, None], around]
    tops = nearby[:, AROUND - _APART : AROUND + _APART + 1].max(axis=1) <= nearby[:, AROUND]
    item = item[tops]
    sample = sample[tops]
    around = around[tops]
    nearby = nearby[tops]
    pattern = before[item, :, sample]
    scores = pattern * np.broadcast_to(gains[..., 0], before.shape[:2])[item]
    lead = abs(scores).argmax(axis=1)
    waves = raw[item[:, None], lead[:, None], around]
    waves = (waves - median(waves)) * np.sign(pattern[np.arange(len(lead)), lead, None])
    waves = np.nan_to_num(waves / abs(waves[:, AROUND - 1 : AROUND + 2]).max(axis=1, keepdims=True))
    unrest = (nearby[:, :_APART] + nearby[:, -_APART:]).mean(axis=1) / 2
    rest = after[item, :, sample]
    return Peaks(item, sample, nearby[:, AROUND], pattern, rest, scores, waves.clip(-3, 3), unrest)
