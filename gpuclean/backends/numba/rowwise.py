"""Follows a `rowwise` program, a few rows at a time, so that its scratch stays in the cache."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.numba.filters import OVERRUN, Taps, copy, filter_row, polyphase
from gpuclean.backends.numba.jit import Floats, Kernel, helper, loop, numbers_of
from gpuclean.backends.numba.simd import (
    lane_count,
    lane_max,
    lane_sum,
    lanes,
    lanes_past_line,
    load,
    load_splat,
    magnitude,
    part_of,
    row_at,
    splat,
    sqrt,
    store,
    where_above,
)
from gpuclean.backends.rowwise.graph import Operation
from gpuclean.backends.rowwise.program import Call, Machine, bind
from gpuclean.backends.rowwise.program import Field as Column

Integers = NDArray[np.int64]
Field = numbers_of(Column)

#: Short rows take each instruction together, while an operand of them all stays in the L1 cache.
_GROUP_BYTES = 4096
_LARGEST_GROUP = 16
_MACHINES = {n: Machine(lane_count(f"f{n}"), OVERRUN * lane_count(f"f{n}")) for n in (4, 8)}


@helper
def _read(data: Floats, row: int, operand: tuple[int, int], at: int) -> Any:
    return load(data, row + operand[0] + (at & operand[1]))


@loop
def _pointwise(fields: Integers, rows: range, data: Floats) -> None:
    """`rows` are the offsets of each row's scratch space."""
    operation = fields[Field.OPERATION]
    out = fields[Field.TARGET]
    zero = splat(data, 0)
    a = (fields[Field.A], fields[Field.A_MASK])
    b = (fields[Field.B], fields[Field.B_MASK])
    c = (fields[Field.C], fields[Field.C_MASK])
    places = range(0, fields[Field.LENGTH], lanes(data))
    if operation == Operation.MULTIPLY:
        for row in rows:
            for at in places:
                store(data, row + out + at, _read(data, row, a, at) * _read(data, row, b, at))
    elif operation == Operation.ADD:
        for row in rows:
            for at in places:
                store(data, row + out + at, _read(data, row, a, at) + _read(data, row, b, at))
    elif operation == Operation.SUBTRACT:
        for row in rows:
            for at in places:
                store(data, row + out + at, _read(data, row, a, at) - _read(data, row, b, at))
    elif operation == Operation.DIVIDE:
        for row in rows:
            for at in places:
                store(data, row + out + at, _read(data, row, a, at) / _read(data, row, b, at))
    elif operation == Operation.MULTIPLY_ADD:
        for row in rows:
            for at in places:
                product = _read(data, row, a, at) * _read(data, row, b, at)
                store(data, row + out + at, product + _read(data, row, c, at))
    elif operation == Operation.CLIP:
        for row in rows:
            for at in places:
                value = _read(data, row, a, at)
                low = _read(data, row, b, at)
                value = where_above(low, value, low, value)
                high = _read(data, row, c, at)
                store(data, row + out + at, where_above(value, high, high, value))
    elif operation == Operation.GREATER:
        for row in rows:
            for at in places:
                value = _read(data, row, a, at)
                limit = _read(data, row, b, at)
                store(data, row + out + at, where_above(value, limit, splat(data, 1), zero))
    elif operation == Operation.SELECT:
        for row in rows:
            for at in places:
                mask = _read(data, row, a, at)
                then = _read(data, row, b, at)
                store(data, row + out + at, where_above(mask, zero, then, _read(data, row, c, at)))
    elif operation == Operation.ABSOLUTE:
        for row in rows:
            for at in places:
                store(data, row + out + at, magnitude(_read(data, row, a, at)))
    elif operation == Operation.SQRT:
        for row in rows:
            for at in places:
                store(data, row + out + at, sqrt(_read(data, row, a, at)))
    else:
        for row in rows:
            for at in range(fields[Field.LENGTH]):
                one = data[np.uintp(row + a[0] + (at & a[1]))]
                one = math.log(one) if operation == Operation.LOG else math.exp(one)
                data[np.uintp(row + out + at)] = one
            if fields[Field.LENGTH] == 1:
                store(data, row + out, load_splat(data, row + out))


