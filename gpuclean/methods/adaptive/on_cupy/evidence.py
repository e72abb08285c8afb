"""The sums over time. Each function stands for its namesake in `evidence` or `spatial`."""

import math
from typing import Any

import cupy
import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, table
from gpuclean.backends.cupy.launching import launch
from gpuclean.backends.cupy.sources import blocks_for
from gpuclean.methods.adaptive.cuda_sources import EVIDENCE, SIDE
from gpuclean.methods.adaptive.evidence import (
    BLOCK,
    NEARBY,
    SHAPE_TERMS,
    Bands,
    Levels,
    Matches,
    Products,
    Traces,
    band_taps,
    spacing,
)
from gpuclean.methods.adaptive.screening import Ticks
from gpuclean.transforms.sparse import Grid


def _gains(scales: Array, levels: Levels | None) -> Array:
    gains, (frames, channels, _) = cupy.empty_like(scales), scales.shape
    known, sets = ((None, None), 1) if levels is None else (levels, len(levels.logs))
    launch(EVIDENCE, "channel_gains", frames, scales, *known, gains, sets, channels)
    return gains


def _products(
    left: Array, right: Array, weights: Array, gains: tuple[Any, Any], squared: bool = False
) -> Array:
    (frames, rows, moments), columns = left.shape, right.shape[1]
    out = cupy.empty((frames, rows, columns), left.dtype)
    blocks = frames * -(-rows // SIDE) * -(-columns // SIDE)
    sizes = rows, columns, moments, squared
    launch(EVIDENCE, "weighted_products", blocks, left, right, weights, *gains, out, *sizes)
    return out


def _summed(values: Array, axis: int) -> Array:
    after = values.shape[axis + 1 :]
    out = cupy.empty((*values.shape[:axis], 1, *after), values.dtype)
    sizes = values.shape[axis], math.prod(after), out.size
    launch(EVIDENCE, "sum_middle", blocks_for(out.size), values, out, *sizes)
    return out


def _filtered(values: Array, alive: Array, filters: Array, gains: Array) -> tuple[Array, Array]:
    frames, _, length = values.shape
    shape, count = (frames, filters.shape[-1], length), frames * length
    out = cupy.empty(shape, values.dtype), None if alive is None else cupy.empty(shape, bool)
    given, sizes = (values, alive, filters, gains), (*filters.shape, length, count)
    launch(EVIDENCE, "project", blocks_for(count), *given, *out, *sizes)
    return out


def _traces(like: Array, moments: int) -> Traces:
    return Traces(*(cupy.empty((*like.shape[:2], n), like.dtype) for n in (moments, SHAPE_TERMS)))


def split_bands(backend: Backend, ticks: Ticks, grid: Grid) -> Bands:
    """Return the two bands."""
    values, every = ticks.values, spacing(grid)
    shape = (*values.shape[:2], -(-grid.ticks // every))
    bands, count = Bands(*(cupy.empty(shape, values.dtype) for _ in range(3))), math.prod(shape)
    taps = [table(np.array, band, like=values) for band in band_taps(grid.rate)]
    sizes = *map(len, taps), grid.ticks, every, count
    launch(EVIDENCE, "split_bands", blocks_for(count), values, ticks.live, *taps, *bands, *sizes)
    return bands


def sum_levels(backend: Backend, bands: Bands, scales: Array) -> Levels:
    """Return what gives each channel's level."""
    levels = Levels(*(cupy.empty(scales.shape[:2], scales.dtype) for _ in range(2)))
    given = bands.slow, bands.live, scales
    launch(EVIDENCE, "sum_levels", scales.size, *given, *levels, bands.slow.shape[-1])
    return levels


def weigh_moments(backend: Backend, bands: Bands, scales: Array, levels: Levels) -> Array:
    """Return each moment's weight."""
    frames, channels, moments = bands.slow.shape
    weights, count = cupy.empty((frames, 1, moments), scales.dtype), frames * -(-moments // BLOCK)
    arrays = bands.slow, bands.live, _gains(scales, levels), weights
    launch(EVIDENCE, "weigh_moments", blocks_for(count), *arrays, channels, moments, count)
    return weights


def sum_products(
    backend: Backend, bands: Bands, weights: Array, scales: Array, levels: Levels
) -> Products:
    """Return the weighted products of each band with itself."""
    gains = _gains(scales, levels)
    slow, fast = (_products(band, band, weights, (gains, gains)) for band in bands[:2])
    return Products(slow, fast, _summed(weights, 2))


def rough_traces(
    backend: Backend, bands: Bands, weights: Array, scales: Array, levels: Levels, filters: Array
) -> Traces:
    """Return what stands out in each source."""
    given = _filtered(bands.slow, None, filters, _gains(scales, levels))[0]
    frames, sources, moments = given.shape
    traces, nearby = _traces(given, moments), table(np.array, NEARBY, like=given)
    sizes = len(nearby), sources, moments
    launch(EVIDENCE, "rough_traces", frames * sources, given, weights, nearby, *traces, *sizes)
    return traces


def found_traces(
    backend: Backend, weights: Array, signals: Array, found: Array, grid: Grid
) -> Traces:
    """Return the traces of what the network found."""
    (frames, sources, ticks), traces = signals.shape, _traces(signals, weights.shape[-1])
    taps = table(np.array, band_taps(grid.rate)[0], like=signals)
    given, sizes = (signals, found, weights, taps), (len(taps), sources, ticks, spacing(grid))
    launch(EVIDENCE, "found_traces", frames * sources, *given, *traces, *sizes)
    return traces


def sum_matches(
    backend: Backend, bands: Bands, weights: Array, scales: Array, levels: Levels, traces: Traces
) -> Matches:
    """Match the activity with the channels."""
    return Matches(
        _products(bands.slow, traces.activity, weights, (_gains(scales, levels), None)),
        _products(bands.live, traces.activity, weights, (None, None), squared=True),
        _products(traces.activity, traces.activity, weights, (None, None)),
        traces.shape,
    )


def project(
    backend: Backend, ticks: Ticks, weights: Array, levels: Levels | None
) -> tuple[Array, Array | None]:
    """Return the sources' signals, and where they are live."""
    return _filtered(ticks.values, ticks.live, weights, _gains(ticks.scales, levels))


def silence(
    backend: Backend, signals: Array, live: Array, weights: Array, grid: Grid
) -> tuple[Array, Array]:
    """Bridge the moments that have no weight."""
    frames, sources, ticks = signals.shape
    sizes = sources, ticks, spacing(grid)
    launch(EVIDENCE, "silence", frames * sources, signals, live, weights, *sizes)
    return signals, live


def pool(backend: Backend, sums: Any) -> Any:
    """Add up a tuple of sums over their frames."""
    return type(sums)(*(_summed(part, 0) for part in sums))
