"""Queues kernels and FFTs. A raw kernel checks nothing, so its arguments are checked here."""

import functools
import threading
from typing import Any

import cupy
import numpy as np

from gpuclean.backends.cache import TableCache
from gpuclean.backends.containers import Array, precision
from gpuclean.backends.cupy.sources import THREADS, Parameter, Source, options

#: cuFFT plans each own a work area, which CuPy's own cache neither limits nor keeps to one stream.
PLANS = TableCache(limit=2**30, entries=16, size=lambda plan: plan.work_area.mem.size)

_NULL = np.uint64(0)
_KINDS = {"FF": "C2C", "DD": "Z2Z", "fF": "R2C", "dD": "D2Z", "Ff": "C2R", "Dd": "Z2D"}


@functools.cache
def _module(source: Source, dtype: np.dtype[Any]) -> Any:
    return cupy.RawModule(code=source.code, options=options(dtype))


@functools.cache
def _kernel(source: Source, name: str, real: np.dtype[Any], device: int) -> tuple[Any, list[Any]]:
    """Return a kernel on the current device, and its parameters with their types."""
    parameters = [(parameter, parameter.dtype(real)) for parameter in source.kernels[name]]
    return _module(source, real).get_function(name), parameters


def _pointer(value: Any, parameter: Parameter, dtype: np.dtype[Any]) -> Any:
    if value is None:
        return _NULL
    if not isinstance(value, cupy.ndarray) or value.dtype != dtype:
        raise TypeError(f"{parameter.name} must be a CuPy array of {dtype}")
    if parameter.strided or value.flags.c_contiguous:
        return value
    if not parameter.const:
        raise ValueError(f"{parameter.name} is written to, and so must be contiguous")
    return cupy.ascontiguousarray(value)


def launch(source: Source, name: str, blocks: int, *arguments: Any) -> None:
    """Queue a kernel, at the precision of its first argument. None is a null pointer."""
    first = arguments[0]
    kernel, parameters = _kernel(source, name, precision(first), first.device.id)
    packed = tuple(
        _pointer(value, parameter, dtype) if parameter.pointer else dtype.type(value)
        for value, (parameter, dtype) in zip(arguments, parameters, strict=True)
    )
    if blocks:
        kernel((blocks,), (THREADS,), packed)


def strided(array: Array) -> tuple[Any, ...]:
    """Return an array whose last axis is dense, and then its other strides in items."""
    if array.strides[-1] != array.itemsize:
        array = cupy.ascontiguousarray(array)
    return array, *(stride // array.itemsize for stride in array.strides[:-1])


def padded_batch(count: int) -> int:
    """Round up by at most a quarter. Batch size is part of a plan, and few plans serve best."""
    unit = 1 << max(0, count.bit_length() - 3)
    return -(-count // unit) * unit


def fft(source: Array, target: Array, inverse: bool) -> None:
    """Queue an unscaled FFT along the last axis. The arrays are contiguous, and may be one."""
    from cupy.cuda import cufft

    length = (source if source.dtype.kind == "f" else target).shape[-1]  # Of the real side, if any.
    batch = source.size // source.shape[-1]
    kind = getattr(cufft, f"CUFFT_{_KINDS[source.dtype.char + target.dtype.char]}")
    owner = source.device.id, cupy.cuda.get_current_stream().ptr, threading.get_ident()
    plan = PLANS.get((owner, length, kind, batch), lambda: cufft.Plan1d(length, kind, batch))
    plan.fft(source, target, cufft.CUFFT_INVERSE if inverse else cufft.CUFFT_FORWARD)


def rfft(signals: Array) -> Array:
    """Return what ``numpy.fft.rfft`` does."""
    shape = (*signals.shape[:-1], signals.shape[-1] // 2 + 1)
    spectra = cupy.empty(shape, np.result_type(signals.dtype, np.complex64))
    fft(cupy.ascontiguousarray(signals), spectra, inverse=False)
    return spectra


def irfft(spectra: Array, n: int) -> Array:
    """Return what ``numpy.fft.irfft`` does."""
    signals = cupy.empty((*spectra.shape[:-1], n), precision(spectra))
    fft(cupy.ascontiguousarray(spectra / n), signals, inverse=True)  # cuFFT spoils its input.
    return signals
