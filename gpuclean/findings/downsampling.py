"""Downsamples pieces of a result to about 20 Hz, and hands them on in blocks of time."""

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.findings.piece import Piece
from gpuclean.io.groups import Group
from gpuclean.montage.leads import eye_distances

_RATE = 20.0  # Hertz.
_BLOCK = 300.0  # Seconds.
# Where there are more items or channels, evenly spaced ones stand for all.
_MOST_ITEMS = 1024
_MOST_CHANNELS = 24
_Block = tuple[int, NDArray[Any], NDArray[Any]]


def _some_channels(group: Group) -> list[int]:
    if not group.channels or len(group.picks) <= _MOST_CHANNELS:
        return group.picks
    every = -(-len(group.picks) // _MOST_CHANNELS)
    distances = eye_distances([group.channels[row] for row in group.picks])
    return group.picks[int(np.nan_to_num(distances, nan=180).argmin()) % every :: every]


def _evenly(indices: NDArray[Any]) -> Any:
    """Return a slice where one will do, as a slice copies nothing."""
    steps = np.diff(indices)
    step = int(steps[0]) if len(steps) else 1
    return (
        slice(indices[0], indices[-1] + 1, step) if (steps == step).all() and step > 0 else indices
    )


class Downsampler:
    """Gives ``(first sample, before, removed)`` for each block of time, once it is complete.

    Both are ``(items, channels, samples)`` at `rate`, and NaN where there was no EEG. Each row with
    no name is an item of one channel. Pieces may come in any order, and from any thread.

    Attributes
    ----------
    rate : float
        In hertz.
    picks : list of int
        The group's channels that are kept.
    rows : ndarray, shape (items, channels)
        The stream's rows that are kept.
    blocks : int
    """

    def __init__(self, group: Group, backend: Backend) -> None:
        stream = group.stream
        count = len(group.stream.indices)
        self._backend = backend
        self._step = max(1, round(stream.sfreq / _RATE))
        self.rate = stream.sfreq / self._step
        self.picks = _some_channels(group)
        rows = np.arange(stream.items)[:, None] * count + self.picks
        rows = rows if group.channels else rows.reshape(-1, 1)
        self.rows = rows[:: max(1, -(-len(rows) // _MOST_ITEMS))]
        self._places = np.full(stream.items * count, -1)
        self._places[self.rows.ravel()] = np.arange(self.rows.size)
        self._total = -(-stream.samples // self._step)
        self._length = max(1, -(-self._total // max(1, round(self._total / self.rate / _BLOCK))))
        self.blocks = -(-self._total // self._length)
        self._spans = np.array(stream.stretches, int).reshape(-1, 2)
        self._open: dict[int, tuple[NDArray[Any], list[int]]] = {}
        self._lock = threading.Lock()

    def add(self, piece: Piece) -> Iterator[_Block]:
        """Take a piece on the host, and yield the blocks that it completes."""
        places = self._places[piece.rows]
        kept = places >= 0
        if not kept.any():
            return
        rows = _evenly(np.flatnonzero(kept))
        lead = piece.start % self._step
        with np.errstate(invalid="ignore", over="ignore"):
            before = self._backend.block_sums(_floats(piece.signal[rows]), self._step, lead)
            after = self._backend.block_sums(_floats(piece.cleaned[rows]), self._step, lead)
            removed = before - after
        first = piece.start // self._step
        size = self._length * self._step
        for block in range(piece.start // size, -(-piece.stop // size)):
            low = max(first, block * self._length)
            high = min(first + before.shape[1], (block + 1) * self._length)
            samples = min(piece.stop, (block + 1) * size) - max(piece.start, block * size)
            sums = (part[:, low - first : high - first] for part in (before, removed))
            yield from self._fill(
                block, places[kept], low - block * self._length, *sums, samples=samples
            )

    def _fill(
        self, block: int, rows: Any, at: int, *parts: NDArray[Any], samples: int
    ) -> Iterator[_Block]:
        first = block * self._length
        length = min(self._length, self._total - first)
        spans = self._spans.clip(first * self._step, (first + length) * self._step)
        where = _evenly(rows)
        with self._lock, np.errstate(invalid="ignore"):
            if block not in self._open:
                due = int(np.diff(spans).sum()) * self.rows.size
                self._open[block] = np.zeros((2, self.rows.size, length), parts[0].dtype), [due]
            sums, missing = self._open[block]
            for total, part in zip(sums, parts, strict=True):
                total[where, at : at + part.shape[1]] += part
            missing[0] -= samples * len(rows)
            if missing[0]:
                return
            del self._open[block]
        whole = np.zeros(length, bool)
        for start, stop in spans[spans[:, 1] > spans[:, 0]].tolist():
            # A break costs the sample after it, so that no filter reaches across.
            begins = start // self._step + 1 - (start == first * self._step)
            whole[begins - first : stop // self._step - first] = True
        sums[0][:, ~whole] = np.nan
        before, removed = sums.reshape(2, *self.rows.shape, length)
        yield first, before, removed


def _floats(values: NDArray[Any]) -> NDArray[Any]:
    return values if values.dtype in (np.float32, np.float64) else values.astype(float)
