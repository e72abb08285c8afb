"""Neuroscan's ``.cnt``. Its header does not give the samples' width, and often miscounts them."""

import struct
from pathlib import Path
from typing import Any

import mne
import numpy as np

from gpuclean.io.recording import FormatError

_HEADER_BYTES = 900
_CHANNEL_BYTES = 75
_LARGEST_ADDRESSED = 2 * 10**9  # Bytes. Beyond it the header's place of the events overflows.
_PROBED_SAMPLES = 4096


def is_neuroscan(path: Path) -> bool:
    """Return whether it is no file of ANT's, which has the same ending."""
    with path.open("rb") as file:
        return file.read(4) not in (b"RIFF", b"RF64")


def _layout(path: Path) -> tuple[int, bool]:
    """Return the bytes in a sample, or 0 if the data do not tell, and whether to recount them."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0")
        (channels,) = struct.unpack_from("<H", header, 370)
        (stated,) = struct.unpack_from("<i", header, 864)
        (events,) = struct.unpack_from("<i", header, 886)
        (block,) = struct.unpack_from("<i", header, 894)
        first = _HEADER_BYTES + _CHANNEL_BYTES * channels
        size = path.stat().st_size
        if not channels or size < first + 16 * channels:
            raise FormatError("truncated, or not a Neuroscan file: it holds no samples")
        rows = (events - first if first < events <= size else size - first) // (2 * channels)
        file.seek(first + rows // 8 * 4 * channels)
        words = np.frombuffer(file.read(min(rows // 2, _PROBED_SAMPLES) * 2 * channels), "<i2")
    # Read as 16 bits, 32-bit samples take two rows each, so a row is most like the next but one.
    values = words[: len(words) // channels * channels].reshape(-1, channels).astype(float)
    near = abs(values[1:] - values[:-1]).sum()
    far = abs(values[2:] - values[:-2]).sum()
    width = 4 if near > 1.2 * far else 2
    if block > 1 or not near:
        width = 0
    return width, size < _LARGEST_ADDRESSED and stated * width != 2 * rows


def read(path: Path) -> Any:
    """Return the recording as MNE's Raw."""
    width, recount = _layout(path)
    options: dict[str, Any] = {"data_format": {0: "auto", 2: "int16", 4: "int32"}[width]}
    if width:
        options["recompute_n_samples"] = recount
    try:
        return mne.io.read_raw_cnt(path, **options)
    except RuntimeError:
        raise FormatError(
            "neither its sample count nor its samples show whether they are 16-bit or 32-bit; "
            "export it as EDF"
        ) from None
