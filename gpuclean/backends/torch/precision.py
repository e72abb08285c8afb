"""Keeps autocast and TF32 from costing a result three digits."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch


class _Exact:
    """Switches PyTorch's global settings while any thread is inside."""

    def __init__(self) -> None:
        self._lock, self._inside, self._undo = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._switch()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._undo.close()

    def _set(self, owner: Any, setting: str, exact: object) -> None:
        self._undo.callback(setattr, owner, setting, getattr(owner, setting))
        setattr(owner, setting, exact)

    def _switch(self) -> None:
        backends: Any = torch.backends
        if hasattr(backends.cudnn, "conv"):  # Once these are used, the older settings raise.
            for owner in (backends.cudnn.conv, backends.cuda.matmul, backends.mkldnn.matmul):
                self._set(owner, "fp32_precision", "ieee")
        else:
            self._set(backends.cudnn, "allow_tf32", False)
            self._undo.callback(
                torch.set_float32_matmul_precision, torch.get_float32_matmul_precision()
            )
            torch.set_float32_matmul_precision("highest")


_EXACT = _Exact()


@contextlib.contextmanager
def full_precision(device_type: str) -> Iterator[None]:
    """Compute float32 as float32, and then put the caller's settings back."""
    with _EXACT, contextlib.ExitStack() as stack:
        if torch.amp.is_autocast_available(device_type):
            stack.enter_context(torch.autocast(device_type, enabled=False))
        yield
