"""The S-transform and its inverse."""

import contextlib
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends import inputs, selection
from gpuclean.backends.base import Backend, Results
from gpuclean.backends.containers import Array, is_cupy, namespace, precision, table
from gpuclean.backends.windows import Band
from gpuclean.support import validate

_LARGEST_WINDOW_TENSOR = 32 * 2**20


@dataclass(frozen=True, eq=False)
class STransform:
    """An S-transform with its axes.

    To filter, invert ``dataclasses.replace(s, values=s.values * mask)``.

    Attributes
    ----------
    values : complex array, shape (..., frequencies, samples)
        In the signal's unit and kind of array. Phase is referenced to time zero.
    freqs : ndarray, shape (frequencies,)
        In hertz.
    times : ndarray, shape (samples,)
        In seconds.
    sfreq : float
        In hertz.
    analytic : bool
        Whether it is the transform of the analytic signal.
    """

    values: Array
    freqs: NDArray[np.float64]
    times: NDArray[np.float64]
    sfreq: float
    analytic: bool


def stockwell(
    data: Array,
    sfreq: float = 1.0,
    *,
    fmin: float = 0.0,
    fmax: float | None = None,
    gamma: float = 1.0,
    analytic: bool = False,
    backend: str = "auto",
    workers: int | None = None,
    max_memory: int | str | None = None,
) -> STransform:
    """Compute the S-transform along the last axis.

    With ``H = fft(x) / N``, row n is the inverse FFT over m of
    ``H[m + n] * exp(-2 pi^2 gamma^2 m^2 / n^2)``, and row 0 is the mean.

    Parameters
    ----------
    data : array, shape (..., samples)
        A real NumPy array, tensor or CuPy array. Where a sample is not finite its column is NaN,
        and the other columns see a straight line across the gap.
    sfreq : float
        The sampling rate in hertz.
    fmin, fmax : float
        The band in hertz, both ends included. By default up to the Nyquist frequency.
    gamma : float
        The window's standard deviation, in periods. Larger is sharper in frequency.
    analytic : bool
        Transform the analytic signal, so that a cosine of amplitude A has magnitude A, not A/2.
    backend, workers, max_memory
        As for `gpuclean.clean`. The result does not count against `max_memory`.

    Returns
    -------
    STransform
    """
    array = inputs.signal_array(data)
    rate = inputs.sampling_rate(sfreq)
    band = select_band(array.shape[-1], rate, fmin, fmax, gamma)
    analytic = validate.flag("analytic", analytic)

    def job(handover: selection.Handover) -> Array:
        chosen, view, restore = handover
        _refuse_if_too_large(view, band, chosen)
        return restore(_transform(view, band, analytic, chosen))

    values = selection.run(array, selection.Resources.checked(backend, workers, max_memory), job)
    freqs = np.arange(band.first, band.stop) * rate / band.length
    return STransform(values, freqs, np.arange(band.length) / rate, rate, analytic)


