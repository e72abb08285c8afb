"""Validates an array or an MNE object, says what it holds, and wraps the result in the same."""

import sys
from typing import Any, NamedTuple

import numpy as np

from gpuclean.backends import inputs
from gpuclean.backends.containers import Array
from gpuclean.io import mne_info, mne_objects
from gpuclean.io.changes import Changes
from gpuclean.io.quiet_mne import quiet_mne
from gpuclean.io.recording import Stream
from gpuclean.montage.channels import Channel


class Input(NamedTuple):
    """``(..., channels, samples)`` with its description, and the MNE object it came in, if any."""

    array: Array
    channels: list[Channel] | None
    stream: Stream
    container: Any = None

    @property
    def is_recording(self) -> bool:
        """Whether it is one named recording on the host."""
        on_host = isinstance(self.array, np.ndarray)
        return on_host and self.channels is not None and self.array.ndim <= 2

    @property
    def unit(self) -> str:
        """That of the EEG, or "" if it is not known."""
        return "" if self.container is None else "V"

    @property
    def origin(self) -> tuple[Any, float]:
        """A Raw's date if it has one, and the seconds from then to its first sample."""
        if self.container is None or mne_info.is_epochs(self.container):
            return None, 0.0
        date = self.container.info["meas_date"]
        return date, self.container.first_time if date else 0.0

    def expand(self, picks: Any) -> Any:
        """Replace channel types that only MNE knows, such as "ecg", by their good channels."""
        if self.container is None or not isinstance(picks, str | list | tuple):
            return picks
        info = self.container.info
        types = dict(zip(info.ch_names, info.get_channel_types(), strict=True))
        expanded = []
        given = [picks] if isinstance(picks, str) else picks
        for pick in given:
            if pick in types.values() and pick not in ("eeg", *types):
                of_type = [name for name, kind in types.items() if kind == pick]
                expanded += [name for name in of_type if name not in info["bads"]]
            else:
                expanded.append(pick)
        return expanded

    def wrapped(self, cleaned: Array, artifact: Array | None, changes: Changes) -> tuple[Any, Any]:
        """Return the results as the caller's kind of object."""
        if self.container is None:
            return cleaned, artifact
        if mne_info.is_epochs(self.container) and self.container.baseline:
            shift = mne_info.baseline_shift(self.container, self.array - cleaned)
            cleaned += shift
            if artifact is not None:
                artifact -= shift
        if artifact is not None:
            artifact = _filled(self.container.copy(), artifact)
        _state(self.container, changes)
        return _filled(self.container, cleaned), artifact

    def wrapped_at_rate(self, cleaned: Array, sfreq: float, changes: Changes) -> Any:
        """Return a result that has a new sampling rate as the caller's kind of object."""
        if self.container is None:
            return cleaned
        with quiet_mne():
            result = mne_objects.at_new_rate(self.container, cleaned, sfreq)
        _state(result, changes)
        return result


def _state(container: Any, changes: Changes) -> None:
    mne_info.state_changes(container.info, changes)
    with quiet_mne():
        mne_objects.add_bad_spans(container, changes.bad_spans or ())


def _filled(container: Any, values: Array) -> Any:
    every_channel = np.arange(len(container.ch_names))
    with quiet_mne():
        return container.apply_function(lambda _: values, every_channel, channel_wise=False)


def _open_mne(data: Any, sfreq: float | None, ch_names: Any) -> Input:
    mne = sys.modules["mne"]
    info = data.info
    if not isinstance(data, mne.io.BaseRaw | mne.BaseEpochs):
        raise TypeError(f"data must be an array, or MNE Raw or Epochs, got {type(data).__name__}")
    if sfreq is not None and sfreq != info["sfreq"]:
        raise ValueError(f"sfreq={sfreq}, but the data is at {info['sfreq']:g} Hz; leave sfreq out")
    if ch_names is not None and list(ch_names) != info.ch_names:
        raise ValueError(f"ch_names={ch_names} differs from the data's own; leave ch_names out")
    with quiet_mne():
        loaded = data.copy().load_data()
        array = inputs.signal_array(loaded.get_data())
        return Input(array, mne_info.channels_of(info), mne_info.stream_of(loaded), loaded)


def is_mne(data: Any) -> bool:
    """Return whether `data` is one of MNE's objects, without importing MNE."""
    return "mne" in sys.modules and isinstance(getattr(data, "info", None), sys.modules["mne"].Info)


def open_data(data: Any, sfreq: float | None, ch_names: Any) -> Input:
    """Check the first arguments of `gpuclean.clean`. An MNE object is copied and loaded."""
    if is_mne(data):
        return _open_mne(data, sfreq, ch_names)
    array = inputs.signal_array(data)
    rate = inputs.sampling_rate(sfreq)
    items, channels, samples = inputs.batch_shape(array)
    stream = Stream.unbroken(channels, rate, samples, items)
    return Input(array, inputs.named_channels(array, rate, ch_names), stream)
