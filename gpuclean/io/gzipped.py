"""Gzipped files, which are unpacked into a temporary folder and packed again when clean."""

import gzip
import shutil
import zlib
from pathlib import Path
from typing import Any

from gpuclean.io.formats import unpacked_name
from gpuclean.io.limits import check_unpacked
from gpuclean.io.opening import read_file
from gpuclean.io.recording import Block, FileRecording, FormatError, Rows, Stream
from gpuclean.io.scratch import ScratchFolder
from gpuclean.support.names import staged

#: What the unpacked recording says of itself, beside its channels, streams and unit.
_SHARED = (
    "named",
    "precision",
    "notes",
    "units",
    "labelled",
    "certain",
    "no_rate",
    "states_filters",
    "can_state_reference",
    "can_mark",
    "words",
)


def _unpack(path: Path, target: Path) -> bool:
    """Returns whether the file was whole."""
    size = path.stat().st_size
    with path.open("rb") as packed, gzip.GzipFile(fileobj=packed) as file, target.open("wb") as out:
        try:
            while block := file.read1(2**20):
                out.write(block)
                check_unpacked(out.tell(), size)
        except EOFError:
            return False
        except (gzip.BadGzipFile, zlib.error) as error:
            raise FormatError(f"damaged, or not gzip ({error})") from None
    return True


class GzippedRecording(FileRecording):
    """Passes everything on to the unpacked recording."""

    def __init__(self, path: Path, sfreq: float | None) -> None:
        self._folder = ScratchFolder()
        plain = self._folder.path / unpacked_name(path)
        whole = _unpack(path, plain)
        self._inner = inner = read_file(plain, sfreq)
        super().__init__(path, inner.channels, inner.streams, inner.unit)
        for name in _SHARED:
            setattr(self, name, getattr(inner, name))
        if not whole:
            self.notes.append("the archive is cut short, and was read as far as it goes")

    def in_si_units(self, index: int, values: Any) -> Any:
        self._inner.channels = self.channels
        return self._inner.in_si_units(index, values)

    def microvolts(self, index: int) -> float | None:
        return self._inner.microvolts(index)

    def reset(self, compiled: bool, max_memory: int | None = None) -> None:
        self._inner.reset(compiled, max_memory)

    def check(self, picked: Any) -> None:
        self._inner.check(picked)

    def read(self, stream: Stream, rows: Rows, start: int, stop: int) -> Any:
        return self._inner.read(stream, rows, start, stop)

    def read_to_clean(self, stream: Stream, rows: Rows, start: int, stop: int) -> Any:
        return self._inner.read_to_clean(stream, rows, start, stop)

    def begin(self, folder: Path, name: str) -> None:
        self._plain = staged(folder / "unpacked")
        self._target = staged(folder / name)
        self._inner.changes = self.changes
        self._inner.begin(folder, "unpacked")

    def write(self, stream: Stream, block: Block, values: Any) -> None:
        self._inner.write(stream, block, values)

    def finish(self) -> None:
        self._inner.changes = self.changes
        self._inner.bad_spans = self.bad_spans
        self._inner.finish()
        self.clipped = self._inner.clipped  # The notes are shared.
        # With no date, the same input gives the same bytes. Higher levels gain little on EEG.
        with (
            self._plain.open("rb") as plain,
            self._target.open("wb") as target,
            gzip.GzipFile("", "wb", 3, target, mtime=0) as packed,
        ):
            shutil.copyfileobj(plain, packed, 2**20)
        self._plain.unlink()


open_file = GzippedRecording
