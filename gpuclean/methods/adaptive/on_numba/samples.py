"""The two stages that touch every sample: the way down to ticks, and the way back."""

import inspect
import math
from typing import Any

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import table
from gpuclean.backends.numba.filters import (
    AHEAD,
    Taps,
    filter_row,
    line_for,
    make_taps,
    spline_filter,
    with_room,
)
from gpuclean.backends.numba.jit import Floats, Kernel, helper, loop
from gpuclean.backends.numba.simd import (
    lane_count,
    lane_max,
    lane_sum,
    lanes,
    lanes_past_line,
    load,
    load_splat,
    magnitude,
    packed,
    prefetch,
    side_by_side,
    splat,
    store,
    where_above,
)
from gpuclean.backends.windows import spline_taps
from gpuclean.methods import flat
from gpuclean.methods.adaptive import screening, subtraction
from gpuclean.methods.adaptive.screening import GLITCH, MOST_JUDGED, ROUGHNESS, Ticks
from gpuclean.methods.adaptive.subtraction import Mixture
from gpuclean.transforms import resampling
from gpuclean.transforms.sparse import Grid

_TILE = 16384  # Samples of the curves that stay in the cache while every channel is mixed.


@loop
def _peak(line: Floats, size: int, centre: float) -> float:
    """Return the largest distance from `centre`, or NaN. Values past `size` are overwritten."""
    zero, middle = splat(line, 0), splat(line, centre)
    store(line, size, middle)
    peaks = checks = zero
    for at in range(0, size, lanes(line)):
        value = load(line, at) - middle
        distance = magnitude(value)
        peaks, checks = where_above(distance, peaks, distance, peaks), checks + value * zero
    return float(lane_max(peaks) + lane_sum(checks))


