"""Keeps gaps, jumps, bursts and each electrode's drift out of a decimated stream's sources."""

import numpy as np

from gpuclean.backends.network import running_mean
from gpuclean.dsp.causal_filters import Differences, last_good
from gpuclean.methods.adaptive.streaming.history import Floats
from gpuclean.support.medians import nonzero_median

#: Times a channel's usual change. No eyelid is so quick, so the channel counts as missing.
_JUMP = 250.0
_SETTLING = 16  # Samples after a jump, in which an electrode that has come off jumps again.
#: While a channel settles, a change of this share of a jump counts as another one. So an
#: electrode that has come off stays out for as long as it is noisy.
_AFTERSHOCK = 0.15
#: Times the usual change, in half of the channels, of what the eyes' maps cannot explain.
_BURST = 8.0
_DRIFT = 75.0  # The time constant, in samples.
_NOISY = 2.0  # Times the median channel's changes.


class Screen:
    """Holds a channel while it is missing, flat or jumping, and every channel during a burst.

    Where a channel then returns far from that value, the jump is taken out. Bursts are only told
    from blinks if the eyes' ``(channels, sources)`` `maps` are given.
    """

    def __init__(self, past: Floats, maps: Floats | None) -> None:
        usual = nonzero_median(abs(Differences()(past)[0]))
        self._limits = np.where(usual > 0, _JUMP * usual, np.inf)
        self._burst_limits = self._limits * (_BURST / _JUMP)
        self._maps = maps
        self._unmixing = None if maps is None else np.linalg.pinv(maps)
        self._differences = Differences()
        #: For each channel, the samples for which it has yet to settle.
        self._unsettled = np.zeros(len(past), int)
        self._good_for = 0
        # The last good sample, the change that led to it, and the last sample of the result.
        self._good = self._last = np.full((len(past), 1), np.nan)
        self._step = np.zeros((len(past), 1))

    def _changes(self, values: Floats, last: Floats) -> Floats:
        steps = np.diff(values, prepend=last)
        return np.where(abs(steps) < 4 * self._limits, steps, 0)

    def _jumps(self, steps: Floats, sizes: Floats) -> Floats | None:
        """Return where each channel jumps or is in a burst, or None if that is nowhere."""
        is_large = sizes > self._burst_limits
        if not is_large.any():
            return None
        jumps = sizes > self._limits
        if self._maps is not None:
            sound = steps * ~jumps
            is_large &= abs(sound - self._maps @ (self._unmixing @ sound)) > self._burst_limits
            jumps |= 2 * is_large.sum(axis=0) > len(steps)
        return jumps if jumps.any() else None

    def _settled(self, sizes: Floats, jumps: Floats | None) -> Floats:
        """Return where no jump lies within the last `_SETTLING` of these sizes of changes."""
        settled = np.ones(sizes.shape, bool)
        if jumps is None:
            if not self._unsettled.any():
                return settled
            jumps = np.zeros(sizes.shape, bool)
        aftershocks = sizes > _AFTERSHOCK * self._limits
        for sample in range(sizes.shape[1]):
            renewed = jumps[:, sample] | (aftershocks[:, sample] & (self._unsettled > 0))
            self._unsettled = np.where(renewed, _SETTLING, (self._unsettled - 1).clip(0))
            settled[:, sample] = self._unsettled == 0
        return settled

    def __call__(self, values: Floats) -> tuple[Floats, Floats | None]:
        """Return the changes from sample to sample, and a mask of good ones, or None if all are."""
        steps, _ = self._differences(values)
        sizes = abs(steps)
        jumps = self._jumps(steps, sizes)
        if self._good_for > _SETTLING and jumps is None and sizes.all():
            self._good = values[:, -1:]
            self._last = values[:, -1:]
            self._step = steps[:, -1:]
            return steps, None
        good = (sizes > 0) & self._settled(sizes, jumps)
        self._good_for = self._good_for + values.shape[1] if good.all() else 0
        held, _ = last_good(values, good, self._good)
        # Decimation puts the start of a jump into the sample before, so that change is undone.
        latest, _ = last_good(self._changes(held, self._good), good, self._step)
        result = held - latest * ~good
        steps = self._changes(result, self._last)
        self._good = held[:, -1:]
        self._last = result[:, -1:]
        self._step = latest[:, -1:]
        return steps, good


class Drift:
    """Follows the slope of what the scalp maps cannot explain of each filter's output.

    A filter that cancels the brain has large weights, which magnify each electrode's own drift.
    Held gaze lies along the maps, and so has no part in this.
    """

    def __init__(self, rows: Floats, maps: Floats, past: Floats) -> None:
        # No filter may gain a channel that it leaves out, or much of one that is noisy.
        noise = np.sqrt(np.mean(Differences()(past)[0] ** 2, axis=1))
        used = abs(rows * noise) > 1e-6 * abs(rows * noise).max(axis=1, keepdims=True)
        weights = used / np.maximum(noise, _NOISY * np.median(noise) + 1e-300)
        weights /= weights.max(axis=1, keepdims=True) + 1e-300
        explained = (rows @ maps)[:, None] @ np.linalg.pinv(weights[..., None] * maps, 0.02)
        self._beside = rows - explained[:, 0] * weights
        self._last = 0.0

    def __call__(self, steps: Floats) -> Floats:
        """Return ``(filters, samples)``, given the channels' changes."""
        slopes = running_mean(self._beside @ steps, self._last, _DRIFT)
        self._last = slopes[:, -1:]
        return np.asarray(slopes)
