"""The sums over time from which a montage's eye sources are found.

They are taken from two bands, at every few ticks. Each channel is in units of its own usual level,
and each moment has a weight, which is low during movement. Sums have frames on their first axis,
and those of a pool of frames add up.
"""

import functools
from typing import NamedTuple

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.fusing import fusable
from gpuclean.methods.adaptive.estimator import TINY, block_means
from gpuclean.methods.adaptive.screening import Ticks
from gpuclean.transforms.sparse import Grid

#: Moments to a block, which has one weight.
BLOCK = 8
#: A block's weight falls once its power passes these: in all, outside its main direction, and
#: in one channel alone.
LOUD, SCATTERED, LONE = 100.0, 3.0, 0.2
#: Beyond this power outside its main direction, the cap is being shaken, and the weight is zero.
SHAKEN = 200.0
#: Weights over five moments for a source's power, and how far above the usual that stands out.
NEARBY, STANDS_OUT = (0.1, 0.25, 0.3, 0.25, 0.1), 10.0
#: The sums in `Traces.shape`.
SHAPE_TERMS = 6


class Bands(NamedTuple):
    """``(frames, channels, moments)``, zero where not `live`, which is None if all is."""

    slow: Array
    fast: Array
    live: Array | None


class Levels(NamedTuple):
    """``(frames, channels)``: blocks of EEG, and the sum of their log amplitudes."""

    blocks: Array
    logs: Array


class Products(NamedTuple):
    """``(frames, channels, channels)`` of each band, and ``(frames, 1, 1)`` sums of weights."""

    slow: Array
    fast: Array
    moments: Array


class Traces(NamedTuple):
    """The activity that was found in the sources.

    Attributes
    ----------
    activity : array, shape (frames, sources, moments)
        Its slow band.
    shape : array, shape (frames, sources, SHAPE_TERMS)
        Weighted sums: the square of what is left of the source, sure times wary activity, and
        the sure one's fourth power. Then, over all frequencies, sure squared and what is left.
        Last, the slow band's cube.
    """

    activity: Array
    shape: Array


class Matches(NamedTuple):
    """How the slow band of the channels goes with that of the activity found in the sources.

    Attributes
    ----------
    cross : array, shape (frames, channels, sources)
    seen : array, shape (frames, channels, sources)
        The activity's power at the moments when the channel is live.
    own : array, shape (frames, sources, sources)
    shape : array
        As in `Traces`.
    """

    cross: Array
    seen: Array
    own: Array
    shape: Array


def spacing(grid: Grid) -> int:
    """Return the ticks from one moment to the next."""
    return max(2, round(grid.rate / 13))