@loop
def _standardise(
    sums: Floats, coverage: Floats, roughness: Taps, line: Floats, out: Floats
) -> tuple[float, bool]:
    """Fill `out` with a row's ticks. Returns their scale, and if they may have gaps or glitches."""
    ticks, count = len(out), lanes(out)
    for at in range(0, ticks, count):
        store(sums, at, load(sums, at) * load(coverage, at))
    first = sums[0]
    scale = _peak(sums, ticks, first)
    if not 0 < scale < math.inf:
        return scale, True
    for at in range(0, ticks, count):
        store(out, at, (load(sums, at) - splat(out, first)) / splat(out, scale))
    filter_row(out, roughness, line, sums[:ticks])
    # No tick is a glitch if the median roughness is above this.
    least, below, judged = _peak(sums, ticks, 0.0) / (0.99 * GLITCH), 0, 0
    for at in range(0, ticks, 1 + ticks // MOST_JUDGED):
        below, judged = below + int(abs(sums[np.uintp(at)]) <= least), judged + 1
    return scale, 2 * below >= judged - 1


@loop
def _stands_still(row: Floats, every: int) -> bool:
    """Return whether three marks in a row are equal. They hold a pair from an even mark on."""
    for at in range(0, len(row) - every, 2 * every):
        here = row[np.uintp(at)]
        if here == row[np.uintp(at + every)]:
            if at > 0 and here == row[at - every]:
                return True
            if at + 2 * every < len(row) and here == row[at + 2 * every]:
                return True
    return False


@Kernel
def _screen(
    frames_view: Floats,
    spline: Taps,
    coverage: Floats,
    roughness: Taps,
    every: int,
    line: Floats,
    sums: Floats,
    values: Floats,
    scales: Floats,
    odd: Any,
) -> None:
    """Take each row down to ticks, and mark as `odd` those that may need more than scaling."""
    frames, channels, ticks = values.shape
    for frame in range(frames):
        for channel in range(channels):
            row = side_by_side(frames_view[frame, channel])
            filter_row(row, spline, line, sums[:ticks])
            scale, rough = _standardise(sums, coverage, roughness, line, values[frame, channel])
            scales[frame, channel, 0] = scale
            odd[frame, channel] = rough or _stands_still(row, every)


def _roomy_coverage(grid: Grid, dtype: np.dtype[Any]) -> Floats:
    values = with_room((grid.ticks,), dtype, zeroed=True)
    values[:] = resampling.coverage(grid.samples, grid.step, dtype) if grid.step > 1 else 1
    return values


def screen(backend: Backend, frames: Floats, grid: Grid) -> Ticks:
    """See the array version, which takes over the few rows that need more than scaling."""
    if grid.seconds <= 2 * flat.SHORTEST:
        return NotImplemented  # type: ignore[no-any-return]
    shape, dtype, step = frames.shape[:2], frames.dtype, grid.step
    spline = spline_filter(step, dtype) if step > 1 else make_taps((1,), 1, 0, False, dtype)
    values, scales = with_room((*shape, grid.ticks), dtype), np.empty((*shape, 1), dtype)
    _screen(
        packed(frames),
        spline,
        table(_roomy_coverage, grid, like=frames),
        make_taps(ROUGHNESS, 1, len(ROUGHNESS) // 2, True, dtype),
        flat.mark_spacing(grid),
        line_for(spline, grid.samples + len(ROUGHNESS)),
        with_room((grid.ticks,), dtype, zeroed=True),
        values,
        scales,
        odd := np.empty(shape, bool),
    )
    if not odd.any():
        return Ticks(values, scales, None, None, True)
    mended = inspect.unwrap(screening.screen)(backend, frames[odd][:, None], grid)
    values[odd], scales[odd], masks = mended.values[:, 0], mended.scales[:, 0], []
    for mask, usual in ((mended.live, True), (mended.flat, False)):
        whole: Any = None
        if mask is not None:
            whole = np.full(values.shape, usual)
            whole[odd] = mask[:, 0]
        masks.append(whole)
    return Ticks(values, scales, masks[0], masks[1], mended.whole)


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


@helper
def _mixed(weights: Floats, curves: Floats, at: int) -> Any:
    total = load(curves, at) * load_splat(weights, 0)
    for source in range(1, len(weights)):
        total = total + load(curves, source * curves.shape[1] + at) * load_splat(weights, source)
    return total


@loop
def _mix(
    weights: Floats, curves: Floats, skip: int, given: Floats, minus: bool, out: Floats
) -> None:
    size, count = len(out), lanes(out)
    if size < count:
        spare = curves[len(weights)]
        store(spare, 0, _mixed(weights, curves, skip))
        for at in range(size):
            out[at] = given[at] - spare[at] if minus else spare[at]
        return
    # All but the first and the last vector fill one cache line each.
    for start in range(-lanes_past_line(out), size, count):
        at = min(max(start, 0), size - count)
        total = _mixed(weights, curves, skip + at)
        if minus:
            prefetch(given, at + AHEAD * count)
            total = load(given, at) - total
        prefetch(out, at + AHEAD * count)
        store(out, at, total)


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
    last, tile = first + out_rows.shape[2], curves.shape[1] - 2 * step - lanes(curves)
    for frame in range(len(knots)):
        for start in range(first, last, tile):
            stop = min(last, start + tile)
            low, high = start // step, -(-stop // step)
            for source in range(knots.shape[1]):
                _curve(knots[frame, source], taps, step, low, high, curves[source])
            for channel in range(maps.shape[1]):
                given = side_by_side(frames_view[frame, channel, start:])
                out = side_by_side(out_rows[frame, channel, start - first : stop - first])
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
    """See the array version, which takes over the rows in which something must be spared."""
    dtype, curves, step = frames.dtype, mixture.curves, grid.step
    knots = (
        resampling.knots(backend, curves, True)
        if step > 1
        else np.pad(curves, ((0, 0), (0, 0), (1, 2)))
    )
    shape = *frames.shape[:2], last - first
    rows = np.empty(shape, dtype) if out is None else out.reshape(shape)
    room = min(_TILE, shape[2] + 1) + 2 * step + lane_count(dtype)
    _spread(
        packed(frames),
        np.require(mixture.maps, requirements=["C", "W"]),
        np.ascontiguousarray(knots),
        table(_wide_taps, step, like=frames),
        step,
        first,
        out is not None,
        np.empty((curves.shape[1] + 1, room), dtype),
        rows,
    )
    if out is None and not ticks.whole:
        rows *= np.isfinite(frames[..., first:last])
    if ticks.flat is not None:
        _spare(backend, mixture, frames, ticks, grid, first, rows, out is not None)
    return rows if out is None else out


def _spare(
    backend: Backend,
    mixture: Mixture,
    frames: Floats,
    ticks: Ticks,
    grid: Grid,
    first: int,
    rows: Floats,
    cleaned: bool,
) -> None:
    """Make again those of the `rows` that stand still at some time."""
    still, last = np.any(ticks.flat, axis=-1), first + rows.shape[2]
    these = np.flatnonzero(still.any(axis=1))
    some = np.ix_(these, np.flatnonzero(still.any(axis=0)))
    maps = np.broadcast_to(mixture.maps, (*still.shape, mixture.maps.shape[2]))
    part, given = Mixture(maps[some], mixture.curves[these]), frames[some]
    flats = ticks._replace(flat=np.asarray(ticks.flat)[some])
    artifact = inspect.unwrap(subtraction.spread)(
        backend, part, given, flats, grid, first, last, None
    )
    rows[some] = given[..., first:last] - artifact if cleaned else artifact
