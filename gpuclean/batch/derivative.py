"""Makes the output of a BIDS data set a valid derivative."""

import contextlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from gpuclean.batch import bids_changes
from gpuclean.batch.layout import OWN_NAMES
from gpuclean.batch.results import Result
from gpuclean.io.bids_files import DESCRIPTION, modality, read_json, sidecar
from gpuclean.io.bids_text import Table
from gpuclean.io.formats import MARKS_TABLE
from gpuclean.io.text.encoding import read_text
from gpuclean.support.version import __version__

_SIDECAR = re.compile(r"README.*|CHANGES|LICENSE.*|CITATION\.cff|.*\.(json|tsv|tsv\.gz|jpg|png)")
# Electrodes and coordinates are copied unchanged, and belong to no one recording.
_DESCRIBED = re.compile(r"(sub-.*_task-.*?)(?:_desc-[^_]+)?(_(?:eeg|channels|events)\.[\w.]+)")
_OF_EEG = "eeg channels events electrodes coordsystem photo scans sessions".split()
_OF_OTHER_DATA = "T1w T2w FLAIR bold dwi epi meg ieeg nirs motion beh physio stim pet asl".split()
#: Fields that name other files of the data set.
_LINKS = "IntendedFor", "AssociatedEmptyRoom", "DigitizedHeadPoints"
_RAW = "raw"  # What the derivative calls the data set that it came from.


class Sidecar(NamedTuple):
    """A file of the derivative. With no `content` it is a copy of its `source`."""

    source: Path
    target: Path
    content: bytes | None = None


def check_label(desc: Any) -> str | None:
    """Return the label of ``desc-``, if BIDS allows it."""
    if desc is not None and not (isinstance(desc, str) and re.fullmatch(r"[A-Za-z0-9]+", desc)):
        raise ValueError(f"desc must be letters and digits, such as 'clean', got {desc!r}")
    return desc


def described(name: str, desc: str | None) -> str:
    """Return the name that a recording or its sidecar has in the derivative."""
    found = _DESCRIBED.fullmatch(name)
    return f"{found[1]}_desc-{desc}{found[2]}" if found and desc else name


def is_sidecar(root: Path, path: Path) -> bool:
    """Return whether a file of a data set goes with its EEG."""
    folders = path.parent.relative_to(root).parts
    on_the_way = all(name.startswith(("sub-", "ses-")) or name == "eeg" for name in folders)
    if not on_the_way or path.name.startswith(".") or not _SIDECAR.fullmatch(path.name):
        return False
    # An inherited sidecar of another modality, such as task-rest_bold.json, would describe nothing.
    suffix = path.name.partition(".")[0].rpartition("_")[2]
    is_entity_file = bool(re.match(r"[a-z]+-\w+_", path.name)) or suffix in _OF_OTHER_DATA
    return suffix in _OF_EEG or not is_entity_file or folders[-1:] == ("eeg",)


def _as_json(fields: dict[str, Any]) -> bytes:
    return (json.dumps(fields, indent=2, ensure_ascii=False) + "\n").encode(errors="replace")


def _description(root: Path, summary: str) -> bytes:
    source = read_json(root / DESCRIPTION)
    place = root.resolve().as_uri()
    origin = {"URL": place} | ({"DOI": source["DatasetDOI"]} if "DatasetDOI" in source else {})
    ours = {"Name": "gpuclean", "Version": __version__, "Description": summary}
    earlier = source.get("GeneratedBy")
    links = source.get("DatasetLinks")
    derived = {key: value for key, value in source.items() if key != "DatasetDOI"} | {
        "Name": f"{source.get('Name', root.name)}, cleaned by gpuclean",
        "BIDSVersion": source.get("BIDSVersion", "1.9.0"),
        "DatasetType": "derivative",
        "GeneratedBy": [ours, *(earlier if isinstance(earlier, list) else [])],
        "SourceDatasets": [origin],
        "DatasetLinks": {_RAW: place} | (links if isinstance(links, dict) else {}),
    }
    return _as_json(derived)


