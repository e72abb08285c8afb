"""S-transform kernels. `gpuclean.backends.numba.plan` explains how a row is split."""

import math

import numpy as np

from gpuclean.backends.numba.fft import (
    Point,
    add_scaled,
    get,
    inverse_fft,
    plus_and_minus_i,
    put,
)
from gpuclean.backends.numba.jit import Floats, Kernel, helper, loop
from gpuclean.backends.numba.plan import Plan
from gpuclean.backends.numba.simd import (
    interleave,
    lane_max,
    lane_sum,
    lanes,
    splat,
    sqrt,
    store,
    where_above,
)


@helper
def _unwrap(spectrum: Floats, plan: Plan, bins: Floats) -> None:
    """Lay out the bins that any row touches, so that no row needs a modulo."""
    length = len(spectrum)
    source = (plan.first_row - plan.windows.shape[1] // 2) % length
    for index in range(bins.shape[1]):
        bins[0, index] = spectrum[source].real
        bins[1, index] = spectrum[source].imag
        source = source + 1 if source + 1 < length else 0


@helper
def _apply_window(bins: Floats, plan: Plan, row: int, windowed: Floats) -> None:
    low = np.uintp(plan.windows.shape[1] // 2 - plan.reach[row])
    for step in range(np.uintp(2 * plan.reach[row] + 1)):
        weight = plan.windows[row, low + step]
        windowed[0, low + step] = bins[0, np.uintp(row) + low + step] * weight
        windowed[1, low + step] = bins[1, np.uintp(row) + low + step] * weight


@helper
def _turned(windowed: Floats, turns: Floats, shift: int) -> Point:
    cos, sin = get(turns, shift * 2 * lanes(turns))
    real = splat(turns, windowed[0, np.uintp(shift)])
    imaginary = splat(turns, windowed[1, np.uintp(shift)])
    return real * cos - imaginary * sin, real * sin + imaginary * cos


@loop
def _fold(windowed: Floats, turns: Floats, reach: int, size: int, data: Floats) -> None:
    """Turn the windowed bins by each lane's phase, and add them up modulo `size`."""
    width, middle = 2 * lanes(data), windowed.shape[1] // 2
    above = min(reach + 1, size)
    for shift in range(above):
        put(data, shift * width, _turned(windowed, turns, middle + shift))
    below = min(reach, size - above)
    for shift in range(1, below + 1):
        put(data, (size - shift) * width, _turned(windowed, turns, middle - shift))
    for slot in range(above, size - below):
        put(data, slot * width, (splat(data, 0), splat(data, 0)))
    # What is left lands on points that are already filled.
    at = 0
    for shift in range(above, reach + 1):
        put(data, at, add_scaled(get(data, at), _turned(windowed, turns, middle + shift), 1.0))
        at = at + width if at + width < size * width else 0
    at = (size - below) * width
    for shift in range(below + 1, reach + 1):
        at = (at if at else size * width) - width
        put(data, at, add_scaled(get(data, at), _turned(windowed, turns, middle - shift), 1.0))


@helper
def _row_by_fft(windowed: Floats, plan: Plan, row: int, data: Floats, start: int) -> None:
    width, size = 2 * lanes(data), len(plan.roots)
    for group in range(plan.groups):
        origin = start + group * size * width
        turns = plan.turns[group * windowed.shape[1] * width :]
        _fold(windowed, turns, plan.reach[row], size, data[origin:])
        inverse_fft(data, origin, plan.passes, plan.roots)


@loop
def _row_by_sum(
    windowed: Floats, plan: Plan, row: int, length: int, data: Floats, start: int
) -> None:
    """Sum a row as its even part plus or minus i times its odd part."""
    count, shifts = lanes(data), plan.windows.shape[1]
    width, middle = 2 * count, shifts // 2
    for part in range(2):
        for step in range(1, plan.reach[row] + 1):
            above, below = windowed[part, middle + step], windowed[part, middle - step]
            windowed[part, middle + step] = above + below
            windowed[part, middle - step] = above - below
    zero = splat(data, 0)
    # Two groups at a time give eight independent sums, which hides their latency.
    for group in range(0, plan.groups, 2):
        even_a = odd_a = even_b = odd_b = zero, zero
        for step in range(plan.reach[row] + 1):
            up, down = np.uintp(middle + step), np.uintp(middle - step)
            even = splat(data, windowed[0, up]), splat(data, windowed[1, up])
            odd = splat(data, windowed[0, down]), splat(data, windowed[1, down])
            cos, sin = get(plan.turns, (group * shifts + middle + step) * width)
            even_a = even_a[0] + even[0] * cos, even_a[1] + even[1] * cos
            odd_a = odd_a[0] + odd[0] * sin, odd_a[1] + odd[1] * sin
            cos, sin = get(plan.turns, ((group + 1) * shifts + middle + step) * width)
            even_b = even_b[0] + even[0] * cos, even_b[1] + even[1] * cos
            odd_b = odd_b[0] + odd[0] * sin, odd_b[1] + odd[1] * sin
        points = plus_and_minus_i(even_a, odd_a) + plus_and_minus_i(even_b, odd_b)
        for index in range(4):
            put(data, start + (2 * group + index) * width, points[index])
    # Samples 0 and N/2 are their own mirror images, and must count once.
    for sample in (0, 0 if length % 2 else length // 2):
        at = start + (2 * (sample // count) + 1) * width + sample % count
        data[at] = data[at + count] = 0


@loop
def _row_statistics(data: Floats, start: int, stop: int) -> tuple[float, float, float]:
    """Return the sums of magnitude and of power, and the largest power."""
    magnitudes = powers = peak = splat(data, 0)
    for at in range(start, stop, 2 * lanes(data)):
        real, imaginary = get(data, at)
        power = real * real + imaginary * imaginary
        magnitudes = magnitudes + sqrt(power)
        powers = powers + power
        peak = where_above(power, peak, power, peak)
    return lane_sum(magnitudes), lane_sum(powers), lane_max(peak)


@loop
def _sum_above(data: Floats, start: int, stop: int, power_limit: float) -> complex:
    limit = splat(data, power_limit)
    real_sum = imaginary_sum = splat(data, 0)
    for at in range(start, stop, 2 * lanes(data)):
        real, imaginary = get(data, at)
        power = real * real + imaginary * imaginary
        real_sum = where_above(power, limit, real_sum + real, real_sum)
        imaginary_sum = where_above(power, limit, imaginary_sum + imaginary, imaginary_sum)
    return complex(lane_sum(real_sum), lane_sum(imaginary_sum))


@Kernel
def outlier_means(
    spectra_view: Floats,
    plan: Plan,
    deviations: float,
    bins: Floats,
    windowed: Floats,
    data: Floats,
    peaks: Floats,
    out: Floats,
) -> None:
    """Fill `out` as `Backend.outlier_means` does, with each transform staying in the cache."""
    rows, length = len(plan.reach), spectra_view.shape[1]
    stride = plan.points * 2 * lanes(data)
    for signal in range(len(spectra_view)):
        _unwrap(spectra_view[signal], plan, bins)
        magnitudes = powers = 0.0
        for row in range(rows):
            start = row * stride
            _apply_window(bins, plan, row, windowed)
            if plan.mirrored:
                _row_by_sum(windowed, plan, row, length, data, start)
            else:
                _row_by_fft(windowed, plan, row, data, start)
            magnitude, power, peaks[row] = _row_statistics(data, start, start + stride)
            magnitudes += magnitude
            powers += power
        mean = magnitudes / (rows * length)
        spread = math.sqrt(max(powers / (rows * length) - mean * mean, 0.0))
        limit = (mean + deviations * spread) ** 2
        for row in range(rows):
            out[signal, row] = 0
            if peaks[row] > limit:
                total = _sum_above(data, row * stride, (row + 1) * stride, limit)
                out[signal, row] = complex(total.real / length, total.imag / length)


@helper
def _write_in_order(data: Floats, plan: Plan, out: Floats) -> None:
    count, size = lanes(data), len(plan.roots)
    for step in range(size):
        for group in range(plan.groups):
            source = (group * size + plan.slots[step]) * 2 * count
            target = 2 * (step * plan.phases + group * count)
            if target + 2 * count <= len(out):  # Later points overwrite any spare lanes.
                real, imaginary = get(data, source)
                low, high = interleave(real, imaginary)
                store(out, target, low)
                store(out, target + count, high)
            else:
                for lane in range((len(out) - target) // 2):
                    out[target + 2 * lane] = data[source + lane]
                    out[target + 2 * lane + 1] = data[source + count + lane]


@Kernel
def transform(
    spectra_view: Floats, plan: Plan, bins: Floats, windowed: Floats, data: Floats, out: Floats
) -> None:
    """Fill `out`, which is complex ``(signals, rows, samples)`` viewed as floats."""
    for signal in range(len(spectra_view)):
        _unwrap(spectra_view[signal], plan, bins)
        for row in range(len(plan.reach)):
            _apply_window(bins, plan, row, windowed)
            _row_by_fft(windowed, plan, row, data, 0)
            _write_in_order(data, plan, out[signal, row])
