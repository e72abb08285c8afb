"""CUDA through CuPy: launches the kernels, and overlaps copies with them."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuclean.backends.base import Backend, Key, Results, Wavelets
from gpuclean.backends.containers import Array, precision, table
from gpuclean.backends.windows import Band, window_tensor

if TYPE_CHECKING:
    from gpuclean.backends.cupy.device import Device

_WARP, _MOST_THREADS = 32, 256
# cuFFT counts a batch's elements in 32 bits. At 8 bytes each, a chunk stays well below that.
_CHUNK_BYTES = 2**30


def device_class() -> "type[Device]":
    """Return the class that reaches a GPU, importing CuPy."""
    from gpuclean.backends.cupy.device import Device

    return Device


def _threads(work: int) -> int:
    return min(_MOST_THREADS, -(-work // _WARP) * _WARP)


class CupyBackend(Backend):
    """Fused CUDA kernels around one batched cuFFT. Nothing here waits for the device."""

    name = "cupy"

    @classmethod
    def probe(cls) -> None:
        device_class().require()
        # Run every kernel once, so that a missing compiler or an unsupported GPU shows now.
        backend, signals = cls(), np.ones((1, 8), np.float32)
        backend.adopt(signals, None)
        with backend.session():
            spectra = backend.spectrum(backend.xp.asarray(signals))
            backend.device.download([backend.outlier_means(spectra, Band(8, 1, 3), 2.0)])()

    def adopt(self, data: Array, stream: Any) -> None:
        self.device = device_class()(data, stream)
        self.xp, self.fft, self.workers = self.device.xp, self.device.fft, 1
        self.chunk_bytes = min(_CHUNK_BYTES, self.device.total_memory() // 8)

    def session(self) -> contextlib.AbstractContextManager[Any]:
        return self.device.scope()

    def recover(self, error: Exception) -> bool:
        return self.device.recover(error)

    def device_memory(self, data: Array) -> float | None:
        return self.device.total_memory() if self.device.holds(data) else None

    def chunk_size(self, unit_bytes: int, units: int) -> int:
        most = super().chunk_size(unit_bytes, max(units, self.chunk_bytes))
        return 1 << (most.bit_length() - 1)  # So that padding a batch stays within the budget.

    def map(
        self, function: Callable[[Key, Array], Results], chunks: Iterable[tuple[Key, Array]]
    ) -> Iterator[tuple[Key, Array, Results]]:
        pending: deque[Callable[[], tuple[Key, Array, Results]]] = deque()
        for key, chunk in chunks:
            if self.device.holds(chunk):
                yield key, chunk, function(key, chunk.astype(precision(chunk), copy=False))
                continue
            # This chunk goes up and is computed while the last one comes down.
            pending.append(self._start(function, key, chunk))
            if len(pending) > 1:
                yield pending.popleft()()
        while pending:
            yield pending.popleft()()

    def _start(
        self, function: Callable[[Key, Array], Results], key: Key, chunk: Array
    ) -> Callable[[], tuple[Key, Array, Results]]:
        in_flight = list(self.device.upload(chunk))
        results = function(key, in_flight[0])
        wait = self.device.download([value for value in results if self.device.holds(value)])

        def finish() -> tuple[Key, Array, Results]:
            hosts = iter(wait())
            in_flight.clear()
            return key, chunk, tuple(next(hosts) if self.device.holds(v) else v for v in results)

        return finish

    def sliding(self, array: Array, length: int, hop: int) -> Array:
        shape = (*array.shape[:-1], (array.shape[-1] - length) // hop + 1, length)
        *outer, step = array.strides
        return self.device.strided(array, shape, (*outer, hop * step, step))

    @property
    def wavelets(self) -> Wavelets:
        from gpuclean.backends.torch.wavelets import CupyWavelets

        return CupyWavelets()

    def stockwell_rows(self, spectra: Array, band: Band, out: Array | None = None) -> Array:
        signals = len(spectra)
        # Batch size is part of a cuFFT plan, so a few fixed sizes serve every call.
        padded = 1 << (signals - 1).bit_length()
        if out is None or padded != signals:
            out = self.xp.empty((padded, band.rows, band.length), dtype=spectra.dtype)
            out[signals:] = 0
        if not spectra.flags.c_contiguous:  # A raw kernel ignores strides.
            spectra = spectra.copy()
        windows = table(window_tensor, band, like=spectra)
        sizes = np.int32(band.rows), np.int32(band.length), np.int32(band.first)
        blocks, threads = signals * band.rows, _threads(band.length)
        self.device.launch("shift_window", blocks, threads, (spectra, windows, out, *sizes))
        self.device.inverse_fft(out.reshape(-1, band.length))
        return out if padded == signals else out[:signals]

    def outlier_means(self, spectra: Array, band: Band, deviations: float) -> Array:
        transform, signals, dtype = (
            self.stockwell_rows(spectra, band),
            len(spectra),
            precision(spectra),
        )
        moments, means = (
            self.xp.empty((signals, band.rows), dtype=spectra.dtype) for _ in range(2)
        )
        limits = self.xp.empty((signals,), dtype=dtype)
        rows, length = np.int32(band.rows), np.int32(band.length)
        launch, blocks, threads = self.device.launch, signals * band.rows, _threads(band.length)
        launch("row_moments", blocks, threads, (transform, moments, length))
        spread = dtype.type(deviations)  # A Python float would arrive as a double.
        launch("power_limits", signals, _threads(band.rows), (moments, limits, rows, spread))
        launch("masked_means", blocks, threads, (transform, limits, means, rows, length))
        return means

    def stockwell_bytes(self, band: Band, dtype: np.dtype[Any]) -> int:
        return 4 * band.rows * band.length * dtype.itemsize  # The rows, and cuFFT's workspace.