def _scans(table: Path, folder: Path, desc: str | None) -> bytes:
    """Return a list of scans under their new names, without those that the derivative lacks."""
    header, *rows = read_text(table).splitlines(keepends=True) or [""]
    for row in rows:
        old = row.split("\t")[0].strip()
        parent, slash, name = old.rpartition("/")
        same_format = parent + slash + described(name, desc)
        converted = f"{same_format.rpartition('.')[0]}.vhdr"
        for new in (same_format, converted):
            if os.path.isfile(folder / new):  # noqa: PTH113
                header += row.replace(old, new, 1)
                break
    return header.encode()


def _relinked(root: Path, source: Path, target: Path) -> bytes | None:
    """Return a sidecar whose links to files that the derivative lacks lead to the raw data set."""
    subject = PurePosixPath(*source.parent.relative_to(root).parts[:1])

    def link(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(link, value))
        if not isinstance(value, str) or not re.fullmatch(r"(bids::)?[^:]+/[^:]+", value):
            return value
        path = value.removeprefix("bids::")
        path = path if path != value or path.startswith("sub-") else str(subject / path)
        return value if os.path.exists(target / path) else f"bids:{_RAW}:{path}"  # noqa: PTH110

    fields = read_json(source)
    linked = fields | {key: link(fields[key]) for key in _LINKS if key in fields}
    return None if linked == fields else _as_json(linked)


def _stimuli(table: Path) -> Iterator[PurePosixPath]:
    with contextlib.suppress(OSError, ValueError):
        for name in {row["stim_file"] for row in Table.read(table, "stim_file").rows}:
            path = PurePosixPath(name)
            if not path.is_absolute() and ".." not in path.parts:
                yield "stimuli" / path


def _ignored(rules: Path) -> bytes:
    ignored: list[str] = []
    with contextlib.suppress(OSError, ValueError):
        ignored = read_text(rules).splitlines()
    return "\n".join([*ignored, *OWN_NAMES, f"*{MARKS_TABLE}", ""]).encode()


def _own_copies(
    results: Sequence[Result], superseded: set[Path], written: set[Path]
) -> Iterator[Sidecar]:
    """Give each run a copy of a sidecar that it shared with a run whose own has changed.

    BIDS lets only one sidecar of a kind in a folder apply to a recording, so the shared one goes.
    """
    for result in (result for result in results if result.record):
        for suffix in (
            f"{modality(result.source)}.json",
            "channels.tsv",
            "events.tsv",
            "events.json",
        ):
            source = sidecar(result.source, suffix)
            own = bids_changes.own_sidecar(result, suffix)
            if source and source in superseded and own not in written:
                yield Sidecar(source, own)


def derivative_files(
    root: Path,
    target: Path,
    sidecars: Iterable[Path],
    results: Sequence[Result],
    desc: str | None,
    summary: str,
) -> Iterator[Sidecar]:
    """Yield every file that goes beside the cleaned recordings. `summary` says what was done."""
    yield Sidecar(root / DESCRIPTION, target / DESCRIPTION, _description(root, summary))
    yield Sidecar(root / ".bidsignore", target / ".bidsignore", _ignored(root / ".bidsignore"))
    changed = [
        Sidecar(source, path, _as_json(content) if isinstance(content, dict) else content)
        for result in results
        for source, path, content in bids_changes.changed_sidecars(result)
    ]
    folders = {result.source.parent for result in results}
    superseded = {each.source for each in changed if each.source.parent in folders}
    yield from changed
    yield from _own_copies(results, superseded, {each.target for each in changed})
    stimuli = set[PurePosixPath]()
    for source in sidecars:
        copy = (target / source.relative_to(root)).with_name(described(source.name, desc))
        if source.name == DESCRIPTION or not copy.parent.is_dir():
            continue
        stimuli.update(_stimuli(source) if source.name.endswith("events.tsv") else ())
        if source.name.endswith("_scans.tsv") and os.access(source, os.R_OK):
            yield Sidecar(source, copy, _scans(source, copy.parent, desc))
        elif source not in superseded:
            is_json = source.suffix == ".json"
            yield Sidecar(source, copy, _relinked(root, source, target) if is_json else None)
    for name in sorted(stimuli):
        if os.path.isfile(root / name):  # noqa: PTH113
            yield Sidecar(root / name, target / name)
