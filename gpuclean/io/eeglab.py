"""EEGLAB. MNE reads the channels and events, and only the samples are replaced.

Exporting would drop the history, ICA weights and extra event fields.
"""

import math
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from gpuclean.io.binary import ArrayFile, PatchedRecording, beside, whole_samples
from gpuclean.io.matlab import MatFile, open_mat
from gpuclean.io.matlab.matrices import MatRecording
from gpuclean.io.mne_files import reading
from gpuclean.io.mne_info import channels_of, stream_of
from gpuclean.io.recording import FileRecording, FormatError, NotARecordingError

_BY_ITEM = (0, 2, 1)  # In C order, EEGLAB's array is (epochs, samples, channels).


class _PairRecording(PatchedRecording):
    mat: MatFile

    def _copy(self, file: Path, target: Path, names: dict[str, str]) -> None:
        old = self.companions[0].name
        if file != self.path or names[old] == old:
            return super()._copy(file, target, names)
        mentions = [key for key, value in self.mat.small().items() if list(value) == [old]]
        return self.mat.write(target, dict.fromkeys(mentions, names[old]))


def open_file(path: Path, sfreq: float | None) -> FileRecording:
    """Open continuous or epoched data by its ``.set`` file."""
    try:
        mat = open_mat(path)
    except NotARecordingError as error:
        raise FormatError(str(error)) from None
    small = mat.small()
    prefix = "EEG." if "EEG.srate" in small else ""
    variable, epoched = f"{prefix}data", np.ravel(small.get(f"{prefix}trials", 1))[0] > 1
    if variable not in mat.shapes and variable not in small:
        raise FormatError("not an EEGLAB data set: it has no field 'data'")
    with reading():
        data = mne.read_epochs_eeglab(path) if epoched else mne.io.read_raw_eeglab(path)
    channels, stream = channels_of(data.info), stream_of(data)
    shape = stream.items, stream.samples, len(channels)
    if variable in mat.shapes:
        if math.prod(mat.shapes[variable]) != math.prod(shape):
            raise FormatError(f"its data has shape {mat.shapes[variable]}, and not {shape[::-1]}")
        array = replace(mat.extract(variable), shape=shape, axes=_BY_ITEM)
        embedded = MatRecording(path, channels, [stream], [array], "µV")
        embedded.mat, embedded.variable = mat, variable
        return embedded

    file = beside(path, small[variable][0], ".fdt")
    if file.suffix.lower() != ".fdt":
        raise FormatError(f"the samples are in {file.name}, and only .fdt files are supported")
    present, notes = whole_samples(file, stream.items * stream.samples, 4 * len(channels))
    if notes:
        stretches = [(a, min(b, present)) for a, b in stream.stretches if a < present]
        stream, shape = (
            replace(stream, samples=present, stretches=stretches),
            (1, present, shape[2]),
        )
    array = ArrayFile(file, np.dtype("<f4"), shape, _BY_ITEM)
    pair = _PairRecording(path, channels, [stream], [array], "µV")
    pair.companions, pair.notes, pair.mat = [file], notes, mat
    return pair
