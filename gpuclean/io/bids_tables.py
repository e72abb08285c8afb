"""Reads what a BIDS data set says of a recording's channels, electrodes and events."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuclean.io import timeline
from gpuclean.io.bids_files import entities, inherited, read_json, sidecar, sidecars
from gpuclean.io.bids_text import Row, Table
from gpuclean.io.recording import FileRecording, FormatError, Mark
from gpuclean.montage.channels import Channel, Kind
from gpuclean.montage.labels import with_reference
from gpuclean.montage.layouts import from_head_frame, with_positions

_KINDS: dict[str, Kind] = {"EEG": "eeg", "EOG": "eog", "VEOG": "eog", "HEOG": "eog"}
#: The columns that may name an event, the best first.
EVENT_TEXTS = ("trial_type", "stim_type", "value", "type", "event_type")
#: Systems whose x runs to the nose and y to the left. Others have x to the right.
_NOSE_FIRST = ("ctf", "4dbti", "kityokogawa", "eeglab")
_EARS_AS_ORIGIN = ("captrak", "elektaneuromag", "neuromagelekta", "chietiitab", *_NOSE_FIRST)
_TEMPLATES = "mni", "acpc", "fsaverage", "talairach", "icbm"  # Systems of a template brain.
_EARS = 0.0, -0.2, -0.5  # Where the point between the ears lies in a template, in head radii.


def _rows(table: Path) -> dict[str, Row]:
    return {row["name"]: row for row in Table.read(table, "name").rows}


def _described(channel: Channel, row: Mapping[str, str]) -> Channel:
    stated = row.get("type", "").upper()
    bad = row.get("status", "").lower() == "bad"
    if stated not in ("", "N/A"):
        # Converters often type every channel as EEG, so a label such as ECG still counts.
        kind = channel.kind if stated == "EEG" else _KINDS.get(stated, "other")
        channel = replace(channel, kind=kind, typed=channel.typed or stated != "EEG")
    channel = replace(channel, is_ecg=channel.is_ecg or stated == "ECG")
    return replace(
        channel, bad=channel.bad or bad, is_trigger=channel.is_trigger or stated == "TRIG"
    )


def _number(text: str, table: Path, what: str) -> float:
    try:
        value = float(text.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        if text.lower() in ("", "n/a", "na"):
            return math.nan
        raise FormatError(f"{table.name} has {text[:40]!r} for {what}") from None
    return value if abs(value) < 1e9 else math.nan


def _system(recording: Path, table: Path) -> str:
    space = entities(table.name).get("space")
    for each in sidecars(recording, "coordsystem.json"):
        stated = read_json(each).get("EEGCoordinateSystem")
        if stated and entities(each.name).get("space") in (space, None):
            return str(stated).lower()
    return (space or "").lower()


def _place(recording: FileRecording, table: Path) -> None:
    rows = _rows(table)
    system = _system(recording.path, table)
    cells = ([rows.get(c.name, Row()).given(axis) for axis in "xyz"] for c in recording.channels)
    points = np.array([[_number(cell, table, "a coordinate") for cell in row] for row in cells])
    known = np.isfinite(points).all(axis=1) & points.any(axis=1)
    if not known.any():
        return
    if system.startswith(_TEMPLATES):
        points[known] -= np.median(np.linalg.norm(points[known], axis=1)) * np.array(_EARS)
    elif not system.startswith(_EARS_AS_ORIGIN):
        if all(channel.position is None for channel in recording.channels):
            recording.notes.append(f"{table.name} has axes that are not known, and was not used")
        return
    if system.startswith(_NOSE_FIRST):
        points = points[:, [1, 0, 2]] * (-1, 1, 1)
    recording.channels = with_positions(recording.channels, list(map(from_head_frame, points)))


def read_events(recording: Path) -> Iterator[Mark]:
    """Yield the marks in the ``events.tsv`` that applies to a recording, if one does."""
    table = sidecar(recording, "events.tsv")
    if not table:
        return
    about = inherited(recording, "events.json").get("channel")
    delimiter = about.get("Delimiter") if isinstance(about, dict) else None
    pattern = re.escape(str(delimiter)) if delimiter else "[,;|]"
    for row in Table.read(table, "onset").rows:
        given = {key: cell for key, cell in row.items() if cell.lower() not in ("", "n/a")}
        onset = _number(given.get("onset", ""), table, "the onset")
        duration = _number(given.get("duration", ""), table, "the duration")
        first, *more = [given[key] for key in EVENT_TEXTS if key in given] or ["n/a"]
        named = re.split(pattern, given.get("channel", given.get("channels", "")))
        for text in (first, *filter(timeline.matters, more)):
            yield Mark(onset, duration, text, tuple(filter(None, map(str.strip, named))))


def _mark(recording: FileRecording) -> None:
    if marks := list(timeline.usable(read_events(recording.path))):
        recording.listed_events = marks
        recording.streams = [
            timeline.marked(stream, marks, recording.channels) if stream.sfreq else stream
            for stream in recording.streams
        ]


def apply_tables(recording: FileRecording) -> None:
    """Give a recording the types, statuses, positions and events of any tables that apply."""
    if table := sidecar(recording.path, "channels.tsv"):
        rows = _rows(table)
        recording.channels = [_described(c, rows.get(c.name, {})) for c in recording.channels]
    reference = inherited(recording.path, "eeg.json").get("EEGReference")
    if isinstance(reference, str):
        recording.channels = with_reference(recording.channels, reference)
    try:
        _mark(recording)
    except FormatError as error:
        recording.notes.append(f"{error}, and was not used")
    if table := sidecar(recording.path, "electrodes.tsv"):
        try:
            _place(recording, table)
        except FormatError as error:  # Positions help, but are not needed.
            recording.notes.append(f"{error}, and was not used")
