"""What a channel's label means, and which channels get cleaned."""

import math
import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from gpuclean.montage.scalp import Position, direction, locate

Kind = Literal["eeg", "eog", "other"]

_EOG = re.compile(r"eog|\b(?:loc|roc|[vh]eo[ulr]?|[ils]o[12z]|eyes?)\b")
_NOT_EEG = re.compile(
    r"ecg|ekg|emg|resp|trig|stim|status|marker|annotation|acc(?:el|[xyz]|\b)|gyr|pleth|spo2|sao2"
    r"|thor|abdo|flow|snor|pulse|photic|timestamp|counter|battery|impedance|quality|motion"
    r"|\b(?:sti|events?|sync|temp\w*|therm\w*|chin|legs?|[lr]leg|[lr]at|chest|abd|nasal|oral|effort"
    r"|pos|position|body|light|sound|audio|mic|hr|heart|ppg|bvp|gsr|eda|erg|ergo|plet|aux|misc|dc"
    r"|digital|analog|ttl|mag|magnetometer|mot|quat\w*|cq|eq|pow|time|index|samples?|packet|labels?"
    r"|class|target|condition|epoch|trial|subject|other|unused|not used|unnamed|interpolated|bp"
    r"|pressure|cpap|etco2|co2|osat|pr|meg|seeg|ecog|ibi|bursts|suppr)\d*\b"
)
_REFERENCES = {"ref", "le", "re", "ar", "av", "avg", "car", "cle", "gnd", "cms", "lm"}
_EARS = {"a1", "a2", "m1", "m2", "a12", "a1a2", "m1m2"}


@dataclass(frozen=True)
class Channel:
    """One channel, as the methods see it.

    Attributes
    ----------
    name : str
    kind : {"eeg", "eog", "other"}
    position : (x, y, z) on the unit sphere, or None
    minus : (x, y, z) or None
        The second electrode of a bipolar pair.
    bad : bool
    """

    name: str
    kind: Kind = "eeg"
    position: Position | None = None
    minus: Position | None = None
    bad: bool = False

    @property
    def place(self) -> Position:
        """Where to draw it: midway along a bipolar pair, and NaN if it has no position."""
        if self.position is None:
            return math.nan, math.nan, math.nan
        x, y, z = map(float.__add__, self.position, self.minus or self.position)
        return direction((x, y, z + 1e-9))


def interpret(label: str) -> Channel:
    """Read a label such as ``"Fp1."``, ``"EEG FP1-REF"``, ``"FP1-F7"`` or ``"ECG"``."""
    text = re.sub(r"[\W_]+", " ", label.lower()).strip()
    if _EOG.search(text) or re.fullmatch(r"e[12] [am][12]", text):
        return Channel(label, "eog")
    if _NOT_EEG.search(text):
        return Channel(label, "other")
    words = [word.removeprefix("eeg") for word in text.split()]
    words = [word for word in words if word not in ("", "raw", "uv", "µv", "μv", "mv", "v")]
    position = locate(words[0]) if words else None
    if position is None:
        return Channel(label)
    paired = len(words) > 1 and words[1] not in _REFERENCES | _EARS
    return Channel(label, "eeg", position, locate(words[1]) if paired else None)


def interpret_all(labels: Iterable[str]) -> list[Channel]:
    """Read a recording's labels together."""
    channels = [interpret(label) for label in labels]
    # Caps that number their electrodes in banks (A1 to A32, B1 ...) have a C3 that is not C3.
    banked = [re.fullmatch(r"(?:EEG )?([A-Z])\d{1,2}", channel.name) for channel in channels]
    if sum(match is not None and match[1] in "BDEGH" for match in banked) >= 8:
        return [
            replace(channel, position=None) if match else channel
            for channel, match in zip(channels, banked, strict=True)
        ]
    return channels


def pick(picks: Any, channels: Sequence[Channel] | None, count: int) -> list[int]:
    """Return the sorted indices of the channels to clean.

    Parameters
    ----------
    picks : None, slice, or one or more indices, names or kinds, or a boolean mask
        None and ``"eeg"`` pick the good EEG channels. Names and indices pick bad ones too.
    channels : sequence of Channel, or None if the channels have no names
    count : int
        The number of channels.
    """
    if picks is None:
        return list(range(count)) if channels is None else _of_kind("eeg", channels)
    if isinstance(picks, slice):
        return sorted(range(count)[picks])
    wanted = picks.tolist() if hasattr(picks, "tolist") else picks
    wanted = (
        list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    )
    if not wanted:
        raise ValueError("picks is empty; leave it out to clean every EEG channel")
    if all(isinstance(item, bool | np.bool_) for item in wanted):
        if len(wanted) != count:
            raise ValueError(f"picks is a mask of {len(wanted)} values, for {count} channels")
        return [index for index, chosen in enumerate(wanted) if chosen]
    return sorted({index for item in wanted for index in _find(item, channels, count)})


def _of_kind(kind: str, channels: Sequence[Channel]) -> list[int]:
    return [i for i, channel in enumerate(channels) if channel.kind == kind and not channel.bad]


def _bare(name: str) -> str:
    return re.sub(r"^eeg\W+|\W+ref$", "", name.lower().strip(" ."))


def _find(item: Any, channels: Sequence[Channel] | None, count: int) -> list[int]:
    if isinstance(item, numbers.Integral):
        if not -count <= int(item) < count:
            raise ValueError(f"picks has index {item}, but there are {count} channels")
        return [int(item) % count]
    if not isinstance(item, str):
        raise TypeError(f"picks must be channel indices or names, got {item!r}")
    if channels is None:
        raise ValueError(f"picks has the name {item!r}, which needs ch_names")
    names = [channel.name for channel in channels]
    if item in names:
        return [index for index, name in enumerate(names) if name == item]
    if item == "all":
        return [index for index, channel in enumerate(channels) if not channel.bad]
    if item in ("eeg", "eog", "data"):
        return _of_kind("eog" if item == "eog" else "eeg", channels)
    if found := [index for index, name in enumerate(names) if _bare(name) == _bare(item)]:
        return found
    if item.isdecimal():  # An index from the command line.
        return _find(int(item), channels, count)
    shown = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    raise ValueError(f"picks has {item!r}, which is not among the channels: {shown}")
