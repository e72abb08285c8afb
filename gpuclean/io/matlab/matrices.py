"""A plain MATLAB file, with the samples in one matrix."""

from pathlib import Path

from gpuclean.io import matrices
from gpuclean.io.binary import ArrayFile, UnpackedRecording
from gpuclean.io.matlab import MatFile, open_mat
from gpuclean.io.recording import FileRecording


class MatRecording(UnpackedRecording):
    """The samples are the `variable` of `mat`."""

    mat: MatFile
    variable: str

    def _pack(self, cleaned: list[ArrayFile], target: Path) -> None:
        self.mat.write(target, {self.variable: cleaned[0]})


def open_file(path: Path, sfreq: float | None) -> FileRecording:
    """Open a file that holds one matrix of samples, and perhaps its rate and labels."""
    mat = open_mat(path)
    name = matrices.choose(mat.shapes)
    recording = MatRecording(path, *matrices.describe(mat.extract(name), mat.small(), sfreq))
    recording.mat, recording.variable = mat, name
    return matrices.settle(recording, name)
