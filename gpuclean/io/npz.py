"""NumPy's ``.npz``. One array is replaced, and the others are copied as they are."""

import copy
import math
import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from gpuclean.io import matrices
from gpuclean.io.binary import BLOCK_BYTES, ArrayFile, UnpackedRecording, copy_range
from gpuclean.io.errors import blaming_the_file
from gpuclean.io.limits import check_unpacked
from gpuclean.io.npy import read_header
from gpuclean.io.recording import FileRecording, FormatError
from gpuclean.io.scratch import Scratch


class _NpzRecording(UnpackedRecording):
    member: str

    def _pack(self, cleaned: list[ArrayFile], target: Path) -> None:
        with zipfile.ZipFile(self.path) as source, zipfile.ZipFile(target, "w") as archive:
            archive.comment = source.comment
            for entry in source.infolist():
                with (
                    source.open(entry) as old,
                    archive.open(copy.copy(entry), "w", force_zip64=True) as new,
                ):
                    if entry.filename != self.member:
                        shutil.copyfileobj(old, new, BLOCK_BYTES)
                        continue
                    new.writelines(copy_range(old, 0, self._arrays[0].offset))
                    new.writelines(block.tobytes() for block in cleaned[0].blocks())


def _open(path: Path, archive: zipfile.ZipFile, sfreq: float | None) -> FileRecording:
    shapes = dict[str, Any]()
    small = dict[str, Any]()
    check_unpacked(sum(entry.file_size for entry in archive.infolist()), path.stat().st_size)
    for entry in archive.infolist():
        if entry.filename.endswith(".npy"):
            with archive.open(entry) as file:
                shape, _, dtype = read_header(file)
                name = entry.filename.removesuffix(".npy")
                if dtype.hasobject:  # Pickles are copied, and never loaded.
                    continue
                if math.prod(shape) * dtype.itemsize > entry.file_size - file.tell():
                    raise FormatError(f"truncated: {name!r} holds less than its shape {shape}")
                shapes |= {name: shape} if dtype.kind in "fiu" else {}
                if entry.file_size <= matrices.SMALL and math.prod(shape) <= matrices.SMALL:
                    file.seek(0)
                    small[name] = np.lib.format.read_array(file, allow_pickle=False)
    name = matrices.choose(shapes)
    scratch = Scratch()
    with archive.open(f"{name}.npy") as file:
        shutil.copyfileobj(file, scratch.file, BLOCK_BYTES)
    scratch.file.seek(0)
    shape, fortran, dtype = read_header(scratch.file)
    array = ArrayFile(scratch, dtype, shape[::-1] if fortran else shape, offset=scratch.file.tell())
    recording = _NpzRecording(path, *matrices.describe(name, array, small, sfreq))
    recording.member = f"{name}.npy"
    return matrices.settle(recording, name)


def open_file(path: Path, sfreq: float | None) -> FileRecording:
    """Open an archive that holds one array of samples, and perhaps its rate and labels."""
    with blaming_the_file("truncated, or not a .npz file"), zipfile.ZipFile(path) as archive:
        return _open(path, archive, sfreq)
