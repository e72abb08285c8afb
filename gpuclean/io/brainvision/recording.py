"""The samples are patched in a copy, and the other files are copied."""

import re
from pathlib import Path

import numpy as np

from gpuclean.io import limits, timeline
from gpuclean.io.binary import (
    ArrayFile,
    ArrayRecording,
    PatchedRecording,
    beside,
    companion_name,
    whole_samples,
)
from gpuclean.io.brainvision.header import (
    number,
    position,
    read_marks,
    read_sections,
    with_filters,
    with_reference,
)
from gpuclean.io.recording import (
    MICROVOLTS,
    PARTIAL,
    FileRecording,
    FormatError,
    NotARecordingError,
    Stream,
)
from gpuclean.io.text.dialect import Dialect
from gpuclean.io.text.encoding import encoding_of
from gpuclean.io.text.layout import stated_layout
from gpuclean.io.text.table import TextRecording
from gpuclean.montage.channels import Channel
from gpuclean.montage.labels import interpret_all
from gpuclean.montage.layouts import with_positions

_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}


class _Header(ArrayRecording):
    """Writes the header and the markers. The last companion holds the samples."""

    #: The header's channels, and how many columns of the samples come before them.
    listed: list[str]
    skipped = 0
    can_state_reference = True

    def _name_outputs(self, folder: Path, name: str) -> None:
        files = self.path, *self.companions
        self._folder = folder
        self._names = {f: companion_name(f, self.path, name) for f in files}

    def _with_changes(self, header: str) -> str:
        numbers = [index - self.skipped for index in self.changes.channels]
        changes = self.changes._replace(channels=[n for n in numbers if 0 <= n < len(self.listed)])
        if changes.reference:
            header = with_reference(header, changes)
        return with_filters(header, self.listed, changes) if changes.filtered else header

    def finish(self) -> None:
        super().finish()
        for file in (self.path, *self.companions[:-1]):
            content = file.read_bytes()
            encoding = encoding_of(content)
            text = content.decode(encoding)
            keys = zip(("DataFile", "MarkerFile"), reversed(self.companions), strict=False)
            for key, named in (
                (key, named) for key, named in keys if self._names[named] != named.name
            ):
                line = f"{key}={self._names[named]}".replace("\\", "\\\\")
                text = re.sub(key + r" *=[^\r\n]*", line, text, count=1)
            if file == self.path:
                text = self._with_changes(text)
            target = self._folder / (self._names[file] + PARTIAL)
            target.write_bytes(text.encode(encoding, "surrogateescape"))


class _Binary(_Header, PatchedRecording):
    def begin(self, folder: Path, name: str) -> None:
        self._name_outputs(folder, name)
        super().begin(folder, name)


class _Text(_Header, TextRecording):
    def begin(self, folder: Path, name: str) -> None:
        self._name_outputs(folder, name)
        super().begin(folder, self._names[self.companions[-1]])


def _binary(data: Path, common: dict[str, str], channels: list[Channel], rate: float) -> _Header:
    stated = common.get("binaryformat", "INT_16").upper()
    if stated not in _TYPES:
        raise FormatError(f"the samples are {stated}, and not one of {', '.join(_TYPES)}")
    order = ">" if common.get("usebigendianorder", "").upper() == "YES" else "<"
    dtype = np.dtype(order + _TYPES[stated])
    count = len(channels)
    claimed = int(number(common.get("datapoints") or "0", "DataPoints", 0, 1e15))
    samples, notes = whole_samples(data, claimed, count * dtype.itemsize)
    array = ArrayFile(data, dtype, (samples, count))
    if common.get("dataorientation", "").upper() == "VECTORIZED":
        if notes:
            raise FormatError(
                f"truncated: {data.name} is cut short, and holds channel after channel"
            )
        samples = claimed or samples
        array = ArrayFile(data, dtype, (count, samples), (0, 1))
    recording = _Binary(data, channels, [Stream.unbroken(count, rate, samples)], [array])
    recording.notes = notes
    return recording


