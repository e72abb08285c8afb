"""NumPy's ``.npy``, shaped ``(..., channels, samples)``. Every row is cleaned alone."""

from pathlib import Path
from typing import IO, Any

import numpy as np

from gpuclean.backends import inputs
from gpuclean.io.binary import ArrayFile, PatchedRecording
from gpuclean.io.errors import blaming_the_file
from gpuclean.io.recording import FileRecording, FormatError, Stream
from gpuclean.montage.channels import Channel


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Return an array's shape, whether it is in Fortran order, and its type."""
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    formats = np.lib.format
    read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    return read(file)  # type: ignore[no-any-return, no-untyped-call, unused-ignore]


def open_file(path: Path, sfreq: float | None) -> FileRecording:
    """Open an array of real numbers. Pickled objects are never loaded."""
    with blaming_the_file("truncated, or not a .npy file"):
        with path.open("rb") as file:
            _, _, dtype = read_header(file)
        if dtype.hasobject:
            raise FormatError("the file holds pickled Python objects, which are not loaded")
        array = np.lib.format.open_memmap(path, "r")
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
    shape = (1, 1, *array.shape)
    axes = tuple(range(array.ndim + 2))
    if not array.flags.c_contiguous:
        shape = shape[::-1]
        axes = axes[::-1]
    recording = PatchedRecording(
        path,
        [Channel(f"row {index}") for index in range(count)],
        [Stream.unbroken(count, sfreq, samples, items)],
        [ArrayFile(path, array.dtype, shape, axes, array.offset)],
    )
    recording.named = recording.labelled = False
    return recording
