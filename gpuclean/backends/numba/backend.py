"""The tuned CPU path: gives each fused kernel its tables and scratch space."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuclean.backends.base import Frames, Wavelets
from gpuclean.backends.cache import TABLES
from gpuclean.backends.channels import Projection
from gpuclean.backends.containers import Array, precision
from gpuclean.backends.network import Network
from gpuclean.backends.network_plan import has_plan
from gpuclean.backends.numba import channels, filters, frames, jit, network, rowwise, stockwell
from gpuclean.backends.numba.plan import SLACK, Plan, make_plan
from gpuclean.backends.numba.simd import aligned_empty, aligned_zeros, lane_count, packed
from gpuclean.backends.numpy.backend import NumpyBackend
from gpuclean.backends.windows import Band


def _plan(band: Band, dtype: np.dtype[Any], in_order: bool) -> Plan | None:
    return TABLES.get((make_plan, band, dtype, in_order), lambda: make_plan(band, dtype, in_order))


def _scratch(plan: Plan) -> tuple[Array, Array, Array]:
    rows, shifts = plan.windows.shape
    dtype = plan.windows.dtype
    data = aligned_zeros((plan.points + SLACK) * 2 * lane_count(dtype), dtype)
    return np.empty((2, rows + shifts), dtype), np.empty((2, shifts), dtype), data


def _filtered(signals: Array, taps: filters.Taps, size: int) -> Array:
    rows = packed(signals.reshape(-1, signals.shape[-1]))
    out = filters.with_room((len(rows), size), signals.dtype)
    filters.filter_rows(rows, taps, filters.line_for(taps, rows.shape[1]), out)
    return out.reshape(*signals.shape[:-1], size)


def _decimated(tracer: Any, rows: Array, factor: int) -> Array:
    return tracer.decimate(rows, factor)


class NumbaBackend(NumpyBackend):
    """SIMD kernels, compiled for the CPU that they run on."""

    name = "numba"
    has_kernels = True

    @classmethod
    def probe(cls) -> None:
        jit.require()

    def frames(self, signals: Array, length: int, hop: int) -> Frames:
        items, width, samples = signals.shape
        count = items * ((samples - length) // hop + 1)
        dtype = signals.dtype
        values = np.empty((count, width, length), dtype)
        offsets = np.empty((count, width, 1), dtype)
        scales = np.empty((count, 1, 1), dtype)
        if frames.standardise(packed(signals), hop, values, offsets, scales):
            return Frames(values, offsets, scales, None)
        return super().frames(signals, length, hop)

    @property
    def wavelets(self) -> Wavelets:
        from gpuclean.backends.numba.wavelets import NumbaWavelets

        return NumbaWavelets()

    def correlate(self, signals: Array, taps: tuple[float, ...], every: int = 1) -> Array:
        centred = filters.make_taps(taps, every, len(taps) // 2, True, signals.dtype)
        return _filtered(signals, centred, -(-signals.shape[-1] // every))

    def decimate(self, signals: Array, factor: int) -> Array:
        rows = signals.reshape(1, -1, signals.shape[-1])
        return rowwise.run(_decimated, (rows, factor)).reshape(*signals.shape[:-1], -1)

    def block_sums(self, signals: Array, size: int, lead: int = 0) -> Array:
        box = filters.make_taps((1.0,) * size, size, lead, False, signals.dtype)
        return _filtered(signals, box, -(-(lead + signals.shape[-1]) // size))

    def run_rowwise(self, stage: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        return rowwise.run(stage, arguments)

    def run_network(self, layers: Network, inputs: Array) -> Array:
        if not has_plan(layers):
            return super().run_network(layers, inputs)
        return network.run(layers, inputs)

    def block_gram_norms(self, signals: Array, size: int, limit: float) -> Array:
        return channels.block_gram_norms(signals, size, limit)

    def back_project(
        self, projection: Projection, signals: Array, first: int, last: int, out: Array | None
    ) -> Array:
        shape = *signals.shape[:2], last - first
        rows = np.empty(shape, signals.dtype) if out is None else out.reshape(shape)
        channels.back_project(projection, signals, first, out is not None, rows)
        if out is None and not projection.finite:
            rows *= np.isfinite(signals[..., first:last])
        if projection.envelope is not None:  # Few rows have one, so array code redoes those.
            faded = (projection.envelope < 1).any(axis=-1)
            these = np.flatnonzero(faded.any(axis=1))
            some = np.ix_(these, np.flatnonzero(faded.any(axis=0)))
            maps = np.broadcast_to(projection.maps, (*faded.shape, projection.maps.shape[2]))
            part = projection._replace(
                maps=maps[some],
                coefficients=projection.coefficients[these],
                envelope=projection.envelope[some],
            )
            given = signals[some]
            mixed = super().back_project(part, given, first, last, None)
            rows[some] = mixed if out is None else given[..., first:last] - mixed
        return rows if out is None else out

    def outliers(self, rows: Array, deviations: float) -> Array:
        out = np.empty(rows.shape, rows.dtype)
        frames.outliers(packed(rows), deviations, out)
        return out

    @property
    def fft(self) -> Any:
        import scipy.fft  # Unlike NumPy's, it fills SIMD lanes with a batch. It loads slowly.

        return scipy.fft

    def stockwell_rows(self, spectra: Array, band: Band, out: Array | None = None) -> Array:
        dtype = precision(spectra)
        plan = _plan(band, dtype, in_order=True)
        if plan is None:
            return super().stockwell_rows(spectra, band)
        if out is None:
            out = np.empty((len(spectra), band.rows, band.length), spectra.dtype)
        stockwell.transform(spectra, plan, *_scratch(plan), out.view(dtype))
        return out

    def outlier_means(self, spectra: Array, band: Band, deviations: float) -> Array:
        dtype = precision(spectra)
        plan = _plan(band, dtype, in_order=False)
        if plan is None:
            return super().outlier_means(spectra, band, deviations)
        points = band.rows * plan.points * (1 if plan.mirrored else plan.groups)
        kept = aligned_empty((points + 1) * 2 * lane_count(dtype), dtype)
        out = np.empty((len(spectra), band.rows), spectra.dtype)
        ends = np.zeros(band.rows + 1, int)
        stockwell.outlier_means(spectra, plan, deviations, *_scratch(plan), kept, ends, out)
        return out

    def stockwell_bytes(self, band: Band, dtype: np.dtype[Any]) -> int:
        if _plan(band, dtype, in_order=False) is None:
            return super().stockwell_bytes(band, dtype)
        return 2 * band.rows * dtype.itemsize  # Signals take turns in one transform's space.
