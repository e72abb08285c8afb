"""The samples are patched in a copy, and the other files are copied."""

import math
import re
from pathlib import Path

import numpy as np

from gpuclean.io import limits, timeline
from gpuclean.io.binary import (
    BLOCK_BYTES,
    ArrayFile,
    ArrayRecording,
    PatchedRecording,
    base_name,
    beside,
    companion_name,
    whole_samples,
)
from gpuclean.io.brainvision.header import (
    marker_entry,
    number,
    opening_lines,
    position,
    read_marks,
    read_sections,
    with_filters,
    with_markers,
    with_reference,
    with_resolutions,
)
from gpuclean.io.overflow import Overflow
from gpuclean.io.recording import (
    MICROVOLTS,
    FileRecording,
    FormatError,
    NotARecordingError,
    Stream,
)
from gpuclean.io.text.dialect import Dialect
from gpuclean.io.text.encoding import encoding_of
from gpuclean.io.text.layout import stated_layout
from gpuclean.io.text.table import TextRecording
from gpuclean.montage import labels
from gpuclean.montage.channels import Channel
from gpuclean.montage.layouts import with_positions
from gpuclean.support.names import staged
from gpuclean.support.wording import counted

_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}


class _Header(ArrayRecording):
    """Writes the header and the markers. The last companion holds the samples."""

    #: The header's channels, and how many columns of the samples come before them.
    listed: list[str]
    skipped = 0
    can_state_reference = True
    can_mark = True
    writes_own_header = True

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

    def _with_new_names(self, text: str) -> str:
        """Return a text whose entries name the output's files, and not an old folder or name."""
        for key, file in zip(("DataFile", "MarkerFile"), reversed(self.companions), strict=False):
            entry = re.search(key + r" *= *([^\r\n]*)", text)
            if entry and (self._names[file] != file.name or base_name(entry[1]) != entry[1]):
                text = text.replace(entry[0], f"{key}={self._names[file]}", 1)
        return text

    def _new_markers(self) -> list[str]:
        stream = self.streams[0]
        marks = timeline.marks_of(self.bad_spans, stream)
        return [marker_entry(mark, stream.sfreq, self.listed) for mark in marks]

    def _with_a_marker_file(self, header: str) -> str:
        """Write a marker file for a recording that has none, and return a header that names it."""
        data_name = self._names[self.companions[-1]]
        name = Path(self._names[self.path]).with_suffix(self.path.suffix[:2] + "mrk").name
        text = "\n".join([*opening_lines("Marker", data_name), ""])
        (staged(self._folder / name)).write_text(with_markers(text, self._new_markers()), "utf-8")
        header = re.sub(r"(?m)^MarkerFile *=.*\n", "", header)
        pattern = r"DataFile *=[^\r\n]*(\r?\n)"
        return re.sub(pattern, lambda line: f"{line[0]}MarkerFile={name}{line[1]}", header, count=1)

    def finish(self) -> None:
        super().finish()
        for file in (self.path, *self.companions[:-1]):
            content = file.read_bytes()
            encoding = encoding_of(content)
            text = self._with_new_names(content.decode(encoding))
            if file == self.path:
                text = self._with_changes(text)
            if self.bad_spans and file != self.path:
                text = with_markers(text, self._new_markers())
            elif self.bad_spans and len(self.companions) == 1:
                text = self._with_a_marker_file(text)
            target = staged(self._folder / self._names[file])
            target.write_bytes(text.encode(encoding, "surrogateescape"))


class _Binary(_Header, PatchedRecording):
    def begin(self, folder: Path, name: str) -> None:
        self._name_outputs(folder, name)
        super().begin(folder, name)
        dtype = self._outputs[0].dtype
        if dtype.kind == "i":
            ends = np.array([np.iinfo(dtype).min - 0.5, np.iinfo(dtype).max + 0.5])
            self._overflow = Overflow(np.sort(np.outer(self.gains, ends), axis=1))

    def _coarsen(self, overflow: Overflow) -> dict[int, float]:
        """Give each channel that overflowed coarser counts, and return by how many times."""
        (output,) = self._outputs
        lengths = np.full(len(self.channels), self.streams[0].samples)
        factors = {}
        for channel, (low, high) in overflow.needed_ranges(lengths).items():
            held = abs(self.gains[channel]) * np.iinfo(output.dtype).max
            factors[channel] = math.ceil(100 * max(-low, high) / held) / 100
        step = max(1, BLOCK_BYTES // len(self.channels))
        for start in range(0, lengths[0] if factors else 0, step):
            samples = output.view("r+")
            for channel, factor in factors.items():
                own = samples[channel, start : start + step]
                own[...] = np.rint(own / factor)
        for channel, places, values in overflow.within(0 * lengths, lengths):
            gain = self.gains[channel] * factors[channel]
            output.view("r+")[channel, places] = np.rint(values / gain)
        return factors

    def _with_changes(self, header: str) -> str:
        if self._overflow and (factors := self._coarsen(self._overflow)):
            self.clipped = 0
            channels = counted(len(factors), "channel")
            self.notes.append(f"{channels} got a coarser resolution, to hold the result")
            header = with_resolutions(header, factors)
        return super()._with_changes(header)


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
    channels = labels.interpret_all(field[0].replace(r"\1", ",") for field in fields)
    channels = with_positions(channels, list(map(position, places)))
    references = {field[1] for field in fields} - {""}
    if len(references) == 1:
        channels = labels.with_reference(channels, references.pop())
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
