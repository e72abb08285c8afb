"""How kernels are compiled: on first use, without the GIL, and cached on disk."""

import logging
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger("gpuclean")
_announced = threading.Event()
# Kernels allocate nothing, and reference counting would cost more than their small inner calls.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "_nrt": False,
}
_INTERNAL = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def helper(function: Function) -> Function:
    """Mark a small function that kernels inline."""
    return cast(Function, numba.njit(**_INTERNAL, forceinline=True)(function))


def loop(function: Function) -> Function:
    """Mark a hot loop that kernels call. Kept apart, it has the registers to itself."""
    return cast(Function, numba.njit(**_INTERNAL)(function))


class Kernel:
    """A function that Python calls, compiled once for each precision.

    Parameters
    ----------
    function : callable
        Arrays whose names end in ``_view`` are read-only and may have gaps between rows. Left
        to itself, Numba would compile once more for each such layout that it met.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._compiled: dict[np.dtype[Any], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        """Run the kernel, at the precision of its first argument."""
        dtype = arguments[0].dtype
        if dtype not in self._compiled:
            self._compiled[dtype] = self._compile(arguments)
        return self._compiled[dtype](*arguments)

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        names = self._function.__code__.co_varnames
        signature = tuple(
            types.Array(numba.from_dtype(value.dtype), value.ndim, "A", readonly=True)
            if name.endswith("_view")
            else numba.typeof(value)
            for name, value in zip(names, arguments, strict=False)
        )
        try:
            dispatcher = numba.njit(cache=True, **_OPTIONS)(self._function)
        except RuntimeError:  # Neither the install nor the home folder is writable.
            dispatcher = numba.njit(**_OPTIONS)(self._function)
        with numba.core.event.install_listener("numba:compile", _Announcer()):
            try:
                dispatcher.compile(signature)
            except OSError:  # The cache could not be read or saved, as on a full disk.
                dispatcher = numba.njit(**_OPTIONS)(self._function)
                dispatcher.compile(signature)
        dispatcher.disable_compile()
        return cast(Callable[..., Any], dispatcher)


class _Announcer(numba.core.event.Listener):  # type: ignore[misc]
    def on_start(self, event: Any) -> None:
        if not _announced.is_set():
            _announced.set()
            _log.info("Compiling kernels for this CPU. They are cached, so this happens once.")

    def on_end(self, event: Any) -> None:
        pass
