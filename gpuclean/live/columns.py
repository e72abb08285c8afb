"""Tells a stream's flags and counters from its EEG, by their samples alone."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.network import windows
from gpuclean.methods.adaptive.streaming.history import Floats

_RUN = 8  # Changes in a row.
_FEWEST_EACH_WAY = 2


class Columns:
    """Watches the `doubtful` rows until each shows that it is a signal.

    A signal has a fraction, or else it moves up and down at every sample for a moment. A flag holds
    its value, and a counter only rises.
    """

    def __init__(self, doubtful: Sequence[int]) -> None:
        self._rows = np.array(doubtful, np.intp)
        self._past = np.full((len(doubtful), _RUN), np.nan)

    def not_eeg(self, samples: Floats) -> NDArray[np.bool_] | None:
        """Return which of the next ``(rows, samples)`` are no EEG so far, or None if all are."""
        if not len(self._rows):
            return None
        own = samples[self._rows]
        joined = np.concatenate([self._past, own], axis=1)
        steps = windows(np.diff(joined), _RUN)
        rises = (steps > 0).sum(axis=-1)
        falls = (steps < 0).sum(axis=-1)
        wanders = (rises + falls == _RUN) & (np.minimum(rises, falls) >= _FEWEST_EACH_WAY)
        is_signal = np.logical_or.accumulate(wanders | (own % 1 > 0), axis=1)
        mask = np.zeros(samples.shape, bool)
        mask[self._rows] = ~is_signal
        self._rows = self._rows[~is_signal[:, -1]]
        self._past = joined[~is_signal[:, -1], -_RUN:]
        return mask
