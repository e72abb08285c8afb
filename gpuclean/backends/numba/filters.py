"""Short filters, over time or over channels, each in one visit to memory."""

from typing import Any

from numpy.typing import NDArray

from gpuclean.backends.numba.jit import Floats, Kernel, helper, loop
from gpuclean.backends.numba.simd import lane_sum, lanes, load, splat, store


@loop
def _four_sums(row: Floats, step: int, taps: Floats, first: int, last: int, out: Floats) -> None:
    # Four ticks at once share each load of the taps, and hide each other's latency.
    count = lanes(out)
    for tick in range(first, last, 4):
        a = b = c = d = splat(out, 0)
        start = (tick - 2) * step
        for part in range(len(taps) // count):
            at, weights = start + part * count, load(taps, part * count)
            a = a + load(row, at) * weights
            b = b + load(row, at + step) * weights
            c = c + load(row, at + 2 * step) * weights
            d = d + load(row, at + 3 * step) * weights
        out[tick], out[tick + 1] = lane_sum(a), lane_sum(b)
        out[tick + 2], out[tick + 3] = lane_sum(c), lane_sum(d)


@Kernel
def spline_sums(signals_view: Floats, step: int, taps: Floats, out: Floats) -> None:
    """Fill `out` from ``(signals, samples)``. `taps` is the spline, padded to whole vectors."""
    samples, ticks = signals_view.shape[1], out.shape[1]
    inner = max(0, (samples - len(taps)) // step + 1) // 4 * 4
    for signal in range(len(out)):
        row = signals_view[signal]
        _four_sums(row, step, taps, 2, 2 + inner, out[signal])
        for edge in range(ticks - inner):
            tick = edge if edge < 2 else edge + inner
            first, total = (tick - 2) * step, 0.0
            for at in range(max(0, -first), min(4 * step, samples - first)):
                total += row[first + at] * taps[at]
            out[signal, tick] = total


@helper
def _mirrored(index: int, length: int) -> int:
    folded = index % (2 * length)
    return min(folded, 2 * length - 1 - folded)


@Kernel
def stencil(
    signals_view: Floats, lags: NDArray[Any], weights: Floats, every: int, line: Floats, out: Floats
) -> None:
    """Fill `out` with the weighted sums at `every` sample. `line` is one row of scratch."""
    samples, count, reach = signals_view.shape[1], lanes(out), max(lags[-1], -lags[0])
    inner = max(0, samples - 2 * reach) // count * count
    for signal in range(len(out)):
        row, full = signals_view[signal], out[signal] if every == 1 else line
        for at in range(reach, reach + inner, count):
            sums = splat(out, 0)
            for tap in range(len(lags)):
                sums = sums + load(row, at + lags[tap]) * splat(out, weights[tap])
            store(full, at, sums)
        for edge in range(samples - inner):
            at, total = edge if edge < reach else edge + inner, 0.0
            for tap in range(len(lags)):
                index = at + lags[tap]
                total += (
                    row[index if 0 <= index < samples else _mirrored(index, samples)] * weights[tap]
                )
            full[at] = total
        if every > 1:
            for at in range(out.shape[1]):
                out[signal, at] = line[at * every]