@loop
def _sum(row: Floats) -> float:
    """Return the sum. The room after the row is overwritten."""
    count = lanes(row)
    a = b = c = d = splat(row, 0)
    for part in range(4):
        store(row, len(row) + part * count, a)
    for at in range(0, len(row), 4 * count):
        a = a + load(row, at)
        b = b + load(row, at + count)
        c = c + load(row, at + 2 * count)
        d = d + load(row, at + 3 * count)
    return lane_sum((a + b) + (c + d))  # type: ignore[no-any-return]


@loop
def _maximum(row: Floats) -> float:
    """Return the maximum, or NaN if any value is. The room after the row is overwritten."""
    count = lanes(row)
    zero = splat(row, 0)
    below_any_size = splat(row, -1)
    even = odd = splat(row, -math.inf)
    store(row, len(row), even)
    store(row, len(row) + count, even)
    nans = zero
    for at in range(0, len(row), 2 * count):
        first = load(row, at)
        second = load(row, at + count)
        even = where_above(first, even, first, even)
        odd = where_above(second, odd, second, odd)
        sizes = magnitude(first) + magnitude(second)
        nans = where_above(sizes, below_any_size, nans, sizes)
    return lane_max(where_above(odd, even, odd, even)) + lane_sum(nans)  # type: ignore[no-any-return]


@loop
def _ranked(row: Floats, rank: float) -> float:
    """See `Operation.RANKED`. Each value that is tried narrows the range in which it lies."""
    low = row[0] * 0
    high = math.inf
    zero = splat(row, 0)
    one = splat(row, 1)
    store(row, len(row), splat(row, math.inf))
    for value in row:
        if low < value < high:
            below = zero
            for at in range(0, len(row), lanes(row)):
                below = below + where_above(splat(row, value), load(row, at), one, zero)
            if len(row) - lane_sum(below) > rank:
                low = value
            else:
                high = value
    return low  # type: ignore[no-any-return]


