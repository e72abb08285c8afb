"""Which channels a method cleans together, and which one by one."""

from collections.abc import Sequence
from typing import NamedTuple

from gpuclean.methods.base import Method
from gpuclean.montage.channels import Channel


class Grouping(NamedTuple):
    """Channel indices: cleaned together, only consulted, and cleaned one by one."""

    together: list[int]
    references: list[int]
    alone: list[int]


def group_channels(
    method: Method, channels: Sequence[Channel] | None, picks: list[int]
) -> Grouping:
    """Split the picked channels as the method wants them. Good EOG channels may be consulted."""
    if channels is None:
        return Grouping(method.together(None), [], picks)
    head = channels[picks[0]].head
    eog = [
        index
        for index, channel in enumerate(channels)
        if channel.head == head and channel.kind == "eog" and not channel.bad and index not in picks
    ]
    offered = picks + eog
    accepted = {offered[place] for place in method.together([channels[i] for i in offered])}
    together = [index for index in picks if index in accepted]
    references = [index for index in eog if index in accepted and together]
    return Grouping(together, references, [index for index in picks if index not in accepted])