@functools.lru_cache(maxsize=64)
def band_taps(rate: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return filters for about 1 to 6 Hz and 6 to 14 Hz. Both ignore a straight line."""

    def difference(narrow: float, wide: float) -> tuple[float, ...]:
        reach = int(np.ceil(2.2 * wide * rate))
        bells = np.exp(-0.5 * (np.arange(-reach, reach + 1) / rate / [[narrow], [wide]]) ** 2)
        bells /= bells.sum(axis=1, keepdims=True)
        return tuple((bells[0] - bells[1]).tolist())

    return difference(0.03, 0.18), tuple(3 * tap for tap in difference(0.018, 0.028))


def slow_band(backend: Backend, values: Array, grid: Grid) -> Array:
    """Return ``(..., moments)`` from ``(..., ticks)``."""
    return backend.stencil(values, band_taps(grid.rate)[0], spacing(grid))


@fusable
def split_bands(backend: Backend, ticks: Ticks, grid: Grid) -> Bands:
    """Return the two bands."""
    slow = slow_band(backend, ticks.values, grid)
    fast = backend.stencil(ticks.values, band_taps(grid.rate)[1], spacing(grid))
    if ticks.live is None:
        return Bands(slow, fast, None)
    live = backend.xp.astype(ticks.live[..., :: spacing(grid)], slow.dtype)
    return Bands(slow * live, fast * live, live)


@fusable
def sum_levels(backend: Backend, bands: Bands, scales: Array) -> Levels:
    """Return what gives each channel's geometric mean amplitude, in the input's unit."""
    xp, (frames, channels, moments) = backend.xp, bands.slow.shape
    live = xp.ones_like(bands.slow) if bands.live is None else bands.live
    parts = xp.stack([bands.slow**2, live], axis=-1).reshape(-1, moments, 2)
    means = block_means(parts, BLOCK).reshape(frames, channels, -1, 2)
    power, weights = means[..., 0] / (means[..., 1] + 1e-3), means[..., 1] * (scales > 0)
    floor = 1e-4 * xp.mean(power, axis=-1, keepdims=True) + 1e-14
    logs = 0.5 * xp.log(power + floor) + xp.log(xp.where(scales > 0, scales, 1))
    return Levels(xp.sum(weights, axis=-1), xp.sum(weights * logs, axis=-1))


def log_levels(levels: Levels) -> Array:
    """Return ``(frames, channels, 1)``, which is 0 for a channel with no EEG."""
    return (levels.logs / (levels.blocks + TINY))[..., None]


def gains_of(backend: Backend, scales: Array, levels: Levels) -> Array:
    """Return ``(frames, channels, 1)``, which bring a frame's values to units of the level."""
    xp, known = backend.xp, (scales > 0) & (levels.blocks[..., None] > 0)
    ratios = xp.log(xp.where(known, scales, 1)) - log_levels(levels)
    return xp.exp(ratios.clip(-20, 20)) * known


@fusable
def weigh_moments(backend: Backend, bands: Bands, scales: Array, levels: Levels) -> Array:
    """Return ``(frames, 1, moments)``. A blink is loud in one direction, and movement in many."""
    xp, (frames, channels, moments) = backend.xp, bands.slow.shape
    slow = bands.slow * gains_of(backend, scales, levels)
    ends = xp.zeros((frames, channels, -moments % BLOCK), dtype=slow.dtype, device=slow.device)
    blocks = xp.concat([slow, ends], axis=-1).reshape(frames, channels, -1, BLOCK)
    blocks = xp.permute_dims(blocks.clip(-1e4, 1e4), (0, 2, 1, 3))
    grams = xp.matrix_transpose(blocks) @ blocks / (BLOCK * channels)
    power = xp.sum(xp.linalg.diagonal(grams), axis=-1)
    scatter = power - xp.sqrt(xp.sum(grams * grams, axis=(2, 3)) + TINY)
    each = xp.sum(blocks * blocks, axis=-1) / (BLOCK * channels)
    lone = (xp.sqrt(xp.sum(each * each, axis=-1) + TINY) - 0.8 * power).clip(0) * (channels >= 8)
    weights = (scatter < SHAKEN) / (
        1 + power / LOUD + (scatter / SCATTERED) ** 2 + (lone / LONE) ** 2
    )
    weights = xp.broadcast_to(weights[..., None], (*weights.shape, BLOCK)).reshape(frames, 1, -1)
    present = 1 if bands.live is None else xp.max(bands.live, axis=1, keepdims=True)
    return weights[..., :moments] * present


@fusable
def sum_products(
    backend: Backend, bands: Bands, weights: Array, scales: Array, levels: Levels
) -> Products:
    """Return the weighted products of each band with itself."""
    xp, gains = backend.xp, gains_of(backend, scales, levels)
    slow, fast = (
        (band * weights) @ xp.matrix_transpose(band) * gains * xp.matrix_transpose(gains)
        for band in bands[:2]
    )
    return Products(slow, fast, xp.sum(weights, axis=-1, keepdims=True))


@fusable
def rough_traces(
    backend: Backend, bands: Bands, weights: Array, scales: Array, levels: Levels, filters: Array
) -> Traces:
    """Return what stands out in each source. It serves to sharpen filters, at little cost."""
    xp, given = backend.xp, (filters * gains_of(backend, scales, levels)).mT @ bands.slow
    counted = xp.astype(weights > 0, given.dtype)
    given = given * counted
    power = backend.stencil(given * given, NEARBY)
    logs = xp.log(power + 1e-4 * xp.mean(power, axis=-1, keepdims=True) + 1e-14)
    logs, count = (xp.sum(part, axis=-1, keepdims=True) for part in (logs * counted, counted))
    ratio = (power / (STANDS_OUT * xp.exp(logs / count.clip(1)))) ** 2
    rest = given / (1 + ratio)
    left = xp.sum(rest * rest * weights, axis=-1, keepdims=True)
    return Traces(given - rest, xp.concat([left, *[left * 0] * (SHAPE_TERMS - 1)], axis=-1))


@fusable
def found_traces(
    backend: Backend, weights: Array, signals: Array, found: Array, grid: Grid
) -> Traces:
    """Return the traces of ``(2, frames, sources, ticks)``, as found in `signals`."""
    xp, every = backend.xp, spacing(grid)
    (sure, wary), given = slow_band(backend, found, grid), slow_band(backend, signals, grid)
    whole = found[0, ..., ::every]
    rest = signals[..., ::every] - whole
    rest = rest - xp.mean(rest, axis=-1, keepdims=True)
    terms = xp.stack(
        [
            (given - sure) ** 2,
            sure * wary,
            (sure * sure) ** 2,
            whole**2,
            rest**2,
            sure * sure * sure,
        ],
        axis=2,
    )
    return Traces(sure, xp.sum(terms * weights[:, None], axis=-1))


@fusable
def sum_matches(
    backend: Backend, bands: Bands, weights: Array, scales: Array, levels: Levels, traces: Traces
) -> Matches:
    """Match the activity with the channels."""
    xp, weighted = backend.xp, (traces.activity * weights).mT
    cross, own = (
        bands.slow @ weighted * gains_of(backend, scales, levels),
        traces.activity @ weighted,
    )
    if bands.live is None:
        seen = xp.broadcast_to(xp.linalg.diagonal(own)[:, None], cross.shape)
    else:
        seen = bands.live @ (traces.activity.mT * weighted)
    return Matches(cross, seen, own, traces.shape)
