"""Keeps the samples that a file's integers cannot hold, until the file is given a wider range."""

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.scratch import Scratch

_ENTRY = np.dtype([("offset", np.int32), ("value", np.float64)])


class _Run(NamedTuple):
    """So many entries lie at `place` in the scratch file, from samples ``start:stop``."""

    channel: int
    start: int
    stop: int
    place: int
    entries: int


class Overflow:
    """Nearly always there are none, so a result is first written in the file's own range.

    `ranges` are ``(channels, 2)``: the lowest and the highest value that each channel can hold.
    """

    def __init__(self, ranges: NDArray[Any]) -> None:
        self._ranges = ranges
        self._extremes = np.array([[math.inf, -math.inf]]).repeat(len(ranges), axis=0)
        self._samples_seen = np.zeros(len(ranges), np.int64)
        self._scratch: Scratch | None = None
        self._runs: list[_Run] = []

    def add(self, channels: NDArray[np.intp], start: int, values: NDArray[Any]) -> None:
        """Take a block of ``(channels, samples)``, some of which may be out of range."""
        self._scratch = self._scratch or Scratch(beside_output=True)
        lowest = np.fmin.reduce(values, axis=1)
        highest = np.fmax.reduce(values, axis=1)
        is_beyond = (lowest < self._ranges[channels, 0]) | (highest > self._ranges[channels, 1])
        for place in np.flatnonzero(is_beyond):
            channel = int(channels[place])
            low, high = self._ranges[channel]
            (samples,) = np.nonzero((values[place] < low) | (values[place] > high))
            entries = np.empty(len(samples), _ENTRY)
            entries["offset"] = samples
            entries["value"] = values[place, samples]
            span = start, start + values.shape[1]
            self._runs.append(_Run(channel, *span, self._scratch.file.tell(), len(entries)))
            self._scratch.file.write(entries.data)
            known_low, known_high = self._extremes[channel]
            self._extremes[channel] = min(known_low, lowest[place]), max(known_high, highest[place])
            self._samples_seen[channel] += values.shape[1]

    def needed_ranges(self, lengths: NDArray[Any]) -> dict[int, tuple[float, float]]:
        """Return a range that holds each channel that overflowed, given all channels' `lengths`."""
        needed = {}
        for channel in np.flatnonzero(self._samples_seen).tolist():
            low, high = self._extremes[channel].tolist()
            if self._samples_seen[channel] < lengths[channel]:  # The other blocks were in range.
                low = min(low, self._ranges[channel, 0])
                high = max(high, self._ranges[channel, 1])
            needed[channel] = low, high
        return needed

    def count(self, without: Collection[int]) -> int:
        """Return how many samples overflowed, but for those of some channels."""
        return sum(run.entries for run in self._runs if run.channel not in without)

    def within(
        self, starts: NDArray[Any], stops: NDArray[Any]
    ) -> Iterator[tuple[int, NDArray[np.int64], NDArray[np.float64]]]:
        """Yield a channel with some samples and their values, from each channel's start to stop."""
        for run in self._runs:
            start = starts[run.channel]
            stop = stops[run.channel]
            if self._scratch and run.start < stop and start < run.stop:
                self._scratch.file.seek(run.place)
                content = self._scratch.file.read(run.entries * _ENTRY.itemsize)
                entries = np.frombuffer(content, _ENTRY)
                samples = run.start + entries["offset"].astype(np.int64)
                is_within = (samples >= start) & (samples < stop)
                yield run.channel, samples[is_within], entries["value"][is_within]
