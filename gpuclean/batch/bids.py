"""Reads what a BIDS data set says of its channels, and makes the output a valid derivative."""

import csv
import json
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from gpuclean import io
from gpuclean.batch.layout import RECORDS, REPORT, SUMMARY
from gpuclean.io.recording import FormatError
from gpuclean.io.text_layout import read_text
from gpuclean.montage.channels import Channel, Kind
from gpuclean.support.version import __version__

DESCRIPTION = "dataset_description.json"

_KINDS: dict[str, Kind] = {"EEG": "eeg", "EOG": "eog", "VEOG": "eog", "HEOG": "eog"}
_SIDECAR = re.compile(r"README.*|CHANGES|LICENSE.*|CITATION\.cff|.*\.(json|tsv|tsv\.gz|jpg|png)")


def is_recording(path: Path) -> bool:
    """Return whether a file inside a data set is named as EEG data."""
    return path.name.lower().removesuffix(io.ending(path)).endswith("_eeg")


def _entities(name: str) -> set[str]:
    return set(name.split("_")[:-1])


def channels_table(path: Path) -> Path | None:
    """Return the ``channels.tsv`` that applies to a recording, by BIDS's rule of inheritance."""
    if not is_recording(path):
        return None
    for folder in path.parents[:4]:
        tables = [
            t for t in folder.glob("*channels.tsv") if _entities(t.name) <= _entities(path.name)
        ]
        if tables:
            return max(tables, key=lambda table: len(_entities(table.name)))
        if (folder / DESCRIPTION).exists():
            break
    return None


def apply_table(table: Path, channels: list[Channel]) -> list[Channel]:
    """Return the channels with the types and statuses that the table gives them."""
    lines = [line for line in read_text(table).splitlines() if line.strip()]
    cells = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter="\t")]
    columns = [name.lower() for name in cells[0]] if cells else []
    if "name" not in columns:
        raise FormatError(f"{table.name} has no tab-separated 'name' column")
    rows = {
        row["name"]: row
        for row in (dict(zip(columns, c, strict=False)) for c in cells[1:])
        if "name" in row
    }

    def described(channel: Channel) -> Channel:
        row = rows.get(channel.name, {})
        stated = row.get("type", "").upper()
        kind = channel.kind if stated in ("", "N/A") else _KINDS.get(stated, "other")
        # Converters often type every channel as EEG, so a label such as ECG still counts.
        kind = channel.kind if kind == "eeg" else kind
        return replace(
            channel, kind=kind, bad=channel.bad or row.get("status", "").lower() == "bad"
        )

    return [described(channel) for channel in channels]


def _sidecars(root: Path) -> Iterator[Path]:
    for current, folders, files in os.walk(root):
        here = Path(current)
        folders[:] = [
            name for name in folders if name.startswith(("sub-", "ses-")) or name == "eeg"
        ]
        for name in files:
            if _SIDECAR.fullmatch(name) and name != DESCRIPTION and not name.startswith("."):
                yield here / name


def _description(root: Path) -> str:
    try:
        source = dict(json.loads((root / DESCRIPTION).read_bytes()))
    except (ValueError, TypeError):
        source = {}
    origin = {"URL": root.resolve().as_uri()} | (
        {"DOI": source["DatasetDOI"]} if "DatasetDOI" in source else {}
    )
    ours = {"Name": "gpuclean", "Version": __version__, "Description": "Ocular artifacts removed"}
    derived = {key: value for key, value in source.items() if key != "DatasetDOI"} | {
        "Name": f"{source.get('Name', root.name)}, cleaned by gpuclean",
        "BIDSVersion": source.get("BIDSVersion", "1.9.0"),
        "DatasetType": "derivative",
        "GeneratedBy": [ours, *source.get("GeneratedBy", [])],
        "SourceDatasets": [origin],
    }
    return json.dumps(derived, indent=2, ensure_ascii=False) + "\n"


def _scans(table: Path, folder: Path) -> str:
    """Return a list of scans without those that the derivative lacks."""
    header, *rows = read_text(table).splitlines(keepends=True) or [""]
    return header + "".join(row for row in rows if (folder / row.split("\t")[0].strip()).is_file())


def derivative_files(root: Path, target: Path) -> Iterator[tuple[Path, bytes]]:
    """Yield the path and content of every file that the derivative needs beside its recordings."""
    yield target / DESCRIPTION, _description(root).encode()
    ignored = (
        read_text(root / ".bidsignore").splitlines() if (root / ".bidsignore").is_file() else []
    )
    yield target / ".bidsignore", "\n".join([*ignored, RECORDS, REPORT, SUMMARY, ""]).encode()
    for sidecar in _sidecars(root):
        copy = target / sidecar.relative_to(root)
        if copy.parent.is_dir() and sidecar.is_file():
            is_scans = sidecar.name.endswith("_scans.tsv")
            yield copy, _scans(sidecar, copy.parent).encode() if is_scans else sidecar.read_bytes()
