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
from gpuclean.backends.numba.simd import VECTOR_BYTES, aligned_empty, lane_count
from gpuclean.backends.windows import Band, gaussians, reach

#: Bins are folded four at a time, so up to three beyond a row's reach are read.
SLACK = 3
_LARGEST_TABLE = 16 * 2**20


class Plan(NamedTuple):
    """The tables for one band at one precision."""

    first_row: int
    mirrored: bool  # Sum directly, with no FFT.
    phases: int  # P
    groups: int  # Vectors that it takes to hold the phases.
    points: int  # Points that are in scratch space at once.
    reach: NDArray[np.int64]  # (rows,)
    windows: NDArray[Any]  # (rows, shifts), with shift 0 in the middle.
    turns: NDArray[Any]  # (groups, shifts * 2 * lanes)
    laps: NDArray[Any]  # The phase factors for shifts of M, 2 M and so on.
    radices: NDArray[np.int64]
    roots: NDArray[Any]
    firsts: NDArray[np.int64]


def make_plan(band: Band, dtype: DTypeLike, in_order: bool) -> Plan | None:
    """Return the cheapest plan, or None if SciPy's FFT would be faster.

    `in_order` rules out the direct sum, whose samples do not come in order of time. Its last group
    of phases overlaps the one before, where otherwise the spare lanes are zero.
    """
    lanes = lane_count(dtype)
    reaches = reach(band, dtype)
    widest = int(reaches.max())
    support = 2 * float(reaches.mean()) + 1

    # Costs are rough cycle counts for one row.
    options = []
    for size in _divisors(band.length):
        radices = factorise(size)
        phases = band.length // size
        if radices and (phases >= lanes or not in_order):
            groups = math.ceil(phases / lanes)
            work = sum(4 if radix == 8 else radix for radix in radices)  # 8 has no twiddles.
            cycles = groups * (60 + 3 * support + size * (8 + 0.9 * work))
            options.append((cycles, groups, size, False))
    if not in_order:
        groups = 2 * math.ceil((band.length // 2 + 1) / (2 * lanes))
        options.append((groups * (1.5 * support + 32), groups, 1, True))
    cycles, groups, size, mirrored = min(options, default=(math.inf, 0, 0, False))
    scipy_cost = 16 / lanes * band.length * math.log2(band.length + 1)
    if factorise(band.length) is None:
        scipy_cost *= 3
    shifts = np.arange(-widest - SLACK - lanes, widest + SLACK + lanes + 1)
    if cycles > scipy_cost or groups * len(shifts) * 2 * VECTOR_BYTES > _LARGEST_TABLE:
        return None

    phases = band.length // 2 + 1 if mirrored else band.length // size
    phase = np.arange(groups * lanes).reshape(groups, 1, lanes)
    if in_order:
        phase[-1] -= groups * lanes - phases

    def turns(steps: NDArray[Any]) -> NDArray[Any]:
        turn = np.exp(2j * np.pi / band.length * (phase * steps[:, None] % band.length))
        turn *= phase < phases
        values = aligned_empty(2 * turn.size, dtype)
        values[:] = np.stack([turn.real, turn.imag], axis=2).ravel()
        return values.reshape(groups, -1)

    windows = gaussians(band, shifts, dtype)
    if 2 * widest == band.length:
        windows[:, shifts == -widest] = 0  # Shifts of -N/2 and N/2 are one bin.
    return Plan(
        first_row=band.first,
        mirrored=mirrored,
        phases=phases,
        groups=groups,
        points=2 * groups if mirrored else size,
        reach=reaches,
        windows=windows,
        turns=turns(shifts),
        laps=turns(np.arange(size, (0 if mirrored else len(shifts)) + size + 1, size)),
        **make_passes(size, dtype)._asdict(),
    )


def _divisors(count: int) -> set[int]:
    small = {factor for factor in range(1, math.isqrt(count) + 1) if count % factor == 0}
    return small | {count // factor for factor in small}
