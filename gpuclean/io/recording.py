"""The one kind of recording that arrays, MNE objects and every file format become."""

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array
from gpuclean.io.bad_spans import BadSpan
from gpuclean.io.changes import Changes
from gpuclean.montage.channels import Channel

MICROVOLTS = {"v": 1e6, "mv": 1e3, "uv": 1.0, "µv": 1.0, "μv": 1.0, "nv": 1e-3}

Rows = NDArray[np.intp]
#: A first sample, and one past the last.
Span = tuple[int, int]
#: An index into ``(rows, samples)``.
Part = tuple[int | slice, slice]
#: Takes rows of a stream, a first sample and one past the last. Returns ``(rows, samples)``.
Reader = Callable[[Rows, int, int], Array]


#: Among a stream's `indices`, it stands for a channel that was made and not recorded.
NOT_RECORDED = -1


class Block(NamedTuple):
    """Some rows of a stream, over the samples ``start:stop``."""

    rows: Rows
    start: int
    stop: int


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


def overlapping(spans: Sequence[Span], start: int, stop: int) -> Sequence[Span]:
    """Return those of some ordered spans that hold any of the samples ``start:stop``."""
    first = bisect.bisect_right(spans, start, key=lambda span: span[1])
    return spans[first : bisect.bisect_left(spans, stop, key=lambda span: span[0])]


def _within(spans: Sequence[Span], start: int, stop: int) -> Iterator[slice]:
    for first, last in overlapping(spans, start, stop):
        yield slice(max(first, start) - start, last - start)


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

    @property
    def seconds(self) -> float:
        """The length of all its items together."""
        return self.items * self.samples / self.sfreq

    def rows_of(self, items: Rows, channels: Sequence[int]) -> Rows:
        """Return the ``(items, channels)`` rows of these items."""
        return items[:, None] * len(self.indices) + np.array(channels, np.intp)

    def ignored_parts_by_row(self, rows: Rows, start: int, stop: int) -> list[Part]:
        """Return what `ignored_parts` does, for the marks that name single channels."""
        parts: list[Part] = []
        for place, row in enumerate(rows.tolist() if self.ignored_by_row else ()):
            parts += [(place, p) for p in _within(self.ignored_by_row.get(row, ()), start, stop)]
        return parts

    def ignored_parts(self, rows: Rows, start: int, stop: int) -> list[Part]:
        """Return the indices of what is marked as bad, in these rows' ``(rows, stop - start)``."""
        shared: list[Part] = [(slice(None), part) for part in _within(self.ignored, start, stop)]
        return self.ignored_parts_by_row(rows, start, stop) + shared

    def ignored_mask(self, rows: Rows, start: int, stop: int) -> NDArray[np.bool_] | None:
        """Return ``(*rows.shape, stop - start)`` of what is marked as bad, if anything is."""
        parts = self.ignored_parts(rows.ravel(), start, stop)
        if not parts:
            return None
        mask = np.zeros((rows.size, stop - start), bool)
        for part in parts:
            mask[part] = True
        return mask.reshape(*rows.shape, -1)


def blanked(values: Array, parts: Sequence[Part]) -> Array:
    """Return ``(rows, samples)`` with NaN in these parts. The values are not written to."""
    if parts:
        values = values * 1.0  # A copy, in any array library.
    for part in parts:
        values[part] = math.nan
    return values


