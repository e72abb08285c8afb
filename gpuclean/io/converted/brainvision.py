"""Writes a result as a new BrainVision recording, with samples of float32."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpuclean.io import timeline
from gpuclean.io.binary import BLOCK_BYTES
from gpuclean.io.brainvision.header import escaped, marker_entry, opening_lines, with_filters
from gpuclean.io.changes import Changes
from gpuclean.io.converted.samples import ConvertedWriter
from gpuclean.support.names import staged

_MICROVOLTS_PER_VOLT = 1e6


class BrainVisionWriter(ConvertedWriter):
    """Epochs lie end to end, each as a new segment."""

    format_name = "BrainVision"

    @property
    def can_mark(self) -> bool:
        return True

    def _staged(self, suffix: str) -> Path:
        return staged(self.path.with_suffix(suffix))

    def _channel_lines(self, changes: Changes) -> Iterator[str]:
        recording = self.recording
        for index, channel in enumerate(recording.channels):
            reference = changes.reference if index in changes.channels else None
            unit = "µV" if recording.is_voltage(index) else recording.units[index] or "n/a"
            fields = [channel.name, reference or "", "1", unit]
            yield f"Ch{index + 1}={','.join(map(escaped, fields))}"

    def _header(self, changes: Changes) -> str:
        lines = [
            *opening_lines("Header", f"{self.path.stem}.eeg"),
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

    def _markers(self) -> str:
        stream = self.stream
        seconds = stream.samples / stream.sfreq
        segments = timeline.breaks(seconds * item for item in range(stream.items))
        bad = timeline.marks_of(self.bad_spans, stream)
        marks = [mark for mark in (*segments, *stream.marks, *bad) if mark.onset >= 0]
        marks.sort(key=lambda mark: mark.onset)
        names = [channel.name for channel in self.recording.channels]
        markers = dict.fromkeys(marker_entry(mark, stream.sfreq, names) for mark in marks)
        lines = [*opening_lines("Marker", f"{self.path.stem}.eeg"), "", "[Marker Infos]"]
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
