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

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        try:
            return best()(*arguments)
        except selection.CompilerError as error:
            selection.give_up_numba(error)
            best.cache_clear()
            return function(*arguments)

    return cast(Function, run)
