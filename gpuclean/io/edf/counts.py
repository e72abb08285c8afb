"""The 16-bit and 24-bit samples of EDF and BDF records, each a run from every signal in turn."""

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.edf.header import Header, Signal
from gpuclean.io.recording import subtract_counts


class Runs(NamedTuple):
    """Where some signals lie in each record, in samples, and how many to skip in the first."""

    firsts: NDArray[np.int64]
    length: int
    skipped: int
    sample_bytes: int


class Scaling(NamedTuple):
    """Each signal's value is ``count * gain + offset``, and its counts have two `limits`."""

    gains: NDArray[Any]
    offsets: NDArray[Any]
    limits: NDArray[Any]

    def of(self, signals: NDArray[np.intp]) -> "Scaling":
        """Return the scaling of some of the signals."""
        return Scaling(self.gains[signals], self.offsets[signals], self.limits[signals])


def room_for(
    header: Header, signals: Sequence[Signal], start: int, stop: int
) -> tuple[int, NDArray[np.uint8], Runs]:
    """Return where the records with these samples begin, room for them, and the signals' runs."""
    length = signals[0].samples
    first = start // length
    room = np.empty((math.ceil(stop / length) - first, header.record_bytes), np.uint8)
    firsts = np.array([signal.first for signal in signals], np.int64)
    runs = Runs(firsts, length, start % length, header.sample_bytes)
    return header.size + first * header.record_bytes, room, runs


def as_counts(records: NDArray[np.uint8], sample_bytes: int) -> NDArray[Any]:
    """Return ``(records, samples)``, which for 16 bits are a view."""
    if sample_bytes == 2:
        return records.view("<i2")
    wide = np.zeros((len(records), records.shape[1] // 3, 4), np.uint8)
    wide[..., 1:] = records.reshape(len(records), -1, 3)
    return np.asarray(wide.view("<i4")[..., 0] >> 8)


def put_back(counts: NDArray[Any], records: NDArray[np.uint8], sample_bytes: int) -> None:
    """Store what `as_counts` gave in its records, if it is no view of them."""
    if sample_bytes == 3:
        octets = counts.astype("<i4", copy=False).view(np.uint8).reshape(len(records), -1, 4)
        for byte in range(3):
            records[:, byte::3] = octets[..., byte]


def _kernels(allowed: bool) -> Any:
    if not allowed or sys.byteorder != "little":
        return None
    from gpuclean.backends.numba import counts

    return counts


def decode(
    records: NDArray[np.uint8], runs: Runs, scaling: Scaling, out: NDArray[Any], compiled: bool
) -> None:
    """Fill ``(signals, samples)`` with ``counts * gains + offsets``."""
    counts = as_counts(records, runs.sample_bytes)
    if kernels := _kernels(compiled):
        places = runs.firsts, runs.length, runs.skipped
        kernels.decode(counts, *places, scaling.gains, scaling.offsets, out)
        return
    for row, first, gain, offset in zip(
        out, runs.firsts, scaling.gains, scaling.offsets, strict=True
    ):
        signal = counts[:, first : first + runs.length].ravel()
        row[...] = signal[runs.skipped : runs.skipped + len(row)] * gain + offset


def _encode_in_numpy(
    counts: NDArray[Any], runs: Runs, scaling: Scaling, values: NDArray[Any]
) -> int:
    clipped = 0
    span = slice(runs.skipped, runs.skipped + values.shape[1])
    for row, first, gain, offset, limits in zip(values, runs.firsts, *scaling, strict=True):
        cells = counts[:, first : first + runs.length]
        signal = cells.flatten()
        change = (signal[span] * gain + offset).astype(row.dtype) - row
        signal[span], held = subtract_counts(signal[span], change / gain, *limits)
        cells[...] = signal.reshape(cells.shape)
        clipped += held
    return clipped


def encode(
    records: NDArray[np.uint8], runs: Runs, scaling: Scaling, values: NDArray[Any], compiled: bool
) -> int:
    """Put ``(signals, samples)`` in the records. Returns how many samples met their limits.

    A value that is NaN, or is just as `decode` gave it, leaves its count as it is.
    """
    counts = as_counts(records, runs.sample_bytes)
    if kernels := _kernels(compiled):
        from gpuclean.backends.numba.simd import packed

        places = runs.firsts, runs.length, runs.skipped
        clipped = int(kernels.encode(counts, *places, *scaling, packed(values)))
    else:
        clipped = _encode_in_numpy(counts, runs, scaling, values)
    put_back(counts, records, runs.sample_bytes)
    return clipped
