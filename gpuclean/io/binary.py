"""Formats whose samples lie in a file as one plain array, or can be unpacked into one."""

import shutil
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import IO, Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.overflow import Overflow
from gpuclean.io.recording import (
    Block,
    FileRecording,
    FormatError,
    Rows,
    Stream,
    subtract_counts,
)
from gpuclean.io.scratch import Scratch
from gpuclean.montage.channels import Channel
from gpuclean.support.names import staged

BLOCK_BYTES = 2**22


@dataclass(frozen=True)
class ArrayFile:
    """An array of `shape` in C order. Its `axes`, in turn, are ``(..., channels, samples)``."""

    place: Path | Scratch
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    axes: tuple[int, ...] = (1, 0)
    offset: int = 0

    def view(self, mode: Literal["r", "r+"] = "r") -> NDArray[Any]:
        """Map it afresh. Pages of a lasting map would count as the process's memory."""
        if isinstance(self.place, Scratch):
            with self.place.lock:  # Mapping moves the file's position.
                self.place.file.flush()
                mapped = np.memmap(self.place.file, self.dtype, mode, self.offset, self.shape)
        else:
            mapped = np.memmap(self.place, self.dtype, mode, self.offset, self.shape)
        return np.asarray(mapped).transpose(self.axes)

    def blocks(self) -> Iterator[NDArray[Any]]:
        """Yield its values flat, in the order of storage."""
        flat = replace(self, shape=(int(np.prod(self.shape)),), axes=(0,))
        step = BLOCK_BYTES // 8
        for start in range(0, flat.shape[0], step):
            yield np.array(flat.view()[start : start + step])


class ArrayRecording(FileRecording):
    """Each stream is an `ArrayFile`. `gains` turn each channel's values into the unit.

    A format whose integers can be given a wider range has an `_overflow`.
    """

    _outputs: list[ArrayFile]
    _overflow: Overflow | None = None

    def __init__(
        self,
        path: Path,
        channels: list[Channel],
        streams: list[Stream],
        arrays: list[ArrayFile],
        unit: str = "",
    ) -> None:
        super().__init__(path, channels, streams, unit)
        self._arrays = arrays
        self.gains = np.ones(len(channels))
        if all(array.dtype.itemsize <= (4 if array.dtype.kind == "f" else 2) for array in arrays):
            self.precision = np.dtype(np.float32)

    def _where(self, stream: Stream, rows: Rows, start: int, stop: int) -> tuple[int, Any, Any]:
        number = next(n for n, own in enumerate(self.streams) if own.indices == stream.indices)
        array = self._arrays[number]
        lead = np.unravel_index(rows, [array.shape[axis] for axis in array.axes[:-1]])
        gains = self.gains[np.array(stream.indices)[rows % len(stream.indices)], None]
        return number, (*lead, slice(start, stop)), gains

    def _read(self, stream: Stream, rows: Rows, start: int, stop: int, dtype: Any) -> NDArray[Any]:
        number, where, gains = self._where(stream, rows, start, stop)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.multiply(self._arrays[number].view()[where], gains, dtype=dtype, order="C")  # type: ignore[no-any-return]

    def read(self, stream: Stream, rows: Rows, start: int, stop: int) -> NDArray[Any]:
        return self._read(stream, rows, start, stop, float)

    def read_to_clean(self, stream: Stream, rows: Rows, start: int, stop: int) -> NDArray[Any]:
        return self._read(stream, rows, start, stop, self.precision)

    def write(self, stream: Stream, block: Block, values: NDArray[Any]) -> None:
        number, where, gains = self._where(stream, *block)
        output = self._outputs[number].view("r+")
        if output.dtype.kind == "u" and self.changes.moves_levels:
            raise FormatError(
                "its samples have no sign, and so cannot hold a high-passed or re-referenced signal"
            )
        stored = output[where]
        given = np.multiply(stored, gains, dtype=values.dtype)
        divisors = np.where(gains, gains, 1)
        if output.dtype.kind == "f":
            is_changed = (values != given) & ~(np.isnan(values) & np.isnan(given))
            output[where] = np.where(is_changed, values / divisors, stored)
        else:
            limits = np.iinfo(output.dtype)
            change = (given - values) / divisors
            output[where], clipped = subtract_counts(stored, change, limits.min, limits.max)
            self.clipped += clipped
            if clipped and self._overflow:
                self._overflow.add(block.rows, block.start, values)


class PatchedRecording(ArrayRecording):
    """The samples lie in the file or in a companion, and are patched in a copy."""

    #: Whether `finish` writes the files that hold no samples, which are otherwise copied.
    writes_own_header = False

    def begin(self, folder: Path, name: str) -> None:
        files = self.path, *self.companions
        names = {file.name: companion_name(file, self.path, name) for file in files}
        for file in files:
            if file == self._arrays[0].place or not self.writes_own_header:
                shutil.copyfile(file, staged(folder / names[file.name]))
        (array,) = self._arrays
        assert isinstance(array.place, Path)
        self._outputs = [replace(array, place=staged(folder / names[array.place.name]))]


class UnpackedRecording(ArrayRecording):
    """The samples were unpacked into scratch files, and are packed again once they are clean."""

    def begin(self, folder: Path, name: str) -> None:
        self._target = staged(folder / name)
        self._outputs = []
        for array in self._arrays:
            # Written out in full first: a mapped file that meets a full disk kills the process.
            scratch = Scratch(beside_output=True)
            scratch.file.writelines(block.data for block in array.blocks())
            self._outputs.append(replace(array, place=scratch, offset=0))

    def finish(self) -> None:
        self._pack(self._outputs, self._target)
        self._outputs = []

    @abstractmethod
    def _pack(self, cleaned: list[ArrayFile], target: Path) -> None:
        """Write the input again, with these samples."""


def companion_name(file: Path, main: Path, name: str) -> str:
    """Return what a file of a recording is called when its `main` file is called `name`."""
    if file == main:
        return name
    return Path(name).stem + file.suffix if file.stem == main.stem else file.name


def base_name(stated: str) -> str:
    """Return the last part of a path that any system wrote."""
    return PureWindowsPath(stated).name


def beside(header: Path, name: str, fallback: str = "") -> Path:
    """Return a file that a header names. It is sought only in the header's own folder.

    A moved or renamed recording keeps the old names inside, so any folder in the name is dropped,
    and the ending `fallback` is tried as well.
    """
    if "\0" in name or len(base_name(name).encode()) > 255:
        raise FormatError(f"the header names {name[:300]!r}, which no file can be called")
    for path in (
        header.parent / base_name(name),
        *([header.with_suffix(fallback)] if fallback else []),
    ):
        if path.is_file() and path != header:
            return path
    raise FormatError(f"the header names {name[:300]!r}, which is missing from its own folder")


def whole_samples(path: Path, claimed: int, sample_bytes: int) -> tuple[int, list[str]]:
    """Return how many samples of a multiplexed file are whole, and a note if any were lost."""
    present, spare = divmod(path.stat().st_size, sample_bytes)
    if present == 0:
        raise FormatError(f"truncated: {path.name} holds no whole sample")
    if present < claimed or (spare and not claimed):
        return present, [f"{path.name} is cut short, so its {present} whole samples were cleaned"]
    return present, []


def copy_range(source: IO[bytes], start: int, stop: int) -> Iterator[bytes]:
    """Yield a part of a file in blocks."""
    for at in range(start, stop, BLOCK_BYTES):
        source.seek(at)
        yield source.read(min(BLOCK_BYTES, stop - at))
