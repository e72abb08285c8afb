"""Kernels for 16-bit files. A row of `records` holds a run of samples from each signal in turn."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.numba.fft import Floats
from gpuclean.backends.numba.jit import Kernel

Integers = NDArray[Any]


@Kernel
def decode(
    records: Integers, firsts: Integers, gains: Floats, offsets: Floats, out: Floats
) -> None:
    """Fill ``(signals, records, samples)`` with the signals whose runs start at `firsts`."""
    for signal in range(len(out)):
        gain, offset = gains[signal], offsets[signal]
        for record in range(len(records)):
            counts, values = records[record, firsts[signal] :], out[signal, record]
            for at in range(len(values)):
                values[at] = counts[at] * gain + offset


@Kernel
def subtract(
    records: Integers,
    first: int,
    run: int,
    start: int,
    change: Floats,
    scale: float,
    low: float,
    high: float,
) -> int:
    """Take ``change * scale`` off one signal from sample `start` on. Returns the count clipped."""
    clipped = done = 0
    while done < len(change):
        record, skipped = divmod(start + done, run)
        part = change[done : done + run - skipped]
        counts = records[record, first + skipped :]
        for at in range(len(part)):
            count = np.float64(counts[at])
            wanted = count - np.rint(part[at] * scale)
            held = min(max(wanted, min(count, low)), max(count, high))
            clipped += held != wanted
            counts[at] = np.int32(held)
        done += len(part)
    return clipped
