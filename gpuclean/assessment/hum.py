"""Finds mains hum in a survey's spectra."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.assessment.survey import EEG_BAND, Survey
from gpuclean.dsp.mains_lines import USUAL, lines_of

#: How far the hum may lie from its nominal frequency and still be followed there, in hertz.
WANDER = 0.3

_RATE_ERROR = 0.05  # By so much a stated sampling rate may be wrong.
_COARSEST_STEP = 2.5  # Hertz between the bins of a spectrum.
_SURROUNDINGS = 4.0  # Hertz to each side.
_SMEAR = 3.0  # Hertz to each side, over which jumps of its phase spread a line.
# These are the least powers of a line, over that of its surroundings.
_AT_NOMINAL = 3.0
_ELSEWHERE = 10.0


class FoundHum(NamedTuple):
    """A line in the spectrum.

    Attributes
    ----------
    mains : float
        The nominal frequency of its fundamental, in hertz.
    frequency : float
        Where the line itself lies, in hertz.
    is_displaced : bool
        Whether it is a fundamental that lies well away from the nominal frequency.
    prominence : float
        Its power over that of its surroundings. This is a lower bound.
    sizes : ndarray, shape (channels,)
        Its amplitude in each channel, over that of the EEG.
    """

    mains: float
    frequency: float
    is_displaced: bool
    prominence: float
    sizes: NDArray[Any]

    @property
    def fundamental(self) -> float:
        """Where the fundamental lies, in hertz."""
        return self.frequency if self.is_displaced else self.mains


def _powers(survey: Survey, bins: Any) -> NDArray[Any]:
    return np.asarray(abs(survey.spectra[..., bins]).astype(float) ** 2 + 1e-30)


def _lower_bounds(survey: Survey, frequency: float) -> tuple[NDArray[Any], float] | None:
    """Return the log of a line's prominence in each channel, and in the mean channel."""
    away = abs(survey.frequencies - frequency)
    step = survey.frequencies[1]
    is_beside = (away > 2 * step) & (away <= max(_SURROUNDINGS, 4 * step))
    if not is_beside.any() or away.min() > step:
        return None
    # No one excerpt may decide, so each is measured against its own surroundings.
    ratios = _powers(survey, away.argmin()) / _powers(survey, is_beside).mean(axis=-1)
    counts = survey.live.sum(axis=0).clip(1)
    # The log of noise's ratio has a mean of -0.5 and a deviation of 1.4.
    each = (np.log(ratios) * survey.live).sum(axis=0) / counts + 0.5 - 4.2 / np.sqrt(counts)
    return each, each.mean() + 2.1 / math.sqrt(counts.max())


def _peak_near(survey: Survey, mains: float) -> float | None:
    """Return the frequency of the highest peak at which a wrong rate could put the mains."""
    (bins,) = np.nonzero(abs(survey.frequencies - mains) <= _RATE_ERROR * mains + 0.75)
    if len(bins) < 3:
        return None
    levels = (np.log(_powers(survey, bins)) * survey.live[..., None]).sum(axis=(0, 1))
    top = 1 + levels[1:-1].argmax()
    below, peak, above = levels[top - 1 : top + 2]
    if not peak > max(below, above):
        return None
    shift = (above - below) / (2 * (2 * peak - below - above))
    return round(float(survey.frequencies[bins[top]] + shift * survey.frequencies[1]), 2)


def _sizes(survey: Survey, frequency: float, reach: float = 0.0) -> NDArray[Any]:
    is_near = abs(survey.frequencies - frequency) <= max(reach, 1.5 * survey.frequencies[1])
    in_band = (survey.frequencies >= EEG_BAND[0]) & (survey.frequencies < EEG_BAND[1])
    ratios = _powers(survey, is_near).sum(axis=-1) / _powers(survey, in_band).sum(axis=-1)
    return np.asarray(np.sqrt(np.median(ratios * survey.live, axis=0)))


def hum_lines(survey: Survey, nominal: Sequence[float] = USUAL) -> Iterator[FoundHum]:
    """Yield each line of these mains frequencies that stands out."""
    if len(survey.frequencies) < 2 or survey.frequencies[1] > _COARSEST_STEP:
        return
    for mains in nominal:
        lines = lines_of(mains, survey.sfreq, survey.frequencies[-1] - _SURROUNDINGS)
        candidates = [(line.frequency, False) for line in lines if not line.aliased]
        peak = _peak_near(survey, mains)
        if peak and abs(peak - mains) > WANDER:
            candidates.append((peak, True))
        for frequency, is_displaced in candidates:
            if not (bounds := _lower_bounds(survey, frequency)):
                continue
            each, mean = bounds
            # Away from the nominal frequency, a line in a few channels may be the brain's.
            prominence = math.exp(mean if is_displaced else max(each.max(), mean))
            if prominence > (_ELSEWHERE if is_displaced else _AT_NOMINAL):
                yield FoundHum(
                    mains, frequency, is_displaced, prominence, _sizes(survey, frequency)
                )


def smeared_hum(survey: Survey, nominal: Sequence[float]) -> Iterator[FoundHum]:
    """Yield the band around each of these frequencies, with its power over that of its flanks."""
    for mains in nominal:
        away = survey.frequencies - mains
        flanks = [(side * away > 2 * _SMEAR) & (side * away < 4 * _SMEAR) for side in (-1, 1)]
        is_near = abs(away) <= _SMEAR
        if is_near.sum() < 3 or not flanks[0].any() or not survey.live.any():
            continue
        around = np.max([_powers(survey, f).mean(axis=-1) for f in flanks if f.any()], axis=0)
        ratios = _powers(survey, is_near).mean(axis=-1) / around
        prominence = float(np.median(ratios[survey.live]))
        yield FoundHum(mains, mains, False, prominence, _sizes(survey, mains, _SMEAR))
