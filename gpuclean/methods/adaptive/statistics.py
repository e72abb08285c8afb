"""The sums over time from which a montage's sources are found.

They come from a slow and a fast band, at about 13 Hz. Each channel is in units of its own level,
and each sample has a weight, which is low during movement. Sums have frames on their first axis,
and those of pooled frames add up.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.rowwise import rowwise
from gpuclean.backends.windows import repeat_taps
from gpuclean.methods.adaptive.estimator import TINY, log_amplitude_sums, trend_basis
from gpuclean.transforms.bands import Grid

#: Samples of the slow band that share one weight.
_BLOCK = 8
#: A block's weight halves when its mean power reaches any of these: in all, outside its main
#: spatial direction, and in one channel alone.
_HALVING_POWER, _HALVING_SCATTER, _HALVING_LONE_POWER = 30.0, 2.0, 0.2
#: A block is a jolt, and has no weight, beyond this power outside its main direction, or beyond
#: this geometric mean power over the blocks around it. Blinks are too short for that.
_JOLT_SCATTER, _JOLT_POWER, _JOLT_BLOCKS = 200.0, 800.0, 5
_FEWEST_FOR_LONE_POWER = 4  # With fewer channels, a blink too can lie in one alone.
_LONE_SHARE = 0.95  # The share of a block's power that one channel may have with no loss of weight.
_LARGEST_AMPLITUDE = 1e4  # In levels. Clipping to it keeps fourth powers finite.
_LEVEL_OUTLIER = 100.0  # Times the typical power, above which a block is left out of the level.
_FEW_GAPS = 0.007  # For each sample, which is one in about 10 s.
#: A source's power is smoothed by these taps, and is a transient above this many times its mean.
POWER_SMOOTHING, _TRANSIENT_POWER = (0.1, 0.25, 0.3, 0.25, 0.1), 12.0


class LevelSums(NamedTuple):
    """``(frames, channels, 1)``: valid blocks, and the sum of their log amplitudes."""

    counts: Array
    logs: Array

    @property
    def log_levels(self) -> Array:
        """The log of each channel's level in the input's unit, or 0 if it has no EEG."""
        return self.logs / (self.counts + TINY)


class CovarianceSums(NamedTuple):
    """``(frames, channels, channels)`` for each band, and sums of the sample weights.

    `weight` is ``(frames, 1, 1)``, and `observed` has a row for each channel, or one for all. It
    sums the squared weights of the samples at which the channel is valid.
    """

    slow: Array
    fast: Array
    weight: Array
    observed: Array


class WaveformSums(NamedTuple):
    """Weighted sums over each source, as ``(frames, sources, 1)``.

    Attributes
    ----------
    residual
        The power of the slow band that the ungated estimate leaves.
    gated
        The product of the two estimates' slow bands.
    cube, fourth
        Those powers of the ungated estimate's slow band.
    broadband, broadband_residual
        The power above the drift, of the ungated estimate and of what it leaves.
    slope, slope_cube
        The square and the cube of the ungated estimate's slope, in units a second.
    magnitude
        The magnitude of its slow band.
    near_gaps
        The power of that band within half a second of samples that are not valid.
    weighted, concurrent_residual
        That power times the sample weight, and times the residual.
    """

    residual: Array
    gated: Array
    cube: Array
    fourth: Array
    broadband: Array
    broadband_residual: Array
    slope: Array
    slope_cube: Array
    magnitude: Array
    near_gaps: Array
    weighted: Array
    concurrent_residual: Array


class RegressionSums(NamedTuple):
    """What the channels' slow band is regressed on the sources' activity from.

    Attributes
    ----------
    cross : array, shape (frames, channels, sources)
        The products of channels and activity.
    gram : array, shape (frames, sources, sources)
        The products of the activity with itself.
    observed : array, shape (frames, channels or 1, sources)
        The activity's power while each channel is valid.
    waveform : array, shape (terms, frames, sources, 1)
        A stack of the first terms of `WaveformSums`, or of all.
    """

    cross: Array
    gram: Array
    observed: Array
    waveform: Array


def band_step(grid: Grid) -> int:
    """Return the decimated samples from one sample of the two bands to the next."""
    return max(2, round(grid.rate / 13))


@functools.lru_cache(maxsize=64)
def _band_pass(rate: float, narrow: float, wide: float, gain: float = 1) -> tuple[float, ...]:
    """Return the difference of two Gaussians, whose deviations are in seconds."""
    reach = int(np.ceil(2.2 * wide * rate))
    bells = np.exp(-0.5 * (np.arange(-reach, reach + 1) / rate / [[narrow], [wide]]) ** 2)
    bells /= bells.sum(axis=1, keepdims=True)
    return tuple((gain * (bells[0] - bells[1])).tolist())


def slow_band(backend: Backend, values: Array, grid: Grid) -> Array:
    """Return about 1 to 6 Hz."""
    return backend.correlate(values, _band_pass(grid.rate, 0.03, 0.18), band_step(grid))


def _fast_band(backend: Backend, values: Array, grid: Grid) -> Array:
    """Return about 6 to 14 Hz."""
    return backend.correlate(values, _band_pass(grid.rate, 0.018, 0.028, 3), band_step(grid))


def _total(backend: Backend, values: Array) -> Array:
    return backend.xp.sum(values, axis=-1, keepdims=True)


@rowwise
def bands_and_levels(
    backend: Backend, values: Array, scales: Array, valid: Array | None, grid: Grid
) -> tuple[Array, ...]:
    """Return the parts of `LevelSums`, the slow and the fast band, and any `valid` at their rate.

    The bands are zero where they are not valid.
    """
    xp, slow, varies = backend.xp, slow_band(backend, values, grid), scales > 0
    mask = xp.ones_like(slow) if valid is None else valid[..., :: band_step(grid)]
    slow, fast = slow * mask, _fast_band(backend, values, grid) * mask
    count, logs = log_amplitude_sums(backend, slow * slow, mask, _BLOCK, 1e-14, _LEVEL_OUTLIER)
    logs = logs + count * xp.log(xp.where(varies, scales, 1))
    return count * varies, logs * varies, slow, fast, *([] if valid is None else [mask])


@rowwise
def normalised_bands(
    backend: Backend, slow: Array, fast: Array, scales: Array, levels: Array
) -> tuple[Array, Array, Array]:
    """Return the gains that give units of the level, and the bands times those.

    `levels` is a stack of `LevelSums`.
    """
    xp, sums = backend.xp, LevelSums(*levels)
    known = (scales > 0) & (sums.counts > 0)
    gains = xp.exp((xp.log(xp.where(known, scales, 1)) - sums.log_levels).clip(-20, 20)) * known
    return gains, slow * gains, fast * gains


@rowwise
def _weights(
    backend: Backend, norms: Array, present: Array | None, channels: int, samples: int
) -> tuple[Array, Array, Array]:
    size = _BLOCK * channels
    power, main, lone = norms[0] / size, *((n / size**2 + TINY) ** 0.5 for n in norms[1:])
    scatter, penalty = power - main, 1 + power / _HALVING_POWER
    penalty = penalty + (scatter / _HALVING_SCATTER) ** 2
    if channels >= _FEWEST_FOR_LONE_POWER:
        excess = lone - _LONE_SHARE * (power - 1).clip(0.9)
        penalty = penalty + (excess.clip(0) / _HALVING_LONE_POWER) ** 2
    lasting = backend.correlate(backend.xp.log(power + 1), (1 / _JOLT_BLOCKS,) * _JOLT_BLOCKS)
    steady = (scatter < _JOLT_SCATTER) & ~backend.dilate(lasting > math.log(_JOLT_POWER), 2)
    weights = backend.upsample(steady / penalty, repeat_taps, _BLOCK, samples)
    if present is None:
        return weights, (total := _total(backend, weights)), 0 * total
    weights, xp = weights * (present > 0), backend.xp
    # A stretch of many samples is one gap, and a channel that is always missing has none.
    begins = (present[..., :-1] - present[..., 1:]).clip(0) if samples > 1 else 0 * present
    return weights, _total(backend, weights), xp.mean(begins, axis=-1, keepdims=True) / channels


def sample_weights(backend: Backend, slow: Array, present: Array | None) -> tuple[Array, ...]:
    """Return ``(frames, 1, samples)``, their sum, and how often a channel's gap begins at a sample.

    They are zero where no channel is `present`. A blink is large in one spatial direction, and
    movement in many.
    """
    norms = backend.block_gram_norms(slow, _BLOCK, _LARGEST_AMPLITUDE)
    return _weights(backend, norms, present, *map(int, slow.shape[1:]))


@rowwise
def transients(
    backend: Backend, slow: Array, weights: Array, ceilings: Array, gaps: Array
) -> tuple[Array, Array, Array]:
    """Return what stands out in each source's slow band, its square, and a stack of the residual.

    It is a cheap stand-in for the estimator, which serves to refine the filters. `ceilings` bound
    the power that counts as usual, or blinks that never stop would not stand out.
    """
    xp = backend.xp
    counted = xp.astype(weights > 0, slow.dtype)
    slow = slow * counted
    power = backend.correlate(slow * slow, POWER_SMOOTHING)
    logs = xp.log(power + (1e-4 * xp.mean(power, axis=-1, keepdims=True) + 1e-14))
    typical = xp.exp(_total(backend, logs * counted) / _total(backend, counted).clip(1))
    ceilings = ceilings * (1 + ((gaps / _FEW_GAPS) ** 2) ** 2)  # Frequent glitches leave decays.
    typical = xp.where(typical < ceilings, typical, ceilings)
    rest = slow / (1 + (power / (_TRANSIENT_POWER * typical)) ** 2)
    activity = slow - rest
    return activity, activity**2, xp.stack([_total(backend, rest * rest * weights)])


@rowwise
def waveforms(
    backend: Backend,
    signals: Array,
    valid: Array | None,
    ungated: Array,
    gated: Array,
    weights: Array,
    grid: Grid,
) -> tuple[Array, Array, Array]:
    """Return the ungated estimate's slow band, its square, and a stack of `WaveformSums`."""
    xp, step, activity = backend.xp, band_step(grid), slow_band(backend, ungated, grid)
    power, rest = activity**2, backend.detrend(signals - ungated, trend_basis, grid)[..., ::step]
    slope = backend.correlate(ungated, (-grid.rate / 2, 0, grid.rate / 2), step)
    gaps = power < 0 if valid is None else backend.dilate(valid[..., ::step] < 0.5, 6)
    residual = (slow_band(backend, signals, grid) - activity) ** 2

    def summed(term: Array) -> Array:
        return _total(backend, term * weights)

    sums = WaveformSums(
        residual=summed(residual),
        gated=summed(activity * slow_band(backend, gated, grid)),
        cube=summed(power * activity),
        fourth=summed(power**2),
        broadband=summed(ungated[..., ::step] ** 2),
        broadband_residual=summed(rest**2),
        slope=summed(slope**2),
        slope_cube=summed(slope**2 * slope),
        magnitude=summed(abs(activity)),
        near_gaps=summed(power * gaps),
        weighted=summed(power * weights),
        concurrent_residual=summed(power * residual),
    )
    return activity, power, xp.stack(list(sums))
