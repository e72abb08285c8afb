"""The one kind of recording that every format gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.montage.channels import Channel

#: Ends the name of a staged file. The rest of the name is the final one.
PARTIAL = ".partial"


class FormatError(ValueError):
    """A file is not what its name or header says."""


class NotARecordingError(FormatError):
    """A sound file that holds something else, such as notes."""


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
        The start and stop of each part that was recorded without a break.
    items : int
        Epochs, or 1 for continuous data.
    """

    indices: list[int]
    sfreq: float
    samples: int
    stretches: list[tuple[int, int]]
    items: int = 1


class Recording(ABC):
    """An input file that can be read in parts, and copied with an artifact taken off.

    Attributes
    ----------
    path : Path
    companions : list of Path
        Other files that are part of the input.
    channels : list of Channel
    named : bool
        False if the channels' names are only their numbers.
    streams : list of Stream
    unit : str
        Of what `read` returns for EEG: "µV", or "" if the file does not say.
    notes : list of str
        What the user should be told about the output.
    clipped : int
        Cleaned samples that the file's range could not hold.
    compiled : bool
        Set it to allow Numba's kernels.
    """

    def __init__(
        self, path: Path, channels: list[Channel], streams: list[Stream], unit: str
    ) -> None:
        self.path, self.channels, self.streams, self.unit = path, channels, streams, unit
        self.companions: list[Path] = []
        self.notes: list[str] = []
        self.named, self.clipped, self.compiled = True, 0, False

    @abstractmethod
    def read(self, stream: Stream, rows: NDArray[np.intp], start: int, stop: int) -> NDArray[Any]:
        """Return the input's ``(rows, stop - start)`` samples as float64."""

    @abstractmethod
    def begin(self, folder: Path) -> None:
        """Start the output in an empty staging folder, as a copy of the input."""

    @abstractmethod
    def subtract(
        self, stream: Stream, rows: NDArray[np.intp], start: int, artifact: NDArray[Any]
    ) -> None:
        """Take ``(rows, samples)`` off the output. Each sample is visited at most once."""

    def finish(self) -> None:  # noqa: B027
        """Complete the output's files."""


def subtract_counts(
    counts: NDArray[Any], change: NDArray[Any], low: float, high: float
) -> tuple[NDArray[Any], int]:
    """Return integer samples less a change, held to a range, and how many were held."""
    result = counts - np.rint(change)
    if result.size == 0 or (result.min() >= low and result.max() <= high):
        return result, 0
    # A sample that the input already had out of range is not moved for that alone.
    held = result.clip(np.minimum(counts, low), np.maximum(counts, high))
    return held, int(np.count_nonzero(held != result))
