"""Wavelet transforms of NumPy arrays, through PyWavelets."""

import functools

import numpy as np
import pywt

from gpuclean.backends.containers import Array

_filters = functools.cache(pywt.Wavelet)  # Given a name, PyWavelets builds them on every call.


class ArrayWavelets:
    """The `Wavelets` primitives on the host."""

    def wavedec(self, signals: Array, wavelet: str, levels: int) -> list[Array]:
        details = []
        for _ in range(levels):  # `pywt.wavedec` warns of short signals, which are expected here.
            signals, detail = pywt.dwt(signals, _filters(wavelet), mode="symmetric")
            details.append(detail)
        return [signals, *reversed(details)]

    def waverec(self, bands: list[Array], wavelet: str) -> Array:
        return pywt.waverec(bands, _filters(wavelet), mode="symmetric")

    def swt(self, signals: Array, wavelet: str, levels: int) -> list[Array]:
        return list(pywt.swt(signals, _filters(wavelet), level=levels, trim_approx=True))

    def iswt(self, bands: list[Array], wavelet: str) -> Array:
        # `pywt.iswt` loops in Python over a level's 2**level phases, holding the GIL. With the
        # phases as an axis, its same steps are two calls a level.
        signals = bands[0]
        count, length = bands[0].shape
        for level, detail in zip(range(len(bands) - 2, -1, -1), bands[1:], strict=True):
            pair = (
                band.reshape(count, -1, 2, 2**level).transpose(2, 0, 3, 1)
                for band in (signals, detail)
            )
            even, odd = pywt.idwt(
                *map(np.ascontiguousarray, pair), _filters(wavelet), "periodization"
            )
            even[..., 1:] += odd[..., :-1]
            even[..., 0] += odd[..., -1]
            signals = np.multiply(even.transpose(0, 2, 1), 0.5, order="C").reshape(count, length)
        return signals
