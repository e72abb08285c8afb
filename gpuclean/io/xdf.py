"""Lab Streaming Layer's XDF. EEG values are patched in a copy, and every other byte stays.

The file is a run of chunks, each a length, a tag and a body. pyxdf reads it only whole, into
memory, and cannot write it.
"""

import math
import shutil
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from gpuclean.io import timeline
from gpuclean.io.binary import ArrayFile, Scratch, UnpackedRecording
from gpuclean.io.edf_header import HIGHEST_RATE, LARGEST_RECORD, MOST_SIGNALS
from gpuclean.io.recording import FileRecording, FormatError, NotARecordingError, Stream
from gpuclean.montage.channels import Channel
from gpuclean.montage.labels import interpret_all

_HEADER, _SAMPLES = 2, 3
_TYPES = {"float32": "<f4", "double64": "<f8", "int16": "<i2", "int32": "<i4", "int64": "<i8"}
_LONGEST_GAP = 1.0  # Seconds. Stamps jitter by less.


@dataclass
class _Source:
    """One EEG stream, as far as it has been read."""

    channels: list[Channel]
    units: list[str]
    rate: float
    dtype: np.dtype[Any]
    scratch: Scratch = field(default_factory=Scratch)
    samples: int = 0
    breaks: list[int] = field(default_factory=list)
    origin: float = math.nan  # The time of sample 0, by the latest stamp.

    @property
    def width(self) -> int:
        return len(self.channels) * self.dtype.itemsize

    def locate(self, body: bytes) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Return where each whole sample's values start, and which have a stamp before them."""
        at = 1 + body[0] if body else 0
        starts, stamped, last = [], [], len(body) - self.width
        while at < last:
            if body[at] not in (0, 8):
                raise FormatError(f"damaged: a sample's time stamp claims {body[at]} bytes")
            stamped.append(body[at] > 0)
            starts.append(at := at + 1 + body[at])
            at += self.width
        whole = len(starts) - (at > len(body))
        return np.array(starts[:whole], np.intp), np.array(stamped[:whole], bool)

    def add(self, body: bytes) -> None:
        starts, stamped = self.locate(body)
        if stamped.any():
            numbers = self.samples + np.flatnonzero(stamped)
            with np.errstate(all="ignore"):
                origins = (
                    _runs(body, 8)[starts[stamped] - 8].view("<f8")[:, 0] - numbers / self.rate
                )
                jumps = abs(np.diff(origins, prepend=self.origin)) > _LONGEST_GAP
            self.breaks += numbers[jumps].tolist()
            self.origin = origins[-1]
        if len(starts):
            self.scratch.file.write(_runs(body, self.width)[starts].data)
        self.samples += len(starts)


def _runs(body: bytes | bytearray, width: int) -> NDArray[np.uint8]:
    """View the bytes as every run of `width` of them."""
    octets, writable = np.frombuffer(body, np.uint8), isinstance(body, bytearray)
    return np.lib.stride_tricks.sliding_window_view(octets, width, writeable=writable)


def _chunks(file: IO[bytes], size: int) -> Iterator[tuple[int, int, int, int]]:
    """Yield each chunk's tag, stream, and the start and stop of the rest, which may be cut."""
    at = 4
    while at < size:
        file.seek(at)
        head = file.read(15)
        if head[0] not in (1, 4, 8) or len(head) < 1 + head[0] + 2:
            yield 0, 0, at, size + 1
            return
        start, length = at + 1 + head[0], int.from_bytes(head[1 : 1 + head[0]], "little")
        tag, stream = struct.unpack_from("<HI", head.ljust(15, b"\0"), 1 + head[0])
        yield tag, stream, start + 6, (at := start + length)


def _body(file: IO[bytes], start: int, stop: int, size: int) -> bytes:
    if min(stop, size) - start > LARGEST_RECORD:
        raise FormatError(f"a chunk has {stop - start} bytes; the limit is {LARGEST_RECORD}")
    file.seek(start)
    return file.read(max(0, min(stop, size) - start))


