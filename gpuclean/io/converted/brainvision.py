"""Writes a result as a new BrainVision recording, with samples of float32."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpuclean.io import timeline
from gpuclean.io.binary import BLOCK_BYTES
from gpuclean.io.brainvision.header import escaped, with_filters
from gpuclean.io.changes import Changes
from gpuclean.io.converted.samples import ConvertedWriter
from gpuclean.io.recording import PARTIAL, Mark

_MICROVOLTS_PER_VOLT = 1e6
_MARKER_TYPES = ("Stimulus", "Response", "Comment", "SyncStatus", "Time 0")


class BrainVisionWriter(ConvertedWriter):
    """Epochs lie end to end, each as a new segment."""

    format_name = "BrainVision"

    def _staged(self, suffix: str) -> Path:
        return self.path.with_suffix(suffix + PARTIAL)

    def _common_lines(self, kind: str) -> list[str]:
        return [
            f"Brain Vision Data Exchange {kind} File Version 1.0",
            "",
            "[Common Infos]",
            "Codepage=UTF-8",
            f"DataFile={self.path.stem}.eeg",
        ]

    def _channel_lines(self, changes: Changes) -> Iterator[str]:
        recording = self.recording
        for index, channel in enumerate(recording.channels):
            reference = changes.reference if index in changes.channels else None
            unit = "µV" if recording.is_voltage(index) else recording.units[index] or "n/a"
            fields = [channel.name, reference or "", "1", unit]
            yield f"Ch{index + 1}={','.join(map(escaped, fields))}"

    def _header(self, changes: Changes) -> str:
        lines = [
            *self._common_lines("Header"),
            f"MarkerFile={self.path.stem}.vmrk",
            "DataFormat=BINARY",
            "DataOrientation=MULTIPLEXED",
            f"NumberOfChannels={len(self.recording.channels)}",
            f"SamplingInterval={1e6 / self.stream.sfreq!r}",
            "",
            "[Binary Infos]",
            "BinaryFormat=IEEE_FLOAT_32",
            "",
            "[Channel Infos]",
            *self._channel_lines(changes),
            "",
        ]
        text = "\n".join(lines)
        names = [channel.name for channel in self.recording.channels]
        return with_filters(text, names, changes) if changes.filtered else text

    def _marker(self, mark: Mark) -> str:
        kind, _, description = mark.text.partition("/")
        if timeline.is_break(mark.text):
            kind = "New Segment"
            description = ""
        elif kind not in _MARKER_TYPES:
            kind = "Comment"
            description = mark.text
        names = [channel.name for channel in self.recording.channels]
        is_on_one = len(mark.channels) == 1 and mark.channels[0] in names
        channel = names.index(mark.channels[0]) + 1 if is_on_one else 0
        position = round(mark.onset * self.stream.sfreq) + 1
        size = max(1, round(mark.duration * self.stream.sfreq))
        return f"{kind},{escaped(description)},{position},{size},{channel}"

    def _markers(self) -> str:
        stream = self.stream
        seconds = stream.samples / stream.sfreq
        segments = timeline.breaks(seconds * item for item in range(stream.items))
        marks = [mark for mark in (*segments, *stream.marks) if mark.onset >= 0]
        markers = dict.fromkeys(map(self._marker, sorted(marks, key=lambda mark: mark.onset)))
        lines = [*self._common_lines("Marker"), "", "[Marker Infos]"]
        lines += [f"Mk{number}={marker}" for number, marker in enumerate(markers, 1)]
        return "\n".join([*lines, ""])

    def save(self, changes: Changes) -> None:
        count = len(self.recording.channels)
        is_voltage = [self.recording.is_voltage(index) for index in range(count)]
        gains = np.where(is_voltage, _MICROVOLTS_PER_VOLT, 1.0)
        step = max(1, BLOCK_BYTES // (8 * count))
        with self._staged(".eeg").open("wb") as file:
            for item in range(self.stream.items):
                for start in range(0, self.stream.samples, step):
                    by_sample = self.samples.view()[item, :, start : start + step].T
                    file.write((by_sample * gains).astype("<f4").tobytes())
        self._staged(".vmrk").write_text(self._markers(), "utf-8", "replace")
        self._staged(".vhdr").write_text(self._header(changes), "utf-8", "replace")
