"""Wavelet transforms of tensors and CuPy arrays, through ptwt."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

from gpuclean.backends.containers import Array

try:
    import ptwt
    import torch
    from torch.utils.dlpack import from_dlpack
except ImportError as error:
    raise ImportError(
        "wavelet methods on tensors and GPUs need torch and ptwt: pip install 'gpuclean[torch]'"
    ) from error

_PRECISION_LOCK = threading.RLock()


@contextlib.contextmanager
def _full_precision() -> Iterator[None]:
    """Keep cuDNN from using TF32, which would cost a round trip three digits."""
    cudnn: Any = torch.backends.cudnn
    # Once the newer setting has been used, touching the older one raises.
    if hasattr(cudnn, "conv"):
        owner, setting, exact = cudnn.conv, "fp32_precision", "ieee"
    else:
        owner, setting, exact = cudnn, "allow_tf32", False  # type: ignore[assignment]
    with _PRECISION_LOCK:
        before = getattr(owner, setting)
        setattr(owner, setting, exact)
        try:
            yield
        finally:
            setattr(owner, setting, before)


class TensorWavelets:
    """The `Wavelets` primitives on tensors, on their device and with gradients."""

    def _run(self, function: Any, values: Any, wavelet: str, **options: Any) -> Any:
        with _full_precision():
            return function(values, wavelet, **options)

    def wavedec(self, signals: Array, wavelet: str, levels: int) -> list[Array]:
        return list(self._run(ptwt.wavedec, signals, wavelet, mode="symmetric", level=levels))

    def waverec(self, bands: list[Array], wavelet: str) -> Array:
        return self._run(ptwt.waverec, bands, wavelet)

    def swt(self, signals: Array, wavelet: str, levels: int) -> list[Array]:
        return list(self._run(ptwt.swt, signals, wavelet, level=levels))

    def iswt(self, bands: list[Array], wavelet: str) -> Array:
        return self._run(ptwt.iswt, bands, wavelet)


class CupyWavelets(TensorWavelets):
    """The same on CuPy arrays, which DLPack shares with PyTorch."""

    def _run(self, function: Any, values: Any, wavelet: str, **options: Any) -> Any:
        cupy = sys.modules["cupy"]
        # On one stream, neither library's pool can reuse memory that the other still reads.
        pointer, device = cupy.cuda.get_current_stream().ptr, cupy.cuda.Device().id
        stream = torch.cuda.default_stream(device)
        if pointer:
            stream = torch.cuda.ExternalStream(pointer, device)  # type: ignore[no-untyped-call]
        with torch.cuda.stream(stream), torch.autocast("cuda", enabled=False):
            result = super()._run(function, _convert(values, from_dlpack), wavelet, **options)
            return _convert(result, cupy.from_dlpack)


def _convert(values: Any, convert: Any) -> Any:
    return [convert(v) for v in values] if isinstance(values, list | tuple) else convert(values)
