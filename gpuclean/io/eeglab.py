"""EEGLAB. MNE reads the channels and events, and only the samples are replaced.

Exporting would drop the history, ICA weights and extra event fields.
"""

from pathlib import Path
from typing import Any, Literal

import mne
import numpy as np
import scipy.io
from numpy.typing import NDArray

from gpuclean.io.binary import ArrayRecording, MappedRecording, beside, check_size
from gpuclean.io.mne_files import reading, stream_of
from gpuclean.io.mne_info import channels_of
from gpuclean.io.recording import PARTIAL, FormatError, Recording

_DESCRIPTION_BYTES = 116


def _field(variables: dict[str, Any], name: str) -> Any:
    return variables["EEG"][name][0, 0] if "EEG" in variables else variables[name]


def _by_item(stored: NDArray[Any]) -> NDArray[Any]:
    """View EEGLAB's (channels, samples, epochs) with the epochs first."""
    return np.moveaxis(stored, 2, 0) if stored.ndim == 3 else stored


class _EmbeddedRecording(ArrayRecording):
    """A ``.set`` file that holds its own samples."""

    def begin(self, folder: Path) -> None:
        self._target = folder / (self.path.name + PARTIAL)
        self._variables = scipy.io.loadmat(self.path, appendmat=False, mat_dtype=True)
        self._output = _by_item(_field(self._variables, "data"))

    def finish(self) -> None:
        variables = {key: value for key, value in self._variables.items() if key[:2] != "__"}
        with self._target.open("wb") as file, self.path.open("rb") as original:
            scipy.io.savemat(file, variables, long_field_names=True)
            file.seek(0)  # The original's description, in place of one that has today's date.
            file.write(original.read(_DESCRIPTION_BYTES))


def open_file(path: Path, sfreq: float | None) -> Recording:
    """Open continuous or epoched data by its ``.set`` file."""
    with reading():
        with path.open("rb") as file:
            if scipy.io.matlab.matfile_version(file)[0] == 2:
                raise FormatError(
                    "MATLAB 7.3 files are not supported; save it from EEGLAB as version 7"
                )
        variables = scipy.io.loadmat(path, appendmat=False, mat_dtype=True)
        stored, epoched = _field(variables, "data"), _field(variables, "trials").item() > 1
        data = mne.read_epochs_eeglab(path) if epoched else mne.io.read_raw_eeglab(path)
    channels, stream = channels_of(data.info), stream_of(data)
    if stored.dtype.kind != "U":
        return _EmbeddedRecording(path, channels, stream, "µV", _by_item(stored))

    # A renamed pair keeps the old name inside, and readers then look for the new one.
    name = stored.item() if (path.parent / stored.item()).exists() else f"{path.stem}.fdt"
    samples_file, shape = beside(path, name), (len(channels), stream.samples, stream.items)
    if samples_file.suffix.lower() != ".fdt":
        raise FormatError(f"the samples are in {name}, and only .fdt files are supported")
    check_size(samples_file, 4 * int(np.prod(shape)))

    def mapper(file: Path, mode: Literal["r", "r+"]) -> NDArray[Any]:
        return _by_item(np.memmap(file, "<f4", mode, shape=shape, order="F"))

    return MappedRecording([path, samples_file], channels, stream, "µV", mapper)
