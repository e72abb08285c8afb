"""The registry of file formats."""

import contextlib
import re
from pathlib import Path
from typing import NamedTuple

from gpuclean.support.names import with_ending


class Format(NamedTuple):
    """How to open one kind of file.

    Attributes
    ----------
    module : str
        Under `gpuclean.io`. Its ``open_file(path, sfreq)`` returns a `FileRecording`.
    becomes_fif : bool
        Whether it cannot be written back as itself.
    fragile : bool
        Whether its reader is compiled code that a damaged file can crash.
    packable : bool
        Whether it is one file, which may also come gzipped.
    """

    module: str
    becomes_fif: bool = False
    fragile: bool = False
    packable: bool = False


#: Ends the name of the table beside an output that cannot hold its own marks.
MARKS_TABLE = ".marks.csv"

_THROUGH_MNE = Format("mne_files", becomes_fif=True)
FORMATS = {
    **dict.fromkeys((".edf", ".bdf", ".rec"), Format("edf.recording", packable=True)),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".easy"), Format("text.table", packable=True)),
    **dict.fromkeys((".fif", ".fif.gz"), Format("mne_files")),
    **dict.fromkeys(
        (".gdf", ".mff", ".raw", ".nxe", ".cdt", ".nedf", ".lay", ".eeg"), _THROUGH_MNE
    ),
    **dict.fromkeys((".vhdr", ".ahdr"), Format("brainvision.recording")),
    ".cnt": _THROUGH_MNE._replace(fragile=True),
    ".set": Format("matlab.eeglab", fragile=True),
    ".mat": Format("matlab.opening", fragile=True),
    ".xdf": Format("xdf.recording", packable=True),
    ".npy": Format("npy"),
    ".npz": Format("npz"),
}
FORMATS |= {f"{end}.gz": Format("gzipped") for end, kind in FORMATS.items() if kind.packable}
FORMATS[".xdfz"] = FORMATS[".xdf.gz"]


def ending(path: Path) -> str:
    """Return the lower-case ending that names the format, such as ".edf" or ".edf.gz"."""
    found = re.search(r"\.[^.]+(\.gz)?$", path.name.lower())
    return found[0] if found else ""


def unpacked_name(path: Path) -> str:
    """Return the name that a gzipped file has once it is unpacked."""
    return path.name[:-1] if ending(path) == ".xdfz" else path.stem


def format_of(path: Path) -> Format | None:
    """Return the format that a path's ending names. EDF is also known by its header alone."""
    if ending(path) in FORMATS:
        return FORMATS[ending(path)]
    head = b""
    with contextlib.suppress(OSError):
        if path.is_file():  # Opening a pipe would wait for ever.
            with path.open("rb") as file:
                head = file.read(256)
    is_edf = re.match(rb"(0 {7}|\xffBIOSEMI).{160}\d\d\.\d\d\.\d{4}\.\d\d\.\d\d", head, re.DOTALL)
    return FORMATS[".edf"] if is_edf else None


def output_name(path: Path) -> str:
    """Return the name of the cleaned file: the same, unless it has to become FIF."""
    kind = FORMATS.get(ending(path))
    return with_ending(path.stem, "_raw.fif") if kind and kind.becomes_fif else path.name
