"""CUDA through CuPy: launches the kernels, and overlaps copies with them."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import array_api_compat.cupy
import cupy
import numpy as np

from gpuclean.backends.base import Backend, Frames, Results, Scope, Wavelets
from gpuclean.backends.channels import Projection
from gpuclean.backends.containers import Array, at_precision, precision, table
from gpuclean.backends.cupy import device, graphs, launching, operations
from gpuclean.backends.cupy.launching import launch, padded_batch
from gpuclean.backends.cupy.sources import FRAMES, GROUP, STOCKWELL, blocks_for
from gpuclean.backends.network import Network
from gpuclean.backends.network_plan import has_plan
from gpuclean.backends.windows import Band, reach_per_row, window_tensor

# cuFFT counts a batch's elements in 32 bits. At 8 bytes each, a chunk stays well below that.
_CHUNK_BYTES = 2**30


class CupyBackend(Backend):
    """Fused CUDA kernels around one batched cuFFT. Only `fetch` waits for the device."""

    name = "cupy"
    has_kernels = prefers_single = True
    xp = array_api_compat.cupy
    fft = launching

    @classmethod
    def probe(cls) -> None:
        device.require()
        # Run a kernel and an FFT, so that a missing compiler or an unsupported GPU shows now.
        backend = cls()
        signals = np.ones((1, 8), np.float32)
        backend.adopt(signals, None)
        with backend.session():
            backend.spectrum(cupy.asarray(signals)).get()

    def adopt(self, data: Array, foreign: Scope | None) -> None:
        self.device = device.Device(data, self.worker_number, foreign)
        self.workers = 1
        self.in_place = self.device.holds(data)
        self.overlaps_copies = not self.in_place
        self.chunk_bytes = min(_CHUNK_BYTES, self.device.total_memory() // 8)

    def session(self) -> contextlib.AbstractContextManager[Any]:
        return self.device.scope()

    def completion(self) -> Callable[[], object]:
        return cupy.cuda.get_current_stream().record().synchronize  # type: ignore[no-any-return]

    def recover(self, error: Exception) -> bool:
        if is_recovered := self.device.recover(error):
            graphs.REPLAYS.clear()
        return is_recovered

    def device_memory(self, data: Array) -> float | None:
        return self.device.total_memory() if self.device.holds(data) else None

    def chunk_size(self, unit_bytes: int, units: int) -> int:
        return super().chunk_size(unit_bytes, max(units, self.chunk_bytes))

    def submit(self, function: Callable[[Array], Results], chunk: Array) -> Callable[[], Results]:
        if self.device.holds(chunk):
            on_device = function(at_precision(chunk))
            return lambda: on_device
        return self._for_the_host(function, list(self.device.upload(chunk)))

    def resubmit(
        self, function: Callable[[Array], Results], chunk: Array, placed: Array
    ) -> Callable[[], Results]:
        if self.device.holds(chunk):
            return self.submit(function, chunk)
        return self._for_the_host(function, [placed])

    def replay(self, owner: object, function: Callable[[Array], Array], data: Array) -> Array:
        if self.max_memory or not self.device.holds(data):
            return function(data)
        return graphs.replayed(owner, function, data)

    def _for_the_host(
        self, function: Callable[[Array], Results], in_flight: list[Any]
    ) -> Callable[[], Results]:
        """Begin a function on the first of `in_flight`, which all live until it has finished."""
        holds = self.device.holds
        results = function(in_flight[0])
        wait = self.device.download([each for each in results if holds(each)], overlap=True)

        def finish() -> Results:
            on_host = iter(wait())
            in_flight.clear()
            return tuple(next(on_host) if holds(each) else each for each in results)

        return finish

    def fetch(self, arrays: Sequence[Array]) -> Sequence[Array]:
        return self.device.download(arrays, overlap=False)()

    def send(self, small: Array, like: Array) -> Array:
        return cupy.asarray(np.ascontiguousarray(small, like.dtype))

    def run_rowwise(self, stage: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        return operations.run_rowwise(stage, arguments)

    def run_network(self, layers: Network, inputs: Array) -> Array:
        if not has_plan(layers):
            return super().run_network(layers, inputs)
        return operations.run_network(layers, inputs)

    def decimate_finite(self, signals: Array, factor: int, least_weight: float) -> Array:
        return signals if factor == 1 else operations.decimate_finite(signals, factor, least_weight)

    def mix(self, matrices: Array, signals: Array) -> Array:
        return operations.mix(matrices, signals)

    def weighted_products(self, left: Array, right: Array, weights: Array) -> Array:
        return operations.weighted_products(left, right, weights)

    def block_gram_norms(self, signals: Array, size: int, limit: float) -> Array:
        return operations.block_gram_norms(signals, size, limit)

    def back_project(
        self, projection: Projection, signals: Array, first: int, last: int, out: Array | None
    ) -> Array:
        dense = out is None or out.strides[-1] == out.itemsize
        if not dense or projection.maps.shape[2] > GROUP:
            return super().back_project(projection, signals, first, last, out)
        return operations.back_project(projection, signals, first, last, out)

    def sliding(self, array: Array, length: int, hop: int) -> Array:
        shape = (*array.shape[:-1], (array.shape[-1] - length) // hop + 1, length)
        *outer, step = array.strides
        # CuPy's own `sliding_window_view` waits for the device.
        return cupy.lib.stride_tricks.as_strided(array, shape, (*outer, hop * step, step))

    @property
    def wavelets(self) -> Wavelets:
        from gpuclean.backends.torch.wavelets import CupyWavelets

        return CupyWavelets()

    def frames(self, signals: Array, length: int, hop: int) -> Frames:
        items, channels, samples = signals.shape
        each = (samples - length) // hop + 1
        shape = count, _, _ = items * each, channels, length
        parts = (cupy.empty(s, signals.dtype) for s in (shape, (count, channels, 1), (count, 1, 1)))
        made = Frames(*parts, finite=cupy.empty(shape, bool))  # type: ignore[misc]
        given = launching.strided(signals)
        launch(FRAMES, "standardise", count, *given, *made, each, hop, channels, length)
        return made

    def restore(self, frames: Frames, artifact: Array) -> Array:
        out = cupy.empty(artifact.shape, artifact.dtype)
        count = artifact.size
        given = artifact, frames.scales, frames.finite
        launch(FRAMES, "restore", blocks_for(count), *given, out, count // len(out), count)
        return out

    def fill_gaps(self, signals: Array) -> tuple[Array, Array | None]:
        filled = cupy.empty(signals.shape, signals.dtype)
        finite = cupy.empty(signals.shape, bool)
        length = signals.shape[-1]
        launch(FRAMES, "fill_gaps", signals.size // length, signals, filled, finite, length)
        return filled, finite

    def spectrum(self, signals: Array) -> Array:
        count, length = signals.shape
        size = signals.size
        spectra = _batch(count, (length,), np.result_type(signals.dtype, np.complex64))
        launch(STOCKWELL, "to_complex", blocks_for(size), signals, spectra, length, size)
        launching.fft(spectra, spectra, inverse=False)
        return spectra[:count]

    def stockwell_rows(self, spectra: Array, band: Band, out: Array | None = None) -> Array:
        count = len(spectra)
        if out is None or not out.flags.c_contiguous:
            out = _batch(count, (band.rows, band.length), spectra.dtype)
        windows = table(window_tensor, band, like=spectra) if band.keeps_windows else None
        shape = math.sqrt(2) * math.pi * band.gamma, reach_per_row(band, precision(spectra))
        sizes = band.rows, band.length, band.first
        launch(STOCKWELL, "shift_window", count * band.rows, spectra, windows, out, *sizes, *shape)
        launching.fft(out, out, inverse=True)
        return out if len(out) == count else out[:count]

    def blank_columns(self, transform: Array, finite: Array) -> Array:
        top = launching.strided(transform[:, 0])
        count = finite.size
        sizes = *transform.shape[1:], count
        launch(STOCKWELL, "blank_columns", blocks_for(count), *top, finite, *sizes)
        return transform

    def outlier_means(self, spectra: Array, band: Band, deviations: float) -> Array:
        transform = self.stockwell_rows(spectra, band)
        moments = cupy.empty(transform.shape[:2], spectra.dtype)
        means = cupy.empty_like(moments)
        launch(STOCKWELL, "row_moments", means.size, transform, moments, band.length)
        sizes = band.rows, band.length, deviations
        launch(STOCKWELL, "masked_means", means.size, transform, moments, means, *sizes)
        return means

    def band_signals(self, coefficients: Array, band: Band, gain: float) -> Array:
        count = len(coefficients)
        halves = cupy.empty((padded_batch(count), band.length // 2 + 1), coefficients.dtype)
        sizes = band.first, band.rows, band.length, count, halves.size
        launch(STOCKWELL, "place_band", blocks_for(halves.size), coefficients, halves, gain, *sizes)
        signals = cupy.empty((len(halves), band.length), precision(halves))
        launching.fft(halves, signals, inverse=True)
        return signals[:count]

    def fft_bytes(self, length: int, dtype: np.dtype[Any]) -> int:
        rest = length
        for factor in (2, 3, 5, 7):
            while rest % factor == 0:
                rest //= factor
        # cuFFT's work area is up to the data's size, and eight times that at an awkward length.
        return super().fft_bytes(length, dtype) * (5 if rest == 1 else 23) // 4

    def stockwell_bytes(self, band: Band, dtype: np.dtype[Any]) -> int:
        return band.rows * self.fft_bytes(band.length, dtype)


def _batch(count: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Return room for `count` items, and zeros that fill up the batch."""
    batch = cupy.empty((padded_batch(count), *shape), dtype)
    batch[count:].fill(0)
    return batch
