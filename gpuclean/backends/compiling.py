"""Runs a loop that is written in plain Python through Numba, in a job that is large enough."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

from gpuclean.backends import selection

Function = TypeVar("Function", bound=Callable[..., Any])

_IS_WANTED = ContextVar("compiled loops", default=True)


@contextlib.contextmanager
def wanted(is_wanted: bool) -> Iterator[None]:
    """Say whether this thread's loops are to be compiled, for the length of the block."""
    token = _IS_WANTED.set(is_wanted)
    try:
        yield
    finally:
        _IS_WANTED.reset(token)


def compiled(function: Function) -> Function:
    """Compile a function where that is `wanted` and Numba works. Its results are the same.

    The function takes arrays and numbers, and allocates nothing.
    """

    @functools.cache
    def kernel() -> Callable[..., Any]:
        from gpuclean.backends.numba.jit import Kernel

        return Kernel(function)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if _IS_WANTED.get() and not selection.problem("numba"):
            try:
                return kernel()(*arguments)
            except selection.CompilerError as error:
                selection.give_up_numba(error)
        return function(*arguments)

    return cast(Function, run)
