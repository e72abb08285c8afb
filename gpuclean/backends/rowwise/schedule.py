"""Chooses a graph's instructions, and the buffer that each one writes to.

This depends only on the graph's structure, so signals of other lengths mostly share the work.
"""

import functools
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.rowwise.graph import Operation

#: Each node's operation, its operands, and the first node that has the same length.
Structure = tuple[tuple[Operation, tuple[int, ...], int], ...]


class Schedule(NamedTuple):
    """Instructions in order. Numbers are those of nodes, unless they are said to be buffers.

    Attributes
    ----------
    nodes, operations : ndarray, shape (instructions,)
    operands : ndarray, shape (3, instructions)
        The node itself stands in for an operand that it lacks.
    buffers : ndarray, shape (nodes,)
        The buffer of each node's result. The constants come first.
    owners : ndarray, shape (buffers,)
        The first node in each buffer. Later ones have the same length.
    constants : int
    """

    nodes: NDArray[np.int64]
    operations: NDArray[np.int64]
    operands: NDArray[np.int64]
    buffers: NDArray[np.int64]
    owners: NDArray[np.int64]
    constants: int


def _needed(structure: Structure) -> dict[int, tuple[Operation, tuple[int, ...]]]:
    """Return the nodes that the stores need. A product that only a sum reads is folded into it."""
    readers = Counter[int]()
    for number, (operation, operands, _) in reversed(list(enumerate(structure))):
        if operation is Operation.STORE or readers[number]:
            readers.update(operands)
    nodes: dict[int, tuple[Operation, tuple[int, ...]]] = {}
    for number, (operation, operands, _) in enumerate(structure):
        if operation is Operation.STORE or readers[number]:
            nodes[number] = operation, operands
            if operation is not Operation.ADD:
                continue
            for product, other in (operands, operands[::-1]):
                if nodes[product][0] is Operation.MULTIPLY and readers[product] == 1:
                    nodes[number] = Operation.MULTIPLY_ADD, (*nodes.pop(product)[1], other)
                    break
    # A store follows its value at once, which frees that buffer.
    places = {n: (ops[0] if kind is Operation.STORE else n, n) for n, (kind, ops) in nodes.items()}
    return {number: nodes[number] for number in sorted(nodes, key=places.__getitem__)}


@functools.lru_cache(maxsize=256)
def schedule(structure: Structure) -> Schedule:
    """Return the schedule. A buffer is reused once its last reader has run."""
    nodes = _needed(structure)
    owners = [number for number, (kind, _) in nodes.items() if kind is Operation.CONSTANT]
    steps = {number: node for number, node in nodes.items() if node[0] > Operation.CONSTANT}
    last_readers = {each: number for number, node in steps.items() for each in node[1]}
    buffers = np.zeros(len(structure), np.int64)
    constants = len(owners)
    free = defaultdict(list)
    buffers[owners] = range(constants)
    for number, (operation, operands) in steps.items():
        finished = {each for each in operands if each in steps and last_readers[each] == number}
        released = [(structure[each][2], buffers[each]) for each in finished]
        while released and operation.is_pointwise:  # An output may overwrite its own operands.
            size, buffer = released.pop()
            free[size].append(buffer)
        if operation is not Operation.STORE:
            spare = free[structure[number][2]]
            if not spare:
                spare.append(len(owners))
                owners.append(number)
            buffers[number] = spare.pop()
        for size, buffer in released:
            free[size].append(buffer)
    table = [(n, kind, *(*operands, n, n, n)[:3]) for n, (kind, operands) in steps.items()]
    columns = np.array(table, np.int64).T
    return Schedule(columns[0], columns[1], columns[2:], buffers, np.array(owners), constants)
