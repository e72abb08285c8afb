"""PyTorch on any device: differentiable, and never waiting for the device."""

import contextlib
from collections.abc import Callable
from typing import Any

import array_api_compat.torch
import numpy as np
import torch

from gpuclean.backends.base import Backend, Results, Scope, Wavelets
from gpuclean.backends.containers import Array, at_precision, precision, to_host
from gpuclean.backends.torch.precision import full_precision
from gpuclean.backends.torch.tensors import is_transformed


class TorchBackend(Backend):
    """The plain array primitives on tensors. PyTorch's own setting decides the threads."""

    name = "torch"
    xp = array_api_compat.torch
    fft = torch.fft
    _device = torch.device("cpu")

    def adopt(self, data: Array, foreign: Scope | None) -> None:
        if isinstance(data, torch.Tensor):
            self._device = data.device
        self.is_host = not isinstance(data, torch.Tensor) or (
            data.is_cpu and not is_transformed(data)
        )
        self.workers = 1
        self.in_place = isinstance(data, torch.Tensor)
        self.chunk_bytes = 32 * 2**20 if self._device.type == "cpu" else 2**30

    def session(self) -> contextlib.AbstractContextManager[Any]:
        return full_precision(self._device.type)

    def completion(self) -> Callable[[], object]:
        if self._device.type != "cuda" or torch.cuda.is_current_stream_capturing():
            return super().completion()
        return torch.cuda.current_stream(self._device).record_event().synchronize  # type: ignore[no-any-return]

    def recover(self, error: Exception) -> bool:
        return isinstance(error, torch.OutOfMemoryError)

    def device_memory(self, data: Array) -> float | None:
        if self._device.type == "cuda":
            return float(torch.cuda.get_device_properties(self._device).total_memory)
        return float("inf") if self._device.type == "meta" else None

    def submit(self, function: Callable[[Array], Results], chunk: Array) -> Callable[[], Results]:
        if isinstance(chunk, torch.Tensor):
            results = function(at_precision(chunk))
        else:
            made = function(torch.from_numpy(np.array(chunk, precision(chunk), order="C")))
            results = tuple(to_host(each) if torch.is_tensor(each) else each for each in made)
        return lambda: results

    def detach(self, array: Array) -> Array:
        return array.detach()

    def sliding(self, array: Array, length: int, hop: int) -> Array:
        return array.unfold(-1, length, hop)

    def sort(self, array: Array) -> Array:
        return torch.sort(array, dim=-1).values

    @property
    def wavelets(self) -> Wavelets:
        from gpuclean.backends.torch.wavelets import TensorWavelets

        return TensorWavelets()
