"""One module for each file format, all giving the same kind of `Recording`."""

import importlib
from pathlib import Path
from typing import cast

from gpuclean.io.recording import FormatError, Recording

#: The module that reads each ending. Those of "mne_files" come out as FIF.
_READERS = {
    **dict.fromkeys((".edf", ".bdf"), "edf"),
    **dict.fromkeys((".csv", ".tsv", ".txt"), "text"),
    **dict.fromkeys((".fif", ".fif.gz", ".gdf", ".cnt", ".mff", ".raw", ".nxe"), "mne_files"),
    **dict.fromkeys((".cdt", ".nedf", ".lay", ".eeg"), "mne_files"),
    ".vhdr": "brainvision",
    ".set": "eeglab",
    ".npy": "npy",
}


def ending(path: Path) -> str:
    """Return the lower-case ending that names the format."""
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def is_readable(path: Path) -> bool:
    """Return whether the path has the ending of a format that we read."""
    return ending(path) in _READERS


def output_name(path: Path) -> str:
    """Return the name of the cleaned file: the same, unless it has to become FIF."""
    if _READERS.get(ending(path)) == "mne_files" and not ending(path).startswith(".fif"):
        return f"{path.stem}_raw.fif"
    return path.name


def open_recording(path: Path, sfreq: float | None = None) -> Recording:
    """Open a recording. `sfreq`, in hertz, is for files that do not state their rate."""
    if not is_readable(path):
        raise FormatError(f"unknown format {path.suffix!r}; known are {' '.join(sorted(_READERS))}")
    if path.stat().st_size == 0 and not path.is_dir():
        raise FormatError("the file is empty")
    module = importlib.import_module(f"gpuclean.io.{_READERS[ending(path)]}")
    return cast(Recording, module.open_file(path, sfreq))
