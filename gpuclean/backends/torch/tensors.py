"""Lends a tensor's memory to the fused kernels, when autograd has no need to watch."""

from collections.abc import Callable

import torch

from gpuclean.backends.base import Scope
from gpuclean.backends.containers import Array, is_capturing, result_dtype


def is_transformed(tensor: torch.Tensor) -> bool:
    """Return whether the code is being traced or mapped, and so may not branch on a value."""
    if type(tensor) not in (torch.Tensor, torch.nn.Parameter) or torch.jit.is_tracing():  # type: ignore[attr-defined,no-untyped-call]
        return True
    try:
        tensor.data_ptr()
    except RuntimeError:  # The wrappers of `torch.func` have no memory of their own.
        return True
    return False


def is_watched(tensor: torch.Tensor) -> bool:
    """Return whether PyTorch must see every operation on this tensor."""
    return bool(
        (tensor.requires_grad and torch.is_grad_enabled())
        or is_transformed(tensor)
        or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None  # type: ignore[no-untyped-call]
        or is_capturing(tensor)
    )


def lend(
    tensor: torch.Tensor, to_cupy: bool
) -> tuple[Array, Callable[[Array], Array], Scope | None]:
    """Return a NumPy or CuPy view, the way back to a tensor, and the scope to work in."""
    dtype = result_dtype(tensor)
    # A view of the memory would miss a lazy negation, and NumPy has no bfloat16.
    plain = tensor.detach().resolve_neg().to(dtype if dtype.itemsize >= 4 else torch.float32)

    def restored(result: torch.Tensor) -> torch.Tensor:
        return result.to(tensor.device, result.dtype if result.is_complex() else dtype)

    if not (to_cupy and tensor.is_cuda):
        return plain.cpu().numpy(), lambda result: restored(torch.from_numpy(result)), None
    from gpuclean.backends.torch.loans import Loan

    loan = Loan(plain.device, torch.cuda.current_stream(plain.device).cuda_stream)
    return loan.to_cupy(plain), lambda result: restored(loan.to_tensor(result)), loan.scope