class Recording(ABC):
    """Samples that can be read in parts, from any thread.

    Attributes
    ----------
    channels : list of Channel
    named : bool
        False if the rows are not known to come from one head.
    streams : list of Stream
    unit : str
        Of what `read` returns for EEG: such as "µV", or "" if it is not known.
    precision : dtype
        The float type that loses nothing of the samples.
    baseline : (float, float) or None
        For epochs that were corrected to one, its first and last time from an epoch's start.
    notes : list of str
        What the user should be told about it.
    """

    def __init__(self, channels: list[Channel], streams: list[Stream], unit: str) -> None:
        self.channels = channels
        self.streams = streams
        self.unit = unit
        self.named = True
        self.precision: np.dtype[Any] = np.dtype(float)
        self.baseline: tuple[float, float] | None = None
        self.notes: list[str] = []

    @abstractmethod
    def read(self, stream: Stream, rows: Rows, start: int, stop: int) -> Array:
        """Return the input's ``(rows, stop - start)`` samples, which must not be written to."""

    def read_to_clean(self, stream: Stream, rows: Rows, start: int, stop: int) -> Array:
        """Return what `read` does, at `precision`."""
        return self.read(stream, rows, start, stop)

    def read_unmarked(self, stream: Stream, rows: Rows, start: int, stop: int) -> Array:
        """Return what `read_to_clean` does, with NaN where the samples are marked as bad.

        Every step leaves NaN alone, and learns nothing from it.
        """
        values = self.read_to_clean(stream, rows, start, stop)
        return blanked(values, stream.ignored_parts(rows, start, stop))

    def microvolts(self, index: int) -> float | None:
        """Return the microvolts in a unit of what `read` gives for a channel, if known."""
        return MICROVOLTS.get(self.unit.lower())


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
    bad_spans : sequence of BadSpan
        The stretches that the output is to mark, if it `can_mark`. Set it before `finish`.
    listed_events : list of Mark
        Those of its streams' marks that a BIDS table lists.
    words : dict
        The events that a marker column holds as text, by that column's index.
    clipped : int
        Cleaned samples that the file's range could not hold.
    changes : Changes
        Set it before `begin`, and again before `finish` with what has been found meanwhile.
    states_filters : bool
        Whether the file describes its filters in a way that cannot be updated.
    can_state_reference : bool
        Whether its copy's header will tell of a new reference.
    can_mark : bool
        Whether its copy can hold annotations.
    becomes_fif : bool
        Whether its copy is a FIF file, though it is not one.
    """

    can_state_reference = False
    can_mark = False
    becomes_fif = False

    def __init__(
        self, path: Path, channels: list[Channel], streams: list[Stream], unit: str
    ) -> None:
        super().__init__(channels, streams, unit)
        self.path = path
        self.units = [""] * len(channels)
        self.companions: list[Path] = []
        self.bad_spans: Sequence[BadSpan] = ()
        self.listed_events: list[Mark] = []
        self.words: dict[int, list[Mark]] = {}
        self.labelled = True
        self.certain = True
        self.clipped = 0
        self.compiled = False
        self.changes = Changes()
        self.states_filters = False
        self.no_rate = FormatError("it does not state its sampling rate; give it with --sfreq")

    def microvolts(self, index: int) -> float | None:
        return 1.0 if self.unit == "µV" else MICROVOLTS.get(self.units[index].lower())

    def is_voltage(self, index: int) -> bool:
        """Return whether a channel holds voltages. EEG and EOG do, whatever unit they state."""
        channel = self.channels[index]
        if channel.kind != "other":
            return True
        unit = self.units[index].lower()
        is_in_volts = unit in MICROVOLTS if unit else self.microvolts(index) is not None
        return is_in_volts and not channel.is_trigger

    def in_si_units(self, index: int, values: NDArray[Any]) -> NDArray[Any]:
        """Return a channel's samples in volts if they are voltages, which are µV unless stated."""
        return (
            values * (1e-6 * (self.microvolts(index) or 1.0)) if self.is_voltage(index) else values
        )

    def reset(self, compiled: bool, max_memory: int | None = None) -> None:
        """Get ready for an attempt at cleaning, with this budget in bytes."""
        self.clipped = 0
        self.compiled = compiled

    def check(self, picked: Sequence[int]) -> None:
        """Raise `FormatError` if these channels cannot be cleaned, though others might be."""

    @abstractmethod
    def begin(self, folder: Path, name: str) -> None:
        """Start the output, which is to have this name, in an empty staging folder."""

    @abstractmethod
    def write(self, stream: Stream, block: Block, values: NDArray[Any]) -> None:
        """Put ``(rows, samples)`` in the output. One that is just as it was read stays exactly."""

    def finish(self) -> None:
        """Complete the output's files, and leave no others in the folder."""


def subtract_counts(
    counts: NDArray[Any], change: NDArray[Any], low: Any, high: Any
) -> tuple[NDArray[Any], int]:
    """Return integer samples less a change, held to a range, and how many were held."""
    result = counts - np.rint(np.where(np.isnan(change), 0, change))
    if result.size == 0 or (result.min() >= np.max(low) and result.max() <= np.min(high)):
        return result, 0
    # A sample that the input already had out of range is not moved for that alone.
    held = result.clip(np.minimum(counts, low), np.maximum(counts, high))
    return held, int(np.count_nonzero(held != result))
