"""Runs a loop that is written in plain Python through Numba, where Numba works."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from gpuclean.backends import selection

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile the function on first use. It takes arrays and numbers, and allocates nothing."""

    @functools.cache
    def best() -> Callable[..., Any]:
        if selection.problem("numba"):
            return function
        from gpuclean.backends.numba.jit import Kernel

        return Kernel(function)

    return cast(Function, functools.wraps(function)(lambda *arguments: best()(*arguments)))
