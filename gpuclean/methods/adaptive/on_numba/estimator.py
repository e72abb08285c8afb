"""`estimator.eye_activity`, a signal at a time, in the cache."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import table
from gpuclean.backends.numba.filters import OVERRUN, correlate, lay
from gpuclean.backends.numba.jit import Floats, Kernel, helper, loop
from gpuclean.backends.numba.simd import (
    aligned_zeros,
    clip,
    lane_count,
    lane_sum,
    lanes,
    load,
    splat,
    sqrt,
    store,
    where_above,
)
from gpuclean.methods.adaptive import program
from gpuclean.methods.adaptive.estimator import (
    BASELINE,
    BASELINE_PRIOR,
    LEVEL_SPAN,
    TINY,
    trend_basis,
)
from gpuclean.methods.adaptive.network import CONTEXT, DEPTH, FEATURES, OUTPUTS, STEP, gaussian_band
from gpuclean.methods.adaptive.on_numba.network import TILE, clear, run
from gpuclean.methods.adaptive.weights import Weights
from gpuclean.transforms.sparse import ROWS, Grid, running_sums

_COUNT = len(ROWS)
#: A signal's lines of scratch: its rows, and then these.
_LIVE, _LINES = _COUNT, _COUNT + 1
_SHORT = 1024  # Ticks, below which signals share tiles.


class _Plan(NamedTuple):
    ticks: int
    pitch: int  # Of a line of scratch, and of the trend's rows.
    trend: Floats
    taps: Floats
    lags: NDArray[np.int64]
    reaches: NDArray[np.int64]
    context: Floats
    baseline: Floats
    layers: NDArray[np.int64]
    features: int
    outputs: int
    size: int
    steps: int


@functools.lru_cache(maxsize=32)
def _plan(grid: Grid, dtype: np.dtype[Any]) -> _Plan:
    count, taps = lane_count(dtype), running_sums(grid.sfreq, dtype)
    pitch = -(-(grid.ticks + taps.shape[1]) // LEVEL_SPAN) * LEVEL_SPAN + 2 * OVERRUN * count
    steps = program.make_program(grid.ticks, 2 * count, TILE)
    return _Plan(
        grid.ticks,
        pitch,
        np.pad(trend_basis(grid, dtype), ((0, 0), (0, pitch - grid.ticks))),
        taps,
        np.arange(taps.shape[1]),
        np.count_nonzero(taps, axis=1) // 2,
        gaussian_band(steps.blocks, CONTEXT, dtype),
        gaussian_band(steps.blocks, BASELINE, dtype),
        *steps[:5],
    )


@helper
def _squash(values: Any) -> Any:
    odd, half = clip(values, -30, 30) * splat(values, 0.5), splat(values, 0.5)
    odd = odd + odd * odd * odd * splat(values, 1 / 6)
    return half + half * odd / sqrt(splat(values, 1) + odd * odd)


@loop
def _transform(signal: Floats, plan: _Plan, lines: Floats, work: Floats) -> float:
    """Fill the lines with the rows, in the unit that is returned."""
    ticks, count, reach = plan.ticks, lanes(lines), plan.taps.shape[1] // 2
    plain, line, live = work[0], work[1], lines[_LIVE]
    lay(signal, plain, 0, count, False)
    for degree in range(len(plan.trend)):
        basis, total = plan.trend[degree], splat(lines, 0)
        for at in range(0, ticks, count):
            total = total + load(plain, at) * load(basis, at)
        size = splat(lines, lane_sum(total))
        for at in range(0, ticks, count):
            store(plain, at, load(plain, at) - size * load(basis, at))
    lay(plain[:ticks], line, reach, reach, True)
    for row in range(_COUNT):
        used = slice(reach - plan.reaches[row], reach + plan.reaches[row] + 1)
        correlate(line, plan.lags[used], plan.taps[row][used], ticks, lines[row])
        clear(lines[row], ticks, LEVEL_SPAN)
    spans, powers, cubes = -(-ticks // LEVEL_SPAN), 0.0, splat(lines, 0)
    for span in range(spans):
        power = weight = splat(lines, 0)
        for at in range(span * LEVEL_SPAN, (span + 1) * LEVEL_SPAN, count):
            s0, s1, s2 = load(lines[0], at), load(lines[1], at), load(lines[2], at)
            s3, s4, here = load(lines[3], at), load(lines[4], at), load(live, at)
            r2, r3, r4, peaks = s2 - s1, s3 - s2, s4 - s3, (s3 - s0) * here
            for row, values in enumerate((s1 - s0, r2, r3, r4)):
                store(lines[row + 1], at, values)
            power = power + (splat(lines, 0.25) * r2 * r2 + r3 * r3 + r4 * r4) * here
            weight, cubes = weight + here, cubes + peaks * peaks * peaks
        line[span] = lane_sum(weight) / LEVEL_SPAN
        plain[span] = lane_sum(power) / LEVEL_SPAN / (line[span] + 1e-3)
        powers += plain[span]
    logs = weights = 0.0
    for span in range(spans):
        logs += line[span] * math.log(plain[span] + 1e-4 * powers / spans + TINY)
        weights += line[span]
    return math.exp(0.5 * logs / (weights + 1e-9)) * (-1 if lane_sum(cubes) < 0 else 1)


@loop
def _features(plan: _Plan, unit: float, lines: Floats, work: Floats, out: Floats) -> None:
    """Scale the rows, and fill `out` with the features, tick after tick."""
    count, zero, scale = lanes(lines), splat(lines, 0), splat(lines, 1 / unit)
    for at in range(0, plan.ticks, count):
        r0, r1, r2 = (
            load(lines[0], at) * scale,
            load(lines[1], at) * scale,
            load(lines[2], at) * scale,
        )
        r3, r4, here = (
            load(lines[3], at) * scale,
            load(lines[4], at) * scale,
            load(lines[_LIVE], at),
        )
        middle = r1 + r2 + r3
        for row, values in enumerate((r0, r1, r2, r3, r4, middle, middle + r0 + r4)):
            if row < _COUNT:
                store(lines[row], at, values)
            half = values * splat(lines, 0.5)
            size = where_above(half, zero, half, zero - half)
            store(work, row * count, half / sqrt(splat(lines, 1) + size) * here)
        store(work, (FEATURES - 1) * count, here)
        for lane in range(count):
            for row in range(FEATURES):
                out[np.uintp((at + lane) * FEATURES + row)] = work[row * count + lane]
    clear(out, -program.MARGIN, program.MARGIN)
    clear(out, plan.ticks * FEATURES, program.MARGIN)


@loop
def _baseline(plan: _Plan, lines: Floats, outputs: Floats, gains: Floats, sums: Floats) -> None:
    """Fill `gains` with each step's five gains, its offset and its odds."""
    pitch, blocks, size = 2 * lanes(lines), len(plan.baseline), 1 << DEPTH
    clear(sums, 0, 3 * blocks)
    for step in range(plan.steps):
        for column in range(0, OUTPUTS, lanes(lines)):
            store(gains, step * OUTPUTS + column, _squash(load(outputs, step * pitch + column)))
        seen = weight = 0.0
        for at in range(step * STEP, (step + 1) * STEP):
            whole = lines[0, at] + lines[1, at] + lines[2, at] + lines[3, at] + lines[4, at]
            seen, weight = seen + whole * lines[_LIVE, at], weight + lines[_LIVE, at]
        quiet = gains[step * OUTPUTS + _COUNT + 1] / (STEP * size)
        sums[step // size] += seen * quiet
        sums[blocks + step // size] += weight * quiet
    for block in range(blocks):
        seen = weight = 0.0
        for other in range(
            max(0, block - 4 * int(BASELINE)), min(blocks, block + 4 * int(BASELINE) + 1)
        ):
            seen += plan.baseline[block, other] * sums[other]
            weight += plan.baseline[block, other] * sums[blocks + other]
        sums[2 * blocks + block] = seen / (weight + BASELINE_PRIOR)
    for step in range(plan.steps):
        place = step + size // 2
        low, high = (
            sums[2 * blocks + max(0, place // size - 1)],
            sums[2 * blocks + min(blocks - 1, place // size)],
        )
        level, at = low + (place % size + 0.5) / size * (high - low), step * OUTPUTS
        gains[at + _COUNT] = gains[at] * (2 * outputs[step * pitch + _COUNT] - level)
        gains[at + _COUNT + 1] = outputs[step * pitch + OUTPUTS - 1]


@loop
def _compose(
    plan: _Plan,
    unit: float,
    bias: float,
    lines: Floats,
    gains: Floats,
    work: Floats,
    sure: Floats,
    wary: Floats,
) -> None:
    count, fine, odds = lanes(lines), work[0], work[1]
    for tick in range(plan.ticks):
        place = tick + STEP // 2
        low, high = (
            max(0, place // STEP - 1) * OUTPUTS,
            min(plan.steps - 1, place // STEP) * OUTPUTS,
        )
        along, at = splat(lines, (place % STEP + 0.5) / STEP), np.uintp(tick)
        for column in range(0, OUTPUTS, count):
            start = load(gains, low + column)
            store(fine, column, start + along * (load(gains, high + column) - start))
        taken = fine[_COUNT]
        for row in range(_COUNT):
            taken += fine[row] * lines[row, at]
        sure[at], odds[at] = taken * unit, fine[_COUNT + 1]
    for first in range(0, plan.ticks, count):
        squashed = _squash(load(odds, first) + splat(lines, bias))
        store(odds, first, clip(splat(lines, 1.1) * squashed - splat(lines, 0.05), 0, 1))
    for tick in range(plan.ticks):
        wary[tick] = sure[tick] * odds[tick]


@Kernel
def _estimate(
    signals: Floats,
    live: Floats,
    plan: _Plan,
    weights: Floats,
    bias: float,
    lines: Floats,
    work: Floats,
    data: Floats,
    out: Floats,
) -> None:
    together, units = len(lines), work[4]
    for first in range(0, len(signals), together):
        size = min(together, len(signals) - first)
        for slot in range(size):
            lay(live[(first + slot) % len(live)], lines[slot, _LIVE], 0, LEVEL_SPAN, False)
            units[slot] = _transform(signals[first + slot], plan, lines[slot], work)
            _features(
                plan, units[slot], lines[slot], work[0], data[slot * plan.size + plan.features :]
            )
        run(plan.layers, weights, plan.context, together, plan.size, data)
        for slot in range(size):
            # The gains take two lines.
            _baseline(plan, lines[slot], data[slot * plan.size + plan.outputs :], work[2], work[0])
            _compose(
                plan,
                units[slot],
                bias,
                lines[slot],
                work[2],
                work,
                out[0, first + slot],
                out[1, first + slot],
            )


def _aligned_weights(weights: Weights, dtype: np.dtype[Any]) -> Floats:
    values = program.packed(weights, 2 * lane_count(dtype), dtype)
    aligned = aligned_zeros(values.size, dtype)
    aligned[:] = values
    return aligned


def eye_activity(
    backend: Backend,
    signals: Floats,
    live: Floats | None,
    grid: Grid,
    weights: Weights,
    bias: float,
) -> Floats:
    """See the array version."""
    dtype, plan = signals.dtype, _plan(grid, signals.dtype)
    together = TILE if grid.ticks < _SHORT and len(signals) >= TILE else 1
    mask = np.ones((1, grid.ticks), dtype) if live is None else live.astype(dtype, order="C")
    lines = aligned_zeros(together * _LINES * plan.pitch, dtype).reshape(together, _LINES, -1)
    work = aligned_zeros(5 * plan.pitch, dtype).reshape(5, -1)
    data, out = aligned_zeros(together * plan.size, dtype), np.empty((2, *signals.shape), dtype)
    layers = table(_aligned_weights, weights, like=signals)
    _estimate(
        np.require(signals, requirements=["C", "W"]),
        mask,
        plan,
        layers,
        bias,
        lines,
        work,
        data,
        out,
    )
    return out
