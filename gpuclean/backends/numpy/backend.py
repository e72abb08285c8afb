"""Plain NumPy and SciPy, on a thread pool."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuclean.backends.base import Backend, Results, Wavelets
from gpuclean.backends.containers import Array, at_precision
from gpuclean.backends.threads import serial_blas


class NumpyBackend(Backend):
    """The fallback that works everywhere."""

    name = "numpy"
    xp = np
    fft = np.fft
    is_host = True

    def submit(self, function: Callable[[Array], Results], chunk: Array) -> Callable[[], Results]:
        results = function(at_precision(chunk))
        return lambda: results

    def session(self) -> contextlib.AbstractContextManager[Any]:
        return serial_blas()

    @property
    def wavelets(self) -> Wavelets:
        from gpuclean.backends.numpy.wavelets import ArrayWavelets

        return ArrayWavelets()

    def sliding(self, array: Array, length: int, hop: int) -> Array:
        return sliding_window_view(array, length, axis=-1)[..., ::hop, :]

    def fill_gaps(self, signals: Array) -> tuple[Array, Array | None]:
        # On the host it pays to mend only the rows that need it.
        finite = np.isfinite(signals)
        if finite.all():
            return signals, None
        mended = signals.copy()
        broken = ~finite.all(axis=-1)
        mended[broken] = super().fill_gaps(signals[broken])[0]
        return mended, finite

    def inverse_fft(self, scratch: Array) -> Array:
        import scipy.fft  # SciPy's is quicker on large batches, but is slow to import.

        return scipy.fft.ifft(scratch, norm="forward", overwrite_x=True)
