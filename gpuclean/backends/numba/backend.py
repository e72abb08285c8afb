"""The tuned CPU path: gives each fused kernel its tables and scratch space."""

from typing import Any

import numpy as np

from gpuclean.backends.base import Frames
from gpuclean.backends.cache import TABLES
from gpuclean.backends.containers import Array, precision, table
from gpuclean.backends.numba import filters, frames, stockwell
from gpuclean.backends.numba.plan import Plan, make_plan
from gpuclean.backends.numba.simd import aligned_empty, lane_count
from gpuclean.backends.numpy.backend import NumpyBackend
from gpuclean.backends.windows import Band, spline_taps


def _plan(band: Band, dtype: np.dtype[Any], in_order: bool) -> Plan | None:
    return TABLES.get((make_plan, band, dtype, in_order), lambda: make_plan(band, dtype, in_order))


def _scratch(plan: Plan, rows_kept: int) -> tuple[Array, Array, Array]:
    (rows, shifts), dtype = plan.windows.shape, plan.windows.dtype
    data = aligned_empty(rows_kept * plan.points * 2 * lane_count(dtype), dtype)
    return np.empty((2, rows + shifts), dtype), np.empty((2, shifts), dtype), data


def _packed(array: Array) -> Array:
    """Return the array with neighbouring samples side by side, as vector loads need them."""
    if array.strides[-1] == array.itemsize and array.flags.aligned:
        return array
    return array.copy()


def _whole_spline(step: int, dtype: np.dtype[Any]) -> Array:
    return np.pad(spline_taps(step, dtype)[::-1].ravel(), (0, -4 * step % lane_count(dtype)))


class NumbaBackend(NumpyBackend):
    """SIMD kernels, compiled for the CPU that they run on."""

    name = "numba"

    def frames(self, signals: Array, length: int, hop: int) -> Frames:
        items, channels, samples = signals.shape
        count, dtype = items * ((samples - length) // hop + 1), signals.dtype
        values = np.empty((count, channels, length), dtype)
        offsets, scales = np.empty((count, channels, 1), dtype), np.empty((count, 1, 1), dtype)
        if frames.standardise(_packed(signals), hop, values, offsets, scales):
            return Frames(values, offsets, scales, None)
        return super().frames(signals, length, hop)

    def stencil(self, signals: Array, taps: tuple[float, ...], every: int = 1) -> Array:
        rows, (used,) = _packed(signals.reshape(-1, signals.shape[-1])), np.array(taps).nonzero()
        out = np.empty((len(rows), -(-rows.shape[1] // every)), rows.dtype)
        weights, line = np.array(taps, rows.dtype)[used], np.empty(rows.shape[1], rows.dtype)
        filters.stencil(rows, used - len(taps) // 2, weights, every, line, out)
        return out.reshape(*signals.shape[:-1], -1)

    def spline_sums(self, signals: Array, step: int) -> Array:
        rows = _packed(signals.reshape(-1, signals.shape[-1]))
        out = np.empty((len(rows), -(-rows.shape[1] // step) + 1), rows.dtype)
        filters.spline_sums(rows, step, table(_whole_spline, step, like=rows), out)
        return out.reshape(*signals.shape[:-1], -1)

    def stockwell_rows(self, spectra: Array, band: Band, out: Array | None = None) -> Array:
        dtype = precision(spectra)
        plan = _plan(band, dtype, in_order=True)
        if plan is None:
            return super().stockwell_rows(spectra, band)
        if out is None:
            out = np.empty((len(spectra), band.rows, band.length), spectra.dtype)
        stockwell.transform(spectra, plan, *_scratch(plan, 1), out.view(dtype))
        return out

    def outlier_means(self, spectra: Array, band: Band, deviations: float) -> Array:
        dtype = precision(spectra)
        plan = _plan(band, dtype, in_order=False)
        if plan is None:
            return super().outlier_means(spectra, band, deviations)
        out, peaks = np.empty((len(spectra), band.rows), spectra.dtype), np.empty(band.rows, dtype)
        stockwell.outlier_means(spectra, plan, deviations, *_scratch(plan, band.rows), peaks, out)
        return out

    def stockwell_bytes(self, band: Band, dtype: np.dtype[Any]) -> int:
        if _plan(band, dtype, in_order=False) is None:
            return super().stockwell_bytes(band, dtype)
        return 2 * band.rows * dtype.itemsize  # Signals take turns in one transform's space.
