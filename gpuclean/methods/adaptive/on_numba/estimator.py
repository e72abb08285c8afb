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
    interleave,
    lane_count,
    lane_sum,
    lanes,
    load,
    magnitude,
    splat,
    sqrt,
    store,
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
_OFFSET, _QUIET = _COUNT, _COUNT + 1  # Outputs of the network.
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


@helper
def _weave(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """Return four vectors that hold a lane of each of these in turn."""
    (ac, later_ac), (bd, later_bd) = interleave(a, c), interleave(b, d)
    return interleave(ac, bd) + interleave(later_ac, later_bd)  # type: ignore[no-any-return]


@helper
def _compressed(values: Any, live: Any) -> Any:
    half = values * splat(values, 0.5)
    return half / sqrt(splat(values, 1) + magnitude(half)) * live


@loop
def _features(plan: _Plan, unit: float, lines: Floats, out: Floats) -> None:
    """Scale the rows, and fill `out` with the features, tick after tick."""
    count, pitch, scale = lanes(lines), plan.pitch, splat(lines, 1 / unit)
    for at in range(0, plan.ticks, count):
        r0, r1 = load(lines, at) * scale, load(lines, pitch + at) * scale
        r2, r3 = load(lines, 2 * pitch + at) * scale, load(lines, 3 * pitch + at) * scale
        r4, here = load(lines, 4 * pitch + at) * scale, load(lines, _LIVE * pitch + at)
        for row, values in enumerate((r0, r1, r2, r3, r4)):
            store(lines, row * pitch + at, values)
        middle = r1 + r2 + r3
        whole = _compressed(middle + r0 + r4, here)
        even = _weave(_compressed(r0, here), _compressed(r2, here), _compressed(r4, here), whole)
        odd = _weave(_compressed(r1, here), _compressed(r3, here), _compressed(middle, here), here)
        for part in range(FEATURES // 2):
            early, late = interleave(even[part], odd[part])
            store(out, at * FEATURES + 2 * part * count, early)
            store(out, at * FEATURES + (2 * part + 1) * count, late)
    clear(out, -program.MARGIN, program.MARGIN)
    clear(out, plan.ticks * FEATURES, program.MARGIN)


@loop
def _gains(plan: _Plan, outputs: Floats, gains: Floats) -> None:
    """Give each output a row of `gains`, from its second place on, and squash those due."""
    count, pitch = lanes(gains), gains.shape[1]
    for step in range(plan.steps):
        for row in range(OUTPUTS):
            gains[row, np.uintp(step + 1)] = outputs[np.uintp(step * 2 * count + row)]
    gains[_QUIET, plan.steps + 1] = 0
    for row in range(_QUIET + 1):
        for at in range(row * pitch + 1, row * pitch + 1 + plan.steps * (row != _OFFSET), count):
            store(gains, at, _squash(load(gains, at)))


@loop
def _baseline(plan: _Plan, lines: Floats, gains: Floats, sums: Floats) -> None:
    """Turn the row of offsets into what is added to the weighted rows."""
    count, pitch, blocks, size = lanes(lines), plan.pitch, len(plan.baseline), 1 << DEPTH
    for block in range(blocks):
        seen = weight = splat(lines, 0)
        for step in range(block * size, (block + 1) * size, count):
            each = load(gains[_QUIET], step + 1)
            for part, quiet in enumerate(_weave(each, each, each, each)):
                at = step * STEP + part * count
                whole, here = load(lines, at), quiet * load(lines, _LIVE * pitch + at)
                for row in range(1, _COUNT):
                    whole = whole + load(lines, row * pitch + at)
                seen, weight = seen + whole * here, weight + here
        sums[block], sums[blocks + block] = lane_sum(seen), lane_sum(weight)
    levels, reach = sums[2 * blocks :], 4 * int(BASELINE)
    for block in range(blocks):
        above = below = 0.0
        for other in range(max(0, block - reach), min(blocks, block + reach + 1)):
            above += plan.baseline[block, other] * sums[other]
            below += plan.baseline[block, other] * sums[blocks + other]
        levels[block] = above / (below + BASELINE_PRIOR * STEP * size)
    for step in range(plan.steps):
        place, at = step + size // 2, np.uintp(step + 1)
        low, high = levels[max(0, place // size - 1)], levels[min(blocks - 1, place // size)]
        level = low + (place % size + 0.5) / size * (high - low)
        gains[_OFFSET, at] = gains[0, at] * (2 * gains[_OFFSET, at] - level)
    for row in range(OUTPUTS):
        gains[row, 0], gains[row, plan.steps + 1] = gains[row, 1], gains[row, plan.steps]


@helper
def _stretched(gains: Floats, row: int, step: int) -> tuple[Any, Any, Any, Any]:
    """Return a vector of steps, interpolated to four vectors of ticks."""
    at = row * gains.shape[1] + step
    here = load(gains, at + 1)
    back, on = load(gains, at) - here, load(gains, at + 2) - here
    near, far = splat(gains, 0.5 / STEP), splat(gains, 1.5 / STEP)
    return _weave(here + far * back, here + near * back, here + near * on, here + far * on)


@loop
def _compose(
    plan: _Plan, unit: float, bias: float, lines: Floats, gains: Floats, sure: Floats, wary: Floats
) -> None:
    """Fill the lines `sure` and `wary`."""
    count, pitch = lanes(lines), plan.pitch
    for step in range(0, plan.steps, count):
        a, b, c, d = _stretched(gains, _OFFSET, step)
        for row in range(_COUNT):
            fine, at = _stretched(gains, row, step), row * pitch + step * STEP
            a, b = a + fine[0] * load(lines, at), b + fine[1] * load(lines, at + count)
            c = c + fine[2] * load(lines, at + 2 * count)
            d = d + fine[3] * load(lines, at + 3 * count)
        odds = _stretched(gains, OUTPUTS - 1, step)
        for part, taken in enumerate((a, b, c, d)):
            squashed, at = _squash(odds[part] + splat(lines, bias)), step * STEP + part * count
            share = clip(splat(lines, 1.1) * squashed - splat(lines, 0.05), 0, 1)
            store(sure, at, taken * splat(lines, unit))
            store(wary, at, taken * splat(lines, unit) * share)


@Kernel
def _estimate(
    signals: Floats,
    live: Floats,
    plan: _Plan,
    weights: Floats,
    bias: float,
    lines: Floats,
    work: Floats,
    gains: Floats,
    data: Floats,
    out: Floats,
) -> None:
    together, units, sure, wary = len(lines), work[2], work[0], work[1]
    for first in range(0, len(signals), together):
        size = min(together, len(signals) - first)
        for slot in range(size):
            lay(live[(first + slot) % len(live)], lines[slot, _LIVE], 0, 0, False)
            units[slot] = _transform(signals[first + slot], plan, lines[slot], work)
            _features(plan, units[slot], lines[slot], data[slot * plan.size + plan.features :])
        run(plan.layers, weights, plan.context, together, plan.size, data)
        for slot in range(size):
            _gains(plan, data[slot * plan.size + plan.outputs :], gains)
            _baseline(plan, lines[slot], gains, work[0])
            _compose(plan, units[slot], bias, lines[slot], gains, sure, wary)
            lay(sure[: plan.ticks], out[0, first + slot], 0, 0, False)
            lay(wary[: plan.ticks], out[1, first + slot], 0, 0, False)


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
    work = aligned_zeros(3 * plan.pitch, dtype).reshape(3, -1)
    gains = np.zeros((OUTPUTS, plan.steps + (2 << DEPTH)), dtype)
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
        gains,
        data,
        out,
    )
    return out