def _describe(body: bytes) -> _Source | str:
    """Return an EEG stream, or the name of another."""
    try:
        if b"<!ENTITY" in body:
            raise ValueError("it defines entities")
        info = ElementTree.fromstring(body.decode("utf-8", "replace"))
        count, rate = (float(info.findtext(key, "0")) for key in ("channel_count", "nominal_srate"))
    except (ElementTree.ParseError, ValueError) as error:
        raise FormatError(f"damaged: a stream's header cannot be read ({error})") from None
    name, kind, form = (
        info.findtext(key, "").strip() for key in ("name", "type", "channel_format")
    )
    if form not in _TYPES or not (0 < rate <= HIGHEST_RATE and 1 <= count <= MOST_SIGNALS):
        return name
    described = info.findall("desc/channels/channel")[: int(count)]
    described += [ElementTree.Element("channel")] * (int(count) - len(described))
    labels = [c.findtext("label") or f"Ch{n}" for n, c in enumerate(described, 1)]
    channels, types = interpret_all(labels), [c.findtext("type", "").lower() for c in described]
    vague = kind.lower() in ("", "data", "signal") and any(c.position for c in channels)
    if not (vague or "eeg" in types or kind.lower() in ("eeg", "exg")):
        return name
    for index, stated in enumerate(types):
        if stated not in ("", "eeg", "exg", "data", "signal", "unknown"):
            own: Any = "eog" if "eog" in stated else "other"
            channels[index] = replace(channels[index], kind=own, typed=True)
    return _Source(
        channels, [c.findtext("unit", "") for c in described], rate, np.dtype(_TYPES[form])
    )


class _XdfRecording(UnpackedRecording):
    sources: dict[int, _Source]

    def _pack(self, cleaned: list[ArrayFile], target: Path) -> None:
        shutil.copyfile(self.path, target)
        size, values = target.stat().st_size, {}
        for number, array in zip(self.sources, cleaned, strict=True):
            assert isinstance(array.place, Scratch)
            values[number] = array.place.file
            array.place.file.seek(0)
        with self.path.open("rb") as file, target.open("rb+") as out:
            for tag, number, start, stop in _chunks(file, size):
                if tag == _SAMPLES and (source := self.sources.get(number)):
                    body = bytearray(_body(file, start, stop, size))
                    if len(starts := source.locate(bytes(body))[0]):
                        new = np.frombuffer(
                            values[number].read(len(starts) * source.width), np.uint8
                        )
                        _runs(body, source.width)[starts] = new.reshape(len(starts), -1)
                        out.seek(start)
                        out.write(body)


def open_file(path: Path, sfreq: float | None) -> FileRecording:
    """Open a file. Each of its EEG streams is cleaned apart, at its nominal rate."""
    size, sources, stop = path.stat().st_size, dict[int, _Source](), 0
    others: dict[int, Any] = {}
    with path.open("rb") as file:
        if file.read(4) != b"XDF:":
            raise FormatError("not an XDF file: it does not start with 'XDF:'")
        for tag, number, start, stop in _chunks(file, size):
            if tag == _HEADER and stop <= size and number not in (*sources, *others):
                found = _describe(_body(file, start, stop, size))
                (others if isinstance(found, str) else sources)[number] = found  # type: ignore[assignment]
            elif tag == _SAMPLES and number in sources:
                sources[number].add(_body(file, start, stop, size))
            elif tag == _SAMPLES and number not in others:
                raise FormatError("damaged: it has samples of a stream that has no header")
    if not (sources := {number: source for number, source in sources.items() if source.samples}):
        raise NotARecordingError(f"it has no stream of EEG samples among: {list(others.values())}")
    channels, streams, arrays = list[Channel](), [], []
    for source in sources.values():
        indices = list(range(len(channels), len(channels) + len(source.channels)))
        stream = Stream(indices, source.rate, source.samples, [])
        streams.append(
            timeline.marked(stream, timeline.breaks(np.divide(source.breaks, source.rate)))
        )
        arrays.append(ArrayFile(source.scratch, source.dtype, (source.samples, len(indices))))
        channels += source.channels
    recording = _XdfRecording(path, channels, streams, arrays)
    recording.sources, recording.units = sources, [u for s in sources.values() for u in s.units]
    recording.unit = "µV" * all(
        u.lower().startswith(("micro", "uv", "µv")) for u in recording.units[:1]
    )
    recording.notes += ["the file is cut short or damaged, and was cleaned up to there"] * (
        stop > size
    )
    return recording
