"""Lends a tensor's memory to the fused kernels, when autograd has no need to watch."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch.utils.dlpack import from_dlpack

from gpuclean.backends.containers import Array, is_cupy, result_dtype


def is_transformed(tensor: torch.Tensor) -> bool:
    """Return whether the code is being traced or mapped, and so may not branch on a value."""
    return bool(
        type(tensor) not in (torch.Tensor, torch.nn.Parameter)
        or torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        or torch._C._get_tracing_state()
    )


def is_watched(tensor: torch.Tensor) -> bool:
    """Return whether PyTorch must see every operation on this tensor."""
    return bool(
        (tensor.requires_grad and torch.is_grad_enabled())
        or is_transformed(tensor)
        or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None  # type: ignore[no-untyped-call]
        or (tensor.is_cuda and torch.cuda.is_current_stream_capturing())
    )


def lend(tensor: torch.Tensor, to_cupy: bool) -> tuple[Array, Callable[[Array], Array], Any]:
    """Return a NumPy or CuPy view, the way back to a tensor, and the stream to work on."""
    dtype = result_dtype(tensor)
    # DLPack would silently drop a lazy negation, and NumPy has no bfloat16.
    plain = tensor.detach().resolve_neg().to(dtype if dtype.itemsize >= 4 else torch.float32)

    def restore(result: Array) -> torch.Tensor:
        back = from_dlpack(result) if is_cupy(result) else torch.from_numpy(result)
        return back.to(tensor.device, back.dtype if back.is_complex() else dtype)

    if not (to_cupy and tensor.is_cuda):
        return plain.cpu().numpy(), restore, None
    cupy = sys.modules["cupy"]
    with cupy.cuda.Device(tensor.device.index):
        stream = cupy.cuda.Stream.from_external(torch.cuda.current_stream(tensor.device))
        with stream:
            return cupy.from_dlpack(plain), restore, stream
