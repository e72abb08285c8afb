"""The two stages that touch every sample, and the mixing between them."""

import cupy

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, table
from gpuclean.backends.cupy.launching import launch, strided
from gpuclean.backends.cupy.sources import blocks_for
from gpuclean.backends.windows import spline_taps
from gpuclean.methods.adaptive.cuda_sources import SAMPLES
from gpuclean.methods.adaptive.gate import Sources
from gpuclean.methods.adaptive.screening import Ticks
from gpuclean.methods.adaptive.subtraction import SHORTEST_BASELINE, SHORTEST_BUSY, Mixture
from gpuclean.methods.flat import half_span
from gpuclean.transforms.sparse import Grid


def screen(backend: Backend, frames: Array, grid: Grid) -> Ticks:
    """See `screening.screen`."""
    shape, taps = (*frames.shape[:2], grid.ticks), table(spline_taps, grid.step, like=frames)
    values, spare = (cupy.empty(shape, frames.dtype) for _ in range(2))
    marks, live, flat = (cupy.empty(shape, bool) for _ in range(3))
    scales = cupy.empty((*shape[:2], 1), frames.dtype)
    sizes = shape[1], grid.samples, grid.step, grid.ticks, values.size
    blocks = blocks_for(values.size)
    launch(SAMPLES, "decimate", blocks, *strided(frames), taps, values, marks, *sizes)
    arrays = values, marks, scales, live, flat, spare
    launch(SAMPLES, "screen", scales.size, *arrays, grid.ticks, half_span(grid))
    return Ticks(values, scales, live, flat, whole=False)


def mix_rows(backend: Backend, found: Array, ticks: Ticks, grid: Grid) -> Mixture:
    """See `subtraction.mix_rows`."""
    curves, centred = cupy.empty_like(ticks.values), grid.seconds < SHORTEST_BASELINE
    long = grid.seconds >= SHORTEST_BUSY
    launch(SAMPLES, "mix_rows", len(curves), found[1], curves, grid.ticks, centred, long)
    return Mixture(ticks.scales, curves)


def mix_sources(
    backend: Backend, found: Array, sources: Sources, unit: Array | None, ticks: Ticks, grid: Grid
) -> Mixture:
    """See `subtraction.mix_sources`."""
    curves = cupy.empty(found.shape[1:], found.dtype)
    frames, count, length = curves.shape
    arrays = found, sources.shares, unit, ticks.scales, curves
    long = grid.seconds >= SHORTEST_BUSY
    launch(SAMPLES, "mix_sources", frames * count, *arrays, *sources.maps.shape, length, long)
    return Mixture(sources.maps, curves)


def spread(
    backend: Backend,
    mixture: Mixture,
    frames: Array,
    ticks: Ticks,
    grid: Grid,
    first: int,
    last: int,
    out: Array | None,
) -> Array:
    """See `subtraction.spread`."""
    if out is not None and out.strides[-1] != out.itemsize:
        return NotImplemented
    length, count = last - first, len(frames) * (last - first)
    result = cupy.empty((*frames.shape[:2], length), frames.dtype) if out is None else out
    given = *strided(frames), *mixture, ticks.flat, table(spline_taps, grid.step, like=frames)
    target = result, result.strides[-2] // result.itemsize, out is not None
    sizes = *mixture.maps.shape, grid.ticks, grid.step, first, length, count
    launch(SAMPLES, "spread", blocks_for(count), *given, *target, *sizes)
    return result
