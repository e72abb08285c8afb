"""Feeds an array in memory to the engine, and assembles the result."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuclean.backends import selection
from gpuclean.backends.containers import Array, namespace, precision, result_dtype, to_like
from gpuclean.backends.inputs import batch_shape
from gpuclean.cleaning.engine import Engine, Piece, Rows
from gpuclean.cleaning.events import find_events
from gpuclean.cleaning.results import Separation
from gpuclean.methods.base import Method
from gpuclean.montage.channels import Channel, pick


class Request(NamedTuple):
    """The caller's options."""

    method: Method
    picks: Any
    backend: str
    workers: int | None
    max_memory: int | str | None
    keep_artifact: bool


def _index(rows: Rows, like: Array) -> Any:
    """Return a slice where one will do, as a slice copies nothing."""
    if (np.diff(rows) == 1).all():
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return to_like(rows, like)


def _subtract_into(out: Array, piece: Piece) -> None:
    where = _index(piece.rows, out), slice(piece.start, piece.stop)
    if isinstance(out, np.ndarray) and isinstance(where[0], slice):
        np.subtract(piece.signal, piece.artifact, out=out[where], casting="same_kind")
    else:
        out[where] = namespace(out).astype(piece.signal - piece.artifact, out.dtype, copy=False)


def split_array(
    array: Array,
    sfreq: float,
    channels: Sequence[Channel] | None,
    request: Request,
    stretches: Sequence[tuple[int, int]] | None = None,
) -> Separation[Array]:
    """Clean a checked array, each ``(start, stop)`` stretch apart. Other samples are kept."""
    items, n_channels, samples = batch_shape(array)
    picks = pick(request.picks, channels, n_channels)
    if channels and not picks:
        shown = ", ".join(channel.name for channel in channels[:8])
        raise ValueError(f"no good EEG channel to clean among {shown}; choose some with picks")
    backend, data, restore = selection.hand_over(
        array, request.backend, request.workers, request.max_memory, request.method._gpu_pays
    )
    xp, dtype = namespace(data), result_dtype(data)
    stretches = [(0, samples)] if stretches is None else stretches
    covered = len(picks) == n_channels and sum(b - a for a, b in stretches) == samples

    def job() -> tuple[Array, Array, Engine]:
        table = xp.reshape(data, (items * n_channels, samples))

        def read(rows: Rows, start: int, stop: int) -> Array:
            return table[_index(rows, table), start:stop]

        engine = Engine(
            request.method, backend, sfreq, precision(data), read, channels, n_channels, picks
        )
        if covered and 0 not in table.shape:
            cleaned = xp.empty(table.shape, dtype=dtype, device=table.device)
        else:
            cleaned = xp.astype(table, dtype, copy=True)
        artifact = xp.zeros_like(cleaned) if request.keep_artifact else None
        for piece in engine.pieces(items, stretches):
            _subtract_into(cleaned, piece)
            if artifact is not None:
                removed = xp.astype(piece.artifact, dtype, copy=False)
                artifact[_index(piece.rows, table), piece.start : piece.stop] = removed
        if artifact is not None:
            artifact = restore(xp.reshape(artifact, data.shape))
        return restore(xp.reshape(cleaned, data.shape)), artifact, engine

    cleaned, artifact, engine = selection.run(backend, job)
    events = functools.partial(find_events, cleaned, artifact, sfreq, channels is not None)
    return Separation(cleaned, artifact, tuple(m for f in engine.maps for m in f()), tuple(engine.models), events)