def istockwell(transform: STransform) -> Array:
    """Invert an S-transform.

    Parameters
    ----------
    transform : STransform
        From `stockwell`. Frequencies that it does not hold are taken as zero.

    Returns
    -------
    array, shape (..., samples)
        Real, and of the same kind, device and precision as ``transform.values``.
    """
    if not isinstance(transform, STransform):
        raise TypeError(f"istockwell takes the result of stockwell, got {type(transform).__name__}")
    values = transform.values
    length = len(transform.times)
    if tuple(values.shape[-2:]) != (len(transform.freqs), length):
        raise ValueError(
            f"values has shape {tuple(values.shape)}, but its axes have "
            f"{len(transform.freqs)} frequencies and {length} times"
        )
    xp = namespace(values)
    if 0 in values.shape:
        return xp.real(values[..., 0, :])
    first = round(transform.freqs[0] * length / transform.sfreq)
    with values.device if is_cupy(values) else contextlib.nullcontext():
        halves = xp.zeros(
            (*values.shape[:-2], length // 2 + 1), dtype=values.dtype, device=values.device
        )
        halves[..., first : first + values.shape[-2]] = xp.mean(values, axis=-1)
        if transform.analytic:
            halves[..., 1 : (length + 1) // 2] *= 0.5
        return xp.fft.irfft(halves, n=length, norm="forward")


def select_band(length: int, sfreq: float, fmin: float, fmax: float | None, gamma: float) -> Band:
    """Return the rows that the caller asked for, after checking the request."""
    if length == 0:
        raise ValueError("data has no samples along its last axis")
    low = validate.number("fmin", fmin, 0)
    high = sfreq / 2 if fmax is None else validate.number("fmax", fmax, 0)
    if max(low, high) > sfreq / 2 * (1 + 1e-12):
        raise ValueError(
            f"fmin={fmin} and fmax={fmax} must not be above the Nyquist frequency, "
            f"{sfreq / 2:g} Hz at sfreq={sfreq:g}"
        )
    band = Band.between(low, high, length, sfreq, validate.positive("gamma", gamma))
    if band.rows == 0:
        raise ValueError(
            f"no frequency lies from fmin={low:g} to fmax={high:g} Hz: with {length} samples "
            f"they are {sfreq / length:g} Hz apart. Widen the band, or pass a longer signal"
        )
    return band


def _refuse_if_too_large(data: Array, band: Band, backend: Backend) -> None:
    needed = math.prod(data.shape) * band.rows * 2 * precision(data).itemsize
    room = backend.device_memory(data) or _host_memory()
    if needed > room:
        raise TransformTooLargeError(
            f"the S-transform of shape {(*data.shape[:-1], band.rows, band.length)} would take "
            f"{validate.format_bytes(needed)}, but memory holds {validate.format_bytes(room)}. "
            "Narrow the band with fmin and fmax, or transform shorter epochs"
        )


class TransformTooLargeError(ValueError, MemoryError):
    """The result would not fit in memory."""


def _host_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows refuses a hopeless allocation by itself.
        return math.inf


def _transform(data: Array, band: Band, analytic: bool, backend: Backend) -> Array:
    xp = namespace(data)
    dtype = precision(data)
    length = band.length
    signals = xp.reshape(data, (-1, length))
    kind = xp.complex64 if dtype.itemsize == 4 else xp.complex128
    # A tensor's own method makes a result that `torch.func.vmap` maps along with it.
    out = getattr(data, "new_empty", xp.empty)((len(signals), band.rows, length), dtype=kind)
    row_bytes = 2 * length * dtype.itemsize
    if backend.max_memory is not None and backend.max_memory < row_bytes:
        raise ValueError(
            f"max_memory={backend.max_memory} bytes is below one row of the transform, "
            f"{validate.format_bytes(row_bytes)}; raise max_memory"
        )
    direct = xp is backend.xp
    size = backend.chunk_size(backend.fft_bytes(length, dtype), len(signals) * band.rows)
    rows = min(size, band.rows, max(1, 2 * _LARGEST_WINDOW_TENSOR // row_bytes))
    count = size // rows if rows == band.rows else 1

    def chunks() -> Iterator[tuple[tuple[slice, slice], Array]]:
        for row in range(0, band.rows, rows):
            for first in range(0, len(signals), count):
                where = slice(first, first + count), slice(row, min(row + rows, band.rows))
                yield where, signals[where[0]]

    def work(where: tuple[slice, slice], chunk: Array) -> Results:
        part = Band(length, band.first + where[1].start, band.first + where[1].stop, band.gamma)
        filled, finite = backend.fill_gaps(chunk)
        spectra = backend.spectrum(filled)
        if analytic:
            spectra = spectra * table(_analytic_gain, length, like=spectra)
        target = out[where] if direct else None
        values = backend.stockwell_rows(spectra, part, target)
        if finite is not None:
            values = backend.blank_columns(values, finite)
        return (None if values is target else values,)

    for where, (values,) in backend.map(work, chunks()):
        if values is not None:
            out[where] = values
    return xp.reshape(out, (*data.shape[:-1], band.rows, length))


def _analytic_gain(length: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    bins = np.arange(length)
    return np.asarray(1 + np.sign(bins) * np.sign(length - 2 * bins), dtype)
