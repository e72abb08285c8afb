"""Lets a backend put a fused kernel in place of a stage that is written in array code."""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from gpuclean.backends.base import Backend

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
Stage = Callable[Concatenate[Backend, Parameters], Result]


@functools.cache
def _kernel(module: str, backend: str, name: str) -> Any:
    beside = f"{module.rpartition('.')[0]}.on_{backend}"
    return getattr(importlib.util.find_spec(beside) and importlib.import_module(beside), name, None)


def is_fused(stage: Callable[..., Any], backend: Backend) -> bool:
    """Return whether the backend has a kernel for a `fusable` stage."""
    return _kernel(stage.__module__, backend.name, stage.__name__) is not None


def fusable(stage: Stage[Parameters, Result]) -> Stage[Parameters, Result]:
    """Mark a function whose first argument is the backend.

    It is the fallback and the reference. If a package ``on_<backend>`` lies beside its module and
    has a function of the same name, that gets the call. It may return NotImplemented for input
    that it leaves to the array code.
    """

    @functools.wraps(stage)
    def choose(backend: Backend, /, *rest: Parameters.args, **named: Parameters.kwargs) -> Result:
        kernel = _kernel(stage.__module__, backend.name, stage.__name__)
        result = NotImplemented if kernel is None else kernel(backend, *rest, **named)
        return stage(backend, *rest, **named) if result is NotImplemented else cast(Result, result)

    return choose
