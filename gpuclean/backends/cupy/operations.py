"""Launches the kernels for rowwise stages, networks and operations across channels."""

from collections.abc import Callable
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuclean.backends import network_plan
from gpuclean.backends.channels import Projection
from gpuclean.backends.containers import Array, table
from gpuclean.backends.cupy import sources, tasks
from gpuclean.backends.cupy.launching import launch, strided
from gpuclean.backends.cupy.sources import CHANNELS, NETWORK, ROWWISE, blocks_for
from gpuclean.backends.network import Network
from gpuclean.backends.rowwise.program import Call, Machine, Program, bind
from gpuclean.backends.windows import decimated_length, spline_taps

_WARP = 32


def _attribute(owner: Call | Program, name: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    values: NDArray[Any] = getattr(owner, name)
    return values.astype(dtype) if values.dtype.kind == "f" else values


def _tasks(
    make: Callable[..., Any], *arguments: Any, like: Array
) -> tuple[int, Array, Array | None]:
    """Return the blocks, the table of tasks, and their counters. The last argument is the rows."""
    found = table(make, *arguments, like=like)
    rows = arguments[-1]
    return len(found) * rows, found, cupy.zeros(1 + rows, np.int32) if len(found) > 1 else None


def run_rowwise(stage: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Return what the stage gives for these arguments."""
    call, arrays, result = bind(stage, arguments, Machine(lanes=1, overrun=0), cupy)
    program = call.program
    like = arrays[0]
    count = call.frames * call.rows
    parts = (
        (call, "strides"),
        (program, "instructions"),
        (program, "constants"),
        (program, "tables"),
    )
    blocks, *split = _tasks(tasks.of_program, program, max(1, count), like=like)
    launch(
        ROWWISE,
        "follow_program",
        blocks if count else 0,
        *arrays,
        *[None] * (sources.MOST_ARRAYS - len(arrays)),
        *(table(_attribute, *part, like=like) for part in parts),
        *split,
        cupy.empty((count, program.size), like.dtype),
        *(len(program.constants), count, call.rows, program.size),
    )
    return result


def _steps(network: Network, samples: int, dtype: np.dtype[Any]) -> NDArray[np.int64]:
    return network_plan.make_plan(network, samples, sources.TILE).steps


def run_network(network: Network, inputs: Array) -> Array:
    """See `ChannelOperations.run_network`."""
    _, frames, rows, samples = inputs.shape
    plan = network_plan.make_plan(network, samples, sources.TILE)
    count = frames * rows
    out = cupy.empty((len(network.outputs), frames, rows, plan.positions), inputs.dtype)
    steps = table(_steps, network, samples, like=inputs)
    parameters = table(network_plan.parameters, network, sources.TILE, like=inputs)
    blocks, *split = _tasks(tasks.of_network, network, samples, count, like=inputs)
    arrays = inputs, steps, parameters, *split, cupy.empty((count, plan.size), inputs.dtype), out
    sizes = len(steps), plan.size, plan.output, plan.pitch, len(out), plan.positions
    launch(NETWORK, "run_network", blocks, *arrays, count, samples, *sizes)
    return out


def decimate_finite(signals: Array, factor: int, least_weight: float) -> Array:
    """See `ChannelOperations.decimate_finite`. The factor is above 1."""
    frames, channels, samples = signals.shape
    out = cupy.empty((frames, channels, decimated_length(samples, factor)), signals.dtype)
    given = *strided(signals), table(spline_taps, factor, like=signals), out, least_weight
    sizes = channels, samples, factor, out.shape[2], out.size
    launch(CHANNELS, "decimate_finite", blocks_for(out.size), *given, *sizes)
    return out


def mix(matrices: Array, signals: Array) -> Array:
    """See `ChannelOperations.mix`."""
    frames, _, samples = signals.shape
    rows = matrices.shape[1]
    out = cupy.empty((frames, rows, samples), signals.dtype)
    count = frames * -(-rows // sources.GROUP) * samples
    launch(
        CHANNELS, "mix", blocks_for(count), matrices, signals, out, *matrices.shape, samples, count
    )
    return out


def weighted_products(left: Array, right: Array, weights: Array) -> Array:
    """See `ChannelOperations.weighted_products`."""
    frames, rows, samples = left.shape
    columns = right.shape[1]
    out = cupy.empty((frames, rows, columns), left.dtype)
    count = frames * -(-rows // sources.SIDE) * -(-columns // sources.SIDE)
    given = left, right, weights, out, rows, columns, samples, count
    launch(CHANNELS, "weighted_products", blocks_for(count * _WARP), *given)
    return out


def block_gram_norms(signals: Array, size: int, limit: float) -> Array:
    """See `ChannelOperations.block_gram_norms`."""
    frames, channels, samples = signals.shape
    out = cupy.empty((3, frames, 1, -(-samples // size)), signals.dtype)
    count = out.size // 3
    sizes = channels, samples, size, count
    launch(CHANNELS, "block_gram_norms", blocks_for(count * _WARP), signals, out, limit, *sizes)
    return out


def back_project(
    projection: Projection, signals: Array, first: int, last: int, out: Array | None
) -> Array:
    """See `ChannelOperations.back_project`. The last axis of `out` is dense."""
    maps, coefficients, factor, envelope, _ = projection
    samples = last - first
    count = len(signals) * -(-signals.shape[1] // sources.SHARE) * samples
    result = cupy.empty((*signals.shape[:2], samples), signals.dtype) if out is None else out
    given = (
        *strided(signals),
        maps,
        coefficients,
        envelope,
        table(spline_taps, factor, like=signals),
    )
    target = result, result.strides[-2] // result.itemsize, out is not None
    sizes = *maps.shape, coefficients.shape[2], factor, first, samples, count
    launch(CHANNELS, "back_project", blocks_for(count), *given, *target, *sizes)
    return result
