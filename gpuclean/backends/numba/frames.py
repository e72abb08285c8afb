"""Kernels that measure a row and then rewrite it, in one visit to memory."""

import math

from gpuclean.backends.numba.jit import Floats, Kernel, helper
from gpuclean.backends.numba.simd import (
    lane_max,
    lane_sum,
    lanes,
    load,
    magnitude,
    side_by_side,
    splat,
    store,
    where_above,
)


@helper
def _mean_and_peak(row: Floats, length: int) -> tuple[float, float]:
    """Return the mean and the largest magnitude of a row less its first sample."""
    count = lanes(row)
    first = splat(row, row[0])
    zero = splat(row, 0)
    totals = peaks = zero
    for at in range(0, length - count + 1, count):
        value = load(row, at) - first
        totals = totals + value
        size = magnitude(value)
        peaks = where_above(size, peaks, size, peaks)
    total = lane_sum(totals)
    peak = lane_max(peaks)
    for at in range(length - length % count, length):
        total += row[at] - row[0]
        peak = max(peak, abs(row[at] - row[0]))
    return total / length, peak


@Kernel
def standardise(
    signals_view: Floats, hop: int, values: Floats, offsets: Floats, scales: Floats
) -> bool:
    """Fill the parts of `Frames`. Returns False, unfinished, if a sample is not finite."""
    frames, channels, length = values.shape
    per_item = frames // len(signals_view)
    count = lanes(values)
    for frame in range(frames):
        item = frame // per_item
        start = frame % per_item * hop
        scale = 0.0
        for channel in range(channels):
            mean, peak = _mean_and_peak(signals_view[item, channel, start:], length)
            if not math.isfinite(mean):
                return False
            offsets[frame, channel, 0] = mean
            scale = max(scale, peak)
        scales[frame, 0, 0] = scale
        divisor = scale if scale > 0 else 1.0
        for channel in range(channels):
            row = signals_view[item, channel, start:]
            out = values[frame, channel]
            mean = offsets[frame, channel, 0]
            first = splat(row, row[0])
            centre = splat(row, mean)
            unit = splat(row, divisor)
            for at in range(0, length - count + 1, count):
                store(out, at, (load(row, at) - first - centre) / unit)
            for at in range(length - length % count, length):
                out[at] = (row[at] - row[0] - mean) / divisor
            offsets[frame, channel, 0] = (row[0] + mean) / divisor
    return True


@Kernel
def outliers(rows_view: Floats, deviations: float, out: Floats) -> None:
    """See `Backend.outliers`."""
    length = out.shape[1]
    count = lanes(out)
    zero = splat(out, 0)
    whole = length - length % count
    for number in range(len(out)):
        row = side_by_side(rows_view[number])
        kept = out[number]
        sums = zero
        squares = zero
        for at in range(0, whole, count):
            sizes = magnitude(load(row, at))
            sums = sums + sizes
            squares = squares + sizes * sizes
        total = lane_sum(sums)
        power = lane_sum(squares)
        for at in range(whole, length):
            total = total + abs(row[at])
            power = power + row[at] * row[at]
        mean = total / length
        limit = mean + deviations * math.sqrt(max(0.0, power / length - mean * mean))
        for at in range(0, whole, count):
            values = load(row, at)
            store(kept, at, where_above(magnitude(values), splat(out, limit), values, zero))
        for at in range(whole, length):
            kept[at] = row[at] if abs(row[at]) > limit else 0
