"""Groups a recording's picked channels by sampling rate and by head."""

from typing import Any, NamedTuple

from gpuclean.io.recording import Recording, Stream
from gpuclean.montage.channels import Channel, pick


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


def choose(recording: Recording, picks: Any) -> list[Group]:
    """Return what is to be cleaned. `picks` is as for `gpuclean.clean`."""
    channels = recording.channels or None
    count = len(channels or recording.streams[0].indices)
    picked, groups = set(pick(picks, channels, count)), []
    for stream in recording.streams:
        rows = [row for row, index in enumerate(stream.indices) if index in picked]
        own = (
            [channels[index] for index in stream.indices] if channels and recording.named else None
        )
        for head in sorted({own[row].head if own else 0 for row in rows}):
            groups.append(Group(stream, own, [r for r in rows if not own or own[r].head == head]))
    if channels and not groups:
        shown = ", ".join(channel.name for channel in channels[:8]) + ", ..." * (count > 8)
        raise NoEEGError(f"no good EEG channel to clean among {shown}; choose some with picks")
    return groups
