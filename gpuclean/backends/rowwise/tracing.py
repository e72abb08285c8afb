"""Stands in for a backend while a stage is traced."""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from gpuclean.backends.rowwise.graph import Operation, Row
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
        return row

    def ones_like(self, row: Row) -> Row:
        return Row(row.graph, -1, row.length, is_ones=True)

    def where(self, mask: Row, then: Any, otherwise: Any) -> Row:
        return mask.graph.pointwise(Operation.SELECT, mask, then, otherwise)

    def isfinite(self, row: Row) -> Row:
        return abs(row) < float("inf")

    def log(self, row: Row) -> Row:
        return row.graph.pointwise(Operation.LOG, row)

    def exp(self, row: Row) -> Row:
        return row.graph.pointwise(Operation.EXP, row)

    def sum(self, row: Row, axis: int, keepdims: bool) -> Row:
        return _reduced(Operation.SUM, row, axis, keepdims)

    def mean(self, row: Row, axis: int, keepdims: bool) -> Row:
        return self.sum(row, axis, keepdims) / row.length

    def max(self, row: Row, axis: int, keepdims: bool) -> Row:
        return _reduced(Operation.MAX, row, axis, keepdims)

    def cumulative_sum(self, row: Row, axis: int) -> Row:
        return row.graph.add(Operation.CUMULATE, (row,), row.length)

    def diff(self, row: Row, axis: int) -> Row:
        return _filtered(row, (-1.0, 1.0), 0, row.length - 1)

    def stack(self, rows: Sequence[Row]) -> list[Row]:
        return list(rows)


def _reduced(operation: Operation, row: Row, axis: int, keepdims: bool) -> Row:
    if (axis, keepdims) != (-1, True):
        raise ValueError("a rowwise stage reduces only the last axis, and keeps it")
    return row if row.length == 1 else row.graph.add(operation, (row,), 1)


def _packed(values: Any) -> bytes:
    return np.asarray(values, float).tobytes()


def _filtered(
    row: Row, taps: Sequence[float], before: int, length: int, step: int = 1, mirror: bool = False
) -> Row:
    used = [lag for lag, tap in enumerate(taps) if tap]
    first, stop = min(used[0], before), used[-1] + 1
    operation = Operation.CORRELATE_MIRRORED if mirror else Operation.CORRELATE
    return row.graph.add(operation, (row,), length, before - first, step, _packed(taps[first:stop]))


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
        return mask.graph.add(Operation.RANKED, (sizes * mask, self.xp.sum(mask, -1, True) / 2), 1)

    def dilate(self, mask: Row, reach: int) -> Row:
        return self.smooth(mask, (1.0,) * (2 * reach + 1)) > 0

    def fill_gaps(self, row: Row) -> tuple[Row, Row]:
        return row.graph.add(Operation.FILL_GAPS, (row,), row.length), self.xp.isfinite(row)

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
        return row.graph.add(
            Operation.DETREND, (row,), row.length, table=_packed(design(*arguments, _DOUBLE))
        )

    def block_sums(self, row: Row, size: int, lead: int = 0) -> Row:
        return _filtered(row, (1.0,) * size, lead, -(-(lead + row.length) // size), size)

    def decimate(self, row: Row, factor: int) -> Row:
        if factor == 1:
            return row
        length, gains = (
            decimated_length(row.length, factor),
            decimation_gains(row.length, factor, float),
        )
        sums = _filtered(row, decimation_taps(factor), 2 * factor, length, factor)
        return sums * row.graph.add(Operation.CONSTANT, (), length, table=_packed(gains))

    def demodulate(self, row: Row, cycles: tuple[float, ...], factor: int) -> list[Row]:
        taps = carrier_taps(cycles, factor, float)[:, ::-1].reshape(-1, 4 * factor) * (2 / factor)
        return [_filtered(row, each, 0, row.length // factor - 3, factor) for each in taps.tolist()]

    def modulate(
        self, rows: Sequence[Row], cycles: tuple[float, ...], factor: int, samples: int
    ) -> Row:
        waves = (
            row.graph.add(Operation.UPSAMPLE, (row,), samples, 1, factor, _packed(taps))
            for row, taps in zip(rows, carrier_taps(cycles, factor, float), strict=True)
        )
        return functools.reduce(operator.add, waves)

    def upsample(self, row: Row, design: Design, factor: int, samples: int) -> Row:
        taps = _packed(design(factor, _DOUBLE))
        return row.graph.add(Operation.UPSAMPLE, (row,), samples, step=factor, table=taps)
