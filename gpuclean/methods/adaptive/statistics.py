"""The sums over time from which a montage's sources are found.

They come from a slow and a fast band, at about 13 Hz. Each channel is in units of its own level,
and each sample has a weight, which is low during movement. Sums have frames on their first axis,
and those of pooled frames add up.
"""

import functools
from typing import NamedTuple

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.rowwise import rowwise
from gpuclean.backends.windows import repeat_taps
from gpuclean.methods.adaptive.estimator import TINY, log_amplitude_sums
from gpuclean.transforms.bands import Grid

#: Samples of the slow band that share one weight.
_BLOCK = 8
#: A block's weight halves when its mean power reaches any of these: in all, outside its main
#: spatial direction, and in one channel alone.
_HALVING_POWER, _HALVING_SCATTER, _HALVING_LONE_POWER = 100.0, 3.0, 0.2
#: Beyond this power outside its main direction a block is a jolt, and has no weight.
_JOLT_SCATTER = 200.0
_FEWEST_FOR_LONE_POWER = 8  # With fewer channels, a blink too can lie in one alone.
_LARGEST_AMPLITUDE = 1e4  # In levels. Clipping to it keeps fourth powers finite.
#: A source's power is smoothed by these taps, and is a transient above this many times its mean.
_POWER_SMOOTHING, _TRANSIENT_POWER = (0.1, 0.25, 0.3, 0.25, 0.1), 10.0


class LevelSums(NamedTuple):
    """``(frames, channels, 1)``: valid blocks, and the sum of their log amplitudes."""

    counts: Array
    logs: Array

    @property
    def log_levels(self) -> Array:
        """The log of each channel's level in the input's unit, or 0 if it has no EEG."""
        return self.logs / (self.counts + TINY)


class CovarianceSums(NamedTuple):
    """``(frames, channels, channels)`` for each band, and the ``(frames, 1, 1)`` sum of weights."""

    slow: Array
    fast: Array
    weight: Array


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
        The power, over all frequencies, of the ungated estimate and of what it leaves.
    """

    residual: Array
    gated: Array
    cube: Array
    fourth: Array
    broadband: Array
    broadband_residual: Array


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


def _slow_band(backend: Backend, values: Array, grid: Grid) -> Array:
    """Return about 1 to 6 Hz."""
    return backend.correlate(values, _band_pass(grid.rate, 0.03, 0.18), band_step(grid))


def _fast_band(backend: Backend, values: Array, grid: Grid) -> Array:
    """Return about 6 to 14 Hz."""
    return backend.correlate(values, _band_pass(grid.rate, 0.018, 0.028, 3), band_step(grid))


def _total(backend: Backend, values: Array) -> Array:
    return backend.xp.sum(values, axis=-1, keepdims=True)


@rowwise
def slow_band_and_levels(
    backend: Backend, values: Array, scales: Array, valid: Array | None, grid: Grid
) -> tuple[Array, Array, Array]:
    """Return the slow band, which is zero where not valid, and the parts of `LevelSums`."""
    xp, slow = backend.xp, _slow_band(backend, values, grid)
    valid = xp.ones_like(slow) if valid is None else valid[..., :: band_step(grid)]
    slow, varies = slow * valid, scales > 0
    count, logs = log_amplitude_sums(backend, slow * slow, valid, _BLOCK, 1e-14)
    return slow, count * varies, (logs + count * xp.log(xp.where(varies, scales, 1))) * varies


@rowwise
def level_gains(backend: Backend, scales: Array, levels: Array) -> Array:
    """Return what brings screened values to units of the level, from a stack of `LevelSums`."""
    xp, sums = backend.xp, LevelSums(*levels)
    known = (scales > 0) & (sums.counts > 0)
    return xp.exp((xp.log(xp.where(known, scales, 1)) - sums.log_levels).clip(-20, 20)) * known


@rowwise
def normalised_bands(
    backend: Backend, values: Array, valid: Array | None, slow: Array, gains: Array, grid: Grid
) -> tuple[Array, ...]:
    """Return the slow and the fast band in units of the level, and any `valid` at their rate."""
    fast = _fast_band(backend, values, grid) * gains
    if valid is None:
        return slow * gains, fast
    return slow * gains, fast * valid[..., :: band_step(grid)], valid[..., :: band_step(grid)]


@rowwise
def _weights(
    backend: Backend, norms: Array, present: Array | None, channels: int, samples: int
) -> tuple[Array, Array]:
    size = _BLOCK * channels
    power, main, lone = norms[0] / size, *((n / size**2 + TINY) ** 0.5 for n in norms[1:])
    scatter, penalty = power - main, 1 + power / _HALVING_POWER
    penalty = penalty + (scatter / _HALVING_SCATTER) ** 2
    if channels >= _FEWEST_FOR_LONE_POWER:
        penalty = penalty + ((lone - 0.8 * power).clip(0) / _HALVING_LONE_POWER) ** 2
    weights = backend.upsample((scatter < _JOLT_SCATTER) / penalty, repeat_taps, _BLOCK, samples)
    weights = weights if present is None else weights * (present > 0)
    return weights, _total(backend, weights)


def sample_weights(backend: Backend, slow: Array, present: Array | None) -> tuple[Array, Array]:
    """Return ``(frames, 1, samples)`` and their sum. They are zero where no channel is `present`.

    A blink is large in one spatial direction, and movement in many.
    """
    norms = backend.block_gram_norms(slow, _BLOCK, _LARGEST_AMPLITUDE)
    return _weights(backend, norms, present, *map(int, slow.shape[1:]))


@rowwise
def transients(backend: Backend, slow: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return what stands out in each source's slow band, its square, and a stack of the residual.

    It is a cheap stand-in for the estimator, which serves to refine the filters.
    """
    xp = backend.xp
    counted = xp.astype(weights > 0, slow.dtype)
    slow = slow * counted
    power = backend.correlate(slow * slow, _POWER_SMOOTHING)
    logs = xp.log(power + (1e-4 * xp.mean(power, axis=-1, keepdims=True) + 1e-14))
    typical = xp.exp(_total(backend, logs * counted) / _total(backend, counted).clip(1))
    rest = slow / (1 + (power / (_TRANSIENT_POWER * typical)) ** 2)
    activity = slow - rest
    return activity, activity**2, xp.stack([_total(backend, rest * rest * weights)])


@rowwise
def waveforms(
    backend: Backend, signals: Array, ungated: Array, gated: Array, weights: Array, grid: Grid
) -> tuple[Array, Array, Array]:
    """Return the ungated estimate's slow band, its square, and a stack of `WaveformSums`."""
    xp, step, activity = backend.xp, band_step(grid), _slow_band(backend, ungated, grid)
    power, rest = activity**2, signals[..., ::step] - ungated[..., ::step]
    terms = WaveformSums(
        residual=(_slow_band(backend, signals, grid) - activity) ** 2,
        gated=activity * _slow_band(backend, gated, grid),
        cube=power * activity,
        fourth=power**2,
        broadband=ungated[..., ::step] ** 2,
        broadband_residual=(rest - xp.mean(rest, axis=-1, keepdims=True)) ** 2,
    )
    return activity, power, xp.stack([_total(backend, term * weights) for term in terms])
