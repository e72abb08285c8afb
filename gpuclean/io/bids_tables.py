"""Reads what a BIDS data set says of a recording's channels and electrodes."""

import csv
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuclean.io.formats import ending
from gpuclean.io.recording import FileRecording, FormatError
from gpuclean.io.text.encoding import read_text
from gpuclean.montage.channels import Channel, Kind
from gpuclean.montage.layouts import from_head_frame, with_positions

DESCRIPTION = "dataset_description.json"

_KINDS: dict[str, Kind] = {"EEG": "eeg", "EOG": "eog", "VEOG": "eog", "HEOG": "eog"}
#: Systems whose x runs to the nose and y to the left. Others have x to the right.
_NOSE_FIRST = ("ctf", "4dbti", "kityokogawa", "eeglab")
_EARS_AS_ORIGIN = ("captrak", "elektaneuromag", "neuromagelekta", "chietiitab", *_NOSE_FIRST)
#: Brain templates, and where the point between the ears lies in them, in head radii.
_TEMPLATES, _EARS = ("mni", "acpc", "fsaverage", "talairach", "icbm"), (0.0, -0.2, -0.5)


def is_recording(path: Path) -> bool:
    """Return whether a file inside a data set is named as EEG data."""
    return path.name.lower().removesuffix(ending(path)).endswith("_eeg")


def _entities(name: str) -> set[str]:
    return {part for part in name.split("_")[:-1] if not part.startswith("space-")}


def sidecar(path: Path, suffix: str) -> Path | None:
    """Return the file with this suffix that applies to a recording, by the rule of inheritance."""
    for folder in path.parents[:4] if is_recording(path) else ():
        found = [
            t for t in folder.glob(f"[!.]*{suffix}") if _entities(t.name) <= _entities(path.name)
        ]
        found += [folder / suffix] * (folder / suffix).is_file()
        if found:
            return max(sorted(found), key=lambda table: len(_entities(table.name)))
        if (folder / DESCRIPTION).exists():
            break
    return None


def _rows(table: Path) -> dict[str, dict[str, str]]:
    lines = [line for line in read_text(table).splitlines() if line.strip()]
    try:
        cells = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter="\t")]
    except csv.Error as error:
        raise FormatError(f"{table.name} is not a table ({error})") from None
    columns = [name.lower() for name in cells[0]] if cells else []
    if "name" not in columns:
        raise FormatError(f"{table.name} has no tab-separated 'name' column")
    rows = (dict(zip(columns, row, strict=False)) for row in cells[1:])
    return {row["name"]: row for row in rows if "name" in row}


def _described(channel: Channel, row: dict[str, str]) -> Channel:
    stated, bad = row.get("type", "").upper(), row.get("status", "").lower() == "bad"
    if stated not in ("", "N/A"):
        # Converters often type every channel as EEG, so a label such as ECG still counts.
        kind = channel.kind if stated == "EEG" else _KINDS.get(stated, "other")
        channel = replace(channel, kind=kind, typed=channel.typed or stated != "EEG")
    return replace(channel, bad=channel.bad or bad)


def _coordinate(text: str, table: Path) -> float:
    try:
        value = float(text.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        if text.lower() in ("", "n/a", "na"):
            return math.nan
        raise FormatError(f"{table.name} has {text[:40]!r} for a coordinate") from None
    return value if abs(value) < 1e9 else math.nan


def _system(table: Path) -> str:
    try:
        stated = read_text(
            table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))
        )
        return str(json.loads(stated)["EEGCoordinateSystem"]).lower()
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return table.name.lower().partition("space-")[2]


def _place(recording: FileRecording, table: Path) -> None:
    rows, system = _rows(table), _system(table)
    cells = ([rows.get(c.name, {}).get(axis, "") for axis in "xyz"] for c in recording.channels)
    points = np.array([[_coordinate(cell, table) for cell in row] for row in cells])
    if not (known := np.isfinite(points).all(axis=1) & points.any(axis=1)).any():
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


def apply_tables(recording: FileRecording) -> None:
    """Give the channels the types, statuses and positions of any tables that apply."""
    if table := sidecar(recording.path, "channels.tsv"):
        rows = _rows(table)
        recording.channels = [_described(c, rows.get(c.name, {})) for c in recording.channels]
    if table := sidecar(recording.path, "electrodes.tsv"):
        try:
            _place(recording, table)
        except FormatError as error:  # Positions help, but are not needed.
            recording.notes.append(f"{error}, and was not used")
