"""Wavelet transforms of NumPy arrays, through PyWavelets."""

import pywt

from gpuclean.backends.containers import Array


class ArrayWavelets:
    """The `Wavelets` primitives on the host."""

    def wavedec(self, signals: Array, wavelet: str, levels: int) -> list[Array]:
        details = []
        for _ in range(levels):  # `pywt.wavedec` warns of short signals, which are expected here.
            signals, detail = pywt.dwt(signals, wavelet, mode="symmetric")
            details.append(detail)
        return [signals, *reversed(details)]

    def waverec(self, bands: list[Array], wavelet: str) -> Array:
        return pywt.waverec(bands, wavelet, mode="symmetric")

    def swt(self, signals: Array, wavelet: str, levels: int) -> list[Array]:
        return list(pywt.swt(signals, wavelet, level=levels, trim_approx=True))

    def iswt(self, bands: list[Array], wavelet: str) -> Array:
        return pywt.iswt(bands, wavelet)
