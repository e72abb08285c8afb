"""The two stages that touch every sample: the way down to ticks, and the way back."""

import inspect
import math
from typing import Any

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import table
from gpuclean.backends.numba.backend import packed
from gpuclean.backends.numba.filters import OVERRUN, correlate, lay
from gpuclean.backends.numba.jit import Floats, Kernel, loop
from gpuclean.backends.numba.simd import (
    lane_count,
    lane_max,
    lane_sum,
    lanes,
    load,
    load_splat,
    splat,
    store,
    where_above,
)
from gpuclean.backends.windows import spline_taps
from gpuclean.methods import flat
from gpuclean.methods.adaptive import screening
from gpuclean.methods.adaptive.screening import GLITCH, MOST_JUDGED, ROUGHNESS, Ticks
from gpuclean.methods.adaptive.subtraction import Mixture
from gpuclean.transforms import resampling
from gpuclean.transforms.sparse import Grid

_TILE = 4096  # Samples of the curves that stay in the cache while every channel is mixed.


@loop
def _peak(line: Floats, size: int, centre: float) -> float:
    """Return the largest distance from `centre`, or NaN. Values past `size` are overwritten."""
    zero, middle = splat(line, 0), splat(line, centre)
    store(line, size, middle)
    peaks = checks = zero
    for at in range(0, size, lanes(line)):
        value = load(line, at) - middle
        distance = where_above(value, zero, value, zero - value)
        peaks, checks = where_above(distance, peaks, distance, peaks), checks + value * zero
    return float(lane_max(peaks) + lane_sum(checks))


