"""A MATLAB file whose samples are one matrix."""

from pathlib import Path

from gpuclean.io.binary import ArrayFile, UnpackedRecording
from gpuclean.io.matlab import MatFile


class MatRecording(UnpackedRecording):
    """The samples are the `variable` of `mat`."""

    mat: MatFile
    variable: str

    def _pack(self, cleaned: list[ArrayFile], target: Path) -> None:
        self.mat.write(target, {self.variable: cleaned[0]})
