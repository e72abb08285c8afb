"""The sums over time from which a montage's sources are found.

They come from a slow, a fast and a wide band, at about 13 Hz. Each channel is in units of its own
level, and each sample has a weight, which is low during movement. Sums have frames on their first
axis, and those of pooled frames add up.
"""

import math
from typing import NamedTuple

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.rowwise import rowwise
from gpuclean.backends.windows import band_pass_taps, gaussian_taps, repeat_taps
from gpuclean.methods.adaptive.estimator import TINY, log_amplitude_sums, trend_basis
from gpuclean.transforms.bands import Grid

#: Samples of the slow band that share one weight.
_BLOCK = 8
# A block's weight halves when its mean power reaches any of these.
_HALVING_POWER = 30.0  # In all.
_HALVING_SCATTER = 2.0  # Outside its main spatial direction.
_HALVING_LONE_POWER = 0.2  # In one channel alone.
# A block is a jolt, and has no weight, beyond either of these powers.
_JOLT_SCATTER = 200.0  # Outside its main spatial direction.
_JOLT_POWER = 800.0  # As a geometric mean over `_JOLT_BLOCKS`, for which a blink is too short.
_JOLT_BLOCKS = 5
_FEWEST_FOR_LONE_POWER = 4  # With fewer channels, a blink too can lie in one alone.
_LONE_SHARE = 0.95  # The share of a block's power that one channel may have with no loss of weight.
_LARGEST_AMPLITUDE = 1e4  # In levels. Clipping to it keeps fourth powers finite.
_LEVEL_OUTLIER = 100.0  # Times the typical power, above which a block is left out of the level.
#: The wide band is the slow one, and this share of the band below it, where held gaze lies.
_GAZE_SHARE = 0.4
#: These taps give a source's power around a fault, and a component's local variance.
POWER_SMOOTHING = (0.1, 0.25, 0.3, 0.25, 0.1)
VARIANCE_TAPS = (1 / 7,) * 7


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
    wide: Array
    weight: Array
    observed: Array


class Excerpt(NamedTuple):
    """The wide `band` as ``(frames, channels, samples)``, and ``(frames, 1, samples)`` weights."""

    band: Array
    weights: Array

    def normalised(self) -> "Excerpt":
        """Return the excerpt with weights that add up to one."""
        weight = self.weights.sum(axis=-1, keepdims=True)
        return self._replace(weights=self.weights / (weight + 1e-3))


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
        A stack of `WaveformSums`.
    """

    cross: Array
    gram: Array
    observed: Array
    waveform: Array


def band_step(grid: Grid) -> int:
    """Return the decimated samples from one sample of the two bands to the next."""
    return max(2, round(grid.rate / 13))


def slow_band(backend: Backend, values: Array, grid: Grid) -> Array:
    """Return about 1 to 6 Hz."""
    return backend.correlate(values, band_pass_taps(grid.rate, 0.03, 0.18), band_step(grid))


def _fast_band(backend: Backend, values: Array, grid: Grid) -> Array:
    """Return about 6 to 14 Hz."""
    return backend.correlate(values, band_pass_taps(grid.rate, 0.018, 0.028, 3), band_step(grid))


def _gaze_band(backend: Backend, values: Array, grid: Grid) -> Array:
    """Return about 0.2 to 1 Hz."""
    step = band_step(grid)
    smooth = backend.correlate(values, gaussian_taps(0.05 * grid.rate), step)
    return backend.correlate(smooth, band_pass_taps(grid.rate / step, 0.14, 0.8))


def _total(backend: Backend, values: Array) -> Array:
    return backend.xp.sum(values, axis=-1, keepdims=True)


@rowwise
def bands_and_levels(
    backend: Backend, values: Array, scales: Array, valid: Array | None, grid: Grid
) -> tuple[Array, ...]:
    """Return the parts of `LevelSums`, a stack of the three bands, and any `valid` at their rate.

    The bands are zero where they are not valid.
    """
    xp = backend.xp
    slow = slow_band(backend, values, grid)
    fast = _fast_band(backend, values, grid)
    wide = slow + _GAZE_SHARE * _gaze_band(backend, values, grid)
    mask = xp.ones_like(slow) if valid is None else valid[..., :: band_step(grid)]
    bands = [slow * mask, fast * mask, wide * mask]

    varies = scales > 0
    count, logs = log_amplitude_sums(backend, bands[0] ** 2, mask, _BLOCK, 1e-14, _LEVEL_OUTLIER)
    logs = logs + count * xp.log(xp.where(varies, scales, 1))
    results = count * varies, logs * varies, xp.stack(bands)
    return results if valid is None else (*results, mask)


@rowwise
def normalised_bands(
    backend: Backend, bands: Array, scales: Array, levels: Array
) -> tuple[Array, Array]:
    """Return the gains that scale each row to its background level, and its bands so scaled.

    `levels` is a stack of `LevelSums`.
    """
    xp = backend.xp
    sums = LevelSums(*levels)
    known = (scales > 0) & (sums.counts > 0)
    log_gains = xp.log(xp.where(known, scales, 1)) - sums.log_levels
    gains = xp.exp(log_gains.clip(-20, 20)) * known
    return gains, xp.stack([band * gains for band in bands])


@rowwise
def _weights(
    backend: Backend, norms: Array, present: Array | None, channels: int, samples: int
) -> tuple[Array, Array]:
    size = _BLOCK * channels
    power = norms[0] / size
    main = (norms[1] / size**2 + TINY) ** 0.5
    lone = (norms[2] / size**2 + TINY) ** 0.5
    scatter = power - main
    penalty = 1 + power / _HALVING_POWER
    penalty = penalty + (scatter / _HALVING_SCATTER) ** 2
    if channels >= _FEWEST_FOR_LONE_POWER:
        excess = lone - _LONE_SHARE * (power - 1).clip(0.9)
        penalty = penalty + (excess.clip(0) / _HALVING_LONE_POWER) ** 2
    lasting = backend.correlate(backend.xp.log(power + 1), (1 / _JOLT_BLOCKS,) * _JOLT_BLOCKS)
    steady = (scatter < _JOLT_SCATTER) & ~backend.dilate(lasting > math.log(_JOLT_POWER), 2)
    weights = backend.upsample(steady / penalty, repeat_taps, _BLOCK, samples)
    if present is not None:
        weights = weights * (present > 0)
    return weights, _total(backend, weights)


def sample_weights(backend: Backend, slow: Array, present: Array | None) -> tuple[Array, Array]:
    """Return ``(frames, 1, samples)`` weights, and their sum.

    They are zero where no channel is `present`. A blink is large in one spatial direction, and
    movement in many.
    """
    norms = backend.block_gram_norms(slow, _BLOCK, _LARGEST_AMPLITUDE)
    return _weights(backend, norms, present, *map(int, slow.shape[1:]))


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
    xp = backend.xp
    step = band_step(grid)
    activity = slow_band(backend, ungated, grid)
    power = activity**2
    rest = backend.detrend(signals - ungated, trend_basis, grid)[..., ::step]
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