@Kernel
def _standardise(
    marks_view: Floats,
    lags: Any,
    weights: Floats,
    lines: Floats,
    values: Floats,
    scales: Floats,
    odd: Any,
) -> None:
    """Scale the rows in place, and mark as `odd` those that may have gaps, flats or glitches."""
    ticks, line, rough = values.shape[1], lines[0], lines[1]
    for row in range(len(values)):
        own, marks = values[row], marks_view[row]
        lay(own, line, 2, 2, True)
        first = own[0]
        scales[row] = scale = _peak(line, ticks + 4, first)
        odd[row] = not 0 < scale < math.inf
        for at in range(len(marks) - 2):
            odd[row] |= marks[at] == marks[at + 1] == marks[at + 2]
        if odd[row]:
            continue
        for at in range(0, ticks + 4, lanes(line)):
            store(line, at, (load(line, at) - splat(line, first)) / splat(line, scale))
        lay(line[2 : ticks + 2], own, 0, 0, False)
        correlate(line, lags, weights, ticks, rough)
        # No tick is a glitch if the median roughness is above this.
        least, below, judged = _peak(rough, ticks, 0.0) / (0.99 * GLITCH), 0, 0
        for at in range(0, ticks, 1 + ticks // MOST_JUDGED):
            below, judged = below + int(abs(rough[at]) <= least), judged + 1
        odd[row] = 2 * below >= judged - 1


def screen(backend: Backend, frames: Floats, grid: Grid) -> Ticks:
    """See the array version, which takes over the few rows that need more than scaling."""
    if grid.seconds <= 2 * flat.SHORTEST:
        return NotImplemented  # type: ignore[no-any-return]
    rows, dtype = frames.reshape(-1, grid.samples), frames.dtype
    with np.errstate(invalid="ignore"):
        values = (
            resampling.decimate(backend, rows, grid.step)
            if grid.step > 1
            else np.array(rows, order="C")
        )
    scales, odd = np.empty(len(rows), dtype), np.empty(len(rows), bool)
    lines = np.zeros((2, grid.ticks + (OVERRUN + 2) * lane_count(dtype)), dtype)
    _standardise(
        flat.sparse_marks(rows, grid),
        np.arange(5),
        np.array(ROUGHNESS, dtype),
        lines,
        values,
        scales,
        odd,
    )
    shape = (*frames.shape[:2], -1)
    if not odd.any():
        return Ticks(values.reshape(shape), scales.reshape(shape), None, None, True)
    mended = inspect.unwrap(screening.screen)(backend, rows[odd, None], grid)
    values[odd], scales[odd], masks = mended.values[:, 0], mended.scales[:, 0, 0], []
    for mask, usual in ((mended.live, True), (mended.flat, False)):
        whole: Any = None
        if mask is not None:
            whole = np.full(values.shape, usual)
            whole[odd] = mask[:, 0]
        masks.append(whole if whole is None else whole.reshape(shape))
    return Ticks(values.reshape(shape), scales.reshape(shape), masks[0], masks[1], mended.whole)


@loop
def _curve(knots: Floats, taps: Floats, step: int, first: int, last: int, out: Floats) -> None:
    """Fill `out` with the spline's blocks from `first` to `last`."""
    width = taps.shape[1]
    for block in range(first, last):
        a, b = load_splat(knots, block), load_splat(knots, block + 1)
        c, d = load_splat(knots, block + 2), load_splat(knots, block + 3)
        for at in range(0, step, lanes(out)):
            early = a * load(taps, at) + b * load(taps, width + at)
            late = c * load(taps, 2 * width + at) + d * load(taps, 3 * width + at)
            store(out, (block - first) * step + at, early + late)


@loop
def _mix(
    weights: Floats, curves: Floats, skip: int, given: Floats, minus: bool, out: Floats
) -> None:
    size, count, pitch = len(out), lanes(out), curves.shape[1]
    for at in range(0, size - count + 1, count):
        total = splat(out, 0)
        for source in range(len(weights)):
            total = total + load(curves, source * pitch + skip + at) * load_splat(weights, source)
        store(out, at, load(given, at) - total if minus else total)
    for at in range(size - size % count, size):
        value = weights[0] * curves[0, skip + at]
        for source in range(1, len(weights)):
            value += weights[source] * curves[source, skip + at]
        out[at] = given[at] - value if minus else value


@Kernel
def _spread(
    frames_view: Floats,
    maps: Floats,
    knots: Floats,
    taps: Floats,
    step: int,
    first: int,
    minus: bool,
    curves: Floats,
    out_rows: Floats,
) -> None:
    channels, last = maps.shape[1], first + out_rows.shape[1]
    for frame in range(len(knots)):
        for start in range(first, last, _TILE):
            stop = min(last, start + _TILE)
            for source in range(knots.shape[1]):
                _curve(
                    knots[frame, source],
                    taps,
                    step,
                    start // step,
                    -(-stop // step),
                    curves[source],
                )
            for channel in range(channels):
                given, out = (
                    frames_view[frame, channel, start:],
                    out_rows[frame * channels + channel, start - first : stop - first],
                )
                _mix(maps[frame % len(maps), channel], curves, start % step, given, minus, out)


def _wide_taps(step: int, dtype: np.dtype[Any]) -> Floats:
    taps = spline_taps(step, dtype) if step > 1 else np.array([[0], [1], [0], [0]], dtype)
    return np.pad(taps, ((0, 0), (0, -step % lane_count(dtype))))


def spread(
    backend: Backend,
    mixture: Mixture,
    frames: Floats,
    ticks: Ticks,
    grid: Grid,
    first: int,
    last: int,
    out: Floats | None,
) -> Floats:
    """See the array version, which takes over where something must be spared."""
    if ticks.flat is not None or not ticks.whole:
        return NotImplemented  # type: ignore[no-any-return]
    dtype, curves, step = frames.dtype, mixture.curves, grid.step
    knots = (
        resampling.knots(backend, curves, True)
        if step > 1
        else np.pad(curves, ((0, 0), (0, 0), (1, 2)))
    )
    rows = np.empty((len(frames) * frames.shape[1], last - first), dtype) if out is None else out
    scratch = np.empty((curves.shape[1], _TILE + 2 * step + lane_count(dtype)), dtype)
    maps, taps = (
        np.require(mixture.maps, requirements=["C", "W"]),
        table(_wide_taps, step, like=frames),
    )
    _spread(
        packed(frames),
        maps,
        np.ascontiguousarray(knots),
        taps,
        step,
        first,
        out is not None,
        scratch,
        rows,
    )
    return rows.reshape(*frames.shape[:2], -1) if out is None else out
