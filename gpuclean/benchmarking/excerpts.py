"""Reads the part of a file that methods are tried on."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuclean.benchmarking.denoisers import Signals
from gpuclean.io.recording import FileRecording
from gpuclean.montage.channels import Channel
from gpuclean.pipeline.files import Settings, open_file


class Excerpt(NamedTuple):
    """`items` are ``(items, channels, samples)``, with NaN where they are marked as bad."""

    items: Signals
    sfreq: float
    channels: list[Channel]
    picks: list[int]
    recording: FileRecording

    @property
    def names(self) -> list[str]:
        """The picked channels' labels."""
        return [self.channels[row].name for row in self.picks]

    @property
    def end_to_end(self) -> Signals:
        """The picked ``(channels, samples)``."""
        return np.concatenate(self.items[:, self.picks], axis=-1)


def read_excerpt(path: Path, settings: Settings, seconds: float, named: bool = True) -> Excerpt:
    """Return the start of the longest stretch of a file's largest group. See `open_file`."""
    recording, groups = open_file(path, settings, named)
    stream, _, picks = max(groups, key=lambda group: len(group.picks))
    if not stream.stretches:
        raise ValueError("it has no samples")
    start, stop = max(stream.stretches, key=lambda span: span[1] - span[0])
    stop = min(stop, start + max(2, round(seconds * stream.sfreq)))
    items = min(stream.items, max(1, round(seconds * stream.sfreq / (stop - start))))
    rows = np.arange(items * len(stream.indices))
    values = np.array(recording.read(stream, rows, start, stop), float)
    for part in stream.ignored_parts(rows, start, stop):
        values[part] = np.nan
    channels = [recording.channels[index] for index in stream.indices]
    return Excerpt(
        values.reshape(items, len(channels), -1), stream.sfreq, channels, picks, recording
    )