def _text(data: Path, common: dict[str, str], channels: list[Channel], rate: float) -> _Header:
    if common.get("dataorientation", "").upper() == "VECTORIZED":
        raise FormatError("the samples are text, a channel to a line; export them as binary")
    lines = int(number(common.get("SkipLines".lower()) or "0", "SkipLines", 0, 256))
    columns = int(number(common.get("SkipColumns".lower()) or "0", "SkipColumns", 0, 256))
    channels = [Channel(f"column {n + 1}", "other") for n in range(columns)] + channels
    dialect = Dialect(" ", "," if common.get("decimalsymbol") == "," else ".")
    names = [channel.name for channel in channels]
    recording = _Text(data, rate, stated_layout(data, dialect, lines, names, columns, rate))
    recording.channels = channels
    recording.skipped = columns
    recording.certain = True
    recording.streams = [Stream.unbroken(len(channels), rate, recording.streams[0].samples)]
    return recording


def open_file(path: Path, sfreq: float | None) -> FileRecording:
    """Open a recording by its ``.vhdr`` or ``.ahdr`` file."""
    sections = read_sections(path)
    common = {
        k: v
        for s in ("common", "binary", "ascii")
        for k, v in sections.get(f"{s} infos", {}).items()
    }
    if not common.get("datafile"):
        raise FormatError("not a BrainVision header: it names no DataFile")
    domain = common.get("datatype", "").upper()
    if "FREQUENCY" in domain:
        raise NotARecordingError(f"it holds spectra ({domain}), and no samples in time")
    count = int(number(common.get("numberofchannels"), "NumberOfChannels", 1, limits.MOST_CHANNELS))
    interval = number(common.get("samplinginterval"), "SamplingInterval", 1e-30, 1e9)
    rate = limits.check_rate(1e6 / interval)
    entries = [sections.get("channel infos", {}).get(f"ch{n + 1}") for n in range(count)]
    if None in entries:
        raise FormatError(
            f"the header claims {count} channels, but lacks Ch{entries.index(None) + 1}"
        )
    fields = [[*map(str.strip, str(entry).split(",")), "", "", ""] for entry in entries]
    if path.suffix.lower() == ".ahdr":  # V-Amp stores one channel more than its header lists.
        fields.append(["spare (not used)", "", "", ""])
    units = [field[3] or "µV" for field in fields]
    steps = [number(field[2] or "1", f"resolution of {field[0]!r}", -1e9, 1e9) for field in fields]
    gains = np.array(steps) * [MICROVOLTS.get(unit.lower(), 1.0) for unit in units]
    places = [sections.get("coordinates", {}).get(f"ch{n + 1}", "") for n in range(len(fields))]
    channels = interpret_all(field[0].replace(r"\1", ",") for field in fields)
    channels = with_positions(channels, list(map(position, places)))
    data = beside(path, common["datafile"].replace("$b", path.stem), ".eeg")
    is_text = common.get("dataformat", "").upper() == "ASCII"
    recording = (_text if is_text else _binary)(data, common, channels, rate)
    recording.path = path
    recording.companions = [data]
    recording.unit = "µV"
    recording.listed = [channel.name for channel in channels[:count]]
    recording.units = [""] * recording.skipped + units
    recording.gains = np.append(np.ones(recording.skipped), gains)
    if name := common.get("markerfile", "").replace("$b", path.stem):
        try:
            markers = beside(path, name, path.suffix[:2] + "mrk")
            if markers != data:
                recording.companions.insert(0, markers)
        except FormatError as error:
            recording.notes.append(str(error))
    for markers in recording.companions[:-1]:
        marks = read_marks(markers, rate, recording.listed)
        recording.streams = [timeline.marked(recording.streams[0], marks, recording.channels)]
    return recording
