"""Cleans MNE's Raw and Epochs, and reads their channels and boundaries."""

import itertools
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from gpuclean.arrays import Request, split_array
from gpuclean.channels import Channel, Kind, interpret_all
from gpuclean.results import Separation
from gpuclean.scalp import direction

_KINDS: dict[str, Kind] = {"eog": "eog", "csd": "eeg"}
# MNE's origin lies between the ears, about a tenth of a radius behind the head's centre.
_CENTRE = 0.1


def channels_of(info: Any) -> list[Channel]:
    """Return the channels, with positions from the montage where there is one."""
    channels = []
    described = zip(
        interpret_all(info.ch_names), info["chs"], info.get_channel_types(), strict=True
    )
    for channel, details, kind in described:
        if kind != "eeg":  # Labels decide among these, since MNE types all of an EDF as EEG.
            channel = replace(channel, kind=_KINDS.get(kind, "other"))
        x, y, z = map(float, details["loc"][:3])
        radius = float(np.linalg.norm([x, y, z]))
        if channel.kind == "eeg" and channel.minus is None and 0 < radius < np.inf:
            channel = replace(channel, position=direction((x, y - _CENTRE * radius, z)))
        channels.append(replace(channel, bad=channel.name in info["bads"]))
    return channels


def stretches_of(raw: Any) -> list[tuple[int, int]]:
    """Return the ``(start, stop)`` samples of each part that was recorded without a break."""
    cuts, skipped, total = {0, int(raw.n_times)}, [], int(raw.n_times)
    for note in raw.annotations:
        text, onset = note["description"].lower(), note["onset"] - raw.first_time
        start, stop = (
            min(max(round(time * raw.info["sfreq"]), 0), total)
            for time in (onset, onset + note["duration"])
        )
        if text.startswith(("edge", "bad_acq_skip")):
            cuts |= {start, stop}
            skipped.append((start, stop))
        elif text.startswith(("boundary", "bad boundary", "bad_boundary", "new segment")):
            cuts.add(start)  # EEGLAB's duration is that of data which is no longer there.
    spans = itertools.pairwise(sorted(cuts))
    return [(a, b) for a, b in spans if not any(start <= a < stop for start, stop in skipped)]


def _expand_types(picks: Any, info: Any) -> Any:
    """Replace channel types that only MNE knows, such as "ecg", by their good channels."""
    if not isinstance(picks, str | list | tuple):
        return picks
    kinds, expanded = info.get_channel_types(), []
    for item in [picks] if isinstance(picks, str) else picks:
        if item in kinds and item not in ("eeg", *info.ch_names):
            typed = zip(info.ch_names, kinds, strict=True)
            expanded += [name for name, kind in typed if kind == item and name not in info["bads"]]
        else:
            expanded.append(item)
    return expanded


def split_mne(given: Any, sfreq: float | None, ch_names: Any, request: Request) -> Separation[Any]:
    """Clean a copy of a Raw or Epochs, which need not be preloaded."""
    if not isinstance(given, mne.io.BaseRaw | mne.BaseEpochs):
        raise TypeError(f"data must be an array, or MNE Raw or Epochs, got {type(given).__name__}")
    info = given.info
    if sfreq is not None and sfreq != info["sfreq"]:
        raise ValueError(f"sfreq={sfreq}, but the data is at {info['sfreq']:g} Hz; leave sfreq out")
    if ch_names is not None and list(ch_names) != info.ch_names:
        raise ValueError(f"ch_names={ch_names} differs from the data's own; leave ch_names out")
    with mne.use_log_level("warning"):
        cleaned = given.copy().load_data()
    stretches = stretches_of(cleaned) if isinstance(cleaned, mne.io.BaseRaw) else None
    request = request._replace(picks=_expand_types(request.picks, info))
    parts = split_array(cleaned._data, float(info["sfreq"]), channels_of(info), request, stretches)
    cleaned._data, artifact = parts.cleaned, None
    if request.keep_artifact:
        artifact = cleaned.copy()
        artifact._data = parts.artifact
    return replace(parts, cleaned=cleaned, artifact=artifact)
