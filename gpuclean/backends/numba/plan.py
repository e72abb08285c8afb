"""Chooses how the kernels split an S-transform row, and builds their tables.

With N = P * M, the samples ``P q + p`` of a row, for one phase p, are an M-point inverse FFT of
the windowed bins, each turned by ``exp(2 pi i m p / N)`` and folded modulo M. SIMD lanes run
across p. A length with no useful factor is summed directly, for samples j and N - j at once.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpuclean.backends.numba.fft import factorise, make_passes
from gpuclean.backends.numba.simd import aligned_zeros, lane_count
from gpuclean.backends.windows import Band, gaussians, reach

_LARGEST_TABLE = 16 * 2**20


class Plan(NamedTuple):
    """The tables for one band at one precision."""

    first_row: int
    mirrored: bool  # Sum directly, with no FFT.
    phases: int  # P
    groups: int  # Vectors that it takes to hold the phases.
    points: int  # Points that a row takes in scratch space.
    reach: NDArray[np.int64]  # (rows,)
    windows: NDArray[Any]  # (rows, shifts), with shift 0 in the middle.
    turns: NDArray[Any]  # (groups, shifts, 2, lanes), flat. Spare lanes are zero.
    passes: NDArray[np.int64]
    roots: NDArray[Any]
    slots: NDArray[np.int64]


def make_plan(band: Band, dtype: DTypeLike, in_order: bool) -> Plan | None:
    """Return the cheapest plan, or None if SciPy's FFT would be faster.

    `in_order` rules out the direct sum, whose samples do not come in order of time.
    """
    lanes, reaches = lane_count(dtype), reach(band, dtype)
    widest, support = int(reaches.max()), 2 * float(reaches.mean()) + 1

    # Costs are rough cycle counts for one row.
    options = []
    for size in _divisors(band.length):
        if (radices := factorise(size)) is not None:
            groups = math.ceil(band.length // size / lanes)
            cost = groups * (4 * support + size * (16 + 1.4 * sum(radices)))
            options.append((cost, groups, size, False))
    if not in_order:
        groups = 2 * math.ceil((band.length // 2 + 1) / (2 * lanes))
        options.append((groups * (1.5 * support + 32), groups, 1, True))
    cost, groups, size, mirrored = min(options)
    scipy_cost = 16 / lanes * band.length * math.log2(band.length + 1)
    if factorise(band.length) is None:
        scipy_cost *= 3
    shifts = np.arange(-widest, widest + 1)
    table_size = groups * len(shifts) * 2 * lanes
    if cost > scipy_cost or table_size * np.dtype(dtype).itemsize > _LARGEST_TABLE:
        return None

    phases = band.length // 2 + 1 if mirrored else band.length // size
    phase = np.arange(groups * lanes).reshape(groups, 1, lanes)
    turn = np.exp(2j * np.pi / band.length * (phase * shifts[:, None] % band.length))
    turn *= phase < phases
    turns = aligned_zeros(table_size, dtype)
    turns[:] = np.stack([turn.real, turn.imag], axis=2).ravel()

    windows = gaussians(band, shifts, dtype)
    if 2 * widest == band.length:
        windows[:, 0] = 0  # Shifts of -N/2 and N/2 are one bin.
    return Plan(
        first_row=band.first,
        mirrored=mirrored,
        phases=phases,
        groups=groups,
        points=groups * (2 if mirrored else size),
        reach=reaches,
        windows=windows,
        turns=turns,
        **make_passes(size, dtype)._asdict(),
    )


def _divisors(count: int) -> set[int]:
    small = {factor for factor in range(1, math.isqrt(count) + 1) if count % factor == 0}
    return small | {count // factor for factor in small}
