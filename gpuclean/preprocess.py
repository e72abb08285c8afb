"""The S-transform paper's steps before cleaning. `gpuclean.clean` filters only if asked."""

from functools import partial

import numpy as np

from gpuclean.backends import inputs, selection
from gpuclean.backends.containers import Array, namespace, result_dtype
from gpuclean.dsp import filters

__all__ = ["lowpass", "normalize"]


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
    array = inputs.signal_array(data)
    rate = inputs.sampling_rate(sfreq)
    filters.check_cutoff("low-pass", cutoff, rate)

    def job(handover: selection.Handover) -> Array:
        backend, view, restore = handover
        xp = namespace(handover.data)
        if 0 in view.shape:
            return restore(xp.astype(view, result_dtype(view)))
        filtered = partial(filters.lowpass, backend, sfreq=rate, cutoff=float(cutoff))
        rows = backend.apply(filtered, xp.reshape(view, (-1, view.shape[-1])))
        return restore(xp.reshape(xp.astype(rows, result_dtype(view)), view.shape))

    # Host data need not wait for Numba to load.
    name = "numpy" if isinstance(array, np.ndarray) else "auto"
    return selection.run(array, selection.Resources(name, 1, None), job)


def normalize(data: Array) -> Array:
    """Give each row of ``(..., samples)`` zero mean and unit standard deviation.

    A flat row becomes zero. Samples that are not finite stay, and do not count.
    """
    array = inputs.signal_array(data)
    xp = namespace(array)
    dtype = result_dtype(array)
    values = xp.astype(array, xp.float32 if dtype.itemsize < 4 else dtype)
    if 0 in values.shape:
        return xp.astype(values, dtype)
    finite = xp.isfinite(values)
    zero = xp.zeros_like(values)
    count = xp.sum(xp.astype(finite, values.dtype), axis=-1, keepdims=True).clip(1)
    highest = xp.max(xp.where(finite, values, zero - xp.inf), axis=-1, keepdims=True)
    centred = xp.where(finite, values - xp.where(xp.isfinite(highest), highest, zero), zero)
    centred = xp.where(finite, centred - xp.sum(centred, axis=-1, keepdims=True) / count, zero)
    variance = xp.sum(centred**2, axis=-1, keepdims=True) / count
    scaled = centred / xp.sqrt(xp.where(variance > 0, variance, xp.ones_like(variance)))
    return xp.astype(xp.where(finite, scaled, values), dtype)
