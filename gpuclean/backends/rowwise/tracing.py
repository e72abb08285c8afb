"""Stands in for a backend while a stage is traced."""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from gpuclean.backends.rowwise.graph import Operation
from gpuclean.backends.rowwise.row import Kind, Row, Stack
from gpuclean.backends.windows import (
    Design,
    carrier_taps,
    decimated_length,
    decimation_gains,
    decimation_taps,
)

_DOUBLE = np.dtype(float)


class Functions:
    """The array API functions that a stage may use. Those with an axis take only the last."""

    def astype(self, row: Row, dtype: Any) -> Row:
        if dtype is not Kind.FLOAT:
            raise TypeError("a rowwise stage converts only to the dtype of its arrays of floats")
        return row.as_kind(dtype)

    def ones_like(self, row: Row) -> Row:
        return Row(row.graph, None, row.length, row.dtype)

    def where(self, mask: Row, then: Any, otherwise: Any) -> Row:
        return mask.where(then, otherwise)

    def isfinite(self, row: Row) -> Row:
        return abs(row) < math.inf

    def isnan(self, row: Row) -> Row:
        return ~row.is_number()

    def abs(self, row: Row) -> Row:
        return abs(row)

    def sqrt(self, row: Row) -> Row:
        return row**0.5

    def log(self, row: Row) -> Row:
        return row.pointwise(Operation.LOG, _floats(row, "log"))

    def exp(self, row: Row) -> Row:
        return row.pointwise(Operation.EXP, _floats(row, "exp"))

    def maximum(self, first: Row, second: Row) -> Row:
        return ((first > second) | self.isnan(first)).where(first, second)

    def minimum(self, first: Row, second: Row) -> Row:
        return ((first < second) | self.isnan(first)).where(first, second)

    def sum(self, row: Row, axis: int, keepdims: bool) -> Row:
        return _reduced(Operation.SUM, row, axis, keepdims)

    def mean(self, row: Row, axis: int, keepdims: bool) -> Row:
        return self.sum(row, axis, keepdims) / row.length

    def max(self, row: Row, axis: int, keepdims: bool) -> Row:
        return _reduced(Operation.MAX, row, axis, keepdims).as_kind(row.dtype)

    def cumulative_sum(self, row: Row, axis: int) -> Row:
        _check_axis(axis)
        return row.derive(Operation.CUMULATE, (row,), row.length)

    def diff(self, row: Row, axis: int) -> Row:
        _check_axis(axis)
        if row.length < 2:
            raise ValueError("a rowwise stage cannot take the differences of one sample")
        return _filtered(_floats(row, "diff"), (-1.0, 1.0), 0, row.length - 1)

    def stack(self, rows: Iterable[Row]) -> Stack:
        return Stack(rows)


def _check_axis(axis: int) -> None:
    if axis != -1:
        raise ValueError("a rowwise stage works only along the last axis, which is axis=-1")


def _floats(row: Row, function: str) -> Row:
    if row.dtype is not Kind.FLOAT:
        raise TypeError(f"in a rowwise stage, {function} takes floats; convert with astype")
    return row


def _reduced(operation: Operation, row: Row, axis: int, keepdims: bool) -> Row:
    _check_axis(axis)
    if not keepdims:
        raise ValueError("a rowwise stage must keep the last axis, with keepdims=True")
    return row.as_kind(Kind.FLOAT) if row.length == 1 else row.derive(operation, (row,), 1)


def _packed(values: Any) -> bytes:
    return np.asarray(values, float).tobytes()


def _filtered(
    row: Row, taps: Sequence[float], before: int, length: int, step: int = 1, mirror: bool = False
) -> Row:
    used = [lag for lag, tap in enumerate(taps) if tap]
    first = min(used[0], before)
    stop = used[-1] + 1
    operation = Operation.CORRELATE_MIRRORED if mirror else Operation.CORRELATE
    return row.derive(operation, (row,), length, before - first, step, _packed(taps[first:stop]))


class Tracer:
    """Has the operations of `gpuclean.backends.rows.RowOperations` that kernels can follow."""

    xp = Functions()

    def run_rowwise(self, stage: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        return stage(self, *arguments)

    def detach(self, row: Row) -> Row:
        return row

    def possibly(self, mask: Row) -> bool:
        return True

    def masked_median(self, sizes: Row, mask: Row) -> Row:
        return mask.derive(Operation.RANKED, (sizes * mask, self.xp.sum(mask, -1, True) / 2), 1)

    def dilate(self, mask: Row, reach: int) -> Row:
        return self.smooth(mask, (1.0,) * (2 * reach + 1)) > 0

    def fill_gaps(self, row: Row) -> tuple[Row, Row]:
        return row.derive(Operation.FILL_GAPS, (row,), row.length), self.xp.isfinite(row)

    def correlate(self, row: Row, taps: Sequence[float], every: int = 1) -> Row:
        return _filtered(row, taps, len(taps) // 2, -(-row.length // every), every, mirror=True)

    def padded(self, row: Row, before: int, after: int) -> Row:
        if not before and not after:
            return row
        return _filtered(row, (1.0,), before, before + row.length + after)

    def smooth(self, row: Row, taps: Sequence[float]) -> Row:
        reach = min(len(taps) // 2, row.length - 1)
        middle = taps[len(taps) // 2 - reach : len(taps) // 2 + reach + 1]
        return _filtered(row, middle, reach, row.length)

    def filter_bank(self, row: Row, design: Design, *arguments: Hashable) -> list[Row]:
        return [self.correlate(row, taps) for taps in design(*arguments, _DOUBLE).tolist()]

    def detrend(self, row: Row, design: Design, *arguments: Hashable) -> Row:
        return row.derive(
            Operation.DETREND, (row,), row.length, table=_packed(design(*arguments, _DOUBLE))
        )

    def block_sums(self, row: Row, size: int, lead: int = 0) -> Row:
        return _filtered(row, (1.0,) * size, lead, -(-(lead + row.length) // size), size)

    def decimate(self, row: Row, factor: int) -> Row:
        if factor == 1:
            return row
        length = decimated_length(row.length, factor)
        gains = decimation_gains(row.length, factor, float)
        sums = _filtered(row, decimation_taps(factor), 2 * factor, length, factor)
        return sums * row.derive(Operation.CONSTANT, (), length, table=_packed(gains))

    def demodulate(self, row: Row, cycles: tuple[float, ...], factor: int) -> list[Row]:
        taps = carrier_taps(cycles, factor, float)[:, ::-1].reshape(-1, 4 * factor) * (2 / factor)
        return [_filtered(row, each, 0, row.length // factor - 3, factor) for each in taps.tolist()]

    def modulate(self, rows: Stack, cycles: tuple[float, ...], factor: int, samples: int) -> Row:
        waves = (
            row.derive(Operation.UPSAMPLE, (row,), samples, 1, factor, _packed(taps))
            for row, taps in zip(rows, carrier_taps(cycles, factor, float), strict=True)
        )
        return functools.reduce(operator.add, waves)

    def upsample(self, row: Row, design: Design, factor: int, samples: int) -> Row:
        taps = _packed(design(factor, _DOUBLE))
        return row.derive(Operation.UPSAMPLE, (row,), samples, step=factor, table=taps)
