"""Keeps autocast and TF32 from costing a result three digits, and changes no setting for it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_PRODUCTS = frozenset(("matmul", "__matmul__", "__rmatmul__", "mm", "bmm", "einsum"))
_CONVOLUTIONS = frozenset(("conv1d", "conv_transpose1d"))


def _is_single(value: Any) -> bool:
    return isinstance(value, torch.Tensor) and value.dtype == torch.float32


class _InDouble(TorchFunctionMode):
    """Computes some functions in float64, which no setting reduces. A mode is one thread's own."""

    def __init__(self, names: frozenset[str]) -> None:
        super().__init__()  # type: ignore[no-untyped-call, unused-ignore]
        self._names = names

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") not in self._names or not any(map(_is_single, args)):
            return func(*args, **(kwargs or {}))
        return func(*(a.double() if _is_single(a) else a for a in args), **(kwargs or {})).float()


def _reduced(device_type: str) -> frozenset[str]:
    """Return the functions that the user's settings let lose precision on this kind of device."""
    backends: Any = torch.backends
    if device_type not in ("cpu", "cuda"):
        return frozenset()
    if hasattr(backends.cudnn, "conv"):  # Once these are used, the older settings raise.
        on_gpu = backends.cuda.matmul, backends.cudnn.conv
        owners = on_gpu if device_type == "cuda" else (backends.mkldnn.matmul, backends.mkldnn.conv)
        products, convolutions = (each.fp32_precision not in ("ieee", "none") for each in owners)
    else:
        products = torch.get_float32_matmul_precision() != "highest"
        convolutions = device_type == "cuda" and backends.cudnn.allow_tf32
    return frozenset([*(_PRODUCTS if products else ()), *(_CONVOLUTIONS if convolutions else ())])


@contextlib.contextmanager
def full_precision(device_type: str) -> Iterator[None]:
    """Compute float32 at no less than its own precision, on this thread."""
    with contextlib.ExitStack() as stack:
        if names := _reduced(device_type):
            stack.enter_context(_InDouble(names))
        if torch.amp.is_autocast_available(device_type):
            stack.enter_context(torch.autocast(device_type, enabled=False))
        yield
