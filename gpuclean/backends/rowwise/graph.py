"""The operations that a traced stage is made of, and the rows that stand in for its arrays."""

import math
from enum import IntEnum, auto
from typing import Any, NamedTuple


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
    MAX = auto()  # Of values that are not negative.
    RANKED = auto()  # The largest value of a that more than b of its values reach, or 0.
    # From a whole row to another. `table` holds the taps or the basis.
    SLICE = auto()  # Every `step` value from `start` on.
    CORRELATE = auto()  # Every `step` output of a filter that begins `start` before the row does.
    CORRELATE_MIRRORED = auto()  # The same, with mirrored ends in place of zeros.
    UPSAMPLE = auto()  # By the factor `step`, from the value `start` on.
    DETREND = auto()
    CUMULATE = auto()
    FILL_GAPS = auto()
    STORE = auto()  # To an array of the result.


def is_pointwise(operation: Operation) -> bool:
    """Return whether each output sample depends only on the operands' same sample."""
    return Operation.CONSTANT < operation < Operation.SUM


#: These read an argument where it lies. For the rest it is first copied to the scratch space.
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

    def _number(self, *fields: Any) -> int:
        return self.nodes.setdefault(Node._make(fields), len(self.nodes))

    def _operand(self, value: Any, reader: Operation) -> int:
        if type(value) is not Row:
            return self._number(Operation.CONSTANT, (), 1, 0, 1, b"", float(value))
        if value.is_ones:
            length = 1 if is_pointwise(reader) else value.length
            return self._number(Operation.CONSTANT, (), length, 0, 1, b"", 1.0)
        if value.is_argument and reader not in _READ_ARGUMENTS:
            return self._number(Operation.SLICE, (value.number,), value.length, 0, 1, b"", 0.0)
        return value.number

    def add(
        self,
        operation: Operation,
        operands: tuple[Any, ...],
        length: int,
        start: int = 0,
        step: int = 1,
        table: bytes = b"",
    ) -> "Row":
        """Return the result of an operation on rows and numbers."""
        numbers = tuple([self._operand(each, operation) for each in operands])
        number = self._number(operation, numbers, length, start, step, table, 0.0)
        return Row(self, number, length, is_argument=operation is Operation.ARGUMENT)

    def pointwise(self, operation: Operation, *operands: Any) -> "Row":
        """Return the same, at the length that the operands broadcast to."""
        lengths = {each.length for each in operands if type(each) is Row} - {1}
        if len(lengths) > 1:
            raise ValueError(f"rows of lengths {sorted(lengths)} cannot be combined")
        return self.add(operation, operands, lengths.pop() if lengths else 1)


class Row:
    """Stands for one row of an array. It takes the array operators, and adds them to its graph."""

    __slots__ = ("graph", "is_argument", "is_ones", "length", "number")
    dtype = None

    def __init__(
        self,
        graph: Graph,
        number: int,
        length: int,
        is_argument: bool = False,
        is_ones: bool = False,
    ) -> None:
        self.graph, self.number, self.length = graph, number, length
        self.is_argument, self.is_ones = is_argument, is_ones

    @property
    def shape(self) -> tuple[int]:
        """Only the last axis is known."""
        return (self.length,)

    def __getitem__(self, index: tuple[Any, slice]) -> "Row":
        places = range(self.length)[index[-1]]
        return self.graph.add(Operation.SLICE, (self,), len(places), places.start, places.step)

    def clip(self, low: float = -math.inf, high: float = math.inf) -> "Row":
        """Hold the values to a range."""
        return self.graph.pointwise(Operation.CLIP, self, low, high)

    def __add__(self, other: Any) -> "Row":
        return self.graph.pointwise(Operation.ADD, self, other)

    def __mul__(self, other: Any) -> "Row":
        if type(other) is not Row:
            return self if other == 1 else self.graph.pointwise(Operation.MULTIPLY, self, other)
        if self.length == other.length and (self.is_ones or other.is_ones):
            return other if self.is_ones else self
        return self.graph.pointwise(Operation.MULTIPLY, self, other)

    __radd__, __rmul__, __and__ = __add__, __mul__, __mul__

    def __sub__(self, other: Any) -> "Row":
        return self.graph.pointwise(Operation.SUBTRACT, self, other)

    def __rsub__(self, other: Any) -> "Row":
        return self.graph.pointwise(Operation.SUBTRACT, other, self)

    def __truediv__(self, other: Any) -> "Row":
        if type(other) is Row:
            return self.graph.pointwise(Operation.DIVIDE, self, other)
        return self * (1 / float(other))

    def __rtruediv__(self, other: Any) -> "Row":
        return self.graph.pointwise(Operation.DIVIDE, other, self)

    def __pow__(self, exponent: float) -> "Row":
        if exponent not in (0.5, 2):
            raise ValueError(f"a rowwise stage takes the powers 0.5 and 2, got {exponent}")
        return self * self if exponent == 2 else self.graph.pointwise(Operation.SQRT, self)

    def __neg__(self) -> "Row":
        return self * -1

    def __abs__(self) -> "Row":
        return self.graph.pointwise(Operation.ABSOLUTE, self)

    def __gt__(self, other: Any) -> "Row":
        return self.graph.pointwise(Operation.GREATER, self, other)

    def __lt__(self, other: Any) -> "Row":
        return self.graph.pointwise(Operation.GREATER, other, self)

    def __invert__(self) -> "Row":
        return 1 - self

    def __or__(self, other: "Row") -> "Row":
        return self.graph.pointwise(Operation.SELECT, self, 1, other)

    def __eq__(self, other: object) -> bool:
        raise TypeError("a rowwise stage compares only with < and >")

    def __bool__(self) -> bool:
        raise TypeError("a rowwise stage cannot branch on a value")
