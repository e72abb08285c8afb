"""BrainVision and V-Amp. The samples are patched in a copy, and the rest is copied as it is."""

import math
import re
from pathlib import Path

import numpy as np

from gpuclean.io import timeline
from gpuclean.io.binary import ArrayFile, PatchedRecording, beside, whole_samples
from gpuclean.io.edf_header import HIGHEST_RATE, MICROVOLTS, MOST_SIGNALS
from gpuclean.io.recording import FileRecording, FormatError, Stream
from gpuclean.io.text.encoding import read_text
from gpuclean.montage.labels import interpret_all
from gpuclean.montage.layouts import with_positions
from gpuclean.montage.scalp import Position

_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}


def _sections(path: Path) -> dict[str, dict[str, str]]:
    """Return each section's entries, under lower-case names. The comment is free text."""
    sections: dict[str, dict[str, str]] = {}
    entries: dict[str, str] = {}
    for line in map(str.strip, re.split(r"[\r\n]+", read_text(path))):
        if line.startswith("[") and line.endswith("]"):
            entries = sections.setdefault(line[1:-1].strip().lower(), {})
        elif "=" in line and not line.startswith(";"):
            key, _, value = line.partition("=")
            entries.setdefault(key.strip().lower(), value.strip())
    return sections


def _number(text: str | None, name: str, low: float, high: float) -> float:
    try:
        value = float((text or "").replace(",", "."))
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise FormatError(f"the header's {name} is {text!r}; it must be from {low:g} to {high:g}")
    return value


def _marks(path: Path, rate: float) -> list[timeline.Mark]:
    marks = []
    for entry in _sections(path).get("marker infos", {}).values():
        kind, text, start, size, *_ = [*map(str.strip, entry.split(",")), "", "", ""]
        if re.fullmatch(r"[0-9]{1,15}", start):
            length = int(size) if re.fullmatch(r"[0-9]{1,15}", size) else 0
            marks += [
                timeline.Mark((int(start) - 1) / rate, length / rate, t) for t in (kind, text)
            ]
    return marks


def _position(entry: str) -> Position | None:
    """Read a radius, and two angles in degrees on a sphere whose equator passes through Fpz."""
    try:
        radius, theta, phi = map(float, entry.split(","))
    except ValueError:
        return None
    if not (radius and abs(theta) <= 180 and abs(phi) <= 360):
        return None
    down, around = math.radians(0.8 * theta), math.radians(phi)  # Fpz is at 72 degrees in ours.
    return math.sin(down) * math.cos(around), math.sin(down) * math.sin(around), math.cos(down)


class _BrainVisionRecording(PatchedRecording):
    def _copy(self, file: Path, target: Path, names: dict[str, str]) -> None:
        if file == self._arrays[0].place or all(old == new for old, new in names.items()):
            return super()._copy(file, target, names)
        content = file.read_bytes()
        keys = (b"DataFile", b"MarkerFile")
        for key, named in zip(keys, reversed(self.companions), strict=False):
            line = key + b"=" + names[named.name].encode()
            content = re.sub(key + rb" *=[^\r\n]*", line.replace(b"\\", b"\\\\"), content, count=1)
        target.write_bytes(content)
        return None


def open_file(path: Path, sfreq: float | None) -> FileRecording:
    """Open a recording by its ``.vhdr`` or ``.ahdr`` file."""
    sections = _sections(path)
    common = sections.get("common infos", {}) | sections.get("binary infos", {})
    if not common.get("datafile"):
        raise FormatError("not a BrainVision header: it names no DataFile")
    stated = (
        common.get("dataformat", "BINARY").upper(),
        common.get("binaryformat", "INT_16").upper(),
    )
    if stated[0] != "BINARY" or stated[1] not in _TYPES:
        raise FormatError(f"the samples are {' '.join(stated)}; export them as binary")
    order = ">" if common.get("usebigendianorder", "").upper() == "YES" else "<"
    dtype = np.dtype(order + _TYPES[stated[1]])
    count = int(_number(common.get("numberofchannels"), "NumberOfChannels", 1, MOST_SIGNALS))
    rate = 1e6 / _number(
        common.get("samplinginterval"), "SamplingInterval", 1e6 / HIGHEST_RATE, 1e9
    )

    entries = [sections.get("channel infos", {}).get(f"ch{n + 1}") for n in range(count)]
    if None in entries:
        raise FormatError(
            f"the header claims {count} channels, but lacks Ch{entries.index(None) + 1}"
        )
    fields = [[*map(str.strip, str(entry).split(",")), "", "", ""] for entry in entries]
    fields += [["spare (not used)", "", "", ""]] * (path.suffix.lower() == ".ahdr")
    units = [field[3] or "µV" for field in fields]
    steps = [_number(field[2] or "1", f"resolution of {field[0]!r}", -1e9, 1e9) for field in fields]
    gains = np.array(steps) * [MICROVOLTS.get(unit.lower(), 1.0) for unit in units]
    places = [sections.get("coordinates", {}).get(f"ch{n + 1}", "") for n in range(len(fields))]
    channels = interpret_all(field[0].replace(r"\1", ",") for field in fields)
    channels = with_positions(channels, list(map(_position, places)))

    data = beside(path, common["datafile"].replace("$b", path.stem), ".eeg")
    claimed = int(_number(common.get("datapoints") or "0", "DataPoints", 0, 1e15))
    samples, notes = whole_samples(data, claimed, len(fields) * dtype.itemsize)
    array = ArrayFile(data, dtype, (samples, len(fields)))
    if common.get("dataorientation", "").upper() == "VECTORIZED":
        if notes:
            raise FormatError(
                f"truncated: {data.name} is cut short, and holds channel after channel"
            )
        array = ArrayFile(data, dtype, (len(fields), samples := claimed or samples), (0, 1))
    markers, marks = [], []
    if name := common.get("markerfile", "").replace("$b", path.stem):
        try:
            markers = [beside(path, name, path.suffix[:2] + "mrk")]
        except FormatError as error:
            notes.append(str(error))
        marks = _marks(markers[0], rate) if markers and markers[0] != data else []
    stream = timeline.marked(Stream.unbroken(len(fields), rate, samples), marks)
    recording = _BrainVisionRecording(path, channels, [stream], [array], "µV", gains)
    recording.companions = [*(file for file in markers if file != data), data]
    recording.units, recording.notes = units, notes
    return recording
