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
        low, high = max(0, record * run - skipped), min(out.shape[1], (record + 1) * run - skipped)
        for signal in range(len(out)):
            gain, offset, values = (
                gains[signal],
                offsets[signal],
                side_by_side(out[signal, low:high]),
            )
            counts = side_by_side(records[record, firsts[signal] + low + skipped - record * run :])
            for at in range(len(values)):
                values[at] = counts[at] * gain + offset


@Kernel
def subtract(
    records: Integers,
    firsts: Integers,
    run: int,
    skipped: int,
    artifact_view: Floats,
    scales: Floats,
    limits: Floats,
) -> int:
    """Take ``artifact * scales`` off the signals. Returns the count clipped."""
    clipped = 0
    for record in range(len(records)):
        low = max(0, record * run - skipped)
        high = min(artifact_view.shape[1], (record + 1) * run - skipped)
        for signal in range(len(artifact_view)):
            scale, least, most = (
                np.float32(scales[signal]),
                np.float32(limits[signal, 0]),
                np.float32(limits[signal, 1]),
            )
            counts = records[record, firsts[signal] + low + skipped - record * run :]
            change, held_here = side_by_side(artifact_view[signal, low:high]), np.int32(0)
            for at in range(len(change)):
                count = np.float32(counts[at])
                wanted = count - np.rint(np.float32(change[at]) * scale)
                held = min(max(wanted, min(count, least)), max(count, most))
                held_here += np.int32(held != wanted)
                counts[at] = np.int32(held)
            clipped += int(held_here)
    return clipped
