"""Kernels for EDF and BDF. A row of `records` holds a run of counts from each signal in turn."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.numba.jit import Floats, Kernel
from gpuclean.backends.numba.simd import side_by_side

Integers = NDArray[Any]


@Kernel
def decode(
    records: Integers,
    firsts: Integers,
    run: int,
    skipped: int,
    gains: Floats,
    offsets: Floats,
    out: Floats,
) -> None:
    """Fill ``(signals, samples)`` with the signals whose runs start at `firsts`."""
    for record in range(len(records)):
        low = max(0, record * run - skipped)
        high = min(out.shape[1], (record + 1) * run - skipped)
        for signal in range(len(out)):
            gain = gains[signal]
            offset = offsets[signal]
            values = side_by_side(out[signal, low:high])
            counts = side_by_side(records[record, firsts[signal] + low + skipped - record * run :])
            for at in range(len(values)):
                values[at] = counts[at] * gain + offset


@Kernel
def encode(
    records: Integers,
    firsts: Integers,
    run: int,
    skipped: int,
    gains: Floats,
    offsets: Floats,
    limits: Floats,
    values_view: Floats,
) -> int:
    """Move each count by as much as its value differs from what `decode` gives.

    Returns how many counts were held to their limits.
    """
    clipped = 0
    real = values_view.dtype.type
    for record in range(len(records)):
        low = max(0, record * run - skipped)
        high = min(values_view.shape[1], (record + 1) * run - skipped)
        for signal in range(len(values_view)):
            gain = gains[signal]
            offset = offsets[signal]
            scale = np.float32(1 / gain)
            least = np.float32(limits[signal, 0])
            most = np.float32(limits[signal, 1])
            counts = side_by_side(records[record, firsts[signal] + low + skipped - record * run :])
            values = side_by_side(values_view[signal, low:high])
            held_here = np.int32(0)
            for at in range(len(values)):
                change = np.float32(real(counts[at] * gain + offset) - values[at])
                count = np.float32(counts[at])
                wanted = count - np.rint(change * scale) if change == change else count
                held = min(max(wanted, min(count, least)), max(count, most))
                held_here += np.int32(held != wanted)
                counts[at] = np.int32(held)
            clipped += int(held_here)
    return clipped
