"""The filter bank and the network, each one kernel."""

import functools
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, table
from gpuclean.backends.cupy.launching import launch
from gpuclean.methods.adaptive.cuda_sources import ESTIMATOR, TILE
from gpuclean.methods.adaptive.estimator import BASELINE, trend_basis
from gpuclean.methods.adaptive.network import CONTEXT, gaussian_band
from gpuclean.methods.adaptive.program import Program, make_program, packed
from gpuclean.methods.adaptive.weights import Weights
from gpuclean.transforms.sparse import ROWS, Grid, running_sums


@functools.lru_cache(maxsize=64)
def _program(ticks: int) -> Program:
    return make_program(ticks, TILE, spare=0)


def _layers(ticks: int, dtype: np.dtype[Any]) -> NDArray[np.int64]:
    return _program(ticks).layers


def eye_activity(
    backend: Backend, signals: Array, live: Array | None, grid: Grid, weights: Weights, bias: float
) -> Array:
    """See `estimator.eye_activity`."""
    (count, ticks), program = signals.shape, _program(grid.ticks)
    kept, empty = (
        functools.partial(table, like=signals),
        functools.partial(cupy.empty, dtype=signals.dtype),
    )
    rows, units, found = empty((count, len(ROWS), ticks)), empty(count), empty((2, count, ticks))
    basis, bank = kept(trend_basis, grid), kept(running_sums, grid.sfreq)
    arrays = signals, live, basis, bank, rows, units, found[0]
    launch(ESTIMATOR, "sparse_rows", count, *arrays, ticks, len(basis), bank.shape[1])
    bands = (kept(gaussian_band, program.blocks, width) for width in (CONTEXT, BASELINE))
    tables = kept(_layers, ticks), kept(packed, weights, TILE), *bands
    size = program.size + 3 * program.blocks
    arrays = rows, units, live, *tables, empty((count, size)), found  # type: ignore[assignment]
    launch(ESTIMATOR, "eye_network", count, *arrays, bias, ticks, program.features, size)
    return found
