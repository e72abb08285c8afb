"""What the writers of new files share: every channel, at one rate, in one table on disk."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.binary import BLOCK_BYTES, ArrayFile
from gpuclean.io.changes import Changes
from gpuclean.io.groups import Group
from gpuclean.io.recording import Block, Stream
from gpuclean.io.scratch import Scratch
from gpuclean.io.writer import FileWriter


class ConvertedWriter(FileWriter):
    """Gathers ``(items, samples, channels)`` in a scratch file, for `save` to write out.

    Attributes
    ----------
    stream : Stream
        The rate, length and marks of the result, after `begin`.
    samples : ArrayFile
        Voltages are in volts, and other channels are in their own units.
    """

    needs_other_channels = True
    format_name: str

    def begin(self, groups: Sequence[Group], changes: Changes) -> None:
        recording = self.recording
        self.stream = max((group.stream for group in groups), key=lambda stream: stream.samples)
        shape = self.stream.items, self.stream.samples, len(recording.channels)
        # The file is written out in full first: a mapped file that meets a full disk is fatal.
        scratch = Scratch(beside_output=True)
        size = int(np.prod(shape)) * np.dtype(float).itemsize
        for start in range(0, size, BLOCK_BYTES):
            scratch.file.write(bytes(min(BLOCK_BYTES, size - start)))
        self.samples = ArrayFile(scratch, np.dtype(float), shape, (0, 2, 1))
        self.notes.append(
            f"resampled to {self.stream.sfreq:g} Hz, and written as {self.format_name}"
        )
        if any(recording.microvolts(index) is None for index in changes.channels):
            self.notes.append("it states no unit, so its EEG was taken to be in µV")

    def write(self, stream: Stream, block: Block, values: NDArray[Any]) -> None:
        items, rows = np.divmod(block.rows, len(stream.indices))
        channels = np.array(stream.indices)[rows]
        converted = [
            self.recording.in_si_units(channel, row.astype(float))
            for channel, row in zip(channels.tolist(), values, strict=True)
        ]
        self.samples.view("r+")[items, channels, block.start : block.stop] = converted

    @property
    def is_fif(self) -> bool:
        return self.format_name == "FIF"
