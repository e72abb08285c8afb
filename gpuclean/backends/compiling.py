"""Runs a loop that is written in plain Python through Numba, where Numba works."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from gpuclean.backends import selection

Function = TypeVar("Function", bound=Callable[..., Any])

#: What the time that these loops have lost is kept under.
KIND = "loops"
_SAVING, _COMPILING = 1e-6, 2.0  # Seconds: for each element, and for all the loops.


def compiled(function: Function) -> Function:
    """Compile the function once that pays.

    It takes arrays and numbers, loops over the first, and allocates nothing.
    """

    @functools.cache
    def best() -> Callable[..., Any]:
        if selection.problem("numba"):
            return function
        from gpuclean.backends.numba.jit import Kernel

        return Kernel(function)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if not selection.is_worth_compiling(KIND, _SAVING * len(arguments[0]), _COMPILING):
            return function(*arguments)
        try:
            return best()(*arguments)
        except selection.CompilerError as error:
            selection.give_up_numba(error)
            best.cache_clear()
            return function(*arguments)

    return cast(Function, run)
