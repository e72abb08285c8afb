"""The S-transform paper's steps before cleaning. `gpuclean.clean` never applies them itself."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends import inputs, selection
from gpuclean.backends.base import Backend, Results
from gpuclean.backends.containers import Array, namespace, result_dtype, table
from gpuclean.backends.windows import mirrored, quick_length
from gpuclean.support import validate

__all__ = ["lowpass", "normalize"]


def lowpass_reach(sfreq: float, cutoff: float) -> int:
    """Return how many samples to each side the low-pass filter reads, after checking `cutoff`."""
    if validate.positive("the low-pass cutoff", cutoff) >= sfreq / 2:
        raise ValueError(
            f"the low-pass cutoff, {cutoff:g} Hz, must be below the Nyquist frequency, "
            f"{sfreq / 2:g} Hz"
        )
    return math.ceil(
        1.65 * sfreq / (cutoff / 4)
    )  # Hamming's rule, for a quarter-cutoff transition.


def _response(sfreq: float, cutoff: float, size: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    reach = lowpass_reach(sfreq, cutoff)
    taps = np.sinc(2 * cutoff / sfreq * np.arange(-reach, reach + 1)) * np.hamming(2 * reach + 1)
    centred = np.roll(np.pad(taps / taps.sum(), (0, size - len(taps))), -reach)
    return np.asarray(np.fft.rfft(centred).real, dtype)


def lowpass(data: Array, sfreq: float, cutoff: float = 30.0) -> Array:
    """Filter without phase shift, by a Hamming-windowed sinc with mirrored ends.

    Parameters
    ----------
    data : array, shape (..., samples)
        Samples that are not finite stay as they are, and do not spread.
    sfreq, cutoff : float
        In hertz. The gain is one half at the cutoff.

    Returns
    -------
    array
        Of the same kind, shape, device and float type.
    """
    array, rate = inputs.signal_array(data), inputs.sampling_rate(sfreq)
    reach, length = lowpass_reach(rate, cutoff), array.shape[-1]
    size = quick_length(length + 2 * reach)

    def stopband(backend: Backend, _: None, rows: Array) -> Results:
        filled, finite = backend.fill_gaps(rows)
        padded = (filled - filled[:, :1])[
            :, table(mirrored, length, reach, size - length - reach, like=rows)
        ]
        spectra = backend.fft.rfft(padded) * (
            1 - table(_response, rate, float(cutoff), size, like=rows)
        )
        removed = backend.fft.irfft(spectra, n=size)[:, reach : reach + length]
        return (removed if finite is None else removed * finite,)

    def job(handover: selection.Handover) -> Array:
        (backend, view, restore), xp = handover, namespace(handover.data)
        if 0 in view.shape:
            return restore(xp.astype(view, result_dtype(view)))
        chunks = [(None, xp.reshape(view, (-1, length)))]
        ((_, rows, (removed,)),) = backend.map(functools.partial(stopband, backend), chunks)
        return restore(xp.reshape(xp.astype(rows - removed, result_dtype(view)), view.shape))

    # No kernel is used, so host data need not wait for Numba to load.
    name = "numpy" if isinstance(array, np.ndarray) else "auto"
    return selection.run(array, selection.Resources(name, 1, None), job)


def normalize(data: Array) -> Array:
    """Give each row of ``(..., samples)`` zero mean and unit standard deviation.

    A flat row becomes zero. Samples that are not finite stay, and do not count.
    """
    array = inputs.signal_array(data)
    xp, dtype = namespace(array), result_dtype(array)
    values = xp.astype(array, xp.float32 if dtype.itemsize < 4 else dtype)
    if 0 in values.shape:
        return xp.astype(values, dtype)
    finite, zero = xp.isfinite(values), xp.zeros_like(values)
    count = xp.sum(xp.astype(finite, values.dtype), axis=-1, keepdims=True).clip(1)
    highest = xp.max(xp.where(finite, values, zero - xp.inf), axis=-1, keepdims=True)
    centred = xp.where(finite, values - xp.where(xp.isfinite(highest), highest, zero), zero)
    centred = xp.where(finite, centred - xp.sum(centred, axis=-1, keepdims=True) / count, zero)
    variance = xp.sum(centred**2, axis=-1, keepdims=True) / count
    scaled = centred / xp.sqrt(xp.where(variance > 0, variance, xp.ones_like(variance)))
    return xp.astype(xp.where(finite, scaled, values), dtype)
