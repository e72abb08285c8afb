"""EEGLAB. Only the samples are replaced, since exporting would drop the history and much else."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuclean.io import limits, timeline
from gpuclean.io.binary import (
    ArrayFile,
    PatchedRecording,
    base_name,
    beside,
    companion_name,
    whole_samples,
)
from gpuclean.io.matlab import Change, Inserted, MatFile, open_mat
from gpuclean.io.matlab.matrices import MatRecording
from gpuclean.io.recording import (
    FileRecording,
    FormatError,
    Mark,
    NotARecordingError,
    Stream,
)
from gpuclean.montage.channels import Channel
from gpuclean.montage.labels import interpret, interpret_all
from gpuclean.montage.layouts import from_head_frame, with_positions
from gpuclean.support.names import staged

_BY_ITEM = (0, 2, 1)  # In C order, EEGLAB's array is (epochs, samples, channels).
_SIZES = ("srate", "nbchan", "pnts")


class _DataSet(FileRecording):
    """Adds the bad stretches to the array `events`, whose elements have these `latencies`."""

    mat: MatFile
    events: str
    latencies: list[float]

    def _new_events(self) -> dict[str, Change]:
        sfreq = self.streams[0].sfreq
        latest = np.fmax.accumulate(np.nan_to_num(self.latencies))
        elements = []
        for span in self.bad_spans:
            latency = round(span.onset * sfreq) + 1.0
            duration = float(round(span.duration * sfreq))
            fields: dict[str, str | float] = {
                "type": span.description,
                "latency": latency,
                "duration": duration,
            }
            elements.append((int(np.searchsorted(latest, latency, "right")), fields))
        return {self.events: Inserted(elements, {"duration": 0.0})} if elements else {}


class _Whole(_DataSet, MatRecording):
    def _pack(self, cleaned: list[ArrayFile], target: Path) -> None:
        self.mat.write(target, {self.variable: cleaned[0], **self._new_events()})


class _Pair(_DataSet, PatchedRecording):
    writes_own_header = True

    def begin(self, folder: Path, name: str) -> None:
        super().begin(folder, name)
        self._target = staged(folder / name)
        self._samples_name = companion_name(self.companions[0], self.path, name)

    def finish(self) -> None:
        """Write the header, whose mentions of the samples must lead to the cleaned ones."""
        changes = self._new_events()
        own_name = self.companions[0].name
        for key, value in self.mat.small().items():
            is_text = isinstance(value, list) and len(value) == 1
            if is_text and base_name(value[0]) == own_name and value[0] != self._samples_name:
                changes[key] = self._samples_name
        self.mat.write(self._target, changes)


def structures(mat: MatFile) -> list[str]:
    """Return what comes before the fields' names, for each data set in the file."""
    small = mat.small()
    starts = (name.removesuffix("nbchan") for name in small if name.endswith("nbchan"))
    return [start for start in starts if all(start + size in small for size in _SIZES)]


def _number(value: Any, otherwise: float = math.nan) -> float:
    values = np.ravel(value)
    return float(values[0]) if values.size and values.dtype.kind in "fiu" else otherwise


def _text(value: Any) -> str:
    return value.strip() if isinstance(value, str) else f"{_number(value):.15g}"


def _channels(entries: list[Mapping[str, Any]], count: int) -> list[Channel]:
    if len(entries) != count:
        return interpret_all(f"EEG {number:03}" for number in range(count))
    channels = interpret_all(_text(entry.get("labels", "")) for entry in entries)
    for index, entry in enumerate(entries):
        stated = entry.get("type")
        kind = interpret(stated).kind if isinstance(stated, str) else "eeg"
        if kind != "eeg":
            channels[index] = replace(channels[index], kind=kind, typed=True)
    # EEGLAB's X runs to the nose, and its Y to the left.
    points = ([_number(entry.get(axis)) for axis in "XYZ"] for entry in entries)
    return with_positions(channels, [from_head_frame((-y, x, z)) for x, y, z in points])


def _marks(events: list[Mapping[str, Any]], rate: float, names: list[str]) -> Iterator[Mark]:
    for event in events:
        onset = (_number(event.get("latency")) - 1) / rate
        duration = _number(event.get("duration"))
        # What came from BrainVision keeps its marker's type and channel.
        channel = _number(event.get("channel"), 0)
        code = _text(event.get("code", ""))
        own = (names[int(channel) - 1],) if 1 <= channel <= len(names) else ()
        for text in (_text(event.get("type", "")), *[code] * timeline.matters(code)):
            yield Mark(onset, duration / rate, text, own)


def _stale(mat: MatFile, start: str) -> list[str]:
    stored = f"{start}icaact" in mat.shapes or any(mat.small().get(f"{start}icaact", ()))
    advice = "set EEG.icaact = [] to have EEGLAB compute them again"
    return [f"its stored ICA activations are now stale; {advice}"] if stored else []


def open_data_set(path: Path, mat: MatFile) -> FileRecording:
    """Open the first data set in a MATLAB file."""
    small = mat.small()
    start = min(structures(mat), key=len, default="")
    variable = f"{start}data"
    if variable not in mat.shapes and variable not in small:
        raise FormatError("not an EEGLAB data set: it lacks data, srate, nbchan or pnts")
    rate, count, samples, items = (
        _number(small.get(start + key), 1) for key in (*_SIZES, "trials")
    )
    if not (min(count, samples, items) >= 1 and rate > 0 and samples * items < 2**53):
        raise FormatError(f"it claims {items:g} epochs of {count:g} by {samples:g} at {rate:g} Hz")
    shape = int(items), int(samples), limits.check_channels(count)
    tables = mat.tables(start, ("chanlocs", "event"))
    channels = _channels(tables["chanlocs"], shape[2])
    recording: _Whole | _Pair
    if variable in mat.shapes:
        stored = mat.shapes[variable]
        if math.prod(stored) != math.prod(shape) or stored[0] != count:
            raise FormatError(f"its data has shape {stored}, and not {shape[::-1]}")
        array = replace(mat.extract(variable), shape=shape, axes=_BY_ITEM)
        recording = _Whole(path, channels, [], [array], "µV")
        recording.variable = variable
    else:
        file = beside(path, "".join(small[variable][:1]), ".fdt")
        if file.suffix.lower() != ".fdt":
            raise FormatError(f"the samples are in {file.name}, and only .fdt files are supported")
        present, notes = whole_samples(file, shape[0] * shape[1], 4 * shape[2])
        if notes:
            shape = max(1, present // shape[1]), min(present, shape[1]), shape[2]
        array = ArrayFile(file, np.dtype("<f4"), shape, _BY_ITEM)
        recording = _Pair(path, channels, [], [array], "µV")
        recording.companions = [file]
        recording.notes = notes
    stream = Stream.unbroken(shape[2], limits.check_rate(rate), shape[1], shape[0])
    marks = _marks(tables["event"], rate, [channel.name for channel in channels])
    recording.mat = mat
    recording.events = f"{start}event"
    recording.latencies = [_number(event.get("latency")) for event in tables["event"]]
    # An epoch's events are listed a second time, in a table that would then be stale.
    recording.can_mark = shape[0] == 1 and mat.can_insert(recording.events)
    recording.streams = [timeline.marked(stream, marks, channels)]
    recording.notes += _stale(mat, start)
    return recording


def open_file(path: Path, sfreq: float | None) -> FileRecording:
    """Open continuous or epoched data by its ``.set`` file."""
    try:
        return open_data_set(path, open_mat(path))
    except NotARecordingError as error:
        raise FormatError(str(error)) from None
