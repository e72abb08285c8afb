"""The 16-bit and 24-bit samples of EDF and BDF records, each a run from every signal in turn."""

import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.recording import subtract_counts


class Runs(NamedTuple):
    """Where some signals lie in each record, in samples, and how many to skip in the first."""

    firsts: NDArray[np.int64]
    length: int
    skipped: int
    sample_bytes: int


def as_counts(records: NDArray[np.uint8], sample_bytes: int) -> NDArray[Any]:
    """Return ``(records, samples)``, which for 16 bits are a view."""
    if sample_bytes == 2:
        return records.view("<i2")
    wide = np.zeros((len(records), records.shape[1] // 3, 4), np.uint8)
    wide[..., 1:] = records.reshape(len(records), -1, 3)
    return np.asarray(wide.view("<i4")[..., 0] >> 8)


def _kernels(allowed: bool) -> Any:
    if not allowed or sys.byteorder != "little":
        return None
    from gpuclean.backends.numba import counts

    return counts


def decode(
    records: NDArray[np.uint8],
    runs: Runs,
    gains: NDArray[Any],
    offsets: NDArray[Any],
    out: NDArray[Any],
    compiled: bool,
) -> None:
    """Fill ``(signals, samples)`` with ``counts * gains + offsets``."""
    counts = as_counts(records, runs.sample_bytes)
    if kernels := _kernels(compiled):
        kernels.decode(counts, *runs[:3], gains, offsets, out)
        return
    for row, first, gain, offset in zip(out, runs.firsts, gains, offsets, strict=True):
        own = counts[:, first : first + runs.length].ravel()[runs.skipped :][: len(row)]
        row[...] = own * gain + offset


def subtract(
    records: NDArray[np.uint8],
    runs: Runs,
    artifact: NDArray[Any],
    scales: NDArray[Any],
    limits: NDArray[Any],
    compiled: bool,
) -> int:
    """Take ``artifact * scales`` off the records. Returns how many samples met their limits."""
    counts, clipped = as_counts(records, runs.sample_bytes), 0
    if kernels := _kernels(compiled):
        from gpuclean.backends.numba.simd import packed

        clipped = int(kernels.subtract(counts, *runs[:3], packed(artifact), scales, limits))
    else:
        for change, first, scale, (low, high) in zip(
            artifact, runs.firsts, scales, limits, strict=True
        ):
            cells, span = (
                counts[:, first : first + runs.length],
                slice(runs.skipped, runs.skipped + len(change)),
            )
            own = cells.flatten()
            own[span], held = subtract_counts(own[span], change * scale, low, high)
            cells[...], clipped = own.reshape(cells.shape), clipped + held
    if runs.sample_bytes == 3:
        octets = counts.astype("<i4", copy=False).view(np.uint8).reshape(len(records), -1, 4)
        for byte in range(3):
            records[:, byte::3] = octets[..., byte]
    return clipped
