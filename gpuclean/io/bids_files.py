"""Finds the sidecars that apply to a BIDS recording, by the rule of inheritance."""

import functools
import itertools
import json
import os
import threading
from pathlib import Path
from typing import Any

from gpuclean.io.formats import ending
from gpuclean.io.text.encoding import read_text

DESCRIPTION = "dataset_description.json"
_MOST_ENTITIES = 10  # BIDS gives a recording fewer, and every subset of them is looked up.
_LISTING_LOCK = threading.Lock()  # So that two threads do not both list a large folder.
_Listing = dict[tuple[str, frozenset[str]], list[str]]


def modality(path: Path) -> str:
    """Return "eeg", "meg" or "ieeg" if a file is named as such a recording, or else ""."""
    suffix = path.name.lower().removesuffix(ending(path)).rpartition("_")
    return suffix[2] if suffix[1] and suffix[2] in ("eeg", "meg", "ieeg") else ""


def entities(name: str) -> dict[str, str]:
    """Return the entities in a file's name, such as ``{"sub": "01"}``."""
    return dict(part.split("-", 1) for part in name.split("_")[:-1] if "-" in part)


def _key(name: str) -> frozenset[str]:
    return frozenset(part for part in name.split("_")[:-1] if not part.startswith("space-"))


@functools.lru_cache(maxsize=64)
def _listing(folder: Path, changed: tuple[int, ...]) -> _Listing:
    found: _Listing = {}
    with os.scandir(folder) as entries:
        for name in sorted(entry.name for entry in entries if entry.is_file()):
            if name.endswith((".tsv", ".json")) and not name.startswith("."):
                found.setdefault((name.rpartition("_")[2], _key(name)), []).append(name)
    return found


def forget_listings() -> None:
    """Have folders listed again. Otherwise that happens only when their times change."""
    _listing.cache_clear()


def _applicable(folder: Path, name: str, suffix: str) -> list[str]:
    try:
        status = folder.stat()
        with _LISTING_LOCK:
            listing = _listing(folder, (status.st_mtime_ns, status.st_ctime_ns, status.st_size))
    except OSError:
        return []
    own = sorted(_key(name))[:_MOST_ENTITIES] if listing else []
    subsets = (each for n in range(len(own), -1, -1) for each in itertools.combinations(own, n))
    return [found for each in subsets for found in listing.get((suffix, frozenset(each)), ())]


def sidecars(path: Path, suffix: str) -> list[Path]:
    """Return the files with this suffix that apply to a file, the most particular first."""
    if not modality(path):
        return []
    found = []
    for folder in path.parents[:4]:
        found += [folder / name for name in _applicable(folder, path.name, suffix)]
        if os.path.exists(folder / DESCRIPTION):  # noqa: PTH110  This never raises.
            break
    return found


def sidecar(path: Path, suffix: str) -> Path | None:
    """Return the first of `sidecars`."""
    return next(iter(sidecars(path, suffix)), None)


def read_json(path: Path) -> dict[str, Any]:
    """Return a sidecar's fields, or none if it cannot be read."""
    try:
        return dict(json.loads(read_text(path)))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}


def inherited(path: Path, suffix: str) -> dict[str, Any]:
    """Return the fields of all the JSON sidecars that apply."""
    return {k: v for file in reversed(sidecars(path, suffix)) for k, v in read_json(file).items()}
