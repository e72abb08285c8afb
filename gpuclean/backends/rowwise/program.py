"""Turns a stage into a table of instructions over one row's scratch space."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array
from gpuclean.backends.rowwise.graph import Graph, Node, Operation
from gpuclean.backends.rowwise.row import Kind, Row, Stack
from gpuclean.backends.rowwise.schedule import schedule
from gpuclean.backends.rowwise.tracing import Tracer


class Field(IntEnum):
    """The columns of `Program.instructions`. `TARGET` and the operands are offsets in scratch."""

    OPERATION = 0
    LENGTH = 1
    TARGET = 2
    A = 3
    B = 4
    C = 5
    #: -1 for an operand that is a whole row and 0 for one value, so that ``index & mask`` reads it.
    A_MASK = 6
    B_MASK = 7
    C_MASK = 8
    A_LENGTH = 9
    #: The array that stands for operand A, or that is stored to. -1 for none.
    ARRAY = 10
    COMPONENT = 11
    START = 12
    STEP = 13
    TABLE = 14
    TABLE_SIZE = 15


class Machine(NamedTuple):
    """A kernel works on `lanes` values at once, and may `overrun` the end of a row by so many.

    With one lane, the samples of an argument need not lie side by side.
    """

    lanes: int
    overrun: int


@dataclass(frozen=True, eq=False)
class Program:
    """What a kernel follows for each row.

    Attributes
    ----------
    instructions : ndarray, shape (instructions, fields)
    constants : ndarray
        The start of the scratch space.
    tables : ndarray
        Taps and bases. Each row of them is padded with zeros to whole vectors.
    size : int
        Values of scratch space.
    results : list of (tuple, int)
        The leading axis, if it is a stack, and the length of each array that is returned.
    wrap : callable
        Makes the stage's result of those arrays.
    """

    instructions: NDArray[np.int64]
    constants: NDArray[np.float64]
    tables: NDArray[np.float64]
    size: int
    results: list[tuple[tuple[int, ...], int]]
    wrap: Callable[[list[Array]], Any]


class _Rows(NamedTuple):
    """What a trace knows of an array: its leading axis if it is a stack, and its length."""

    stack: tuple[int, ...]
    length: int


class _Layout(NamedTuple):
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype[Any]


@dataclass(frozen=True, eq=False)
class Call:
    """A program for arrays of given shapes: the arguments, and then the results.

    Attributes
    ----------
    program : Program
    frames, rows : int
    strides : ndarray, shape (arrays, 4)
        Bytes from one component, frame, row and sample to the next. A broadcast axis has 0.
    shapes : list of tuple
        Of the results.
    """

    program: Program
    frames: int
    rows: int
    strides: NDArray[np.int64]
    shapes: list[tuple[int, ...]]


def bind(
    stage: Callable[..., Any], arguments: Sequence[Any], machine: Machine, xp: Any
) -> tuple[Call, list[Array], Any]:
    """Return the call for these arguments, its arrays, and the stage's result, yet to be filled."""
    key = []
    arrays = []
    for value in arguments:
        if isinstance(value, xp.ndarray):
            if value.strides[-1] != value.itemsize and value.shape[-1] > 1 and machine.lanes > 1:
                value = xp.ascontiguousarray(value)
            arrays.append(value)
            value = _Layout(value.shape, value.strides, value.dtype)
        key.append(value)
    call = _call(stage, tuple(key), machine)
    dtype = arrays[0].dtype
    results = [xp.empty(shape, dtype) for shape in call.shapes]
    return call, arrays + results, call.program.wrap(results)


@functools.lru_cache(maxsize=512)
def _call(stage: Callable[..., Any], key: tuple[Any, ...], machine: Machine) -> Call:
    layouts = [each for each in key if isinstance(each, _Layout)]
    frames, rows = np.broadcast_shapes(*(each.shape[-3:-1] for each in layouts))
    if any(len(each.shape) > 4 or each.dtype.kind != "f" for each in layouts):
        raise TypeError(f"the arrays of {stage.__name__} must be floats, with 3 axes or 4")
    if len({each.dtype for each in layouts}) > 1:  # A kernel checks nothing.
        raise TypeError(f"the arrays of {stage.__name__} differ in precision")
    known = (_Rows(k.shape[:-3], k.shape[-1]) if isinstance(k, _Layout) else k for k in key)
    program = _program(stage, tuple(known), machine)
    strides = [[each.strides[n] * (each.shape[n] > 1) for n in (0, -3, -2, -1)] for each in layouts]
    size = layouts[0].dtype.itemsize
    strides += [
        [n * size * frames * rows, n * size * rows, n * size, size] for _, n in program.results
    ]
    shapes = [(*stack, frames, rows, n) for stack, n in program.results]
    return Call(program, frames, rows, np.array(strides, np.int64), shapes)


