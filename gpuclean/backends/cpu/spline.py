"""The kernel that brings a signal down to ticks in one visit to memory."""

from gpuclean.backends.cpu.fft import Floats
from gpuclean.backends.cpu.jit import Kernel
from gpuclean.backends.cpu.simd import lane_sum, lanes, load, splat


@Kernel
def spline_sums(signals_view: Floats, step: int, taps: Floats, out: Floats) -> None:
    """Fill `out` from ``(signals, samples)``. `taps` is the spline, padded to whole vectors."""
    samples, count = signals_view.shape[1], lanes(out)
    for signal in range(len(out)):
        row = signals_view[signal]
        for tick in range(out.shape[1]):
            first = (tick - 2) * step
            if first >= 0 and first + len(taps) <= samples:
                sums = splat(out, 0)
                for at in range(0, len(taps), count):
                    sums = sums + load(row, first + at) * load(taps, at)
                out[signal, tick] = lane_sum(sums)
            else:
                total = 0.0
                for at in range(max(0, -first), min(4 * step, samples - first)):
                    total += row[first + at] * taps[at]
                out[signal, tick] = total
