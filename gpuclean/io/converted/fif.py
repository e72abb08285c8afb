"""Writes a result as a new FIF file."""

import contextlib
from typing import Any

import mne
import numpy as np

from gpuclean.io import mne_objects
from gpuclean.io.changes import Changes
from gpuclean.io.converted.samples import ConvertedWriter
from gpuclean.io.formats import ending
from gpuclean.io.mne_files import MneRecording, reading, save_fif
from gpuclean.io.mne_info import state_changes
from gpuclean.io.quiet_mne import quiet_mne
from gpuclean.io.recording import FileRecording, FormatError
from gpuclean.montage.labels import is_ecg

#: MNE's readers of headers that we read ourselves. Theirs also give the date, person and montage.
_HEADER_READERS = {
    ".edf": "read_raw_edf",
    ".bdf": "read_raw_bdf",
    ".vhdr": "read_raw_brainvision",
    ".set": "read_raw_eeglab",
}
_EXACT_IN_SINGLE = 2**24  # Larger values, such as time stamps, need double precision.


def _channel_type(recording: FileRecording, index: int) -> str:
    channel = recording.channels[index]
    if channel.is_trigger:
        return "stim"
    if not recording.is_voltage(index):
        return "misc"
    if channel.kind == "other":
        return "ecg" if is_ecg(channel.name) else "misc"
    return channel.kind


def _info_of(recording: FileRecording, sfreq: float) -> Any:
    """Return MNE's description of a recording that it did not read."""
    names = [channel.name for channel in recording.channels]
    info = mne.create_info(names, sfreq)
    if reader := _HEADER_READERS.get(ending(recording.path)):
        with contextlib.suppress(FormatError), reading():
            stated = getattr(mne.io, reader)(recording.path).info
            if stated.ch_names == info.ch_names:
                info = stated
    types = [_channel_type(recording, index) for index in range(len(names))]
    info.set_channel_types(dict(zip(info.ch_names, types, strict=True)), on_unit_change="ignore")
    bad = [channel.bad for channel in recording.channels]
    info["bads"] = [name for name, is_bad in zip(info.ch_names, bad, strict=True) if is_bad]
    return mne_objects.info_at_rate(info, sfreq)


class FifWriter(ConvertedWriter):
    """Continuous data is saved from the scratch file. MNE holds epochs in memory."""

    format_name = "FIF"

    @property
    def can_mark(self) -> bool:
        return self.stream.items == 1

    def _result(self) -> Any:
        recording = self.recording
        values = self.samples.view("r+")
        if isinstance(recording, MneRecording):
            return mne_objects.at_new_rate(recording.data, values, self.stream.sfreq)
        info = _info_of(recording, self.stream.sfreq)
        if self.stream.items > 1:
            return mne_objects.epochs_of(values, info, self.stream.marks)
        return mne_objects.raw_of(values[0], info, self.stream.marks)

    def save(self, changes: Changes) -> None:
        with quiet_mne():
            result = self._result()
            mne_objects.add_bad_spans(result, self.bad_spans)
            state_changes(result.info, changes)
            largest = max(np.nan_to_num(abs(block)).max() for block in self.samples.blocks())
            save_fif(result, self.path, is_single=largest < _EXACT_IN_SINGLE)
