"""What stands in for an array while a stage is traced.

Every expression on it either gives what NumPy gives, or raises an error.
"""

import math
from collections.abc import Iterable, Iterator
from enum import Enum
from typing import Any, NoReturn

from gpuclean.backends.rowwise.graph import Graph, Operation


class Kind(Enum):
    """Stands in for a dtype. A kernel holds a mask as zeros and ones."""

    FLOAT = "floats"
    MASK = "a mask"


class _Shape:
    """A row knows only the length of its last axis."""

    def __init__(self, length: int) -> None:
        self._length = length

    def __getitem__(self, axis: Any) -> int:
        if axis != -1:
            raise TypeError("a rowwise stage knows only shape[-1]")
        return self._length


def kind_of(value: Any) -> Kind:
    """Return whether a row or a number is a mask."""
    if type(value) is Row:
        return value.dtype
    return Kind.MASK if isinstance(value, bool) else Kind.FLOAT


def _require(kind: Kind, what: str, *operands: Any) -> None:
    if any(kind_of(operand) is not kind for operand in operands):
        raise TypeError(f"in a rowwise stage, {what} takes {kind.value}; convert with astype")


def _refuse_masks(what: str, *operands: Any) -> None:
    """Refuse arithmetic on masks alone, which NumPy takes as logic, or not at all."""
    if all(kind_of(operand) is Kind.MASK for operand in operands):
        _require(Kind.FLOAT, what, *operands)


