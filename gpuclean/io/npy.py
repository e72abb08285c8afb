"""NumPy's ``.npy``, shaped ``(..., channels, samples)``. Every row is cleaned alone."""

from pathlib import Path

import numpy as np

from gpuclean.backends import inputs
from gpuclean.io.binary import MappedRecording
from gpuclean.io.recording import FormatError, Recording, Stream
from gpuclean.montage.channels import Channel


def open_file(path: Path, sfreq: float | None) -> Recording:
    """Open an array of real numbers. Pickled objects are never loaded."""
    try:
        array = np.lib.format.open_memmap(path, "r")
    except Exception as error:  # NumPy's header parser raises several kinds.
        if "object" in str(error).lower():
            raise FormatError(
                "the file holds pickled Python objects, which are not loaded"
            ) from None
        raise FormatError(f"truncated, or not a .npy file ({error})") from None
    if array.dtype.kind not in "fiu" or array.ndim == 0 or array.size == 0:
        raise FormatError(f"the file holds {array.dtype} of shape {array.shape}, not real samples")
    if sfreq is None:
        raise FormatError("a .npy file does not state its sampling rate; give it with --sfreq")
    items, count, samples = inputs.batch_shape(array)
    if inputs.looks_transposed(count, samples, sfreq):
        raise FormatError(
            f"shape {array.shape} looks like (samples, channels); "
            "transpose it to (channels, samples)"
        )
    recording = MappedRecording(
        [path],
        [Channel(f"row {index}") for index in range(count)],
        Stream(list(range(count)), sfreq, samples, [(0, samples)], items),
        "",
        lambda file, mode: np.atleast_2d(np.lib.format.open_memmap(file, mode)),
    )
    recording.named = False
    return recording
