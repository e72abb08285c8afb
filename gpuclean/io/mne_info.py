"""Reads what MNE's objects say of their channels and their time."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.io import timeline
from gpuclean.io.changes import Changes, Filtering
from gpuclean.io.recording import Mark, Stream
from gpuclean.montage.channels import Channel, Kind
from gpuclean.montage.labels import interpret_all
from gpuclean.montage.layouts import from_head_frame, with_positions

_KINDS: dict[str, Kind] = {"eog": "eog", "csd": "eeg"}


def channels_of(info: Any) -> list[Channel]:
    """Return the channels, with positions from the montage where there is one."""
    channels = []
    for channel, kind in zip(interpret_all(info.ch_names), info.get_channel_types(), strict=True):
        if kind != "eeg":  # Labels decide among these, since MNE types all of an EDF as EEG.
            channel = replace(channel, kind=_KINDS.get(kind, "other"), typed=True)
            channel = replace(channel, is_trigger=channel.is_trigger or kind == "stim")
            channel = replace(channel, is_ecg=channel.is_ecg or kind == "ecg")
        channels.append(replace(channel, bad=channel.name in info["bads"]))
    return with_positions(channels, [from_head_frame(each["loc"][:3]) for each in info["chs"]])


def is_epochs(data: Any) -> bool:
    """Return whether a Raw or Epochs is the latter."""
    return hasattr(data, "drop_log")


def stream_of(data: Any) -> Stream:
    """Return the one stream of a Raw or Epochs."""
    count = len(data.ch_names)
    rate = float(data.info["sfreq"])
    if is_epochs(data):
        stream = Stream.unbroken(count, rate, len(data.times), len(data.events))
        names = data.event_id
        texts = {code: name for name, code in names.items()}
        seconds = len(data.times) / rate
        events = enumerate(data.events[:, 2].tolist())
        onset = min(max(0.0, -data.tmin), seconds - 1 / rate)
        marks = [Mark(n * seconds + onset, 0.0, texts.get(code, str(code))) for n, code in events]
        return replace(stream, marks=marks)
    notes = data.annotations
    onsets = notes.onset - data.first_time
    covered = map(tuple, notes.ch_names)
    marks = list(map(Mark, onsets, notes.duration, notes.description, covered))
    if "Status" in data.ch_names:
        status = data.get_data([data.ch_names.index("Status")])[0]
        marks += timeline.pauses(timeline.restarts(status) / rate, data.n_times / rate)
    stream = Stream.unbroken(count, rate, int(data.n_times))
    return timeline.marked(stream, marks, [Channel(name) for name in data.ch_names])


def _state_reference(info: Any) -> None:
    """Do to the info what MNE's own `set_eeg_reference` does."""
    from mne.io.constants import FIFF

    projectors = [each for each in info["projs"] if each["kind"] != FIFF.FIFFV_PROJ_ITEM_EEG_AVREF]
    dict.update(info, projs=projectors, custom_ref_applied=FIFF.FIFFV_MNE_CUSTOM_REF_ON)


def _data_channels(info: Any) -> set[int]:
    """Return the good channels for which the info's filters must hold, by MNE's own rule."""
    import mne

    kinds = dict.fromkeys(("meg", "eeg", "csd", "seeg", "ecog", "dbs", "fnirs"), True)
    channels = channels_of(info)
    picked = mne.pick_types(info, **kinds, ref_meg=False).tolist()
    types = info.get_channel_types()
    # MNE types an EDF's ECG as EEG, and we go by its label.
    return {index for index in picked if types[index] != "eeg" or channels[index].kind == "eeg"}


def state_changes(info: Any, changes: Changes) -> None:
    """Make a measurement's info say what was done to its data."""
    repaired = {info.ch_names[index] for index in changes.repaired}
    info["bads"] = [name for name in info["bads"] if name not in repaired]
    if changes.account:
        info["description"] = "\n".join(filter(None, (info["description"], changes.account)))
    if changes.filtering.mains and not info["line_freq"]:
        info["line_freq"] = changes.filtering.mains
    if changes.reference:
        _state_reference(info)
    if changes.filtered and _data_channels(info) <= set(changes.filtered):
        both = changes.filtering.after(Filtering(info["highpass"], info["lowpass"]))
        # Info lets only MNE's own filters set these.
        dict.update(info, highpass=both.highpass or 0.0, lowpass=both.lowpass)


def _in_baseline(epochs: Any) -> NDArray[np.bool_]:
    low, high = epochs.baseline or (np.inf, np.inf)
    slack = 0.5 / epochs.info["sfreq"]
    was_cropped = low < epochs.times[0] - slack or high > epochs.times[-1] + slack
    inside = (epochs.times > low - slack) & (epochs.times < high + slack)
    return np.asarray(inside & (not was_cropped))


def baseline_of(epochs: Any) -> tuple[float, float] | None:
    """Return the baseline's first and last time from an epoch's start, if it is all there."""
    times = epochs.times[_in_baseline(epochs)] - epochs.times[0]
    return (float(times[0]), float(times[-1])) if len(times) else None


def baseline_shift(epochs: Any, artifact: NDArray[Any]) -> NDArray[Any]:
    """Return what to add to epochs that lost `artifact`, so that their baseline stays true."""
    inside = _in_baseline(epochs)
    if not inside.any():
        return np.zeros((*artifact.shape[:-1], 1))
    return np.asarray(np.nan_to_num(artifact[..., inside]).mean(axis=-1, keepdims=True))
