"""Reads channels and boundaries from MNE's objects."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from gpuclean.montage.channels import Channel, Kind, interpret_all
from gpuclean.montage.scalp import direction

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
