"""Lets a backend put a fused kernel in place of a stage that is written in array code."""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar, cast

from gpuclean.backends.base import Backend

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
Stage = Callable[Concatenate[Backend, Parameters], Result]


def fusable(stage: Stage[Parameters, Result]) -> Stage[Parameters, Result]:
    """Mark a function whose first argument is the backend.

    It is the fallback and the reference. If `Backend.fused` has a function of the same name, that
    gets the call, and may return NotImplemented for input that it leaves to the array code.
    """

    @functools.wraps(stage)
    def choose(backend: Backend, /, *rest: Parameters.args, **named: Parameters.kwargs) -> Result:
        kernel = backend.fused.get(stage.__name__)
        result = NotImplemented if kernel is None else kernel(backend, *rest, **named)
        return stage(backend, *rest, **named) if result is NotImplemented else cast(Result, result)

    return choose
