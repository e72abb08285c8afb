"""Signals that are computed on demand. Each step makes one, which reads from the one before it."""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, empty, row_index
from gpuclean.findings.finding import Finding
from gpuclean.io.changes import Changes
from gpuclean.io.groups import Group
from gpuclean.io.memory import MemoryRecording
from gpuclean.io.recording import Block, Recording, Rows, Span

#: With more runs of rows than this, one gather is quicker than a copy of each.
MOST_RUNS = 8

_HOST_BLOCK_SAMPLES = 2**20  # Over all the rows of a block.
_SCRATCH_BYTES_PER_SAMPLE = 32
_DENSE_BLOCKS = 4  # So many may be read at once to be decimated, which needs little scratch space.
_LEAST_BLOCK_IN_MARGINS = 6  # So that reading the margins twice adds at most a third.


#: Gives the ``(rows, samples)`` of a slice of the rows that were asked for.
RowReader = Callable[[slice], Array]


def row_runs(first: Rows, second: Rows) -> list[tuple[slice, slice]]:
    """Return where the rows that both have lie in each, as runs that are consecutive in both."""
    _, in_first, in_second = np.intersect1d(first, second, True, return_indices=True)
    is_start = (np.diff(in_first, prepend=-2) != 1) | (np.diff(in_second, prepend=-2) != 1)
    starts = np.flatnonzero(is_start)
    counts = np.diff(starts, append=len(in_first)).tolist()
    places = zip(in_first[starts].tolist(), in_second[starts].tolist(), counts, strict=True)
    return [(slice(a, a + count), slice(b, b + count)) for a, b, count in places]


def copy_overlap(source: Block, values: Array, target: Block, out: Array) -> None:
    """Copy the samples that two blocks share, from the source's `values` to the target's `out`."""
    start = max(source.start, target.start)
    stop = min(source.stop, target.stop)
    given = values[:, start - source.start : stop - source.start]
    times = slice(start - target.start, stop - target.start)
    runs = row_runs(source.rows, target.rows)
    if len(runs) <= MOST_RUNS:
        for in_source, in_target in runs:
            out[in_target, times] = given[in_source]
        return
    _, in_sources, in_targets = np.intersect1d(source.rows, target.rows, True, return_indices=True)
    out[row_index(in_targets, out), times] = given[row_index(in_sources, given)]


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
    density : int
        How many samples of the recording each of its own stands for, if that is over one.
    least_bytes : int
        Roughly the scratch space that the steps so far need, however small the blocks are.
    mains_to_stop : tuple of float
        The frequencies in hertz of hum that the low-pass is to stop completely.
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
        self.density = 1
        self.least_bytes = 0
        self.mains_to_stop: tuple[float, ...] = ()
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

    def read_in_blocks(self, rows: Rows, start: int, stop: int) -> Array:
        """Return what `read` does, without holding all of it at the recording's higher rate."""
        length = max(_LEAST_BLOCK_IN_MARGINS * self.margin, 1)
        length = max(length, _DENSE_BLOCKS * self.block_samples() // (len(rows) * self.density))
        if self.density == 1 or stop - start <= length:
            return self.read(rows, start, stop)
        opening = self.read(rows, start, start + length)
        out = empty((len(rows), stop - start), opening)
        out[:, :length] = opening
        for first in range(start + length, stop, length):
            last = min(stop, first + length)
            self.fill(rows, first, last, out[:, first - start : last - start])
        return out

    def by_rows(self, rows: Rows, start: int, stop: int) -> RowReader:
        """Return what `read` does, a few rows at a time. A signal may compute them only then."""
        values: RowReader = self.read(rows, start, stop).__getitem__
        return values

    @abstractmethod
    def read_recorded(self, rows: Rows, start: int, stop: int) -> Array:
        """Return the recording's own samples at this rate, whether they are marked or not."""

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
        budget = self.block_samples()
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

    def least_block_bytes(self) -> int:
        """Return roughly the scratch space for the shortest block that its margin allows."""
        length = min(self.longest_span(), _LEAST_BLOCK_IN_MARGINS * self.margin)
        return _SCRATCH_BYTES_PER_SAMPLE * len(self.group.picks) * length

    def block_bytes(self) -> int:
        """Return roughly the scratch space for the blocks of all threads, or for the least one."""
        usual = min(self.longest_span() * len(self.group.picks), _HOST_BLOCK_SAMPLES // 2)
        return max(_SCRATCH_BYTES_PER_SAMPLE * usual, self.least_block_bytes())

    def longest_span(self) -> int:
        """Return the samples in the longest span, or 0 if there is none."""
        return max((stop - start for start, stop in self.spans), default=0)

    def block_samples(self) -> int:
        """Return how many samples a block should have, over all its rows."""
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

    def by_rows(self, rows: Rows, start: int, stop: int) -> RowReader:
        if isinstance(self._recording, MemoryRecording):  # A few rows of it are mostly a view.
            return lambda group: self.read(rows[group], start, stop)
        return super().by_rows(rows, start, stop)

    def read_recorded(self, rows: Rows, start: int, stop: int) -> Array:
        return self._recording.read_to_clean(self.group.stream, rows, start, stop)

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
        self.density = source.density
        self.least_bytes = source.least_bytes
        self.mixes_channels = source.mixes_channels
        self.has_offsets = source.has_offsets
        self.highest = source.highest
        self.microvolts = source.microvolts
        self._changes = changes or Changes()

    def read_recorded(self, rows: Rows, start: int, stop: int) -> Array:
        return self.source.read_recorded(rows, start, stop)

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
