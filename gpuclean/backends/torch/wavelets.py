"""Wavelet transforms of tensors and CuPy arrays, through ptwt."""

import sys
from typing import Any

import numpy as np
import pywt
from numpy.typing import NDArray

from gpuclean.backends.containers import Array, table

try:
    import ptwt
    import torch
    from torch.utils import dlpack
except ImportError as error:
    raise ImportError(
        "wavelet methods on tensors and GPUs need torch and ptwt: pip install 'gpuclean[torch]'"
    ) from error

from gpuclean.backends.torch.precision import full_precision


def _filters(wavelet: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    return np.array(pywt.Wavelet(wavelet).filter_bank, dtype)


class TensorWavelets:
    """The `Wavelets` primitives on tensors, on their device and with gradients."""

    def _run(self, function: Any, values: Any, wavelet: str, **options: Any) -> Any:
        # Given a name, ptwt would copy the filters from the host, and wait, at every call.
        filters = table(_filters, wavelet, like=values[0] if isinstance(values, list) else values)
        return function(values, ptwt.WaveletTensorTuple(*filters), **options)

    def wavedec(self, signals: Array, wavelet: str, levels: int) -> list[Array]:
        return list(self._run(ptwt.wavedec, signals, wavelet, mode="symmetric", level=levels))

    def waverec(self, bands: list[Array], wavelet: str) -> Array:
        return self._run(ptwt.waverec, bands, wavelet)

    def swt(self, signals: Array, wavelet: str, levels: int) -> list[Array]:
        return list(self._run(ptwt.swt, signals, wavelet, level=levels))

    def iswt(self, bands: list[Array], wavelet: str) -> Array:
        return self._run(ptwt.iswt, bands, wavelet)


class CupyWavelets(TensorWavelets):
    """Wavelet transforms of CuPy arrays, which DLPack shares with PyTorch."""

    def _run(self, function: Any, values: Any, wavelet: str, **options: Any) -> Any:
        cupy = sys.modules["cupy"]
        # On one stream, neither library's pool can reuse memory that the other still reads.
        pointer = cupy.cuda.get_current_stream().ptr
        device = cupy.cuda.Device().id
        stream = torch.cuda.default_stream(device)
        if pointer:
            stream = torch.cuda.ExternalStream(pointer, device)  # type: ignore[no-untyped-call]
        with torch.cuda.stream(stream), full_precision("cuda"):
            result = super()._run(
                function, _convert(values, dlpack.from_dlpack), wavelet, **options
            )
            return _convert(result, cupy.from_dlpack)


def _convert(values: Any, convert: Any) -> Any:
    return [convert(v) for v in values] if isinstance(values, list | tuple) else convert(values)
