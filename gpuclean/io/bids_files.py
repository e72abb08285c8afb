"""Finds the sidecars that apply to a BIDS recording, by the rule of inheritance."""

import functools
import itertools
import json
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from gpuclean.io.formats import ending
from gpuclean.io.text.encoding import read_text

DESCRIPTION = "dataset_description.json"
_MOST_ENTITIES = 10  # BIDS gives a recording fewer, and every subset of them is looked up.
_LISTING_LOCK = threading.Lock()  # So that two threads do not both list a large folder.
Key = TypeVar("Key")


def modality(path: Path) -> str:
    """Return "eeg", "meg" or "ieeg" if a file is named as such a recording, or else ""."""
    suffix = path.name.lower().removesuffix(ending(path)).rpartition("_")
    return suffix[2] if suffix[1] and suffix[2] in ("eeg", "meg", "ieeg") else ""


def entities(name: str) -> dict[str, str]:
    """Return the entities in a file's name, such as ``{"sub": "01"}``."""
    return dict(part.split("-", 1) for part in name.split("_")[:-1] if "-" in part)


def _key(name: str) -> frozenset[str]:
    return frozenset(part for part in name.split("_")[:-1] if not part.startswith("space-"))


def _key_of_sidecar(name: str) -> tuple[str, frozenset[str]] | None:
    return (name.rpartition("_")[2], _key(name)) if name.endswith((".tsv", ".json")) else None


@functools.lru_cache(maxsize=64)
def _listing(
    folder: Path, key_of: Callable[[str], Key | None], changed: tuple[int, ...]
) -> dict[Key, list[str]]:
    found: dict[Key, list[str]] = {}
    with os.scandir(folder) as entries:
        for name in sorted(entry.name for entry in entries if entry.is_file()):
            if not name.startswith(".") and (key := key_of(name)) is not None:
                found.setdefault(key, []).append(name)
    return found


def forget_listings() -> None:
    """Have folders listed again. Otherwise that happens only when their times change."""
    _listing.cache_clear()


def names_in(folder: Path, key_of: Callable[[str], Key | None]) -> dict[Key, list[str]]:
    """Return the names of a folder's files that have a key. A folder is listed only once."""
    try:
        status = folder.stat()
        with _LISTING_LOCK:
            changed = status.st_mtime_ns, status.st_ctime_ns, status.st_size
            return cast(dict[Key, list[str]], _listing(folder, key_of, changed))
    except OSError:
        return {}


def _applicable(folder: Path, name: str, suffix: str) -> list[str]:
    listing = names_in(folder, _key_of_sidecar)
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
