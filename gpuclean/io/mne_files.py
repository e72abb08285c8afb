"""FIF, and other formats that MNE reads, which come out as FIF."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np
from numpy.typing import NDArray

from gpuclean.io import output_name
from gpuclean.io.mne_info import channels_of, stretches_of
from gpuclean.io.recording import FormatError, Recording, Stream

MICROVOLTS_PER_VOLT = 1e6
_BLOCK_VALUES = 2**22


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """Run MNE quietly, and turn whatever it raises on a bad file into a `FormatError`."""
    try:
        with mne.use_log_level("error"):
            yield
    except (FormatError, MemoryError):
        raise
    except Exception as error:
        raise FormatError(f"truncated or foreign: MNE cannot read it ({error})") from None


def stream_of(data: Any) -> Stream:
    """Return the one stream of a Raw or Epochs."""
    indices, rate = list(range(len(data.ch_names))), float(data.info["sfreq"])
    if isinstance(data, mne.BaseEpochs):
        return Stream(indices, rate, len(data.times), [(0, len(data.times))], len(data))
    return Stream(indices, rate, int(data.n_times), stretches_of(data))


class MneRecording(Recording):
    """Continuous data waits in a scratch file until MNE saves it. Epochs are held in memory."""

    def __init__(self, path: Path, data: Any) -> None:
        super().__init__(path, channels_of(data.info), [stream_of(data)], "µV")
        self._data, self._epoched = data, isinstance(data, mne.BaseEpochs)
        files = getattr(data, "filenames", ())
        self.companions = [Path(f) for f in files if f and Path(f).resolve() != path.resolve()]
        if output_name(path) != path.name:
            self.notes.append(f"written as FIF, since MNE cannot write {path.suffix} files")

    def read(self, stream: Stream, rows: NDArray[np.intp], start: int, stop: int) -> NDArray[Any]:
        if self._epoched:
            values = self._data.get_data(copy=False).reshape(-1, stream.samples)[rows, start:stop]
        else:
            with reading():
                values = self._data.get_data(rows, start, stop)
        return np.asarray(values * MICROVOLTS_PER_VOLT)

    def begin(self, folder: Path) -> None:
        self._folder, self._output = folder, self._data.copy()
        if self._epoched:
            return
        shape = len(self.channels), self.streams[0].samples
        # Written out in full first: a mapped file that meets a full disk kills the process.
        with (folder / "scratch").open("wb") as scratch:
            for start in range(0, shape[1], step := max(1, _BLOCK_VALUES // shape[0])):
                with reading():
                    block = self._data.get_data(start=start, stop=min(start + step, shape[1]))
                scratch.write(block.tobytes(order="F"))
        mapped = np.memmap(folder / "scratch", float, "r+", shape=shape, order="F")
        self._output._data, self._output.preload = np.asarray(mapped), True

    def subtract(
        self, stream: Stream, rows: NDArray[np.intp], start: int, artifact: NDArray[Any]
    ) -> None:
        place = (
            *np.unravel_index(rows, self._output._data.shape[:-1]),
            slice(start, start + artifact.shape[1]),
        )
        self._output._data[place] -= artifact / MICROVOLTS_PER_VOLT

    def finish(self) -> None:
        # Single precision holds 16-bit and float32 samples exactly, and no others.
        if self._epoched:
            counts = self._data.get_data(copy=False) / [
                [c["cal"] * c.get("scale", 1)] for c in self._data.info["chs"]
            ]
            single = np.allclose(
                counts, counts.astype(np.float32), rtol=1e-12, atol=0, equal_nan=True
            )
        else:
            single = self._data.orig_format in ("short", "single")
        # MNE links the parts of a large file by name, so it writes under the final one.
        target = self._folder / output_name(self.path)
        with mne.use_log_level("error"):
            self._output.save(
                lower := target.with_suffix(target.suffix.lower()),
                fmt="single" if single else "double",
            )
        lower.rename(target)
        del self._output
        (self._folder / "scratch").unlink(missing_ok=True)


def continues(path: Path, first: Path) -> bool:
    """Return whether `path` is a later part of the FIF file `first`, which MNE split for size."""
    try:
        return path.resolve() in [part.resolve() for part in open_file(first, None).companions]
    except FormatError:
        return False


def open_file(path: Path, sfreq: float | None) -> Recording:
    """Open continuous or epoched data, which states its own rate."""
    with reading():
        if ".fif" not in path.name.lower():
            return MneRecording(path, mne.io.read_raw(path))
        if "epochs" in str(mne.what(path)):
            return MneRecording(path, mne.read_epochs(path, proj=False))
    # MNE reads a FIF file that was cut short as a shorter recording, with only a warning.
    with reading(), mne.use_log_level("warning"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        raw = mne.io.read_raw_fif(path, allow_maxshield="yes")
    if any("Invalid tag" in str(warning.message) for warning in caught):
        raise FormatError("truncated: the file ends in the middle of its data")
    return MneRecording(path, raw)
