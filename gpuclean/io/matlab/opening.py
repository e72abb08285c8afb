"""Opens a ``.mat`` file by what it holds: EEGLAB's structure, FieldTrip's, or plain arrays."""

from pathlib import Path

from gpuclean.io import matrices
from gpuclean.io.matlab import eeglab, fieldtrip, open_mat
from gpuclean.io.matlab.matrices import MatRecording
from gpuclean.io.recording import FileRecording


def open_file(path: Path, sfreq: float | None) -> FileRecording:
    """Open a file."""
    mat = open_mat(path)
    if len(eeglab.structures(mat)) == 1:
        return eeglab.open_data_set(path, mat)
    fieldtrip.refuse_others(mat)
    if fieldtrip.structures(mat):
        return fieldtrip.open_trials(path, mat, sfreq)
    name = matrices.choose(mat.shapes)
    recording = MatRecording(path, *matrices.describe(name, mat.extract(name), mat.small(), sfreq))
    recording.mat = mat
    recording.variable = name
    return matrices.settle(recording, name)
