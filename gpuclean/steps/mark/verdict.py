"""Decides which windows of a result are bad, from a few figures for each."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: In order of precedence.
REASONS = ("missing", "flat", "movement", "muscle", "pop", "amplitude")

# These limits are powers, over the usual one.
_LOUD = 4.0
_LOUD_FOR_FEW = 16.0  # Over the channels, this is added: a mean of few channels varies more.
_LOUDEST_CHANNEL = 20.0
_MUSCLE = 25.0
_LEAST_MUSCLE = 0.05  # Over the usual power of the slow band. A low-pass may have left none.
_FEWEST_KEPT = 0.25  # The share of the windows that the usual level rests on, at least.


class Figure(IntEnum):
    """The rows of the figures of some windows. The last two are 0 or 1."""

    MEAN_POWER = 0
    HIGHEST_POWER = 1
    MUSCLE_POWER = 2
    HAS_GAP = 3
    IS_OVER_LIMIT = 4


def _worth_keeping(powers: NDArray[Any]) -> NDArray[Any]:
    """Return the quietest powers, as many as give a mean over trials its least variance.

    That variance is the sum of the powers over the square of their count. It falls for as long as
    the next power is under twice the mean of those before it.
    """
    ordered = np.sort(powers).astype(float)
    variances = ordered.cumsum() / np.arange(1, len(ordered) + 1) ** 2
    fewest = int(_FEWEST_KEPT * len(ordered))
    return ordered[: fewest + variances[fewest:].argmin() + 1]


def verdicts(
    figures: NDArray[Any],
    channels: int,
    is_flat: NDArray[np.bool_],
    is_marked: NDArray[np.bool_],
    was_burst: NDArray[np.bool_],
) -> NDArray[np.uint8]:
    """Return ``(windows,)``: one more than the first of `REASONS` that holds, or 0.

    `figures` are ``(len(Figure), windows)``, over so many `channels`.
    `was_burst` says where a burst of muscle was subtracted. Its movement would pass for EEG.
    """
    mean, highest, muscle, gaps, over = np.nan_to_num(figures, nan=np.inf, posinf=np.inf)
    found = np.zeros((len(REASONS), len(mean)), bool)
    is_missing, has_no_signal, is_movement, is_muscle, is_pop, is_amplitude = found
    is_missing[:] = gaps > 0
    has_no_signal[:] = is_flat
    is_amplitude[:] = over > 0
    is_sample = ~(is_missing | is_flat | is_marked) & np.isfinite(mean) & (mean > 0)
    if is_sample.any():
        kept = _worth_keeping(mean[is_sample])
        usual = np.median(kept)
        is_usual = is_sample & (mean <= kept[-1])
        is_loud = mean > max(2 * kept.mean(), (_LOUD + _LOUD_FOR_FEW / channels) * usual)
        burst_numbers = np.cumsum(~was_burst)
        moving = burst_numbers[was_burst & (mean > 2 * kept.mean())]
        is_loud |= was_burst & np.isin(burst_numbers, moving)
        is_in_one = (highest > 0.5 * channels * mean) & (channels > 2)
        is_movement[:] = is_loud & ~is_in_one
        is_pop[:] = is_loud | (highest > _LOUDEST_CHANNEL * np.median(highest[is_usual]))
        is_muscle[:] = muscle > max(_MUSCLE * np.median(muscle[is_usual]), _LEAST_MUSCLE * usual)
    return np.asarray((found.argmax(axis=0) + 1) * found.any(axis=0), np.uint8)
