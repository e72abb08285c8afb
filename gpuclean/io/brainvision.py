"""BrainVision. MNE reads the header and markers, and the samples are patched in a copy.

Exporting would rewrite the header, the markers and the sample format.
"""

import re
from pathlib import Path
from typing import Any, Literal

import mne
import numpy as np
from numpy.typing import NDArray

from gpuclean.io.binary import MappedRecording, beside, check_size
from gpuclean.io.mne_files import MICROVOLTS_PER_VOLT, reading, stream_of
from gpuclean.io.mne_info import channels_of
from gpuclean.io.recording import FormatError, Recording

_TYPES = {"INT_16": "<i2", "INT_32": "<i4", "IEEE_FLOAT_32": "<f4"}


def _settings(path: Path) -> dict[str, str]:
    content = path.read_bytes()
    try:
        text = content.decode("utf-8")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    pairs = re.findall(r"^(\w+) *=(.*)$", text, flags=re.MULTILINE)
    return {key.lower(): value.strip().replace("$b", path.stem) for key, value in reversed(pairs)}


def open_file(path: Path, sfreq: float | None) -> Recording:
    """Open a recording by its ``.vhdr`` file."""
    settings = _settings(path)
    if "datafile" not in settings:
        raise FormatError("not a BrainVision header: it names no DataFile")
    if (
        settings.get("dataformat", "BINARY").upper() != "BINARY"
        or settings.get("usebigendianorder") == "YES"
    ):
        raise FormatError(
            "only little-endian binary BrainVision data is supported; export it as that"
        )
    files = [beside(path, settings[key]) for key in ("markerfile", "datafile") if settings.get(key)]
    with reading():
        raw = mne.io.read_raw_brainvision(path)
    dtype, count = np.dtype(_TYPES[settings["binaryformat"]]), len(raw.ch_names)
    samples = -(-files[-1].stat().st_size // (count * dtype.itemsize))
    if settings.get("datapoints", "").isdigit():
        samples = max(samples, int(settings["datapoints"]))
    check_size(files[-1], max(1, samples) * count * dtype.itemsize)
    order: Literal["C", "F"] = "C" if settings["dataorientation"] == "VECTORIZED" else "F"

    def mapper(file: Path, mode: Literal["r", "r+"]) -> NDArray[Any]:
        return np.memmap(file, dtype, mode, shape=(count, samples), order=order)

    gains = np.array([channel["cal"] * channel["range"] for channel in raw.info["chs"]])
    channels = channels_of(raw.info)
    return MappedRecording(
        [path, *files], channels, stream_of(raw), "µV", mapper, gains * MICROVOLTS_PER_VOLT
    )
