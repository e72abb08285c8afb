"""Lets CuPy work on a tensor, on PyTorch's stream and in PyTorch's memory."""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any

import cupy
import torch

from gpuclean.backends.containers import Array, precision
from gpuclean.backends.cupy.device import on_stream


class Loan:
    """For one call. A result in CuPy's pool would be beyond the reach of ``record_stream``."""

    def __init__(self, device: torch.device, stream: int) -> None:
        self._device = device
        self._stream = stream
        self._blocks: weakref.WeakValueDictionary[int, torch.Tensor] = weakref.WeakValueDictionary()

    def __cuda_stream__(self) -> tuple[int, int]:  # PyTorch's own streams have this from 2.10.
        return 0, self._stream

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Make CuPy use the stream, and take its memory from PyTorch."""
        with (
            on_stream(cupy.cuda.Stream.from_external(self)),
            cupy.cuda.using_allocator(self._allocate),
        ):
            yield

    def _pointer(self, tensor: torch.Tensor) -> Any:
        size = tensor.untyped_storage().nbytes() - tensor.storage_offset() * tensor.element_size()
        memory = cupy.cuda.UnownedMemory(tensor.data_ptr(), size, tensor, self._device.index or 0)
        return cupy.cuda.MemoryPointer(memory, 0)

    def _allocate(self, size: int) -> Any:
        block = torch.empty(size, dtype=torch.uint8, device=self._device)
        self._blocks[block.data_ptr()] = block
        return self._pointer(block)

    def to_cupy(self, tensor: torch.Tensor) -> Array:
        """Return a view of a float32 or float64 tensor."""
        strides = tuple(stride * tensor.element_size() for stride in tensor.stride())
        return cupy.ndarray(tuple(tensor.shape), precision(tensor), self._pointer(tensor), strides)

    def to_tensor(self, array: Array) -> torch.Tensor:
        """Return an array that was made in `scope` as a tensor that owns its memory."""
        dtype = getattr(torch, array.dtype.name)
        if not array.size:
            return torch.empty(array.shape, dtype=dtype, device=self._device)
        result = torch.empty(0, dtype=dtype, device=self._device)
        storage = self._blocks[array.data.mem.ptr].untyped_storage()
        offset = (array.data.ptr - array.data.mem.ptr) // array.itemsize
        strides = [stride // array.itemsize for stride in array.strides]
        return result.set_(storage, offset, array.shape, strides)
