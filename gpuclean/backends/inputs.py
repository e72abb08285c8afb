"""Checks the arrays that callers pass, once for every method and backend."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpuclean.backends.containers import Array, is_cupy, is_tensor
from gpuclean.montage.channels import Channel
from gpuclean.montage.labels import interpret_all
from gpuclean.support import validate


def signal_array(data: Any) -> Array:
    """Return `data` as a real array with a time axis, without copying one that already is."""
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise TypeError(
            f"data must be an array, got the path {data!r}; gpuclean.batch.clean_files takes paths"
        )
    if isinstance(data, np.ma.MaskedArray):
        raise TypeError("data is a masked array; pass data.filled(np.nan), as NaN is left in place")
    array = data if is_tensor(data) or is_cupy(data) else np.asarray(data)
    if "complex" in str(array.dtype.name if hasattr(array.dtype, "name") else array.dtype):
        raise TypeError(f"data must be real, got complex values ({array.dtype})")
    if "bool" in str(array.dtype) or getattr(array.dtype, "kind", "f") not in "fiu":
        raise TypeError(
            f"data must be an array of numbers, got {type(data).__name__} of {array.dtype}"
        )
    if array.ndim == 0:
        raise ValueError(f"data must be shaped (..., channels, samples), got the scalar {data!r}")
    return array


def sampling_rate(sfreq: Any) -> float:
    """Return the sampling rate in hertz."""
    if sfreq is None:
        raise ValueError("sfreq is missing: give the sampling rate in hertz, as in clean(x, 256.0)")
    return validate.positive("sfreq (the sampling rate in hertz)", sfreq)


def batch_shape(array: Array) -> tuple[int, int, int]:
    """Return the array's shape as (items, channels, samples)."""
    *items, channels, samples = [1, *map(int, array.shape)]
    return math.prod(items), channels, samples


def channel_names(ch_names: Any) -> list[str]:
    """Return `ch_names` as a list of strings."""
    if isinstance(ch_names, Iterable) and not isinstance(ch_names, str):
        names = list(ch_names)
        if all(isinstance(name, str) for name in names):
            return [str(name) for name in names]
    raise TypeError(f"ch_names must be a list of strings, one for each channel, got {ch_names!r}")


def looks_transposed(channels: int, samples: int, sfreq: float) -> bool:
    """Return whether a shape makes sense only as (samples, channels)."""
    return 0 < samples < sfreq < channels and channels > 4 * samples


def named_channels(array: Array, sfreq: float, ch_names: Any) -> list[Channel] | None:
    """Return the channels that `ch_names` describes, after checking that the shape fits."""
    _, count, samples = batch_shape(array)
    advice = "It looks like (samples, channels): transpose it to (channels, samples)."
    if ch_names is None:
        if looks_transposed(count, samples, sfreq):
            warnings.warn(
                f"data of shape {tuple(array.shape)} is read as {count} channels of only "
                f"{samples} samples. {advice}",
                stacklevel=4,
            )
        return None
    names = channel_names(ch_names)
    if len(names) != count:
        raise ValueError(
            f"ch_names has {len(names)} names, but data of shape {tuple(array.shape)} has "
            f"{count} channels. {advice if len(names) == samples else ''}".rstrip()
        )
    return interpret_all(names)
