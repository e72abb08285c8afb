"""Array code that a backend may run as one kernel.

A stage is written once, as array code in which each row is worked on alone. NumPy and PyTorch just
call it. Numba and CUDA trace it once for each length, into a `program.Program` that one general
kernel follows for each row. So a stage's constants and decisions never appear in a kernel.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Stage = TypeVar("Stage", bound=Callable[..., Any])


def rowwise(stage: Stage) -> Stage:
    """Mark a function of a backend, arrays and hashable constants, all given by position.

    Arrays hold floats, as ``(frames, rows, samples)`` or as a stack of those. Each of the three
    axes may be 1, and is then broadcast. The stage returns such an array, or a tuple of them.
    It may use arithmetic, slices of the last axis, and whatever `tracing.Tracer` has. A trace gives
    what NumPy gives, but for rounding, or else raises an error. Its results are broadcast to all
    the frames and rows, and a filter may spread a NaN a little further.
    """

    @functools.wraps(stage)
    def run(backend: Any, *arguments: Any) -> Any:
        return backend.run_rowwise(stage, arguments)

    return cast(Stage, run)
