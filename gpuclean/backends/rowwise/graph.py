"""The operations that a traced stage is made of."""

import math
from enum import IntEnum, auto
from typing import NamedTuple


class Operation(IntEnum):
    """What the kernels implement. Masks are 0 or 1."""

    # What a stage starts from. These are no instructions.
    ARGUMENT = auto()
    CONSTANT = auto()
    # Sample by sample, on operands a, b and c. One of length 1 is broadcast.
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    MULTIPLY_ADD = auto()  # a * b + c
    CLIP = auto()  # a, held between b and c
    GREATER = auto()
    SELECT = auto()  # b where the mask a holds, and else c
    ABSOLUTE = auto()
    SQRT = auto()
    LOG = auto()
    EXP = auto()
    # From a whole row to one value.
    SUM = auto()
    MAX = auto()
    RANKED = auto()  # The largest value of a that more than b of its values reach, or 0.
    # From a whole row to another. `table` holds the taps or the basis.
    SLICE = auto()  # Every `step` value from `start` on.
    CORRELATE = auto()  # Every `step` output of a filter that begins `start` before the row does.
    CORRELATE_MIRRORED = auto()  # CORRELATE, with mirrored ends in place of zeros.
    UPSAMPLE = auto()  # By the factor `step`, from the value `start` on.
    DETREND = auto()
    CUMULATE = auto()
    FILL_GAPS = auto()
    STORE = auto()  # To an array of the result.

    @property
    def is_pointwise(self) -> bool:
        """Whether each output sample depends only on the same sample of the operands."""
        return Operation.CONSTANT < self < Operation.SUM


#: These operations read an argument where it lies. For the rest, it is first copied to scratch.
_READ_ARGUMENTS = Operation.SLICE, Operation.CORRELATE, Operation.CORRELATE_MIRRORED


class Node(NamedTuple):
    """One operation. Its `operands` are the numbers of earlier nodes.

    An argument or a store has its array's number in `start`, and its place in a stack in `step`.
    `table` holds float64 bytes. A constant is its `table` if it has one, and else its `value`.
    """

    operation: Operation
    operands: tuple[int, ...]
    length: int
    start: int
    step: int
    table: bytes
    value: float


class Graph:
    """Numbers the operations of one trace in order. One that is repeated is kept only once."""

    def __init__(self) -> None:
        self.nodes: dict[Node, int] = {}
        self._arguments: set[int] = set()

    def add(
        self,
        operation: Operation,
        operands: tuple[int, ...],
        length: int,
        start: int = 0,
        step: int = 1,
        table: bytes = b"",
        value: float = 0.0,
    ) -> int:
        """Return the number of a node."""
        node = Node(operation, operands, length, start, step, table, value)
        number = self.nodes.setdefault(node, len(self.nodes))
        if operation is Operation.ARGUMENT:
            self._arguments.add(number)
        return number

    def constant(self, value: float, length: int = 1) -> int:
        """Return the number of a row that has this value throughout."""
        sign = int(math.copysign(1, value))  # The two zeros are equal, but are not the same.
        return self.add(Operation.CONSTANT, (), length, step=sign, value=value)

    def readable_by(self, reader: Operation, number: int, length: int) -> int:
        """Return a node's number, or that of a copy if it is an argument that must be copied."""
        if number in self._arguments and reader not in _READ_ARGUMENTS:
            return self.add(Operation.SLICE, (number,), length)
        return number
