"""Formats whose samples lie in a file as one plain array, which can be patched in a copy."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.recording import PARTIAL, FormatError, Recording, Stream, subtract_counts
from gpuclean.montage.channels import Channel

#: Maps a data file, for reading or for writing, as ``(..., channels, samples)``.
Mapper = Callable[[Path, Literal["r", "r+"]], NDArray[Any]]


class ArrayRecording(Recording):
    """A recording whose input and output are arrays shaped ``(..., channels, samples)``.

    `gains` turns each channel's stored values into the recording's unit.
    """

    _output: NDArray[Any]

    def __init__(
        self,
        path: Path,
        channels: list[Channel],
        stream: Stream,
        unit: str,
        stored: NDArray[Any],
        gains: NDArray[Any] | None = None,
    ) -> None:
        super().__init__(path, channels, [stream], unit)
        self._stored = stored
        self._gains = np.ones(len(channels)) if gains is None else gains

    def _place(self, row: np.intp, start: int, stop: int) -> tuple[Any, ...]:
        return *np.unravel_index(row, self._stored.shape[:-1]), slice(start, stop)

    def read(self, stream: Stream, rows: NDArray[np.intp], start: int, stop: int) -> NDArray[Any]:
        values = np.array([self._stored[self._place(row, start, stop)] for row in rows], float)
        values *= self._gains[rows % len(self._gains), None]
        return values

    def subtract(
        self, stream: Stream, rows: NDArray[np.intp], start: int, artifact: NDArray[Any]
    ) -> None:
        for row, values in zip(rows, artifact, strict=True):
            place = self._place(row, start, start + len(values))
            change = values / self._gains[row % len(self._gains)]
            if self._output.dtype.kind == "f":
                self._output[place] -= change
            else:
                limits = np.iinfo(self._output.dtype)
                counts, clipped = subtract_counts(
                    self._output[place], change, limits.min, limits.max
                )
                self._output[place] = counts
                self.clipped += clipped


class MappedRecording(ArrayRecording):
    """The last of `files` holds the samples. The others are copied as they are."""

    def __init__(
        self,
        files: list[Path],
        channels: list[Channel],
        stream: Stream,
        unit: str,
        mapper: Mapper,
        gains: NDArray[Any] | None = None,
    ) -> None:
        super().__init__(files[0], channels, stream, unit, mapper(files[-1], "r"), gains)
        self.companions, self._mapper = files[1:], mapper

    def begin(self, folder: Path) -> None:
        for file in (self.path, *self.companions):
            copy = shutil.copyfile(file, folder / (file.name + PARTIAL))
        self._output = self._mapper(copy, "r+")

    def finish(self) -> None:
        self._output.flush()  # type: ignore[attr-defined]
        del self._output  # Windows cannot rename a file while it is mapped.


def beside(header: Path, name: str) -> Path:
    """Return a file that a header names, which must be in the header's own folder."""
    if Path(name.replace("\\", "/")).name != name:
        raise FormatError(f"the header names {name!r}, which is not in its own folder")
    if not (header.parent / name).is_file():
        raise FormatError(f"the header names {name!r}, which is missing")
    return header.parent / name


def check_size(path: Path, needed: int) -> None:
    """Refuse a data file that holds less than its header claims."""
    if (size := path.stat().st_size) < needed:
        raise FormatError(
            f"truncated: the header claims {needed} bytes, and {path.name} has {size}"
        )
