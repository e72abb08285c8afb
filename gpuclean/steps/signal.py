"""Signals that are computed on demand. Each step makes one, which reads from the one before it."""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, row_index
from gpuclean.findings.finding import Finding
from gpuclean.io.changes import Changes
from gpuclean.io.groups import Group
from gpuclean.io.recording import Block, Recording, Rows, Span

_HOST_BLOCK_SAMPLES = 2**20  # Over all the rows of a block.
_SCRATCH_BYTES_PER_SAMPLE = 32
_LEAST_BLOCK_IN_MARGINS = 6  # So that reading the margins twice adds at most a third.


def copy_overlap(source: Block, values: Array, target: Block, out: Array) -> None:
    """Copy the samples that two blocks share, from the source's `values` to the target's `out`."""
    _, in_source, in_target = np.intersect1d(source.rows, target.rows, True, return_indices=True)
    if not len(in_source):
        return
    start = max(source.start, target.start)
    stop = min(source.stop, target.stop)
    shared = values[row_index(in_source, values), start - source.start : stop - source.start]
    out[row_index(in_target, out), start - target.start : stop - target.start] = shared


class Signal(ABC):
    """One group of channels at some point of the chain.

    Attributes
    ----------
    group : Group
        Its rate, channels, stretches and marks. The picks are the channels that will be written.
    backend : Backend
    spans : sequence of (int, int)
        The parts that can be read, in order. No read crosses from one to the next.
    margin : int
        How many samples to each side a read also takes from the recording.
    mixes_channels : bool
        Whether one channel of an item costs as much to read as all of them.
    has_offsets : bool
        Whether each channel still lies about the level at which it was recorded.
    highest : float
        The frequency in hertz above which it holds nothing.
    microvolts : float or None
        The microvolts in one of its units, if a step has changed the recording's own unit.
    """

    def __init__(self, group: Group, backend: Backend) -> None:
        self.group = group
        self.backend = backend
        self.spans: Sequence[Span] = group.stream.stretches
        self.margin = 0
        self.mixes_channels = group.channels is not None
        self.has_offsets = True
        self.highest = np.inf
        self.microvolts: float | None = None

    @property
    def cleaned_rows(self) -> list[int]:
        """The channels that went through every step so far, whether or not they are written."""
        return self.group.picks

    @abstractmethod
    def read(self, rows: Rows, start: int, stop: int) -> Array:
        """Return ``(rows, stop - start)``, which must not be written to. Any thread may ask.

        A sample's value does not depend on which other samples are asked for, but for rounding.
        """

    def fill(self, rows: Rows, start: int, stop: int, out: Array) -> None:
        """Put what `read` returns in `out`. A signal that can compute in place does so."""
        out[...] = self.read(rows, start, stop)

    @abstractmethod
    def changes(self) -> Changes:
        """Return what the steps so far do. Some of it is known only once all has been read."""

    def findings(self) -> list[Finding]:
        """Return what the steps so far could not do."""
        return []

    def span_at(self, sample: int) -> Span:
        """Return the span that holds a sample."""
        return self.spans[bisect.bisect_right(self.spans, sample, key=lambda span: span[1])]

    def blocks(self) -> Iterator[Block]:
        """Yield blocks that cover each picked sample once, in the order that is best to read."""
        stream = self.group.stream
        rows = stream.rows_of(np.arange(stream.items), self.group.picks)
        budget = self._block_samples()
        length = max(budget // rows.shape[1], _LEAST_BLOCK_IN_MARGINS * self.margin, 1)
        for first, last in self.spans:
            if last <= first:
                continue
            is_whole = last - first <= length
            units = rows.reshape(-1, 1) if is_whole and not self.mixes_channels else rows
            count = max(1, budget // (units.shape[1] * (last - first)))
            for unit in range(0, len(units), count):
                for start in range(first, last, length):
                    yield Block(
                        units[unit : unit + count].ravel(), start, min(last, start + length)
                    )

    def _block_samples(self) -> int:
        backend = self.backend
        samples = _HOST_BLOCK_SAMPLES
        if not backend.is_host:
            samples = backend.chunk_bytes // _SCRATCH_BYTES_PER_SAMPLE
        if backend.max_memory is None:
            return samples
        return min(samples, backend.max_memory // (_SCRATCH_BYTES_PER_SAMPLE * backend.workers))


class Recorded(Signal):
    """The start of a chain: a recording's samples, with NaN wherever they are marked as bad."""

    def __init__(self, recording: Recording, group: Group, backend: Backend) -> None:
        super().__init__(group, backend)
        self._recording = recording

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        return self._recording.read_unmarked(self.group.stream, rows, start, stop)

    def changes(self) -> Changes:
        return Changes(channels=[self.group.stream.indices[row] for row in self.group.picks])


class Derived(Signal):
    """A signal that reads from a `source`, and is like the source until it says otherwise.

    `changes` are those that it adds to the source's.
    """

    def __init__(self, source: Signal, changes: Changes | None = None) -> None:
        super().__init__(source.group, source.backend)
        self.source = source
        self.spans = source.spans
        self.margin = source.margin
        self.mixes_channels = source.mixes_channels
        self.has_offsets = source.has_offsets
        self.highest = source.highest
        self.microvolts = source.microvolts
        self._changes = changes or Changes()

    def changes(self) -> Changes:
        return self.source.changes().joined(self._changes)

    def findings(self) -> list[Finding]:
        return self.source.findings()


class Unchanged(Derived):
    """Has the samples of its source, and reads them as the source does."""

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        return self.source.read(rows, start, stop)

    def fill(self, rows: Rows, start: int, stop: int, out: Array) -> None:
        self.source.fill(rows, start, stop, out)

    def blocks(self) -> Iterator[Block]:
        return self.source.blocks()
