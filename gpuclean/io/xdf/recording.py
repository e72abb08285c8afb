"""An XDF file as a recording. Each of its EEG streams is cleaned apart, at its nominal rate."""

import shutil
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from gpuclean.io import timeline
from gpuclean.io.binary import ArrayFile, UnpackedRecording
from gpuclean.io.recording import FileRecording, FormatError, Mark, NotARecordingError, Stream
from gpuclean.io.scratch import Scratch
from gpuclean.io.xdf import chunks
from gpuclean.io.xdf.streams import Eeg, Markers, Other, describe, runs
from gpuclean.montage.channels import Channel


class _XdfRecording(UnpackedRecording):
    sources: dict[int, Eeg]

    def _pack(self, cleaned: list[ArrayFile], target: Path) -> None:
        shutil.copyfile(self.path, target)
        values = {}
        described = set()
        for number, array in zip(self.sources, cleaned, strict=True):
            assert isinstance(array.place, Scratch)
            values[number] = array.place.file
            array.place.file.seek(0)
        with self.path.open("rb") as file, target.open("rb+") as out:
            for tag, number, start, body in chunks.read_chunks(file, target.stat().st_size):
                if tag == chunks.HEADER and number in values:
                    described.add(number)
                elif tag == chunks.SAMPLES and number in described:
                    width = self.sources[number].width
                    starts = self.sources[number].locate(body)[0]
                    if len(starts):
                        new = np.frombuffer(values[number].read(len(starts) * width), np.uint8)
                        patched = bytearray(body)
                        runs(patched, width)[starts] = new.reshape(-1, width)
                        out.seek(start)
                        out.write(patched)


def _read_streams(path: Path, sfreq: float | None) -> tuple[dict[int, Other], bool]:
    """Return the streams, and whether the file has bytes that could not be read."""
    streams = dict[int, Other]()
    damaged = False
    with path.open("rb") as file:
        if file.read(4) != b"XDF:":
            raise FormatError("not an XDF file: it does not start with 'XDF:'")
        for tag, number, _, body in chunks.read_chunks(file, path.stat().st_size):
            if tag == chunks.HEADER and number not in streams:
                streams[number] = describe(body, number, sfreq)
            elif tag == chunks.SAMPLES:
                streams.setdefault(number, Other(f"number {number}", "it has no header")).add(body)
            elif tag == chunks.CLOCK_OFFSET and number in streams and len(body) == 16:
                streams[number].clock_offsets.append(struct.unpack("<dd", body))
            elif tag == chunks.DAMAGE:
                damaged = True
                for each in (each for each in streams.values() if isinstance(each, Eeg)):
                    each.cuts.append(each.samples)
    return streams, damaged or any(each.damaged for each in streams.values())


@np.errstate(all="ignore")  # A damaged stamp can be any float.
def _marks(source: Eeg, streams: Iterable[Other]) -> list[Mark]:
    marks = timeline.breaks(np.divide([*source.cuts, *source.gaps()], source.rate))
    for each in (each for each in streams if isinstance(each, Markers)):
        onsets = source.seconds_into(each.on_common_clock(np.array(each.times)))
        marks += [Mark(onset, 0.0, text) for onset, text in zip(onsets, each.texts, strict=True)]
    return marks


def _left_uncleaned(streams: Iterable[Other]) -> Iterator[str]:
    for each in streams:
        if why := "it has no samples" if isinstance(each, Eeg) and not each.samples else each.why:
            yield f"the stream {each.name!r} stays as it is, since {why}"


def open_file(path: Path, sfreq: float | None) -> FileRecording:
    """Open a file."""
    found, damaged = _read_streams(path, sfreq)
    sources = {n: each for n, each in found.items() if isinstance(each, Eeg) and each.samples}
    if not sources:
        if any(each.why for each in found.values()):
            raise FormatError("; ".join(_left_uncleaned(found.values())))
        names = [each.name for each in found.values()]
        raise NotARecordingError(f"it has no stream of EEG samples among: {names}")
    channels = list[Channel]()
    streams = []
    arrays = []
    for source in sources.values():
        indices = list(range(len(channels), len(channels) + len(source.channels)))
        stream = Stream(indices, source.rate, source.samples, [])
        streams.append(timeline.marked(stream, _marks(source, found.values())))
        arrays.append(ArrayFile(source.scratch, source.dtype, (source.samples, len(indices))))
        channels += source.channels
    recording = _XdfRecording(path, channels, streams, arrays)
    recording.sources = sources
    recording.units = [u for s in sources.values() for u in s.units]
    is_in_microvolts = recording.units[0].lower().startswith(("micro", "uv", "µv"))
    recording.unit = "µV" if is_in_microvolts else ""
    recording.states_filters = any(source.states_filters for source in sources.values())
    if damaged:
        recording.notes.append(
            "the file is cut short or damaged, and only whole samples were cleaned"
        )
    recording.notes += _left_uncleaned(found.values())
    return recording