class Row:
    """Stands for one row of an array. It takes the array operators, and adds them to its graph.

    Attributes
    ----------
    graph : Graph
    number : int or None
        Of the node that computes it, or None if it is all ones.
    length : int
    dtype : Kind
    """

    __slots__ = ("dtype", "graph", "length", "number")
    __array_ufunc__ = None  # So that a NumPy number on the left leaves the operation to the row.

    def __init__(
        self, graph: Graph, number: int | None, length: int, dtype: Kind = Kind.FLOAT
    ) -> None:
        self.graph = graph
        self.number = number
        self.length = length
        self.dtype = dtype

    @property
    def shape(self) -> _Shape:
        """Only the last axis is known."""
        return _Shape(self.length)

    def as_kind(self, dtype: Kind) -> "Row":
        """Return the same values, taken as floats or as a mask."""
        return Row(self.graph, self.number, self.length, dtype)

    def _operand(self, value: Any, reader: Operation) -> int:
        if type(value) is not Row:
            return self.graph.constant(float(value))
        if value.number is None:
            return self.graph.constant(1.0, 1 if reader.is_pointwise else value.length)
        return self.graph.readable_by(reader, value.number, value.length)

    def derive(
        self,
        operation: Operation,
        operands: tuple[Any, ...],
        length: int,
        start: int = 0,
        step: int = 1,
        table: bytes = b"",
    ) -> "Row":
        """Return the floats that an operation makes of rows and numbers. See `graph.Node`."""
        numbers = tuple(self._operand(operand, operation) for operand in operands)
        return Row(
            self.graph, self.graph.add(operation, numbers, length, start, step, table), length
        )

    def pointwise(self, operation: Operation, *operands: Any) -> "Row":
        """Return the same, at the length that the operands broadcast to."""
        lengths = {operand.length for operand in operands if type(operand) is Row} - {1}
        if len(lengths) > 1:
            raise ValueError(f"rows of lengths {sorted(lengths)} cannot be combined")
        return self.derive(operation, operands, lengths.pop() if lengths else 1)

    def where(self, then: Any, otherwise: Any) -> "Row":
        """Return `then` where this mask holds, and `otherwise` elsewhere."""
        _require(Kind.MASK, "the condition of where", self)
        chosen = self.pointwise(Operation.SELECT, self, then, otherwise)
        return chosen.as_kind(
            Kind.MASK if kind_of(then) is kind_of(otherwise) is Kind.MASK else Kind.FLOAT
        )

    def __getitem__(self, index: Any) -> "Row":
        is_pair = isinstance(index, tuple) and len(index) == 2
        if not (is_pair and index[0] is ... and isinstance(index[1], slice)):
            raise TypeError("a rowwise stage slices only the last axis, as in x[..., 1:3]")
        places = range(self.length)[index[1]]
        if not places:
            raise ValueError("a rowwise stage cannot take an empty slice")
        part = self.derive(Operation.SLICE, (self,), len(places), places.start, places.step)
        return part.as_kind(self.dtype)

    def clip(self, low: Any = -math.inf, high: Any = math.inf) -> "Row":
        """Hold the values between two bounds. A bound that is NaN gives NaN."""
        _require(Kind.FLOAT, "clip", self)
        clipped = self.pointwise(Operation.CLIP, self, low, high)
        for bound in (low, high):
            if type(bound) is Row:
                clipped = bound.is_number().where(clipped, bound)
            elif math.isnan(bound):
                clipped = clipped + bound
        return clipped

    def __add__(self, other: Any) -> "Row":
        _refuse_masks("+", self, other)
        return self.pointwise(Operation.ADD, self, other)

    def __mul__(self, other: Any) -> "Row":
        kind = Kind.MASK if kind_of(self) is kind_of(other) is Kind.MASK else Kind.FLOAT
        if type(other) is not Row:
            if other == 1:
                return self.as_kind(kind)
        elif self.length == other.length and None in (self.number, other.number):
            return (other if self.number is None else self).as_kind(kind)
        return self.pointwise(Operation.MULTIPLY, self, other).as_kind(kind)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Any) -> "Row":
        _refuse_masks("-", self, other)
        return self.pointwise(Operation.SUBTRACT, self, other)

    def __rsub__(self, other: Any) -> "Row":
        _refuse_masks("-", self, other)
        return self.pointwise(Operation.SUBTRACT, other, self)

    def __truediv__(self, other: Any) -> "Row":
        if type(other) is Row or other == 0:
            return self.pointwise(Operation.DIVIDE, self, other)
        return self * (1 / float(other))

    def __rtruediv__(self, other: Any) -> "Row":
        return self.pointwise(Operation.DIVIDE, other, self)

    def __pow__(self, exponent: Any) -> "Row":
        if type(exponent) is Row or exponent not in (0.5, 2):
            raise ValueError("a rowwise stage takes only the powers 0.5 and 2")
        _require(Kind.FLOAT, "**", self)
        return self * self if exponent == 2 else self.pointwise(Operation.SQRT, self)

    def __neg__(self) -> "Row":
        _refuse_masks("-", self)
        return self * -1

    def __abs__(self) -> "Row":
        return self.pointwise(Operation.ABSOLUTE, self).as_kind(self.dtype)

    def __gt__(self, other: Any) -> "Row":
        return self.pointwise(Operation.GREATER, self, other).as_kind(Kind.MASK)

    def __lt__(self, other: Any) -> "Row":
        return self.pointwise(Operation.GREATER, other, self).as_kind(Kind.MASK)

    def is_number(self) -> "Row":
        """Return where it is not NaN."""
        return abs(self) > -1

    def _are_numbers(self, other: Any) -> "Row":
        if type(other) is Row:
            return self.is_number() & other.is_number()
        return self.is_number() & (not math.isnan(other))

    def __ge__(self, other: Any) -> "Row":
        return ~self.__lt__(other) & self._are_numbers(other)

    def __le__(self, other: Any) -> "Row":
        return ~self.__gt__(other) & self._are_numbers(other)

    def __invert__(self) -> "Row":
        _require(Kind.MASK, "~", self)
        return (1 - self).as_kind(Kind.MASK)

    def __and__(self, other: Any) -> "Row":
        _require(Kind.MASK, "&", self, other)
        return self.__mul__(other)

    def __or__(self, other: Any) -> "Row":
        _require(Kind.MASK, "|", self, other)
        return self.where(True, other)

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("a rowwise stage compares only with <, <=, > and >=")

    def __bool__(self) -> NoReturn:
        raise TypeError("a rowwise stage cannot branch on a value")

    def _change_in_place(self, other: Any) -> "Row":
        raise TypeError("a rowwise stage cannot change an array in place")

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = _change_in_place
    __iand__ = __ior__ = _change_in_place


class Stack:
    """Stands for arrays that are stacked on a first axis. It can only be indexed on that axis."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self._rows = tuple(rows)
        if not all(type(row) is Row for row in self._rows):
            raise TypeError("a rowwise stage stacks only arrays, and never stacks")
        if len({row.length for row in self._rows}) != 1:
            raise ValueError("a rowwise stage stacks only arrays of one length")

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self._rows)

    def __getitem__(self, index: int | slice) -> Any:
        return Stack(self._rows[index]) if isinstance(index, slice) else self._rows[index]

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("a rowwise stage cannot compare stacks")

    def __bool__(self) -> NoReturn:
        raise TypeError("a rowwise stage cannot branch on a value")
