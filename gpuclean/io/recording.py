"""The one kind of recording that arrays, MNE objects and every file format become."""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array
from gpuclean.io.changes import Changes
from gpuclean.montage.channels import Channel

#: Ends the name of a staged file. The rest of the name is the final one.
PARTIAL = ".partial"

MICROVOLTS = {"v": 1e6, "mv": 1e3, "uv": 1.0, "µv": 1.0, "μv": 1.0, "nv": 1e-3}

Rows = NDArray[np.intp]
#: A first sample, and one past the last.
Span = tuple[int, int]
#: Takes rows of a stream, a first sample and one past the last. Returns ``(rows, samples)``.
Reader = Callable[[Rows, int, int], Array]


class FormatError(ValueError):
    """A file is not what its name or header says."""


class NotARecordingError(FormatError):
    """A sound file that holds something else, such as notes, or that may do so."""


class Mark(NamedTuple):
    """An annotation, in seconds from the first sample. With no `channels` it covers all."""

    onset: float
    duration: float
    text: str
    channels: tuple[str, ...] = ()


def _within(spans: Sequence[Span], start: int, stop: int) -> Iterator[slice]:
    first = bisect.bisect_right(spans, start, key=lambda span: span[1])
    last = bisect.bisect_left(spans, stop, key=lambda span: span[0])
    return (slice(max(a, start) - start, b - start) for a, b in spans[first:last])


@dataclass(frozen=True)
class Stream:
    """The channels of a recording that share a sampling rate.

    Row ``item * len(indices) + n`` of a stream is channel ``indices[n]`` of that item.

    Attributes
    ----------
    indices : list of int
        Into `Recording.channels`.
    sfreq : float
        In hertz.
    samples : int
        In each item.
    stretches : list of (int, int)
        The parts that were recorded without a break.
    items : int
        Epochs, or 1 for continuous data.
    ignored : sequence of (int, int)
        Parts that are marked as bad. They stay as they are, and out of all statistics.
    ignored_by_row : dict
        The same for single channels.
    marks : sequence of Mark
        All that the recording has. `gpuclean.io.timeline` turns them into the fields above.
    """

    indices: list[int]
    sfreq: float
    samples: int
    stretches: list[Span]
    items: int = 1
    ignored: Sequence[Span] = ()
    ignored_by_row: Mapping[int, Sequence[Span]] = field(default_factory=dict)
    marks: Sequence[Mark] = ()

    @classmethod
    def unbroken(cls, channels: int, sfreq: float, samples: int, items: int = 1) -> "Stream":
        """Return the stream of all of a recording's channels."""
        return cls(list(range(channels)), sfreq, samples, [(0, samples)], items)

    def ignored_parts(self, rows: Rows, start: int, stop: int) -> list[tuple[int | slice, slice]]:
        """Return the indices of what is marked as bad, in these rows' ``(rows, stop - start)``."""
        parts: list[tuple[int | slice, slice]] = []
        for place, row in enumerate(rows.tolist() if self.ignored_by_row else ()):
            parts += [(place, p) for p in _within(self.ignored_by_row.get(row, ()), start, stop)]
        return parts + [(slice(None), part) for part in _within(self.ignored, start, stop)]


class Recording(ABC):
    """Samples that can be read in parts, and a result from which an artifact can be taken.

    Attributes
    ----------
    channels : list of Channel
    named : bool
        False if the rows are not known to come from one head.
    streams : list of Stream
    unit : str
        Of what `read` returns for EEG: "µV", or "" if it is not known.
    precision : dtype
        The float type that loses nothing of the samples.
    concurrent : bool
        Whether several threads may call `subtract` at once.
    replaces : bool
        Whether it is no copy of the input, so that `replace` costs less than `subtract`.
    """

    def __init__(self, channels: list[Channel], streams: list[Stream], unit: str) -> None:
        self.channels, self.streams, self.unit = channels, streams, unit
        self.named, self.concurrent, self.replaces = True, False, False
        self.precision: np.dtype[Any] = np.dtype(float)

    @abstractmethod
    def read(self, stream: Stream, rows: Rows, start: int, stop: int) -> Array:
        """Return the input's ``(rows, stop - start)`` samples, which must not be written to."""

    def read_to_clean(self, stream: Stream, rows: Rows, start: int, stop: int) -> Array:
        """Return the same, or the same at `precision` if that is quicker."""
        return self.read(stream, rows, start, stop)

    @abstractmethod
    def subtract(self, stream: Stream, rows: Rows, start: int, artifact: Array) -> None:
        """Take ``(rows, samples)`` off the result. Each sample is visited at most once."""

    @abstractmethod
    def replace(self, stream: Stream, rows: Rows, start: int, values: Array) -> None:
        """Make ``(rows, samples)`` the result, in place of `subtract`."""

    def target(self, stream: Stream, rows: Rows, start: int, stop: int) -> Array | None:
        """Return a view of the result, if cleaned samples may go there in place of `subtract`."""
        return None


class FileRecording(Recording):
    """A recording on disk, whose result is a copy in a staging folder.

    Attributes
    ----------
    path : Path
    companions : list of Path
        Other files that are part of the input.
    units : list of str
        What the file says each channel is measured in, if anything.
    labelled : bool
        False if the channels' names are only their numbers.
    certain : bool
        False for a format that holds other things as often as recordings.
    no_rate : FormatError
        What to raise if a stream's rate is 0, which stands for unknown.
    compiled : bool
        Whether it may use Numba's kernels.
    annotations : list of Mark
        Set it before `finish`, for a format that can take more of them.
    notes : list of str
        What the user should be told about the output.
    clipped : int
        Cleaned samples that the file's range could not hold.
    changes : Changes
        Set it before `begin`, and again before `finish` with what has been found meanwhile.
    states_filters : bool
        Whether the file describes its filters in a way that cannot be updated.
    """

    def __init__(
        self, path: Path, channels: list[Channel], streams: list[Stream], unit: str
    ) -> None:
        super().__init__(channels, streams, unit)
        self.path, self.units = path, [""] * len(channels)
        self.companions: list[Path] = []
        self.notes: list[str] = []
        self.annotations: list[Mark] = []
        self.labelled, self.certain, self.clipped, self.compiled = True, True, 0, False
        self.changes, self.states_filters = Changes(), False
        self.no_rate = FormatError("it does not state its sampling rate; give it with --sfreq")

    def microvolts(self, index: int) -> float | None:
        """Return the microvolts in a unit of what `read` gives for a channel, if known."""
        return 1.0 if self.unit == "µV" else MICROVOLTS.get(self.units[index].lower())

    def reset(self, compiled: bool) -> None:
        """Get ready for an attempt at cleaning."""
        self.clipped, self.compiled = 0, compiled

    def check(self, picked: Sequence[int]) -> None:
        """Raise `FormatError` if these channels cannot be cleaned, though others might be."""

    @abstractmethod
    def begin(self, folder: Path, name: str) -> None:
        """Start the output, which is to have this name, in an empty staging folder."""

    def finish(self) -> None:
        """Complete the output's files, and leave no others in the folder."""


def subtract_counts(
    counts: NDArray[Any], change: NDArray[Any], low: Any, high: Any
) -> tuple[NDArray[Any], int]:
    """Return integer samples less a change, held to a range, and how many were held."""
    result = counts - np.rint(change)
    if result.size == 0 or (result.min() >= np.max(low) and result.max() <= np.min(high)):
        return result, 0
    # A sample that the input already had out of range is not moved for that alone.
    held = result.clip(np.minimum(counts, low), np.maximum(counts, high))
    return held, int(np.count_nonzero(held != result))
