"""Splits the work on a few long rows among many thread blocks. See ``kernels/tasks.cuh``."""

import functools
import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends import network_plan
from gpuclean.backends.cupy.sources import THREADS, TILE
from gpuclean.backends.network import Network
from gpuclean.backends.rowwise.graph import Operation
from gpuclean.backends.rowwise.program import Field, Program

_FULL = 1024  # Blocks that keep the largest GPUs busy.
_LEAST_WORK = 2**13  # Multiplications. For fewer, another block would cost more than it does.
_GATHERS = Operation.SLICE, Operation.CORRELATE, Operation.CORRELATE_MIRRORED, Operation.UPSAMPLE

#: The parts into which each instruction is split, and what it shares with those that it may join.
_Splits = list[tuple[int, object]]


def _parts(outputs: int, work: int, rows: int) -> int:
    return max(1, min(outputs // THREADS, work // _LEAST_WORK, _FULL // rows))


def _table(splits: _Splits) -> NDArray[np.int64]:
    """Return each task's first instruction, stop, part, parts, and the tasks that it waits for."""
    tasks = list[tuple[int, ...]]()
    first = 0
    for (parts, _), run in itertools.groupby(
        splits, lambda each: each if each[0] > 1 else (1, None)
    ):
        stop = first + len(list(run))
        earlier = len(tasks)
        tasks += [(first, stop, part, parts, earlier) for part in range(parts)]
        first = stop
    return np.array(tasks, np.int64)


@functools.lru_cache(maxsize=512)
def of_program(program: Program, rows: int, dtype: Any = None) -> NDArray[np.int64]:
    """Return the tasks of each row of a rowwise stage."""
    splits: _Splits = []
    for number, fields in enumerate(program.instructions.tolist()):
        operation = fields[Field.OPERATION]
        length = fields[Field.LENGTH]
        if operation < Operation.SUM:  # A thread reads only the samples that it has written.
            splits.append((_parts(length, length, rows), length))
        elif operation in (*_GATHERS, Operation.STORE):
            taps = 4 if operation == Operation.UPSAMPLE else max(1, fields[Field.TABLE_SIZE])
            splits.append((_parts(length, length * taps, rows), -1 - number))
        else:
            splits.append((1, None))
    return _table([(1, None), *splits])  # The first copies the constants.


@functools.lru_cache(maxsize=64)
def of_network(network: Network, samples: int, rows: int, dtype: Any = None) -> NDArray[np.int64]:
    """Return the tasks of each signal of a network."""
    splits: _Splits = []
    for number, step in enumerate(network_plan.make_plan(network, samples, TILE).steps.tolist()):
        outputs = step[network_plan.Field.COUNT] * step[network_plan.Field.COLUMNS]
        each = step[network_plan.Field.KERNEL_SIZE] * max(1, step[network_plan.Field.INPUTS])
        splits.append((_parts(outputs // TILE, outputs * each, rows), number))
    return _table([*splits, (1, None)])  # The last copies the outputs.