@functools.lru_cache(maxsize=512)
def _program(stage: Callable[..., Any], key: tuple[Any, ...], machine: Machine) -> Program:
    graph = Graph()
    arguments = list(key)
    arrays = 0
    for place, known in enumerate(key):
        if isinstance(known, _Rows):
            arguments[place] = _argument(graph, known, arrays)
            arrays += 1
    result = stage(Tracer(), *arguments)
    parts = result if isinstance(result, tuple) else [result]
    results = [_store(part, array) for array, part in enumerate(parts, arrays)]
    wrap: Any = operator.itemgetter(0)
    if isinstance(result, tuple):
        wrap = getattr(type(result), "_make", tuple)
    return Program(*_laid_out(list(graph.nodes), machine), results, wrap)


def _argument(graph: Graph, known: _Rows, array: int) -> Row | Stack:
    """Return what stands in for the stage's array with this number."""

    def component(place: int) -> Row:
        return Row(
            graph, graph.add(Operation.ARGUMENT, (), known.length, array, place), known.length
        )

    return Stack(map(component, range(*known.stack))) if known.stack else component(0)


def _store(part: Row | Stack, array: int) -> tuple[tuple[int, ...], int]:
    """Store a result to the array with this number, and return its entry of `Program.results`."""
    if not isinstance(part, Row | Stack):
        raise TypeError(f"a rowwise stage returns arrays, and not a {type(part).__name__}")
    rows = list(part) if isinstance(part, Stack) else [part]
    for component, row in enumerate(rows):
        if row.dtype is not Kind.FLOAT:
            raise TypeError("a rowwise stage returns floats; convert a mask with astype")
        row.derive(Operation.STORE, (row,), row.length, array, component)
    return (len(rows),) if isinstance(part, Stack) else (), rows[0].length


def _padded_table(node: Node, lanes: int) -> NDArray[np.float64]:
    values = np.frombuffer(node.table)
    widths = {Operation.UPSAMPLE: node.step, Operation.DETREND: node.length}
    width = widths.get(node.operation, len(values))
    padded = np.zeros((len(values) // width, width + -width % lanes))
    padded[:, :width] = values.reshape(-1, width)
    return padded.ravel()


def _laid_out(
    nodes: list[Node], machine: Machine
) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64], int]:
    """Return the instructions, constants, tables and size of a `Program`."""
    kinds, operands, *numbers, contents, values = zip(*nodes, strict=True)
    firsts: dict[int, int] = {}
    alike = [firsts.setdefault(length, number) for number, length in enumerate(numbers[0])]
    order = schedule(tuple(zip(kinds, operands, alike, strict=True)))
    lengths, starts, steps = np.array(numbers)
    own = order.nodes
    lanes = machine.lanes
    sizes = -(-lengths[order.owners] // lanes) * lanes
    sizes += machine.overrun * ((np.arange(len(sizes)) >= order.constants) | (sizes > lanes))
    offsets = (sizes.cumsum() - sizes)[order.buffers]

    tables = [np.zeros(0)]
    places = np.zeros((2, len(own)), np.int64)
    used = 0
    for place, number in enumerate(own.tolist()):
        if contents[number]:
            tables.append(_padded_table(nodes[number], lanes))
            places[:, place] = (used, len(contents[number]) // 8)
            used = used + len(tables[-1])
    outer = np.where(order.operations == Operation.STORE, own, order.operands[0])
    is_outer = np.array([kind in (Operation.ARGUMENT, Operation.STORE) for kind in kinds])[outer]
    columns = [
        *(order.operations, lengths[own], offsets[own], *offsets[order.operands]),
        *np.where(lengths[order.operands] > 1, -1, 0),
        *(lengths[order.operands[0]], np.where(is_outer, starts[outer], -1), steps[outer]),
        *(starts[own], steps[own], *places),
    ]
    fixed = order.owners[: order.constants]
    constants = np.array(values)[fixed].repeat(sizes[: order.constants])
    for number in fixed.tolist():
        if contents[number]:
            constants[offsets[number] :][: lengths[number]] = np.frombuffer(contents[number])
    return np.array(columns).T.copy(), constants, np.concatenate(tables), int(sizes.sum())
