"""Groups a recording's picked channels by sampling rate and by head."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gpuclean.io.recording import Recording, Stream
from gpuclean.montage.channels import Channel, pick
from gpuclean.support.wording import listed


class NoEEGError(ValueError):
    """A sound recording with nothing to clean."""


class Group(NamedTuple):
    """The rows `picks` of a stream, which come from one head if they have `channels`."""

    stream: Stream
    channels: list[Channel] | None
    picks: list[int]

    @property
    def names(self) -> list[str]:
        """The picked channels' labels."""
        return [self.channels[row].name if self.channels else f"row {row}" for row in self.picks]

    @property
    def rows_of_head(self) -> list[int]:
        """All the stream's named rows that come from the same head, whether picked or not."""
        channels = self.channels or []
        return [
            row for row, each in enumerate(channels) if each.head == channels[self.picks[0]].head
        ]


def other_channels(recording: Recording, groups: Sequence[Group]) -> list[Group]:
    """Return, for each stream, a group of the channels that are in none of these groups."""
    taken = {group.stream.indices[row] for group in groups for row in group.picks}
    others = []
    for stream in recording.streams:
        rows = [row for row, index in enumerate(stream.indices) if index not in taken]
        if rows:
            others.append(Group(stream, _channels_of(recording, stream), rows))
    return others


def _channels_of(recording: Recording, stream: Stream) -> list[Channel] | None:
    if not (recording.channels and recording.named):
        return None
    return [recording.channels[index] for index in stream.indices]


def choose(recording: Recording, picks: Any) -> list[Group]:
    """Return what is to be cleaned. `picks` is as for `gpuclean.clean`."""
    channels = recording.channels or None
    count = len(channels or recording.streams[0].indices)
    picked = set(pick(picks, channels, count))
    groups = []
    for stream in recording.streams:
        named = _channels_of(recording, stream)
        rows_by_head: dict[int, list[int]] = {}
        for row, index in enumerate(stream.indices):
            if index in picked:
                rows_by_head.setdefault(named[row].head if named else 0, []).append(row)
        groups += [Group(stream, named, rows_by_head[head]) for head in sorted(rows_by_head)]
    if channels and not groups:
        shown = listed([channel.name for channel in channels], 8)
        raise NoEEGError(f"no good EEG channel to clean among {shown}; choose some with picks")
    return groups
