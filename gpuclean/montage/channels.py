"""A channel as the methods see it, and which channels get cleaned."""

import math
import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from gpuclean.montage.scalp import Position, direction

Kind = Literal["eeg", "eog", "other"]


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
    head : int
        Whose it is, in a recording of several people.
    misplaced : bool
        Whether it came with a position that contradicts its label.
    typed : bool
        Whether its kind was stated by the recording, and not read from the label.
    doubt : str
        Why it is not taken for EEG, if its label alone does not say so.
    is_trigger : bool
        Whether it holds the codes of events, and not a signal.
    is_reference : bool
        Whether the recording says that the other channels were measured against this one.
    is_ecg : bool
        Whether its label or its type says that it is an electrocardiogram.
    """

    name: str
    kind: Kind = "eeg"
    position: Position | None = None
    minus: Position | None = None
    bad: bool = False
    head: int = 0
    misplaced: bool = False
    typed: bool = False
    doubt: str = ""
    is_trigger: bool = False
    is_reference: bool = False
    is_ecg: bool = False

    @property
    def place(self) -> Position:
        """Where to draw it: midway along a bipolar pair, and NaN if it has no position."""
        if self.position is None:
            return math.nan, math.nan, math.nan
        x, y, z = map(float.__add__, self.position, self.minus or self.position)
        return direction((x, y, z + 1e-9))


def as_electrodes(channels: Sequence[Channel]) -> list[Channel]:
    """Return the channels as single electrodes, if all the pairs among them share a reference."""
    references = {each.minus for each in channels if each.minus and each.kind == "eeg"}
    single = {each.position for each in channels if not each.minus and each.kind == "eeg"}
    pairs = sum(channel.minus is not None for channel in channels)
    if len(references) != 1 or pairs < 2 or single - references - {None}:
        return list(channels)
    return [
        replace(each, minus=None, is_reference=each.is_reference or each.position in references)
        for each in channels
    ]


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
    return sorted({index for item in wanted for index in find(item, channels, count)})


def _of_kind(kind: str, channels: Sequence[Channel]) -> list[int]:
    return [i for i, channel in enumerate(channels) if channel.kind == kind and not channel.bad]


def bare(name: str) -> str:
    """Return a label without its case, and without what recorders add to it."""
    return re.sub(r"^eeg\W+|\W+ref$", "", name.lower().strip(" ."))


def find(
    item: Any, channels: Sequence[Channel] | None, count: int, option: str = "picks"
) -> list[int]:
    """Return the indices that one item of an option stands for."""
    if isinstance(item, numbers.Integral):
        if not -count <= int(item) < count:
            raise ValueError(f"{option} has index {item}, but there are {count} channels")
        return [int(item) % count]
    if not isinstance(item, str):
        raise TypeError(f"{option} must be channel indices or names, got {item!r}")
    if channels is None:
        raise ValueError(f"{option} has the name {item!r}, which needs ch_names")
    names = [channel.name for channel in channels]
    if item in names:
        return [index for index, name in enumerate(names) if name == item]
    if item == "all":
        return [index for index, channel in enumerate(channels) if not channel.bad]
    if item in ("eeg", "eog", "data"):
        return _of_kind("eog" if item == "eog" else "eeg", channels)
    if found := [index for index, name in enumerate(names) if bare(name) == bare(item)]:
        return found
    if item.isdecimal():  # An index from the command line.
        return find(int(item), channels, count, option)
    shown = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    raise ValueError(f"{option} has {item!r}, which is not among the channels: {shown}")
