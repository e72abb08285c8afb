"""S-transform kernels. `gpuclean.backends.numba.plan` explains how a row is split."""

import math
from typing import Any

import numpy as np

from gpuclean.backends.numba.butterflies import butterfly
from gpuclean.backends.numba.fft import Point, early_passes, get, put, times
from gpuclean.backends.numba.jit import Floats, Kernel, helper, loop
from gpuclean.backends.numba.plan import SLACK, Plan
from gpuclean.backends.numba.simd import (
    if_any_above,
    interleave,
    lane_sum,
    lanes,
    load,
    load_splat,
    prefetch,
    quick_sqrt,
    splat,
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


@loop
def _apply_window(bins: Floats, plan: Plan, row: int, windowed: Floats) -> float:
    """Return the row's mean power, by Parseval's theorem. Zeros are left beyond its reach."""
    shifts = plan.windows.shape[1]
    reach = plan.reach[row] + SLACK
    power = splat(bins, 0)
    for at in range(shifts // 2 - reach, shifts // 2 + reach + 1, lanes(bins)):
        weights = load(plan.windows, row * shifts + at)
        real = load(bins[0], row + at) * weights
        imaginary = load(bins[1], row + at) * weights
        store(windowed[0], at, real)
        store(windowed[1], at, imaginary)
        power = power + (real * real + imaginary * imaginary)
    return float(lane_sum(power))


@helper
def _bin(windowed: Floats, shift: int) -> Point:
    return load_splat(windowed[0], shift), load_splat(windowed[1], shift)


@helper
def _add_product(total: Point, a: Point, b: Point) -> Point:
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]


@loop
def _fold(
    windowed: Floats, turns: Floats, laps: Floats, reach: int, size: int, data: Floats
) -> None:
    """Turn the windowed bins by each lane's phase, and add them up modulo `size`.

    A bin's turn is that of its slot's lowest bin, times that of the whole laps between them.
    """
    width = 2 * lanes(data)
    middle = windowed.shape[1] // 2
    zero = splat(data, 0)
    lowest = middle - reach - SLACK
    start = lowest + (reach + SLACK) % size
    for slot in range(0, size, SLACK + 1):
        while start - size >= lowest:
            start -= size
        if start > middle + reach:
            for index in range(SLACK + 1):
                put(data, (slot + index) * width, (zero, zero))
        else:
            a = _bin(windowed, start)
            b = _bin(windowed, start + 1)
            c = _bin(windowed, start + 2)
            d = _bin(windowed, start + 3)
            shift = start + size
            at = 0
            while shift <= middle + reach:
                lap = get(laps, at)
                a = _add_product(a, _bin(windowed, shift), lap)
                b = _add_product(b, _bin(windowed, shift + 1), lap)
                c = _add_product(c, _bin(windowed, shift + 2), lap)
                d = _add_product(d, _bin(windowed, shift + 3), lap)
                shift = shift + size
                at = at + width
            put(data, slot * width, times(a, get(turns, start * width)))
            put(data, (slot + 1) * width, times(b, get(turns, (start + 1) * width)))
            put(data, (slot + 2) * width, times(c, get(turns, (start + 2) * width)))
            put(data, (slot + 3) * width, times(d, get(turns, (start + 3) * width)))
        start += SLACK + 1


@helper
def _all_but_last_pass(windowed: Floats, plan: Plan, row: int, group: int, data: Floats) -> None:
    _fold(windowed, plan.turns[group], plan.laps[group], plan.reach[row], len(plan.roots), data)
    early_passes(data, plan.radices, plan.roots)


@loop
def _row_by_sum(windowed: Floats, plan: Plan, row: int, length: int, data: Floats) -> None:
    """Sum a row as its even part plus or minus i times its odd part."""
    count = lanes(data)
    width = 2 * count
    middle = plan.windows.shape[1] // 2
    for part in range(2):
        for step in range(1, plan.reach[row] + 1):
            above = windowed[part, middle + step]
            below = windowed[part, middle - step]
            windowed[part, middle + step] = above + below
            windowed[part, middle - step] = above - below
    zero = splat(data, 0)
    # Two groups at a time give eight independent sums, which hides their latency.
    for group in range(0, plan.groups, 2):
        even_a = odd_a = even_b = odd_b = zero, zero
        for step in range(plan.reach[row] + 1):
            up = np.uintp(middle + step)
            down = np.uintp(middle - step)
            even = splat(data, windowed[0, up]), splat(data, windowed[1, up])
            odd = splat(data, windowed[0, down]), splat(data, windowed[1, down])
            cos, sin = get(plan.turns[group], (middle + step) * width)
            even_a = even_a[0] + even[0] * cos, even_a[1] + even[1] * cos
            odd_a = odd_a[0] + odd[0] * sin, odd_a[1] + odd[1] * sin
            cos, sin = get(plan.turns[group + 1], (middle + step) * width)
            even_b = even_b[0] + even[0] * cos, even_b[1] + even[1] * cos
            odd_b = odd_b[0] + odd[0] * sin, odd_b[1] + odd[1] * sin
        for index, (even, odd) in enumerate(((even_a, odd_a), (even_b, odd_b))):
            at = 2 * (group + index) * width
            put(data, at, (even[0] - odd[1], even[1] + odd[0]))
            put(data, at + width, (even[0] + odd[1], even[1] - odd[0]))
    # Samples 0 and N/2 are their own mirror images, and must count once.
    for sample in (0, 0 if length % 2 else length // 2):
        at = (2 * (sample // count) + 1) * width + sample % count
        data[at] = data[at + count] = 0


@helper
def _measure(state: Any, index: int, point: Point) -> Any:
    kept, end, least, magnitudes = state
    power = point[0] * point[0] + point[1] * point[1]
    put(kept, end, point)
    end = if_any_above(power, least, end + 2 * lanes(kept), end)
    return kept, end, least, magnitudes + quick_sqrt(power)


@loop
def _sift(
    data: Floats, points: int, radix: int, least: float, kept: Floats, end: int
) -> tuple[float, int]:
    """Run a last pass, and add the points with a power above `least` to `kept`, from `end` on.

    Returns the sum of all the magnitudes, and the new end.
    """
    width = 2 * lanes(data)
    state = (kept, end, splat(data, least), splat(data, 0))
    at = 0
    while at < points * width:
        state = butterfly(radix, data, at, width, _measure, state)
        at += radix * width
    return lane_sum(state[3]), state[1]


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
    kept: Floats,
    ends: Floats,
    out: Floats,
) -> None:
    """Fill `out` as `Backend.outlier_means` does. Only what may be an outlier is ever stored."""
    rows = len(plan.reach)
    length = spectra_view.shape[1]
    for signal in range(len(spectra_view)):
        _unwrap(spectra_view[signal], plan, bins)
        magnitudes = power = 0.0
        for row in range(rows):
            power += _apply_window(bins, plan, row, windowed) / rows
        # Whatever the mean magnitude turns out to be, the limit cannot lie below this.
        least = 0.99 * power * min(1.0, deviations) ** 2
        end = int(np.intp(0))
        for row in range(rows):
            _apply_window(bins, plan, row, windowed)
            for group in range(1 if plan.mirrored else plan.groups):
                if plan.mirrored:
                    _row_by_sum(windowed, plan, row, length, data)
                else:
                    _all_but_last_pass(windowed, plan, row, group, data)
                magnitude, end = _sift(data, plan.points, plan.radices[-1], least, kept, end)
                magnitudes += magnitude
            ends[row + 1] = end
        mean = magnitudes / (rows * length)
        limit = (mean + deviations * math.sqrt(max(power - mean * mean, 0.0))) ** 2
        for row in range(rows):
            total = _sum_above(kept, ends[row], ends[row + 1], limit)
            out[signal, row] = complex(total.real / length, total.imag / length)


@helper
def _write(state: Any, index: int, point: Point) -> Any:
    out, at, gap = state
    prefetch(out, at + index * gap + len(out))  # The same place in the next row.
    put(out, at + index * gap, interleave(point[0], point[1]))
    return state


@loop
def _write_in_order(data: Floats, plan: Plan, phase: int, out: Floats) -> None:
    width = 2 * lanes(data)
    radix = plan.radices[-1]
    blocks = len(plan.firsts)
    for block in range(blocks):
        state = out, 2 * (plan.firsts[block] * plan.phases + phase), 2 * blocks * plan.phases
        butterfly(radix, data, block * radix * width, width, _write, state)


@Kernel
def transform(
    spectra_view: Floats, plan: Plan, bins: Floats, windowed: Floats, data: Floats, out: Floats
) -> None:
    """Fill `out`, which is complex ``(signals, rows, samples)`` viewed as floats."""
    for signal in range(len(spectra_view)):
        _unwrap(spectra_view[signal], plan, bins)
        for row in range(len(plan.reach)):
            _apply_window(bins, plan, row, windowed)
            for group in range(plan.groups):
                _all_but_last_pass(windowed, plan, row, group, data)
                phase = min(group * lanes(data), plan.phases - lanes(data))
                _write_in_order(data, plan, phase, out[signal, row])