@loop
def _detrend(row: Floats, basis: Floats, out: Floats) -> None:
    count = lanes(out)
    width = -(-len(out) // count) * count
    copy(row, out, 0)
    store(out, len(out), splat(out, 0))
    for first in range(0, len(basis), width):
        a = b = splat(out, 0)
        for at in range(0, width - count, 2 * count):
            a = a + load(out, at) * load(basis, first + at)
            b = b + load(out, at + count) * load(basis, first + at + count)
        if width // count % 2:
            a = a + load(out, width - count) * load(basis, first + width - count)
        size = splat(out, lane_sum(a + b))
        for at in range(0, width, count):
            store(out, at, load(out, at) - size * load(basis, first + at))


@loop
def _fill_gaps(row: Floats, out: Floats) -> None:
    known = -1
    for at in range(len(row)):
        if math.isfinite(row[at]):
            left = row[at if known < 0 else known]
            for gap in range(known + 1, at):
                out[gap] = left + (gap - known) / (at - known) * (row[at] - left)
            out[at] = row[at]
            known = at
    for gap in range(known + 1, len(row)):
        out[gap] = 0 if known < 0 else row[known]


@loop
def _along(
    fields: Integers,
    rows: range,
    addresses: Integers,
    tables: Floats,
    lags: Integers,
    line: Floats,
    data: Floats,
) -> None:
    """Do an operation on whole rows. Each row's operand, or what it stores to, has an address."""
    operation = fields[Field.OPERATION]
    start = fields[Field.START]
    step = fields[Field.STEP]
    length = fields[Field.LENGTH]
    size = fields[Field.TABLE_SIZE]
    count = lanes(data)
    if operation == Operation.UPSAMPLE:
        size = 4 * -(-step // count) * count
    elif operation == Operation.DETREND:
        size = size // length * -(-length // count) * count
    elif step > 1:
        size = -(-size // count) * count
    table = part_of(tables, fields[Field.TABLE], size)
    taps = Taps(lags[:size], table, step, start, operation == Operation.CORRELATE_MIRRORED)
    for number, origin in enumerate(rows):
        row = row_at(data, addresses[number], fields[Field.A_LENGTH])
        out = part_of(data, origin + fields[Field.TARGET], length)
        if operation == Operation.STORE:
            copy(part_of(data, origin + fields[Field.A], length), row, 0)
            continue
        if operation == Operation.SLICE and step == 1:
            copy(part_of(row, start, length), out, 0)
        elif operation == Operation.SLICE:
            for at in range(length):
                out[np.uintp(at)] = row[np.uintp(start + at * step)]
        elif operation == Operation.RANKED:
            out[0] = _ranked(row, data[origin + fields[Field.B]])
        elif operation == Operation.SUM:
            out[0] = _sum(row)
        elif operation == Operation.MAX:
            out[0] = _maximum(row)
        elif operation == Operation.UPSAMPLE:
            line[0] = row[0]
            copy(row, line, 1)
            for at in range(len(row) + 1, start + length // step + 4, count):
                store(line, at, load_splat(row, len(row) - 1))
            polyphase(line[start:], table, step, length, out)
        elif operation == Operation.DETREND:
            _detrend(row, table, out)
        elif operation == Operation.CUMULATE:
            total = 0.0
            for at in range(length):
                out[at] = total = total + row[at]
        elif operation == Operation.FILL_GAPS:
            _fill_gaps(row, out)
        else:
            filter_row(row, taps, line, out)
        if length == 1:
            store(out, 0, load_splat(out, 0))


@Kernel
def _follow(
    instructions: Integers,
    constants: Floats,
    tables: Floats,
    lags: Integers,
    arrays: Integers,
    strides: Integers,
    sizes: tuple[int, int, int, int],
    scratch: Floats,
) -> None:
    """`arrays` holds addresses, and then room for one more for each row of a group."""
    total, rows, group, size = sizes
    addresses = arrays[len(strides) :]
    data = scratch[lanes(scratch) - lanes_past_line(scratch) :]
    line = data[group * size :]
    origin = np.intp(data.ctypes.data)
    for first in range(0, group * size, size):
        copy(constants, data, first)
    for first in range(0, total, group):
        count = min(group, total - first)
        offsets = range(0, count * size, size)
        for index in range(len(instructions)):
            fields = instructions[index]
            if fields[Field.OPERATION] < Operation.SUM:
                _pointwise(fields, offsets, data)
                continue
            array = fields[Field.ARRAY]
            for number in range(count):
                if array < 0:
                    addresses[number] = origin + (number * size + fields[Field.A]) * data.itemsize
                else:
                    own = strides[array]
                    frame, row = divmod(first + number, rows)
                    at = own[0] * fields[Field.COMPONENT] + own[1] * frame + own[2] * row
                    addresses[number] = arrays[array] + at
            _along(fields, offsets, addresses, tables, lags, line, data)


@functools.lru_cache(maxsize=512)
def _setup(call: Call, dtype: np.dtype[Any]) -> tuple[tuple[Any, ...], tuple[int, ...], int]:
    """Return the tables and the sizes that `_follow` takes, and the size of its scratch space."""
    program = call.program
    total = call.frames * call.rows
    fields = program.instructions.T
    room = 2 * OVERRUN * lane_count(dtype)
    longest = fields[[Field.LENGTH, Field.A_LENGTH]].max()
    taps = fields[Field.TABLE_SIZE]
    taps = taps[fields[Field.OPERATION] < Operation.UPSAMPLE].max(initial=0) + room
    line = int(longest + fields[Field.START].max() + taps + 6 * fields[Field.STEP].max()) + room
    typical = int(np.sort(fields[Field.LENGTH])[len(program.instructions) * 3 // 4])
    group = max(1, min(total, _GROUP_BYTES // (typical * dtype.itemsize), _LARGEST_GROUP))
    values = (part.astype(dtype) for part in (program.constants, program.tables))
    tables = program.instructions, *values, np.arange(taps)
    return tables, (total, call.rows, group, program.size), group * program.size + line


def run(stage: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Return what the stage gives for these arguments, the first of which is an array."""
    dtype = arguments[0].dtype
    call, arrays, result = bind(stage, arguments, _MACHINES[dtype.itemsize], np)
    tables, sizes, scratch = _setup(call, dtype)
    addresses = np.array([array.ctypes.data for array in arrays] + [0] * sizes[2], np.int64)
    _follow(*tables, addresses, call.strides, sizes, np.empty(scratch, dtype))
    return result
