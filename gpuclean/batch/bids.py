"""Makes the output of a BIDS data set a valid derivative."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpuclean.batch.layout import OTHERS, RECORDS, REPORT, SUMMARY
from gpuclean.io.bids_tables import DESCRIPTION
from gpuclean.io.text.encoding import read_text
from gpuclean.support.version import __version__

_SIDECAR = re.compile(r"README.*|CHANGES|LICENSE.*|CITATION\.cff|.*\.(json|tsv|tsv\.gz|jpg|png)")
# Electrodes and coordinates are copied unchanged, and belong to no one recording.
_DESCRIBED = re.compile(r"(sub-.*_task-.*?)(?:_desc-[^_]+)?(_(?:eeg|channels|events)\.[\w.]+)")


def check_label(desc: Any) -> str | None:
    """Return the label of ``desc-``, if BIDS allows it."""
    if desc is not None and not (isinstance(desc, str) and re.fullmatch(r"[A-Za-z0-9]+", desc)):
        raise ValueError(f"desc must be letters and digits, such as 'clean', got {desc!r}")
    return desc


def described(name: str, desc: str | None) -> str:
    """Return the name that a recording or its sidecar has in the derivative."""
    found = _DESCRIBED.fullmatch(name)
    return f"{found[1]}_desc-{desc}{found[2]}" if found and desc else name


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
    except (ValueError, TypeError, RecursionError):
        source = {}
    origin = {"URL": root.resolve().as_uri()} | (
        {"DOI": source["DatasetDOI"]} if "DatasetDOI" in source else {}
    )
    ours = {"Name": "gpuclean", "Version": __version__, "Description": "Ocular artifacts removed"}
    earlier = source.get("GeneratedBy")
    derived = {key: value for key, value in source.items() if key != "DatasetDOI"} | {
        "Name": f"{source.get('Name', root.name)}, cleaned by gpuclean",
        "BIDSVersion": source.get("BIDSVersion", "1.9.0"),
        "DatasetType": "derivative",
        "GeneratedBy": [ours, *(earlier if isinstance(earlier, list) else [])],
        "SourceDatasets": [origin],
    }
    return json.dumps(derived, indent=2, ensure_ascii=False) + "\n"


def _scans(table: Path, folder: Path, desc: str | None) -> str:
    """Return a list of scans under their new names, without those that the derivative lacks."""
    header, *rows = read_text(table).splitlines(keepends=True) or [""]
    for row in rows:
        parent, slash, name = (old := row.split("\t")[0].strip()).rpartition("/")
        if os.path.isfile(folder / (new := parent + slash + described(name, desc))):  # noqa: PTH113
            header += row.replace(old, new, 1)
    return header


def derivative_files(
    root: Path, target: Path, desc: str | None
) -> Iterator[tuple[Path, Path, bytes]]:
    """Yield the source, path and content of every file that goes beside the recordings."""
    yield root / DESCRIPTION, target / DESCRIPTION, _description(root).encode()
    rules = root / ".bidsignore"
    ignored = read_text(rules).splitlines() if rules.is_file() else []
    ours = [*ignored, RECORDS, REPORT, SUMMARY, OTHERS, ""]
    yield rules, target / rules.name, "\n".join(ours).encode()
    for sidecar in _sidecars(root):
        copy = (target / sidecar.relative_to(root)).with_name(described(sidecar.name, desc))
        if copy.parent.is_dir() and sidecar.is_file():
            is_scans = sidecar.name.endswith("_scans.tsv")
            content = (
                _scans(sidecar, copy.parent, desc).encode() if is_scans else sidecar.read_bytes()
            )
            yield sidecar, copy, content
