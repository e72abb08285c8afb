"""Finds the samples that a link has lost, from the time stamps of those that arrived."""

import numpy as np
from numpy.typing import NDArray

from gpuclean.methods.adaptive.streaming.history import Floats

_REMEMBERED = 10.0  # Seconds.
_TRUSTED_AFTER = 1.0  # Seconds.


class Losses:
    """Stamps jitter, but a loss only lengthens a step. So the shortest step shows the jitter."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._seen = 0
        self._jitter = 0.0

    def before_each(self, steps: Floats) -> NDArray[np.intp]:
        """Return how many samples are missing in each of these seconds between two stamps."""
        excess = steps * self._sfreq - 1
        fading = np.exp(-len(steps) / (_REMEMBERED * self._sfreq))
        self._jitter = max(self._jitter * fading, -float(excess.min(initial=0)))
        is_trusted = self._seen + np.arange(len(steps)) >= _TRUSTED_AFTER * self._sfreq
        self._seen += len(steps)
        is_loss = is_trusted & (excess > 0.5 + 2 * self._jitter)
        return np.asarray(np.rint(excess * is_loss), np.intp)
