"""FIF, and other formats that MNE reads, which come out as FIF."""

import contextlib
import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np
from numpy.typing import NDArray

from gpuclean.io import fif, limits, mne_objects, neuroscan
from gpuclean.io.binary import BLOCK_BYTES, ArrayFile
from gpuclean.io.errors import blaming_the_file
from gpuclean.io.formats import ending, output_name
from gpuclean.io.mne_info import (
    baseline_of,
    baseline_shift,
    channels_of,
    is_epochs,
    state_changes,
    stream_of,
)
from gpuclean.io.quiet_mne import quiet_mne
from gpuclean.io.recording import Block, FileRecording, FormatError, Rows, Stream
from gpuclean.io.scratch import Scratch

_MICROVOLTS_PER_VOLT = 1e6
#: Where MNE's own choice by ending is missing or is not ours.
_READERS = {".raw": "read_raw_egi", ".mff": "read_raw_egi", ".eeg": "read_raw_nihon"}


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """Run MNE quietly, and turn whatever it raises on a bad file into a `FormatError`."""
    with blaming_the_file("truncated or foreign: MNE cannot read it"), quiet_mne():
        yield


class MneRecording(FileRecording):
    """Continuous data waits in a scratch file until MNE saves it. Epochs are held in memory."""

    can_state_reference = True

    def __init__(self, path: Path, data: Any) -> None:
        limits.check_rate(data.info["sfreq"])
        with reading():
            super().__init__(path, channels_of(data.info), [stream_of(data)], "µV")
        self.data = data
        files = [Path(file) for file in getattr(data, "filenames", ()) if file]
        inside = (path.resolve(), *path.resolve().rglob("*")) if path.is_dir() else [path.resolve()]
        self.companions = [file for file in files if file.resolve() not in inside]
        self.baseline = baseline_of(data) if is_epochs(data) else None
        self.can_mark = not is_epochs(data)
        self.becomes_fif = output_name(path) != path.name

    def is_voltage(self, index: int) -> bool:
        return bool(self.data.info["chs"][index]["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V) and (
            not self.channels[index].is_trigger
        )

    def in_si_units(self, index: int, values: NDArray[Any]) -> NDArray[Any]:
        values = values / _MICROVOLTS_PER_VOLT
        return np.asarray(values.round(9) if self.channels[index].is_trigger else values)

    def read(self, stream: Stream, rows: Rows, start: int, stop: int) -> NDArray[Any]:
        if is_epochs(self.data):
            values = self.data.get_data(copy=False).reshape(-1, stream.samples)[rows, start:stop]
        else:
            with reading():
                values = self.data.get_data(rows, start, stop)
        return np.asarray(values * _MICROVOLTS_PER_VOLT)

    def begin(self, folder: Path, name: str) -> None:
        self._target = folder / name
        data = self.data
        if is_epochs(data):
            self._epochs = data.get_data(copy=True)
            return
        # Written out in full first: a mapped file that meets a full disk kills the process.
        scratch = Scratch(beside_output=True)
        shape = (int(data.n_times), len(self.channels))
        step = max(1, BLOCK_BYTES // shape[1])
        for start in range(0, shape[0], step):
            with reading():
                block = data.get_data(start=start, stop=min(start + step, shape[0]))
            scratch.file.write(block.tobytes(order="F"))
        self._samples = ArrayFile(scratch, np.dtype(float), shape)

    def write(self, stream: Stream, block: Block, values: NDArray[Any]) -> None:
        output = self._epochs if is_epochs(self.data) else self._samples.view("r+")
        where: Any = (
            *np.unravel_index(block.rows, output.shape[:-1]),
            slice(block.start, block.stop),
        )
        given = output[where]
        is_unchanged = values == given * _MICROVOLTS_PER_VOLT
        output[where] = np.where(is_unchanged, given, values / _MICROVOLTS_PER_VOLT)

    def _cleaned(self) -> tuple[Any, bool]:
        """Return the result, and whether single precision holds the input's samples exactly."""
        data = self.data
        if not is_epochs(data):
            raw = mne_objects.raw_like(data, self._samples.view("r+"), data.info)
            return raw, data.orig_format in ("short", "single")
        given = data.get_data(copy=False)
        self._epochs += baseline_shift(data, given - self._epochs)
        counts = given / [[each["cal"] * each.get("scale", 1)] for each in data.info["chs"]]
        single = np.allclose(counts, counts.astype(np.float32), rtol=1e-12, atol=0, equal_nan=True)
        everything = np.arange(len(self.channels))
        return data.copy().apply_function(
            lambda _: self._epochs, everything, channel_wise=False
        ), single

    def finish(self) -> None:
        with quiet_mne():
            cleaned, is_single = self._cleaned()
            state_changes(cleaned.info, self.changes)
            mne_objects.add_bad_spans(cleaned, self.bad_spans)
            save_fif(cleaned, self._target, is_single)


def save_fif(data: Any, target: Path, is_single: bool) -> None:
    """Save a Raw or Epochs under its final name, by which MNE links the parts of a large file."""
    lower_case = target.with_suffix(target.suffix.lower())
    data.save(lower_case, fmt="single" if is_single else "double")
    lower_case.rename(target)


def continues(path: Path, first: Path) -> bool:
    """Return whether `path` is a later part of the FIF file `first`, which MNE split for size."""
    try:
        return path.resolve() in [part.resolve() for part in open_file(first, None).companions]
    except FormatError:
        return False


def _whole_part(raw: Any) -> Any:
    """Return a recording up to the last sample that can be read."""
    readable = 0
    lost = int(raw.n_times) + 1
    while lost - readable > 1:
        middle = (readable + lost) // 2
        try:
            raw.get_data([0], middle - 1, middle)
            readable = middle
        except Exception:  # What a cut buffer raises depends on where it is cut.
            lost = middle
    if not readable:
        raise FormatError("truncated: the file ends before its first whole buffer")
    return raw.crop(tmax=raw.times[readable - 1])


def open_file(path: Path, sfreq: float | None) -> FileRecording:
    """Open continuous or epoched data, which states its own rate."""
    with reading():
        if not ending(path).startswith(".fif"):
            with contextlib.suppress(ImportError):  # MNE before 1.13 uses it without importing it.
                importlib.import_module("defusedxml.ElementTree")
            read = getattr(mne.io, _READERS.get(ending(path), "read_raw"))
            if ending(path) == ".cnt" and neuroscan.is_neuroscan(path):
                return MneRecording(path, neuroscan.read(path))
            # MNE fails on a part of an NEDF file that starts within one of its packets.
            return MneRecording(path, read(path, preload=ending(path) == ".nedf"))
        if "epochs" in str(mne.what(path)):
            return MneRecording(path, mne.read_epochs(path, proj=False))
        raw = mne.io.read_raw_fif(path, allow_maxshield="yes", on_split_missing="ignore")
        if following := fif.next_part(Path(raw.filenames[-1])):
            raise FormatError(f"it was split for size, and its part {following} is missing")
        # MNE reads a FIF file that was cut short as a shorter recording, with only a warning.
        if fif.is_whole(Path(raw.filenames[-1])):
            return MneRecording(path, raw)
        recording = MneRecording(path, _whole_part(raw))
    recording.notes.append(
        f"the file is cut short, so its {raw.n_times} whole samples were cleaned"
    )
    return recording
