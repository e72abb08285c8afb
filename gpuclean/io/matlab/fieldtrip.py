"""FieldTrip's raw data: a cell for each trial. They are cleaned as stretches of one stream."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuclean.io import matrices, timeline
from gpuclean.io.binary import ArrayFile, UnpackedRecording
from gpuclean.io.matlab import MatFile
from gpuclean.io.recording import FileRecording, FormatError, NotARecordingError, Stream
from gpuclean.io.scratch import Scratch

_FIRST = "trial{1}"


class _TrialsRecording(UnpackedRecording):
    mat: MatFile
    #: Each cell's name, and its first sample and one past its last.
    cells: dict[str, tuple[int, int]]

    def _pack(self, cleaned: list[ArrayFile], target: Path) -> None:
        (whole,) = cleaned
        count = whole.shape[1]
        size = whole.shape[1] * whole.dtype.itemsize
        parts = {
            name: replace(whole, shape=(stop - start, count), offset=start * size)
            for name, (start, stop) in self.cells.items()
        }
        self.mat.write(target, parts)


def structures(mat: MatFile) -> list[str]:
    """Return what comes before the fields' names, for each structure of trials in the file."""
    starts = (name.removesuffix(_FIRST) for name in mat.shapes if name.endswith(_FIRST))
    return [start for start in starts if f"{start}label" in mat.small()]


def refuse_others(mat: MatFile) -> None:
    """Raise an error for FieldTrip's structures that hold no samples of electrodes."""
    for name, value in mat.small().items():
        if name.count(".") <= 1 and matrices.leaf(name) == "dimord" and "freq" in str(value):
            raise NotARecordingError("it holds FieldTrip spectra, and no samples in time")
        if name.count(".") <= 1 and matrices.leaf(name) == "topolabel":
            raise NotARecordingError("it holds FieldTrip components, and no electrodes' samples")


def open_trials(path: Path, mat: MatFile, sfreq: float | None) -> FileRecording:
    """Open the file's one structure of trials."""
    start, *others = structures(mat)
    if others:
        raise NotARecordingError(
            f"it holds several FieldTrip structures ({start[:-1]}, {others[0][:-1]}); keep one"
        )
    names = [name for name in mat.shapes if name.startswith(f"{start}trial{{")]
    shapes = [mat.shapes[name] for name in names]
    small = mat.small()
    if len({(len(shape), shape[0]) for shape in shapes}) > 1 or len(shapes[0]) != 2:
        raise FormatError(
            "its FieldTrip trials are not all (channels, samples), of the same channels"
        )
    joined = Scratch()
    count = shapes[0][0]
    dtypes = set()
    for array in map(mat.extract, names):
        dtypes.add(array.dtype)
        joined.file.writelines(block.data for block in array.blocks())
    if len(dtypes) > 1:
        raise FormatError("its FieldTrip trials are of several numeric types")
    edges = [0, *itertools.accumulate(shape[1] for shape in shapes)]
    rate = matrices.rate_for(names[0], small, sfreq)
    stream = Stream.unbroken(count, rate, edges[-1])
    recording = _TrialsRecording(
        path,
        matrices.channels_for(matrices.labels_for(names[0], small, (count,)), count),
        [
            timeline.marked(stream, timeline.breaks(np.divide(edges[1:-1], rate)))
            if rate
            else stream
        ],
        [ArrayFile(joined, dtypes.pop(), (edges[-1], count))],
    )
    recording.mat = mat
    recording.cells = dict(zip(names, itertools.pairwise(edges), strict=True))
    return matrices.settle(recording, f"{start}trial")
